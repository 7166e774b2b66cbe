"""Read SPSS and SAS files, through pyreadstat.

Both programs store a date as a plain number, and only the column's display format, such as
MONYY7, shows that it is one. pyreadstat misses many of these formats, and takes the seconds of
DTDATE for days, so dates are converted here.
"""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from etdid.errors import require
from etdid.files.content import FileContent
from etdid.files.labelled import apply_value_labels
from etdid.files.reader import FileTable, Reader, ReadOptions, WantedColumns


@dataclass(frozen=True)
class _DateFormats:
    """A family of display formats whose numbers count time in the same way.

    Attributes
    ----------
    pattern
        A regular expression for the formats' names, without their widths.
    epoch
        The date that the number 0 stands for.
    unit_seconds
        The number of seconds that the number 1 adds to it.
    """

    pattern: str
    epoch: str
    unit_seconds: int


# SPSS counts seconds. Its WKDAY and MONTH are not here, as they number the days of a week and the
# months of a year.
_SPSS_DATES = (
    _DateFormats("[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS", epoch="1582-10-14", unit_seconds=1),
)
# SAS counts seconds for a date with a time, and days for a date alone.
_SAS_DATES = (
    _DateFormats(
        "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|[BE]8601(D[NTXZ]|LX)|"
        "IS8601D[NTZ]|NLDATM[A-Z]*|EURDFDT",
        epoch="1960-01-01",
        unit_seconds=1,
    ),
    _DateFormats(
        "DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JULDAY|JULIAN|MONNAME|"
        "MONTH|MONYY|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON|YYWEEK[UVW]|"
        "([BE]|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO|HDATE|HEBDATE",
        epoch="1960-01-01",
        unit_seconds=24 * 60 * 60,
    ),
)
# The start of a format, in either program, that shows seconds as a time without a date.
_TIME_FORMAT = re.compile("[DM]?TIME|HHMM|TOD|([BE]|IS)8601TM", re.IGNORECASE)
# By extension, the name of pyreadstat's function that reads such a file.
_READ_FUNCTIONS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


class ReadstatFile(Reader):
    """An SPSS or SAS file, with its labels. Values that it declares missing are read as missing."""

    def __init__(self, content: FileContent, options: ReadOptions) -> None:
        self.content = content
        self.options = options
        pyreadstat = require("pyreadstat", "io", "Reading SPSS or SAS")
        function_name = _READ_FUNCTIONS[content.extension]
        self.read_file = partial(getattr(pyreadstat, function_name), encoding=options.encoding)
        self.date_formats = _SPSS_DATES if function_name == "read_sav" else _SAS_DATES
        with self._path_on_disk() as path:
            _, metadata = self.read_file(path, metadataonly=True)
        self.names = tuple(metadata.column_names)

    def read(self, wanted: WantedColumns) -> FileTable:
        with self._path_on_disk() as path:
            frame, metadata = self.read_file(
                path, usecols=self.wanted_names(wanted), disable_datetime_conversion=True
            )
        formats = {name: metadata.original_variable_types.get(name) or "" for name in frame}
        for name, display_format in formats.items():
            if frame[name].dtype.kind in "iuf":
                # A mark such as -99 must become missing before it can become a date.
                numbers = self.options.mask_missing(frame[name])
                frame[name] = self._convert_if_dates(numbers, display_format)
        value_labels = metadata.variable_value_labels
        columns = [(column, value_labels.get(name, {})) for name, column in frame.items()]
        table = apply_value_labels(columns, metadata.column_names_to_labels, self.options)
        return replace(table, notes=self.content.notes)

    def _convert_if_dates(self, column: pd.Series, display_format: str) -> pd.Series:
        """Return a numeric column as dates or times if its format shows those, or else as it is.

        The dates keep the day even if the format hides it, as MONYY does. Times are durations,
        unless all of them could be times of day.
        """
        if _TIME_FORMAT.match(display_format):
            durations = pd.to_timedelta(column, unit="s").dt.round("us")
            fits_a_day = column.dropna().between(0, 24 * 60 * 60, inclusive="left").all()
            return (pd.Timestamp(0) + durations).dt.time if fits_a_day else durations
        for family in self.date_formats:
            if re.fullmatch(rf"(?:{family.pattern})[0-9.]*", display_format, re.IGNORECASE):
                milliseconds = np.round(column.to_numpy(dtype=float) * family.unit_seconds * 1000)
                dates = np.datetime64(family.epoch) + milliseconds.astype("timedelta64[ms]")
                return pd.Series(dates, index=column.index, name=column.name)
        return column

    @contextmanager
    def _path_on_disk(self) -> Iterator[str]:
        """Yield a path for pyreadstat: the file's own, or a temporary copy's if it is in memory."""
        if isinstance(self.content.source, Path):
            yield str(self.content.source)
            return
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, f"data{self.content.extension}")
            file.write_bytes(self.content.source)
            yield str(file)
