import datetime as dt

import pandas as pd
import pytest

from etdid import EtdidError
from helpers import assert_same, fit, rich_panel, words

EVEN = [
    [-1.5, 0, 1.5, 3],
    ["8", "9", "10", "11"],
    ["2000Q3", "2000Q4", "2001Q1", "2001Q2"],
    ["Q3 2000", "Q4 2000", "Q1 2001", "Q2 2001"],
    ["2001m9", "2001m10", "2001m11", "2001m12"],
    ["Nov 2000", "Dec 2000", "Jan 2001", "February 2001"],
    ["Nov-99", "Dec-99", "Jan-00", "Feb-00"],
    ["wave 8", "wave 9", "wave 10", "wave 11"],
    ["2000-11", "2000-12", "2001-01", "2001-02"],
    ["1998/99", "1999/00", "2000/01", "2001/02"],
    ["30/11/2000", "31/12/2000", "31/01/2001", "28/02/2001"],
    ["11/30/2000", "12/31/2000", "1/31/2001", "2/28/2001"],
    ["01.07.1998", "01.07.1999", "01.07.2000", "01.07.2001"],
    ["01nov2000", "01dec2000", "01jan2001", "01feb2001"],
    ["Nov 1, 2000", "Dec 1, 2000", "Jan 1, 2001", "Feb 1, 2001"],
    [f"2001-01-01T{hour:02}:30:00" for hour in (8, 9, 10, 11)],
    list(pd.date_range("2001-01-31", periods=4, freq="ME")),
    list(pd.date_range("2001-03-24", periods=4, tz="Europe/Paris")),
    list(pd.period_range("2000Q3", periods=4, freq="Q")),
    [dt.date(2001, 1, day) for day in (1, 8, 15, 22)],
]


def relabelled(labels):
    data = rich_panel(120).sample(frac=1, random_state=0)
    return data.assign(period=data["period"].map(dict(enumerate(labels, 1))))


@pytest.mark.parametrize("labels", EVEN, ids=lambda labels: str(labels[0]))
def test_periods_take_their_order_in_time(labels):
    result = fit("y ~ et(d)", relabelled(labels))
    assert_same(result, fit("y ~ et(d)", rich_panel(120)))
    assert result.tidy()["t"][:3].tolist() == labels[1:]
    assert result.tidy()["r"].isna().sum() == 6
    assert "uneven" not in words(result.aggregate("time"))
    assert set(fit('y ~ et(d, "once")', relabelled(labels), base=labels[1]).tidy()["s"]) == {
        labels[1]
    }


def test_ordered_categories():
    labels = ["spring", "summer", "autumn", "winter"]
    data = relabelled(labels).astype({"period": pd.CategoricalDtype(labels, ordered=True)})
    assert_same(fit("y ~ et(d)", data), fit("y ~ et(d)", rich_panel(120)))


def test_uneven_spacing_gets_a_note():
    assert "unevenly spaced" in words(fit("y ~ et(d)", relabelled([1990, 1991, 1995, 1996])))


@pytest.mark.parametrize(
    ("labels", "kind", "message"),
    [
        (["spring", "summer", "autumn", "winter"], object, "not certain"),
        (["spring", "summer", "autumn", "winter"], "category", "not certain"),
        (["t-4", "t-3", "t-2", "t-1"], object, "not certain"),
        (["01/02/2001", "02/01/2001", "03/04/2001", "04/03/2001"], object, "ambiguous"),
        (["2001.1", "2001.2", "2001.3", "2001.10"], object, "same period"),
        (["w8", "w9", "w10", "w11"], pd.CategoricalDtype(ordered=True), "alphabetical"),
    ],
)
def test_uncertain_orders_are_refused(labels, kind, message):
    with pytest.raises(EtdidError, match=message):
        fit("y ~ et(d)", relabelled(labels).astype({"period": kind}))
