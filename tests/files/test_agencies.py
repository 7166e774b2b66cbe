"""Tables as statistical agencies lay them out, and times as other programs store them."""

import csv
import datetime as dt
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import etdid
from etdid import EtdidError, EtdidWarning, read_panel
from etdid.files.r_data import _without_time_zone

SAMPLES = Path(__file__).parent / "samples" / "programs"
NAMES = ["state", "year", "deaths", "people", "rate"]
BODY = [[f"S{s}", year, 100 + s, 9000 + year, 1.5] for s in range(5) for year in range(2000, 2004)]


@pytest.fixture(params=["tabs", "commas", "padded", "sheet"])
def read(request, tmp_path):
    """Write rows in one of several forms, and read them."""

    def call(rows):
        width = max(map(len, rows))
        if request.param == "sheet":
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(row)
            book.save(tmp_path / "a.xlsx")
            return read_panel(tmp_path / "a.xlsx")
        if request.param == "padded":
            rows = [row + [""] * (width - len(row)) for row in rows]
        with open(tmp_path / "a.txt", "w", newline="") as file:
            csv.writer(file, delimiter="\t" if request.param == "tabs" else ",").writerows(rows)
        return read_panel(tmp_path / "a.txt")

    return call


def assert_is_table(frame, names=NAMES):
    assert (list(frame), frame.to_numpy().tolist()) == (names, BODY)


@pytest.mark.parametrize(
    "notes",
    [
        [["---"], ["Estimates made in"], ["2020."], ["End."]],
        [["Estimates made in"], [2020]],
        [["Notes"], [1, "Provisional"], [2, "Revised"]],
        [[f"Remark {i}, on the query, with commas"] for i in range(400)],
    ],
)
def test_notes_below_the_table(read, notes):
    frame = read([NAMES, *BODY, *notes])
    assert_is_table(frame)
    assert notes[0][0] in frame.attrs["file_notes"][0]


def test_more_titles_than_rows(read):
    assert_is_table(read([*[[f"Title {i}, in full"] for i in range(60)], NAMES, *BODY]))


def test_a_row_that_is_cut_short_is_no_note(tmp_path):
    (tmp_path / "a.csv").write_text("id,t,y\n" + "1,2,3\n" * 9 + "12\nSource: made up\n")
    with pytest.raises(EtdidError, match="Row 11 has 1 cell"):
        read_panel(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("headings", "names"),
    [
        (
            [["Title"], [], ["", "", "All", "", "Death"], ["Area", "", "dead", "All", "rate"]]
            + [["code", "year", "count", "count", "(%)"], []],
            ["Area code", "year", "All dead count", "All count", "Death rate (%)"],
        ),
        (
            [["", "Men", "", "Women", ""], ["state", "n", "mean", "n", "mean"]],
            ["state", "Men n", "Men mean", "Women n", "Women mean"],
        ),
        (
            [["State", "Year", "Count", "Count", "Rate"], ["", "", "dead", "alive", ""]],
            ["State", "Year", "Count dead", "Count alive", "Rate"],
        ),
        ([["", "", "Outcomes", "", "Derived"], NAMES], NAMES),
    ],
)
def test_headings_are_joined_only_if_one_row_is_not_enough(read, headings, names):
    assert_is_table(read([*headings, *BODY]), names)


@pytest.mark.parametrize(
    "below",
    [
        [["State name", "Year of the file", "Deaths", "Persons", "Per head"]],
        [["", "", "", "thousands", ""]],
        [["Name", "When", "Dead", "Alive", "Ratio"], ["text", "years", "n", "n", "%"]],
    ],
)
def test_descriptions_are_skipped_with_a_note(read, below):
    frame = read([NAMES, *below, *BODY])
    assert_is_table(frame)
    assert "of descriptions below the file's header" in frame.attrs["file_notes"][0]
    assert_is_table(read([NAMES, *below, *BODY[:16], NAMES, *below, *BODY[16:]]))


