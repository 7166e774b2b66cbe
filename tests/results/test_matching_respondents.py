"""Under cluster=False, two fits are matched by who their respondents are, or not at all."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import etdid


def survey(n=4000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"state": rng.integers(2, size=n), "t": rng.integers(2, size=n)})
    data = data.assign(old=rng.random(n) < 0.05, d=data["state"] * data["t"])
    data["y"] = data["d"] * (1 + 2 * data["old"]) + rng.normal(size=n)
    return data.assign(z=data["y"] + 0.2 * rng.normal(size=n))


DATA = survey()
YOUNG = DATA[~DATA["old"]]
BLANKED = DATA.assign(y=DATA["y"].mask(DATA["old"]), z=DATA["z"].mask(DATA["old"]))
# Sorted tables of the same people, who come in two different orders within each state and period.
BY_Y, BY_Z = (DATA.sort_values(["state", "t", outcome]) for outcome in "yz")


def fit(data, outcome="y", **options):
    options |= {"unit": "state", "time": "t", "repeats": "respondents", "cluster": False}
    return etdid.atem(f"{outcome} ~ et(d)", data, **options)


def error_of_gap(first, second, outcome="y", **options):
    both = etdid.compare([fit(first, **options), fit(second, outcome, **options)])
    return pickle.loads(pickle.dumps(both)).difference("(1)", "(2)").std_errors.item()


def test_the_error_is_that_of_each_respondents_two_scores():
    def scores(rows):
        cell = rows.groupby(["state", "t"])["y"]
        return (rows["y"] - cell.transform("mean")) / cell.transform("size")

    expected = np.linalg.norm(scores(DATA).sub(scores(YOUNG), fill_value=0))
    assert error_of_gap(DATA, YOUNG, inference="analytic") == pytest.approx(expected)
    assert error_of_gap(DATA, YOUNG) == pytest.approx(0.019, abs=5e-4)


@pytest.mark.parametrize("outcome", ["y", "z"])
@pytest.mark.parametrize(
    "labelled",
    [
        lambda rows: rows,
        lambda rows: rows.sample(frac=1, random_state=len(rows)),
        lambda rows: rows.rename(index="person {}".format),
        lambda rows: rows.set_index(["old", rows.index]),
    ],
)
def test_a_pandas_index_identifies_respondents(labelled, outcome):
    found = error_of_gap(labelled(DATA), labelled(YOUNG), outcome)
    assert found == pytest.approx(error_of_gap(DATA, BLANKED, outcome))


def test_tables_that_look_alike_row_by_row_are_still_matched_by_label():
    assert error_of_gap(BY_Y, BY_Z, "z") == pytest.approx(error_of_gap(DATA, DATA, "z"), rel=1e-3)
    small = DATA[:40]
    found, expected = (
        error_of_gap(small, other, inference="jackknife")
        for other in (small[5:], small.assign(y=small["y"][5:]))
    )
    assert found == pytest.approx(expected)


def test_groups_with_no_label_in_common_are_independent():
    old = DATA[DATA["old"]]
    expected = np.hypot(fit(old).std_errors.item(), fit(YOUNG).std_errors.item())
    assert error_of_gap(old, YOUNG) == pytest.approx(expected)


@pytest.fixture(params=["pandas", "polars", "file"])
def unlabelled(request, tmp_path):
    def convert(rows):
        rows = rows.reset_index(drop=True)
        if request.param == "polars":
            return pytest.importorskip("polars").from_pandas(rows)
        if request.param == "file":
            path = tmp_path / f"{len(list(tmp_path.iterdir()))}.parquet"
            rows.to_parquet(path)
            return path
        return rows

    return convert


def test_rows_that_were_numbered_afresh_are_refused_and_the_remedy_works(unlabelled):
    for first, second, outcome in ((DATA, YOUNG, "y"), (BY_Y, BY_Z, "y"), (BY_Y, BY_Z, "z")):
        with pytest.raises(etdid.EtdidError, match="blank the outcome"):
            error_of_gap(unlabelled(first), unlabelled(second), outcome)
    data = unlabelled(DATA)
    assert error_of_gap(data, unlabelled(BLANKED)) == pytest.approx(error_of_gap(DATA, YOUNG))
    assert error_of_gap(data, data, "z") == pytest.approx(fit(DATA, "I(y - z)").std_errors.item())


def test_an_outcome_that_was_edited_in_place_still_matches():
    clipped = DATA[["state", "t", "d"]].assign(y=DATA["y"].clip(upper=3))
    expected = fit(DATA.assign(gap=DATA["y"] - clipped["y"]), "gap").std_errors.item()
    assert error_of_gap(DATA, clipped) == pytest.approx(expected)


def test_rows_that_are_named_in_different_ways_are_refused():
    with_ids = DATA.set_index(pd.Index(DATA.index + 10**6, name="id"))
    on_dask = dd.from_pandas(DATA, 2)
    whole = fit(on_dask)
    for pair in (
        (fit(DATA), fit(with_ids)),
        (fit(DATA), whole),
        (whole, fit(on_dask[~on_dask.old])),
    ):
        with pytest.raises(etdid.EtdidError, match="cannot be shown to match"):
            etdid.compare(list(pair)).differences()


def test_the_same_people_under_other_labels_are_refused_and_other_people_are_not():
    binary = DATA.assign(y=(DATA["y"] > 0) * 1, z=(DATA["z"] > 0) * 1)
    for first, second, outcome in [(DATA, YOUNG, "y"), (DATA, YOUNG, "z"), (binary, binary, "z")]:
        with pytest.raises(etdid.EtdidError, match="cannot be shown to match"):
            error_of_gap(first, second.set_axis(second.index + 10**6), outcome)
    for data in (DATA, DATA.round(3), binary):
        halves = data[:2000], data[2000:]
        expected = np.hypot(*(fit(half).std_errors.item() for half in halves))
        assert error_of_gap(*halves) == pytest.approx(expected)


def test_clusters_under_other_ids_are_refused_and_other_clusters_are_not():
    data = DATA.assign(state=DATA["state"] + 2 * (DATA.index % 20))

    def by_state(rows, outcome="y"):
        return etdid.atem(f"{outcome} ~ et(d)", rows, unit="state", time="t", repeats="respondents")

    def error(first, second):
        return etdid.compare([first, second]).difference("(1)", "(2)").std_errors.item()

    text = data.astype({"state": str})
    padded = text.assign(state=text["state"].str.zfill(2))
    for first, second, outcome in [
        (data, text, "z"),
        (text, padded, "z"),
        (data, data.assign(state=data["state"] + 100), "y"),
    ]:
        with pytest.raises(etdid.EtdidError, match="same type and the same values"):
            error(by_state(first), by_state(second, outcome))
    apart = by_state(data[data["state"] < 20]), by_state(text[data["state"] >= 20])
    assert error(*apart) == pytest.approx(np.hypot(*(half.std_errors.item() for half in apart)))
