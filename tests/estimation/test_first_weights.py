"""A survey's first wave sets its units' weights, and users are told when that matters."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import etdid
from etdid import EtdidWarning

SURVEY = {"unit": "state", "time": "year", "repeats": "respondents"}


def survey(effects=(0, 2), pilot=4):
    """The later ten states have the second effect, and only `pilot` respondents in year 0."""
    index = pd.MultiIndex.from_product([range(20), range(4), range(100)])
    data = index.to_frame(index=False, name=["state", "year", "k"])
    data = data[(data["state"] < 10) | (data["year"] > 0) | (data["k"] < pilot)]
    data = data.assign(d=((data["state"] % 2 == 0) & (data["year"] >= 2)) * 1, q=data["k"] % 2)
    effect = data["d"] * np.where(data["state"] < 10, *effects)
    noise = np.random.default_rng(0).normal(size=len(data))
    return data.assign(y=effect + noise, y_q=effect * data["q"] + noise)


def pooled(formula, data, **options):
    return etdid.atem(formula, data, **SURVEY | options).aggregate("pooled")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ et(d)", {}),
        ("y_q ~ et(d, eligible=q)", {}),
        ("y_q ~ et(d, eligible=q)", {"unit": ["state", "q"], "cluster": "state"}),
    ],
)
def test_a_thin_first_wave_is_warned_of_with_its_size_and_remedies(formula, options):
    data = survey()
    with pytest.warns(EtdidWarning, match="sets their weights.*leave out period 0"):
        thin = pooled(formula, data, **options)
    said = re.search(r"about ([\d.]+) higher", thin.to_markdown())
    without = pooled(formula, data[data["year"] > 0], **options).params.item()
    assert float(said[1]) == pytest.approx(without - thin.params.item(), abs=0.005)
    scaled = data.assign(w=100 / data.groupby(["state", "year"])["k"].transform("size"))
    assert pooled(formula, scaled, weights="w", **options).params.item() == pytest.approx(without)


def test_on_dask_and_where_the_first_wave_is_the_base():
    with pytest.warns(EtdidWarning, match="sets their weights") as caught:
        pooled("y ~ et(d, once)", dd.from_pandas(survey(), 2))
    assert "leave out" not in str(caught[0].message)


def test_no_warning_where_the_weights_could_not_matter():
    alike = survey(effects=(1, 1)).assign(y=lambda f: f["d"] + f["state"] + f["year"])
    evenly_thin = survey(pilot=100).query("year > 0 or k < 4")
    by_chance = survey(pilot=100).sample(frac=0.9, random_state=0)
    results = [pooled("y ~ et(d)", data) for data in (alike, evenly_thin, by_chance)]
    results.append(pooled("y ~ et(d)", survey(), composition="fixed"))
    assert not any("sets their weights" in result.to_markdown() for result in results)
