import ast
import dataclasses
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import etdid
from etdid import EtdidError
from helpers import KEYS, assert_same, fit, quiet_fit, rich_panel, words

CHANGES = {
    "estimate": [
        {"method": "or"},
        {"method": "ipw"},
        {"link": "probit"},
        {"weights": "w"},
        {"trim": 0.5},
        {"base": 2},
        {"pretrends": "long"},
        {"missing": "balance"},
    ],
    "std_error": [{"cluster": "state"}, {"inference": "analytic"}, {"inference": "bootstrap"}],
    "band_high": [{"level": 0.9}, {"seed": 5}, {"n_boot": 500}],
}


@pytest.mark.parametrize(
    ("column", "option"), [(c, o) for c, options in CHANGES.items() for o in options], ids=str
)
def test_every_option_changes_what_it_should_and_no_more(column, option):
    data = rich_panel(gaps=0.03)
    plain, changed = (quiet_fit("y ~ et(d) | x", data, **given).tidy() for given in ({}, option))
    assert plain[column].sum() != pytest.approx(changed[column].sum(), rel=1e-6)
    for earlier in list(CHANGES)[: list(CHANGES).index(column)]:
        np.testing.assert_allclose(plain[earlier], changed[earlier], rtol=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "DR"}, "Did you mean 'dr'. Use one of 'or', 'ipw', 'dr'"),
        ({"inference": "boot"}, "Did you mean 'bootstrap'"),
        ({"pretrends": False}, "Use one of"),
        ({"level": 95}, "between 0 and 1"),
        ({"level": "0.9"}, "between 0 and 1"),
        ({"trim": 1.5}, "between 0 and 1"),
        ({"n_boot": 10.5}, "whole number"),
        ({"seed": -1}, "whole number"),
        ({"n_jobs": 0}, "1 or more"),
        ({"window": (2, 1)}, "earliest, latest"),
        ({"cells": []}, "at least one"),
        ({"method": "or", "link": "probit"}, "link cannot apply"),
        ({"method": "or", "trim": 0.9}, "trim cannot apply"),
        ({"multiplier": "webb"}, "multiplier cannot apply"),
        ({"base": 1, "cells": [(2, 1, 2)]}, "base cannot apply"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(EtdidError, match=message):
        fit("y ~ et(d)", rich_panel(), **options)


def test_the_tidy_table_and_the_linearmodels_attributes(event):
    assert " ".join(event.tidy().columns) == (
        "term t s r e estimate std_error statistic df p_value conf_low conf_high p_uniform "
        "band_low band_high n_movers n_stayers status"
    )
    assert (event.nobs, event.n_units) == (4360, 545)
    table = event.tidy()
    np.testing.assert_allclose(event.pvalues, 2 * stats.t.sf(abs(event.tstats), table["df"]))
    expected = stats.t.interval(0.99, table["df"], table["estimate"], table["std_error"])
    np.testing.assert_allclose(event.conf_int(0.99), np.transpose(expected))


def test_the_summary_says_what_was_estimated(number):
    for part in (
        "number of treated periods",
        "doubly robust (DR), logit",
        "adjusted",
        "8, from 1980 to 1987",
        "545, with 4,360 rows",
        "143 movers and 363 stayers",
        "from the first period, 1980",
        "137 units treated from the first period",
    ):
        assert part in words(number)
    assert repr(number) == number.summary()
    assert "<table" in number._repr_html_()


def test_results_are_immutable_and_can_be_pickled():
    def rule(paths):
        return paths.cumsum(axis=1)

    result = etdid.atem(etdid.parse_formula("y ~ et(d, rule) | x"), rich_panel(), **KEYS)
    copy = pickle.loads(pickle.dumps(result))
    for table in (result.tidy(), result.params, result.cov):
        table.iloc[0] = table.iloc[1]
    assert_same(result, copy)
    assert result.cov.equals(copy.cov)
    assert_same(result.aggregate(), copy.aggregate())
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.level = 0.9


def test_simulate_is_the_papers_design():
    data = etdid.simulate(50_000, 4, seed=1)
    assert list(data.columns) == ["id", "period", "y", "d", "x", "effect"]
    table = fit("y ~ et(d) | x", data).tidy()
    truth = table["r"].isna() * (table["t"] + 4 - table["e"]) / 4
    assert (abs(table["estimate"] - truth) < 4 * table["std_error"]).all()
    # The paper's RMSE for the first cell is 0.086 at N = 4,000.
    assert table["std_error"][0] * np.sqrt(50_000 / 4_000) == pytest.approx(0.086, rel=0.05)


def test_progress_shows_only_when_wanted(capsys):
    fit("y ~ et(d) | x", rich_panel())
    assert capsys.readouterr().err == ""
    fit("y ~ et(d) | x", rich_panel(), progress=True)
    assert "Scores" in capsys.readouterr().err


def test_an_interrupt_abandons_the_remaining_blocks_and_frees_blas():
    from threadpoolctl import threadpool_info

    from etdid.parallel import each, working

    started, before = [], threadpool_info()

    def work(item):
        started.append(item)
        if item == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), working(2, False):
        list(each(work, range(1000)))
    assert len(started) < 10
    assert threadpool_info() == before


def test_importing_loads_nothing_heavy():
    heavy = {"linearmodels", "scipy.stats", "matplotlib", "dask", "polars", "tqdm", "tabulate"}
    code = f"import sys, etdid; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_imports_run_one_way():
    base = ["errors", "limits", "arrays", "parallel"]
    order = [*base, "formula", "data", "treatment", "estimation", "inference", "report"]
    for rank, package in enumerate(order):
        for file in (Path(etdid.__file__).parent / package).glob("*.py"):
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("etdid"):
                    used = [*node.module.split("."), node.names[0].name][1]
                    assert used in order[: rank + 1], f"{file.name} imports {used}"
