"""Rows that are divided by an estimate: relative=True and per_dose=True."""

from itertools import permutations

import pytest

import etdid
from etdid import EtdidError
from helpers import fit, rich_panel


def test_effects_on_different_scales_are_not_subtracted():
    result = fit("y ~ et(d)", rich_panel().eval("y = y + 20"))
    scales = {
        "levels": result.aggregate("time").average(),
        "relative": result.aggregate("time", relative=True).average(),
        "dose": result.aggregate("time", per_dose=True).average(),
        "summed": result.aggregate("event_time", per_dose=True).average(),
    }
    for a, b in permutations(scales, 2):
        pair = etdid.compare({a: scales[a], b: scales[b]})
        with pytest.raises(EtdidError, match="different scales"):
            pair.difference(a, b)
        with pytest.raises(EtdidError, match="different scales"):
            pair.differences()
    advised = pair.aggregate("pooled", relative=False, per_dose=False)
    assert advised.differences()["estimate"].item() == 0
