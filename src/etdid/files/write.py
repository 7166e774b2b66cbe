"""Make an Excel workbook, in which text stays text.

Write text or an image to files without ever leaving one half written.
"""

import datetime as dt
import errno
import io
import math
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from etdid.errors import EtdidError, require, show

PathLike = str | os.PathLike[str]

_REMEDIES: dict[int | None, str] = {
    errno.ENAMETOOLONG: "Choose a shorter name.",
    errno.ENOSPC: "Free some space, or choose another disk.",
}


def check_writable(path: PathLike) -> Path:
    """The file that a path leads to, if its folder exists and it may be replaced."""
    if not isinstance(path, str | os.PathLike):
        raise EtdidError(f"path must be a file's path, not a {type(path).__name__}.")
    file = Path(os.path.realpath(os.path.expanduser(path)))
    with _writing(path), suppress(FileNotFoundError, NotADirectoryError):
        file.stat()  # It fails if the name is too long, or the folder may not be entered.
    if (
        file.is_dir()
        or not file.parent.is_dir()
        or (file.exists() and not os.access(file, os.W_OK))
    ):
        raise EtdidError(f"Cannot write {path}. Name a writable file in a folder that exists.")
    return file


def write_file(path: PathLike, content: bytes) -> None:
    """Write beside the file, then move into its place."""
    write_files([(path, content)])


def write_files(contents: Sequence[tuple[PathLike, bytes]]) -> None:
    """Write all of these files, or leave all of them as they were."""
    streams = [(path, content) for path, content in contents if _is_stream(path)]
    drafts = [
        _Draft(path, check_writable(path), content)
        for path, content in contents
        if not _is_stream(path)
    ]
    placed: list[_Draft] = []
    try:
        for draft in drafts:
            with _writing(draft.path):
                draft.prepare(keep_old=draft is not drafts[-1])
        for path, content in streams:
            with _writing(path):
                Path(path).write_bytes(content)
        for draft in drafts:
            with _writing(draft.path):
                draft.new.replace(draft.file)
            placed.append(draft)
    except BaseException:
        if len(placed) < len(drafts):
            for draft in placed:
                draft.undo()
        raise
    finally:
        for draft in drafts:
            draft.new.unlink(missing_ok=True)
            draft.old.unlink(missing_ok=True)


class _Draft:
    """A file's next content, and a copy of its last, both hidden in its folder."""

    def __init__(self, path: PathLike, file: Path, content: bytes) -> None:
        self.path, self.file, self.content = path, file, content
        self.new, self.old = (file.with_name(f".{uuid.uuid4().hex}.tmp") for _ in range(2))

    def prepare(self, keep_old: bool) -> None:
        self.new.write_bytes(self.content)
        if self.file.exists():
            shutil.copymode(self.file, self.new)
            if keep_old:
                shutil.copy2(self.file, self.old)

    def undo(self) -> None:
        if self.old.exists():
            self.old.replace(self.file)
        else:
            self.file.unlink()


def _is_stream(path: object) -> bool:
    if not isinstance(path, str | os.PathLike):
        return False
    with _writing(path):
        return Path(path).is_char_device() or Path(path).is_fifo()


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        remedy = _REMEDIES.get(error.errno, "Close it if it is open, or choose another place.")
        raise EtdidError(f"Cannot write {path}: {error.strerror}. {remedy}") from None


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
