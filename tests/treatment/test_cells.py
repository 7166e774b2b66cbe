import pytest

import etdid
from etdid import EtdidError
from helpers import WAGE_KEYS, fit, from_paths, rich_panel, words


@pytest.mark.parametrize(
    ("rule", "options", "terms"),
    [
        ('"once"', {}, "211 311 411"),
        ('"number"', {}, "211 311 411 312 412 413"),
        ('"event"', {}, "212 312 412 3223 323 423 4324 4334 434"),
        ('"event"', {"pretrends": "long"}, "212 312 412 3213 323 423 4314 4324 434"),
        ('"event"', {"pretrends": None}, "212 312 412 323 423 434"),
        ('"event"', {"window": (-1, 0)}, "212 3223 323 4334 434"),
        ('"event"', {"window": (1, None)}, "312 412 423"),
        ('"event"', {"base": 2}, "3223 323 423 4224 424"),
        ('"event", anticipation=1', {}, "213 313 3224 324"),
        ('"once"', {"base": 3}, "4321 4331 431"),
        ('"once"', {"base": "previous", "pretrends": None}, "211 321 431"),
        ('"event"', {"cells": [(4, 1, 3), (4, 3, 2, 4)]}, "413 4324"),
    ],
)
def test_which_cells_are_estimated(rule, options, terms):
    found = fit(f"y ~ et(d, {rule})", rich_panel(), **options).params.index
    assert " ".join(found.str.replace(r"\D", "", regex=True)) == terms


@pytest.mark.parametrize(
    ("rule", "options", "message"),
    [
        ('"once"', {"window": (0, 1)}, 'needs the rule "event"'),
        ('"once"', {"pretrends": "long"}, "no cell has a period before its base"),
        ('"current"', {"pretrends": "long"}, "Assumption 5.1"),
        ('"once"', {"base": 9}, "not in the data"),
        ('"once"', {"base": 4}, "no later period"),
        ('"once"', {"cells": [(1, 2, 1)]}, "s must come before t"),
        ('"once"', {"cells": [(2, 1, 5)]}, "not an effective treatment"),
        ('"once"', {"cells": (2, 1, 1)}, "For one cell"),
        ('"once"', {"cells": [(2, 1, 1)] * 2}, "twice"),
        ('"event"', {"window": (7, 9)}, "no movers"),
        ('"event", anticipation=3', {}, "fewer than two"),
    ],
)
def test_bad_choices(rule, options, message):
    with pytest.raises(EtdidError, match=message):
        fit(f"y ~ et(d, {rule})", rich_panel(), **options)


def test_cells_without_movers_have_no_row_and_are_counted():
    result = fit("y ~ et(d)", from_paths([[0, 0, 0, 1], [0, 0, 0, 0]]))
    assert set(result.tidy()["e"]) == {4}
    assert "No movers, and so no row, in 5 cells" in words(result)


def test_the_wage_panels_paths(wages, number):
    described = etdid.describe_paths('lwage ~ et(union, "number")', wages, **WAGE_KEYS)
    assert len(described) == 95
    assert (described.paths["n_units"] == 1).sum() == 53
    assert described.paths["n_units"].sum() == 545
    assert described.cells.equals(number.tidy()[described.cells.columns])
    assert "95, of which 53" in repr(described)
