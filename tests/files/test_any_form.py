"""One panel, in random dialects, formats and frames, gives the same estimates or is refused."""

import csv

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

from etdid import EtdidError, read_panel
from helpers import fit, quietly, rich_panel

FORMULA = "y ~ et(d) | x + size + area"
COLUMNS = ["estimate", "std_error", "n_movers", "n_stayers"]
PANEL = rich_panel(100, gaps=0.03)[["id", "period", "y", "d", "x"]].round(5)
PANEL = PANEL.assign(size=PANEL["id"] * 37 % 101 * 30 + 120, area=PANEL["id"] % 3)

PERIODS = [
    [2001, 2002, 2003, 2004],
    ["98", "99", "00", "01"],
    [98, 99, 0, 1],
    ["FY98", "FY99", "FY00", "FY01"],
    ["2001.8", "2001.9", "2001.10", "2001.11"],
    ["11.2001", "12.2001", "01.2002", "02.2002"],
    ["3Q2000", "4Q2000", "1Q2001", "2Q2001"],
    ["30/11/2000", "31/12/2000", "31/01/2001", "28/02/2001"],
    ["wave 8", "wave 9", "wave 10", "wave 11"],
]
IDS = [int, "{:05}".format, "Łódź, no. {}".format, lambda unit: str(10**17 + unit)]
AREAS = [["01", "02", "04"], ["north", "far south", 'the "west"'], ["EMEA", "NA", "APAC"]]
SIZES = [int, int, "{:,}".format, "${:,}".format, "{}%".format]
FRAMES = [
    lambda data: data,
    lambda data: data.astype({"area": "category", "period": "category", "d": bool}),
    lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    pl.from_pandas,
    lambda data: pa.Table.from_pandas(data.set_index(["id", "period"])),
    lambda data: dd.from_pandas(data, 3),
]
FORMATS = {
    "a.dta": lambda data, path: data.to_stata(path, version=118, write_index=False),
    "a.xlsx": lambda data, path: data.to_excel(path, index=False),
    "a.parquet": pd.DataFrame.to_parquet,
    "a.feather": pd.DataFrame.to_feather,
    "a.sav": lambda data, path: pyreadstat.write_sav(data, str(path)),
    "folder": lambda data, path: data.to_parquet(path, partition_cols=["area"]),
}


def estimates(formula, data):
    return fit(formula, data, method="or", n_boot=100).tidy()[COLUMNS]


@pytest.fixture(scope="module")
def expected():
    return estimates("y ~ et(d) | x + size + C(area)", PANEL)


def choose(rng, items):
    return list(items)[rng.integers(len(items))]


def as_text(data, folder, rng):
    path, decimal = folder / choose(rng, ["a.csv", "a.txt", "a.csv.gz"]), choose(rng, "..,")
    if isinstance(data["size"].iloc[0], str):  # A file has one convention for its numbers.
        decimal = "."
    data.to_csv(
        path,
        index=choose(rng, [False, False, True]),
        sep=choose(rng, ",,;\t|"),
        decimal=decimal,
        na_rep=choose(rng, ["", "NA", ".", "..", ":", "#N/A"]),
        quoting=choose(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=choose(rng, ["\n", "\r\n", "\r"]),
        encoding=choose(rng, ["utf-8", "utf-8", "utf-8-sig", "utf-16"]),
    )
    return path


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(90))
def test_any_form(tmp_path, expected, seed):
    rng = np.random.default_rng(seed)
    spell_id, periods, size, areas = (choose(rng, of) for of in (IDS, PERIODS, SIZES, AREAS))
    data = PANEL.assign(
        id=PANEL["id"].map(spell_id),
        period=PANEL["period"].map(dict(enumerate(periods, 1))),
        area=PANEL["area"].map(dict(enumerate(areas))),
        size=PANEL["size"].map(size),
    )
    data = data.sample(frac=1, random_state=rng, ignore_index=True)[rng.permutation(data.columns)]
    way = choose(rng, ["text", "text", "format", "frame"])
    if way == "text":
        source = as_text(data, tmp_path, rng)
    elif way == "format":
        source = tmp_path / choose(rng, FORMATS)
        FORMATS[source.name](data, source)
    else:
        source = choose(rng, FRAMES)(data)

    refusal = None
    if periods == [98, 99, 0, 1]:
        refusal = "order of the periods in 'period' is not certain"
    elif size(1000) == "1,000" and way != "text" and not (tmp_path / "a.xlsx").exists():
        refusal = "'size' holds numbers, but also the text"
    with quietly():
        if way != "frame" and rng.random() < 0.5:
            source = read_panel(source)
        if refusal:
            with pytest.raises(EtdidError, match=refusal):
                estimates(FORMULA, source)
        else:
            found = estimates(FORMULA, source)
            np.testing.assert_allclose(found, expected, rtol=1e-8)
