"""Bring a text file to UTF-8."""

import codecs
import re
from dataclasses import replace

from etdid.errors import EtdidError, warn
from etdid.files.content import Content

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The five bytes that Windows-1252 leaves undefined keep their values, so ids stay distinct.
WINDOWS_1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_BLOCK = 2**18


def as_utf8(content: Content, encoding: str | None) -> Content:
    """The same content if it is UTF-8, and otherwise a copy in memory."""
    declared = encoding or _marked(content)
    if declared in (None, "utf-8") and _is_utf8(content):
        return content
    raw, notes = content.whole(), content.notes
    try:
        text = raw.decode(declared) if declared else raw.decode("latin-1").translate(WINDOWS_1252)
    except (UnicodeError, LookupError) as error:
        raise EtdidError(
            f"Cannot decode the file as {declared} ({error}). "
            "Pass the right encoding=, or save it as UTF-8."
        ) from None
    if "\0" in text:
        raise EtdidError("This is not a text file. Check its extension, or pass encoding=.")
    if not declared:
        example = re.search(r"\w*[^\x00-\x7f]\w*", text)
        note = (
            f"The file is not UTF-8 and was read as Windows-1252, giving {example and example[0]!r}"
            ". Numbers are unaffected; if that text looks wrong, pass encoding=."
        )
        warn(note)
        notes = (*notes, note)
    return replace(content, place=text.encode(), notes=notes)


def _marked(content: Content) -> str | None:
    """The encoding that a byte-order mark declares, or that alternating zero bytes show."""
    with content.open() as stream:
        start = stream.read(2000)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if marked is None and max(even, odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return marked


def _is_utf8(content: Content) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        with content.open() as stream:
            while block := stream.read(_BLOCK):
                if b"\0" in block:
                    return False
                if not block.isascii() or decoder.getstate()[0]:
                    decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True
