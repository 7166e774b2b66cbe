"""Read a Stata file, with its labels, and with its dates counted as Stata counts them."""

import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from etdid.engine import Array
from etdid.files.column_types import whole_if_possible
from etdid.files.content import WINDOWS_1252, Content
from etdid.files.labelled import labelled_table
from etdid.files.reader import FileTable, Reader, ReadOptions, Wanted

_VALUES_AT_ONCE = 5_000_000
_FIRST_UNICODE_FORMAT = 118
_TIME_FORMAT = re.compile(r"%-?(?:t([cCdwmqhy])|d)")
_EPOCH = np.datetime64("1960")
# The months that began just after a leap second, which the format %tC counts.
_AFTER_LEAP_SECONDS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    dtype="M8[ms]",
)


class StataFile(Reader):
    """pandas reads the values, a run of rows at a time."""

    def __init__(self, content: Content, options: ReadOptions) -> None:
        self.content, self.options = content, options
        with self._open() as reader:
            descriptions = reader.variable_labels()
            # pandas has no public way to ask for these three.
            self.is_unicode = reader._format_version >= _FIRST_UNICODE_FORMAT
            formats, label_sets = list(reader._fmtlist), list(reader._lbllist)
        self.names = tuple(descriptions)
        self.formats = dict(zip(self.names, formats, strict=True))
        self.label_sets = dict(zip(self.names, label_sets, strict=True))
        self.descriptions = {name: self._decoded(text) for name, text in descriptions.items()}

    def read(self, wanted: Wanted) -> FileTable:
        names = self.chosen(wanted)
        with self._open(names) as reader:
            parts = list(reader) or [pd.DataFrame(columns=names)]
            sets = reader.value_labels()
        frame = pd.concat(parts, ignore_index=True)
        value_labels = {}
        for name in names:
            if form := _TIME_FORMAT.match(self.formats[name]):
                frame[name] = _as_time(self.options.blanked(frame[name]), form[1] or "d")
            elif self.formats[name].endswith("s") and not self.is_unicode:
                spellings = {text: self._decoded(text) for text in frame[name].unique()}
                if any(text != decoded for text, decoded in spellings.items()):
                    frame[name] = frame[name].map(spellings)
            labels = sets.get(self.label_sets[name], {})
            value_labels[name] = {code: self._decoded(text) for code, text in labels.items()}
        table = labelled_table(frame, value_labels, self.descriptions, self.options)
        return replace(table, notes=self.content.notes)

    @contextmanager
    def _open(self, columns: list[Hashable] | None = None) -> Iterator[StataReader]:
        rows = _VALUES_AT_ONCE // len(self.names) if columns else 1
        options = {"convert_categoricals": False, "convert_dates": False, "chunksize": rows}
        with self.content.open() as stream, StataReader(stream, columns=columns, **options) as file:
            yield file

    def _decoded(self, text: str) -> str:
        """pandas reads older files as Latin-1, which lacks Windows' euro sign and curly quotes."""
        return text if self.is_unicode else text.translate(WINDOWS_1252)


def _as_time(column: pd.Series, unit: str) -> pd.Series:
    """Years stay numbers, quarters and months become periods, and the rest become dates."""
    values = column.to_numpy(dtype=float)
    if unit == "y":
        return pd.Series(whole_if_possible(values))
    count = np.nan_to_num(values).astype(np.int64)
    if unit in "qm":
        frequency = unit.upper()
        times = pd.PeriodIndex.from_ordinals(
            count + pd.Period("1960", frequency).ordinal, freq=frequency
        )
    else:
        times = _dates(count, unit)
    return pd.Series(times).mask(np.isnan(values))


def _dates(count: Array, unit: str) -> Array:
    if unit == "C":
        starts = np.sort(_AFTER_LEAP_SECONDS - _EPOCH).astype(np.int64)
        leaps = np.searchsorted(starts + 1000 * np.arange(len(starts)), count, side="right")
        count = count - 1000 * leaps
    if unit in "cC":
        return np.asarray(_EPOCH + count.astype("m8[ms]"))
    if unit == "w":  # A year has 52 weeks, the last of which is longer.
        dates = _EPOCH + (count // 52).astype("m8[Y]") + (count % 52 * 7).astype("m8[D]")
    elif unit == "h":
        dates = _EPOCH + (count * 6).astype("m8[M]")
    else:
        dates = _EPOCH + count.astype("m8[D]")
    return np.asarray(dates.astype("M8[s]"))