def test_a_first_row_of_withheld_values_is_data(read):
    body = [[state, f"FY{year}", *values] for state, year, *values in BODY]
    body[0][2:] = ["Suppressed", "Suppressed", "Unreliable"]
    assert len(read([NAMES, *body])) == len(body)


# Times


def test_local_midnights_from_r():
    result = etdid.atem("y ~ et(since(g))", SAMPLES / "berlin.rds", unit="id", time="t")
    assert result.aggregate("pooled").params.item() == pytest.approx(1.005, abs=5e-4)
    assert "t has no time zone in the file" in " ".join(result.summary().split())


@pytest.mark.parametrize(
    "zone", ["Europe/London", "Europe/Berlin", "Asia/Kolkata", "Pacific/Auckland", "America/Denver"]
)
def test_midnights_anywhere_give_their_dates_and_other_times_are_kept(zone):
    dates = pd.Series(pd.to_datetime(["2001-01-15", None, "2001-07-15"]), name="t")
    stored = dates.dt.tz_localize(zone).dt.tz_convert("UTC").copy()
    found, remark = _without_time_zone(stored, None)
    pd.testing.assert_series_equal(found, dates, check_dtype=False)
    assert isinstance(remark, str) == (zone == "America/Denver")  # Elsewhere the day changes.
    stored[0] += pd.Timedelta(hours=5)
    assert _without_time_zone(stored, None)[0] is stored


def test_since_with_a_time_zone_on_one_side():
    data = read_panel(SAMPLES / "berlin.rds")
    local = data.assign(t=data["t"].dt.tz_localize("Europe/Berlin"))
    keys = {"unit": "id", "time": "t"}
    np.testing.assert_allclose(
        *(etdid.atem("y ~ et(since(g))", frame, **keys).params for frame in (data, local))
    )
    with pytest.raises(EtdidError, match="Only they have a time zone, UTC.*tz_convert"):
        etdid.atem("y ~ et(since(g))", local.assign(t=local["t"].dt.tz_convert("UTC")), **keys)


def test_r_files_with_a_posix_zone_or_zstd():
    assert str(read_panel(SAMPLES / "gmt1.rds")["when"][0]) == "2001-01-01 00:00:00-01:00"
    assert read_panel(SAMPLES / "zstd.rds")["y"].tolist() == [1.5, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("name", "hours"),
    [
        ("hours.sav", [1, 23, 25, 30, 49, 100]),
        ("hours.xpt", [1, 23, 25, 30, 49, 100]),
        ("hours.xls", [1, 11, 21, 31, 41, 51]),
    ],
)
def test_durations_of_more_than_a_day(name, hours):
    assert (read_panel(SAMPLES / name).iloc[:, -1] / pd.Timedelta(hours=1)).tolist() == hours


def test_durations_times_and_early_dates_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["elapsed", "wrapped", "clock", "date"])
    for days in (0.25, 1.25, 70.25):
        book.active.append([days, days, 0.25, 70])
    for row in book.active.iter_rows(min_row=2):
        for cell, form in zip(row, ["[h]:mm", "h:mm", "h:mm", "yyyy-mm-dd"], strict=True):
            cell.number_format = form
    book.save(tmp_path / "a.xlsx")
    frame = read_panel(tmp_path / "a.xlsx")
    for name in ("elapsed", "wrapped"):
        assert (frame[name] / pd.Timedelta(days=1)).tolist() == [0.25, 1.25, 70.25]
    assert frame.iloc[0, 2:].tolist() == [dt.time(6), pd.Timestamp("1900-03-10")]


def test_a_duration_in_a_formula_is_refused_with_a_remedy_that_works():
    path, keys = SAMPLES / "hours.sav", {"unit": "id", "time": "t"}
    hours = "I(dur.dt.total_seconds() / 3600)"
    with pytest.raises(EtdidError) as raised:
        etdid.atem("dur ~ et(d)", path, **keys)
    assert hours in str(raised.value)
    with pytest.warns(EtdidWarning):  # There are three units.
        assert etdid.atem(f"{hours} ~ et(d)", path, **keys).params.item() == (22 + 51) / 2 - 5
