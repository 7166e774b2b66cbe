"""Rows that are divided by an estimate: relative=True and per_dose=True."""

from itertools import permutations

import numpy as np
import pytest

import etdid
from etdid import EtdidError, EtdidWarning
from helpers import exported, fit, from_paths, quiet_fit, rich_panel, staggered_panel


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


# The divisor of relative=True


def switching(paths, rule='d, "switch"'):
    """Everyone's outcome is 10 without treatment, and each unit of it adds 10."""
    return quiet_fit(f"y ~ et({rule})", from_paths(paths).eval("y = 10 + 10 * d + y / 1e4"))


def test_movers_who_fall_and_return_have_no_untreated_mean():
    paths = [[0, 0, 0], [0, 1, 1], [0, 1, 0], [1, 1, 1], [1, 0, 0], [1, 0, 1]]
    with pytest.raises(EtdidError, match=r"4 movers who moved down.*window=\(0, 0\)"):
        switching(paths).aggregate("direction", window=(1, 1), relative=True)
    on_impact = switching(paths).aggregate("direction", window=(0, 0), relative=True)
    np.testing.assert_allclose(on_impact.params, [1, 1], atol=1e-3)
    rises = switching(paths, 'd, "switch", direction="up"').aggregate("time", relative=True)
    np.testing.assert_allclose(rises.params, [1, 0.5], atol=1e-3)


@pytest.mark.parametrize("paths", [[[1, 1], [1, 2]], [[2, 2], [2, 1]]])
def test_a_divisor_that_holds_a_dose_is_not_called_untreated(paths):
    with pytest.warns(EtdidWarning, match="not a mean without treatment"):
        shares = switching(paths).aggregate("pooled", relative=True)
    assert shares.params.item() == pytest.approx(10 / 20, abs=1e-3)
    for table in exported(shares):
        assert "mean outcome at the lower treatment" in table
        assert "mean outcome without treatment" not in table


@pytest.mark.parametrize(
    "rule", ["d", "d, once", "d, number", "d, dose", "d, current", "d, d > 1", "d, anticipation=1"]
)
def test_the_papers_rules_divide_by_the_untreated_mean_whatever_the_path(rule):
    result = switching([[0] * 5, [0, 0, 2, 0, 1], [0, 0, 1, 3, 3], [0, 0, 0, 1, 0]], rule)
    shares, levels = (result.aggregate("time", relative=flag).params for flag in (True, False))
    np.testing.assert_allclose(shares, levels / 10, atol=1e-3)


# The divisor of per_dose=True


def dose_years(years, first=2001):
    """Half a unit of treatment from the year `first`. Each dose-year adds 1 to the outcome."""
    data = staggered_panel([0, first], years, lambda g, t: (t - g + 1) / 2, noise=1e-5, copies=6)
    return data.assign(d=data["d"] / 2)


@pytest.mark.parametrize("years", [[1999, 2000, 2001, 2002, 2004, 2005], [1999, 2001, 2003, 2007]])
def test_on_the_calendar_the_doses_of_absent_years_count(years):
    result = quiet_fit("y ~ et(d)", dose_years(years))
    with pytest.warns(EtdidWarning, match="periods that the data lack"):
        study = result.aggregate("event_time", window=(0, None), calendar=True, per_dose=True)
    np.testing.assert_allclose(study.params, 1, atol=1e-3)
    assert all("periods that the data lack" in table for table in exported(study))
    with pytest.warns(EtdidWarning, match="leaves out the time between.*calendar=True"):
        result.aggregate("event_time", per_dose=True)


def test_a_date_of_first_treatment_settles_the_doses_of_absent_years():
    result = quiet_fit("y ~ et(since(g))", dose_years([1998, 2000, 2004, 2006]))
    study = result.aggregate("event_time", window=(0, None), calendar=True, per_dose=True)
    assert study.params.to_dict() == pytest.approx(
        {"event_time(3)": 0.5, "event_time(5)": 0.5}, abs=1e-3
    )


def test_the_doses_of_other_gaps_count_too():
    data = dose_years(range(2000, 2005))
    in_2003, halves = data["period"] == 2003, data["id"] % 2
    blank = quiet_fit("y ~ et(d)", data.assign(y=data["y"].mask(in_2003)))
    studies = [blank.aggregate("event_time", per_dose=True)]
    lacking = data.assign(half=halves)[~(in_2003 & (halves == 1))]
    with pytest.warns(EtdidWarning, match="last known treatment"):
        groups = quiet_fit("y ~ et(d)", lacking, by="half").aggregate("event_time", per_dose=True)
    gappy = data[~(in_2003 & (halves == 1) & (data["g"] > 0))]
    with pytest.warns(EtdidWarning, match="last known treatment"):
        studies.append(quiet_fit("y ~ et(d)", gappy).aggregate("event_time", per_dose=True))
    for study in (*studies, groups[1]):
        assert study.params["event_time(3)"] == pytest.approx(1, abs=1e-3)
