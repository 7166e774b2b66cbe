"""Read SPSS and SAS files, through pyreadstat.

Recognise the display formats that make a number a date in SPSS and SAS.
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
from etdid.files.content import Content
from etdid.files.labelled import labelled_table
from etdid.files.reader import FileTable, Reader, ReadOptions, Wanted

_DAY = 86_400


@dataclass(frozen=True)
class _Calendar:
    """Formats, without their widths, whose numbers count steps of `seconds` from `epoch`."""

    formats: str
    epoch: str
    seconds: int


# SPSS's WKDAY and MONTH are not here, as they number the days of a week and the months of a year.
_SPSS = (_Calendar("[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS", "1582-10-14", 1),)
_SAS = (
    _Calendar(
        "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|[BE]8601(D[NTXZ]|LX)|"
        "IS8601D[NTZ]|NLDATM[A-Z]*|EURDFDT",
        "1960-01-01",
        1,
    ),
    _Calendar(
        "DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JULDAY|JULIAN|MONNAME|"
        "MONTH|MONYY|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON|YYWEEK[UVW]|"
        "([BE]|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO|HDATE|HEBDATE",
        "1960-01-01",
        _DAY,
    ),
)


def is_time_of_day(display: str) -> bool:
    """Whether the format shows a clock's time without a date."""
    return bool(re.match("[DM]?TIME|HHMM|TOD|([BE]|IS)8601TM", display, re.IGNORECASE))


def as_dates(column: pd.Series, display: str, is_spss: bool) -> pd.Series:
    """The column as dates if its format shows it as such. They keep the day that it may hide."""
    for calendar in _SPSS if is_spss else _SAS:
        if re.fullmatch(rf"(?:{calendar.formats})[0-9.]*", display, re.IGNORECASE):
            elapsed = np.round(column.to_numpy(dtype=float) * calendar.seconds * 1000)
            dates = np.datetime64(calendar.epoch) + elapsed.astype("m8[ms]")
            return pd.Series(dates, column.index, name=column.name)
    return column


_FUNCTIONS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


class ReadstatFile(Reader):
    """Values that the file declares missing are missing."""

    def __init__(self, content: Content, options: ReadOptions) -> None:
        self.content, self.options = content, options
        library = require("pyreadstat", "io", "Reading SPSS or SAS")
        self.function = getattr(library, _FUNCTIONS[content.extension])
        with self._path() as path:
            about = self.function(path, metadataonly=True, encoding=options.encoding)[1]
        self.names = tuple(about.column_names)

    def read(self, wanted: Wanted) -> FileTable:
        with self._path() as path:
            read = partial(self.function, path, encoding=self.options.encoding)
            # pyreadstat misses many formats of dates, and takes DTDATE's seconds for days.
            frame, about = read(usecols=self.chosen(wanted), disable_datetime_conversion=True)
            displays = {name: about.original_variable_types.get(name) or "" for name in frame}
            if times := [name for name in frame if is_time_of_day(displays[name])]:
                frame[times] = read(usecols=times)[0]
        is_spss = _FUNCTIONS[self.content.extension] == "read_sav"
        for name, display in displays.items():
            if frame[name].dtype.kind in "iuf":
                frame[name] = as_dates(self.options.blanked(frame[name]), display, is_spss)
        labels, descriptions = about.variable_value_labels, about.column_names_to_labels
        table = labelled_table(frame, labels, descriptions, self.options)
        return replace(table, notes=self.content.notes)

    @contextmanager
    def _path(self) -> Iterator[str]:
        """pyreadstat reads only from disk."""
        if isinstance(self.content.place, Path):
            yield str(self.content.place)
            return
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, f"data{self.content.extension}")
            file.write_bytes(self.content.place)
            yield str(file)
