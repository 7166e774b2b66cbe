"""Read a data frame from R's .rds or .RData, through rdata."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError, require
from etdid.files.content import Content, choose_member
from etdid.files.labelled import labelled_table
from etdid.files.options import ReadOptions
from etdid.files.table import Reader, Table, Wanted

Attributes = Mapping[str, Any]  # R lets an object carry anything.


class RFile(Reader):
    """R stores a frame as one object, so all its columns are read."""

    def __init__(self, content: Content, options: ReadOptions) -> None:
        self.content, self.options = content, options
        rdata = require("rdata", "io", "Reading R's files")
        read = rdata.read_rds if content.extension == ".rds" else rdata.read_rda
        classes = {"Date": _dates, "POSIXct": _moments, "integer64": _long_integers}
        # It warns of each class that it passes over, such as a tibble's.
        with content.open() as stream, warnings.catch_warnings(action="ignore"):
            found = read(
                stream,
                constructor_dict={**rdata.conversion.DEFAULT_CLASS_MAP, **classes},
                default_encoding=options.encoding or "utf-8",
            )
        objects = found if isinstance(found, dict) else {content.name: found}
        frames = {str(k): value for k, value in objects.items() if isinstance(value, pd.DataFrame)}
        if not frames:
            raise EtdidError("It holds no data frame. Save one, as in saveRDS(panel, file).")
        frame = frames[choose_member(list(frames), options.member, "data frame")]
        self.frame = frame.rename(columns=str).reset_index(drop=True)
        self.names = tuple(self.frame.columns)

    def read(self, wanted: Wanted) -> Table:
        frame = self.frame if wanted is None else self.frame[self.chosen(wanted)]
        return replace(labelled_table(frame, {}, {}, self.options), notes=self.content.notes)


def _numbers(values: Array) -> Array:
    return np.asarray(np.ma.filled(values.astype(float), np.nan))


def _dates(days: Array, attributes: Attributes) -> Array:
    return np.asarray(np.floor(_numbers(days)).astype("M8[D]").astype("M8[s]"))


def _moments(seconds: Array, attributes: Attributes) -> pd.arrays.DatetimeArray:
    moments = pd.DatetimeIndex(np.round(_numbers(seconds) * 1000).astype("M8[ms]"), tz="UTC")
    zone = str(attributes.get("tzone", [""])[0])
    return moments.tz_convert(zone or "UTC").array


def _long_integers(bits: Array, attributes: Attributes) -> pd.arrays.IntegerArray:
    """The package bit64, which data.table uses for long ids, keeps them in a double's bits."""
    values = np.ascontiguousarray(np.ma.getdata(bits), dtype=float).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)
