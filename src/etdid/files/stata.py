"""Read a Stata .dta file, with its labels and dates.

pandas reads the stored numbers and text. Value labels and dates are applied here, so that labels
keep their codes, and so that years, quarters and months are not turned into days.
"""

import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from etdid.engine import Array
from etdid.files.column_types import whole_if_possible
from etdid.files.content import WINDOWS_1252, FileContent
from etdid.files.labelled import apply_value_labels
from etdid.files.reader import FileTable, Reader, ReadOptions, WantedColumns

# pandas reads whole rows before it drops unwanted columns. Taking the rows in chunks of this many
# values keeps a wide file from ever being in memory whole.
_VALUES_PER_CHUNK = 5_000_000
# Text is UTF-8 from this version of the file format on.
_FIRST_UNICODE_VERSION = 118
# A display format for times, such as %tq. The group is the unit's letter. An old %d means %td.
_TIME_FORMAT = re.compile(r"%-?(?:t([cCdwmqhy])|d)")
# Stata counts time from the start of 1960.
_EPOCH = np.datetime64("1960")
# The months that began just after a leap second, which the format %tC counts.
_AFTER_LEAP_SECONDS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    dtype="datetime64[ms]",
)


class StataFile(Reader):
    """A Stata file.

    Attributes
    ----------
    is_unicode
        Whether its text is UTF-8. That of older files is taken for Windows-1252.
    formats
        Each column's display format, such as "%tq" or "%9s".
    label_set_names
        For each column, the name of its set of value labels, which columns may share.
    """

    def __init__(self, content: FileContent, options: ReadOptions) -> None:
        self.content = content
        self.options = options
        with self._open() as reader:
            descriptions = reader.variable_labels()
            self.names = tuple(descriptions)
            # pandas has no public way to ask for these three.
            self.is_unicode = reader._format_version >= _FIRST_UNICODE_VERSION
            self.formats = dict(zip(self.names, reader._fmtlist, strict=True))
            self.label_set_names = dict(zip(self.names, reader._lbllist, strict=True))
        self.descriptions = {name: self._recode(text) for name, text in descriptions.items()}

    def read(self, wanted: WantedColumns) -> FileTable:
        names = self.wanted_names(wanted)
        with self._open(names) as reader:
            chunks = list(reader) or [pd.DataFrame(columns=names)]
            label_sets = reader.value_labels()
        frame = pd.concat(chunks, ignore_index=True)

        value_labels = {}
        for name in names:
            if time_format := _TIME_FORMAT.match(self.formats[name]):
                # A mark such as -99 must become missing before it can become a date.
                numbers = self.options.mask_missing(frame[name])
                frame[name] = _convert_times(numbers, unit=time_format[1] or "d")
            elif self.formats[name].endswith("s") and not self.is_unicode:
                recoded = {text: self._recode(text) for text in frame[name].unique()}
                if any(old != new for old, new in recoded.items()):
                    frame[name] = frame[name].map(recoded)
            labels = label_sets.get(self.label_set_names[name], {})
            value_labels[name] = {code: self._recode(text) for code, text in labels.items()}

        columns = [(column, value_labels.get(name, {})) for name, column in frame.items()]
        table = apply_value_labels(columns, self.descriptions, self.options)
        return replace(table, notes=self.content.notes)

    @contextmanager
    def _open(self, columns: list[Hashable] | None = None) -> Iterator[StataReader]:
        """Yield pandas' reader, which gives these columns in chunks of rows, as they are stored."""
        rows_per_chunk = _VALUES_PER_CHUNK // len(self.names) if columns else 1
        with (
            self.content.open() as stream,
            StataReader(
                stream,
                columns=columns,
                convert_categoricals=False,
                convert_dates=False,
                chunksize=rows_per_chunk,
            ) as reader,
        ):
            yield reader

    def _recode(self, text: str) -> str:
        """Return an older file's text as Windows-1252, and a newer file's as it is.

        pandas reads older files as Latin-1, which lacks Windows' euro sign and curly quotes.
        """
        return text if self.is_unicode else text.translate(WINDOWS_1252)


def _convert_times(column: pd.Series, unit: str) -> pd.Series:
    """Return a column of Stata's times in the nearest pandas type.

    `unit` is the letter after %t in its format. Years (y) stay numbers, quarters (q) and months
    (m) become periods, and the rest become dates.
    """
    values = column.to_numpy(dtype=float)
    if unit == "y":
        return pd.Series(whole_if_possible(values))
    counts = np.nan_to_num(values).astype(np.int64)
    if unit in "qm":
        frequency = unit.upper()
        epoch_ordinal = pd.Period("1960", frequency).ordinal
        times = pd.PeriodIndex.from_ordinals(counts + epoch_ordinal, freq=frequency)
    else:
        times = _dates_from_counts(counts, unit)
    return pd.Series(times).mask(np.isnan(values))


def _dates_from_counts(counts: Array, unit: str) -> Array:
    """Return the datetime64 values that lie these numbers of units after the start of 1960.

    The unit is milliseconds (c), milliseconds with leap seconds (C), days (d), weeks (w) or
    half-years (h). A week or a half-year gives the day on which it starts.
    """
    if unit == "C":
        month_starts = np.sort(_AFTER_LEAP_SECONDS - _EPOCH).astype(np.int64)
        # On this clock, each leap second starts later by all those that came before it.
        leap_starts = month_starts + 1000 * np.arange(len(month_starts))
        n_leap_seconds = np.searchsorted(leap_starts, counts, side="right")
        counts = counts - 1000 * n_leap_seconds
    if unit in "cC":
        return _EPOCH + counts.astype("timedelta64[ms]")
    if unit == "w":  # A year has 52 weeks, the last of which is longer.
        years, weeks = np.divmod(counts, 52)
        dates = _EPOCH + years.astype("timedelta64[Y]") + (7 * weeks).astype("timedelta64[D]")
    elif unit == "h":
        dates = _EPOCH + (6 * counts).astype("timedelta64[M]")
    else:
        dates = _EPOCH + counts.astype("timedelta64[D]")
    return dates.astype("datetime64[s]")
