"""Make an Excel workbook, in which text stays text."""

import datetime as dt
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from etdid.errors import require, show

_WIDEST = 40
_FIRST_YEAR = 1900  # Excel has no earlier dates.


def workbook(sheets: Mapping[str, Iterable[Sequence[object]]]) -> bytes:
    """A .xlsx file with these rows on each sheet."""
    book = require("openpyxl", "io", "Writing Excel").Workbook()
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for i, row in enumerate(rows, 1):
            for j, value in enumerate(map(_storable, row), 1):
                if isinstance(value, str):
                    cell = sheet.cell(i, j, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
                    cell.data_type = "s"  # Even if it starts with "=".
                    column = sheet.column_dimensions[cell.column_letter]
                    column.width = max(column.width, min(len(value) + 2, _WIDEST))
                elif value is not None:
                    sheet.cell(i, j, value)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _storable(value: object) -> object:
    """Numbers and dates where Excel has them, a blank for what is missing, and otherwise text."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if pd.isna(value):
        return None
    if isinstance(value, Real) and math.isfinite(value) and abs(float(value)) < 1e15:
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, dt.date) and value.year >= _FIRST_YEAR and not getattr(value, "tzinfo", 0):
        return value
    return show(value)
