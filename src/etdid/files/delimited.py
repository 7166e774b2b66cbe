"""Decode a text file and cut it into rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

from etdid.errors import EtdidError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 300


def read_rows(raw: bytes, encoding: str | None, notes: list[str]) -> tuple[list[list[str]], str]:
    """The file's rows, and its delimiter."""
    text = _decode(raw, encoding, notes).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise EtdidError("This is not a text file. Check its extension, or pass encoding=.")
    declared = re.match(r'"?sep=(.)"?[ \t,;]*(?=[\r\n])', text)
    if declared:
        text = text[declared.end() :]
    delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda mark: _fit(text, mark))
    stream = io.StringIO(text, newline="")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = list(reader)
    except csv.Error:
        rows = None
    # An unclosed quote would swallow the following rows into one cell.
    if rows is None or (len(rows) < reader.line_num and _swallows_rows(rows, delimiter)):
        raise EtdidError('A quote (") is never closed, so rows run together. Close or remove it.')
    return rows, delimiter


def _swallows_rows(rows: list[list[str]], delimiter: str) -> bool:
    width = Counter(map(len, rows)).most_common(1)[0][0]
    long = (cell for row in rows for cell in row if "\n" in cell or "\r" in cell)
    return any(cell.count(delimiter) >= width - 1 for cell in long)


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
    if marked is None and max(even, odd) > min(len(raw), 2000) / 4:
        marked = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return raw.decode(encoding or marked or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding or marked:
            raise EtdidError(
                f"Cannot decode the file as {encoding or marked} ({error}). "
                "Pass the right encoding=, or save it as UTF-8."
            ) from None
    # The five bytes that Windows-1252 leaves undefined keep their values, so ids stay distinct.
    table = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
    text = codecs.charmap_decode(raw, "strict", table)[0]
    example = re.search(r"\w*[^\x00-\x7f]\w*", text)
    notes.append(
        f"The file is not UTF-8 and was read as Windows-1252, giving {example and example[0]!r}. "
        "Numbers are unaffected; if that text looks wrong, pass encoding=."
    )
    warn(notes[-1])
    return text


def _fit(text: str, delimiter: str) -> tuple[bool, bool, float]:
    """How well a delimiter explains the first lines: most rows, and a header, of one width."""
    lines = io.StringIO(text[:1_000_000], newline="")
    try:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [row for row in islice(reader, _SAMPLE_LINES) if "".join(row).strip()]
    except csv.Error:
        return False, False, 0
    if not rows:
        return False, False, 0
    width, count = Counter(map(len, rows)).most_common(1)[0]
    words = max(sum(any(map(str.isalpha, cell)) for cell in row) for row in rows)
    plausible = width > 1 and words > width / 2
    return plausible, delimiter != " ", width * (count / len(rows)) ** 2
