"""Bring a text file to UTF-8.

A file's bytes, unpacked if they are compressed or in an archive.
"""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from etdid.errors import EtdidError, listing, require, warn

# What archives hold beside the data. The World Bank's downloads have the Metadata files.
_COMPANION = re.compile(
    r"(\.|~\$|metadata_(country|indicator)_).*|read[-_ ]?me([^a-z].*)|"
    r"licen[cs]e([-_. ](agreement|terms|en|mit|apache.*|cc[-0].*))?\.txt",
    re.IGNORECASE,
)
_TAR = re.compile(r"\.(tgz|tar|tar\.(gz|bz2|xz))$", re.IGNORECASE)


@dataclass(frozen=True)
class Content:
    """A file on disk or in memory. `name` ends in the extension of its format."""

    name: str
    place: Path | bytes
    notes: tuple[str, ...] = ()

    @property
    def extension(self) -> str:
        """In lower case, with the dot."""
        return _extension(self.name)

    def open(self) -> BinaryIO:
        """A new stream at the first byte."""
        return self.place.open("rb") if isinstance(self.place, Path) else io.BytesIO(self.place)

    def whole(self) -> bytes:
        """All the bytes."""
        return self.place.read_bytes() if isinstance(self.place, Path) else self.place


def _extension(name: str) -> str:
    """A name may be only its extension, as R's workspace .RData is."""
    _, dot, end = PurePosixPath(name).name.rpartition(".")
    return f".{end.lower()}" if dot else ""


def _unzstd(packed: bytes) -> bytes:
    arrow = require("pyarrow", "io", "Reading a .zst file")
    return bytes(arrow.input_stream(arrow.py_buffer(packed), compression="zstd").read())


_COMPRESSIONS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.decompress,
    ".bz2": bz2.decompress,
    ".xz": lzma.decompress,
    ".zst": _unzstd,
}


def is_archive(file: Path) -> bool:
    """Whether it can hold several files."""
    return file.suffix.lower() == ".zip" or bool(_TAR.search(file.name))


def unpack(file: Path, member: str | None, extensions: Collection[str]) -> Content:
    """The data file at this path or inside it. Nothing is written to disk."""
    if is_archive(file):
        return _from_archive(file, member, extensions)
    return _decompressed(Content(file.name, file))


def _inner_name(name: str) -> str:
    """The name of what a compressed file holds, which is CSV unless the name says otherwise."""
    if _extension(name) not in _COMPRESSIONS:
        return name
    stem = name.rpartition(".")[0]
    return stem if _extension(stem) else f"{stem}.csv"


def _decompressed(content: Content) -> Content:
    if decompress := _COMPRESSIONS.get(content.extension):
        return Content(_inner_name(content.name), decompress(content.whole()), content.notes)
    return content


def _from_archive(file: Path, member: str | None, extensions: Collection[str]) -> Content:
    if file.suffix.lower() == ".zip":
        with zipfile.ZipFile(file) as zipped:
            names = [item.filename for item in zipped.infolist() if not item.is_dir()]
            name = _data_file(names, member, extensions)
            data = zipped.read(name)
    else:
        with tarfile.open(file) as tarred:
            names = [item.name for item in tarred if item.isfile()]
            name = _data_file(names, member, extensions)
            data = (tarred.extractfile(name) or io.BytesIO()).read()
    notes = (f"The data are from {name!r} in the archive.",) if len(names) > 1 else ()
    return _decompressed(Content(name, data, notes))


def _data_file(names: list[str], member: str | None, extensions: Collection[str]) -> str:
    readable = [name for name in names if _extension(_inner_name(name)) in extensions]
    if not readable:
        raise EtdidError(
            f"The archive holds no data file, only: {listing(names) or 'nothing'}. "
            "Check the download."
        )
    if member is None:
        readable = [name for name in readable if not _is_companion(name, readable)] or readable
    return choose_member(readable, member, "file")


def _is_companion(name: str, names: list[str]) -> bool:
    """Whether it can only be a note on the data, or a file that the operating system left."""
    path = PurePosixPath(name)
    if "__MACOSX" in path.parts or _COMPANION.fullmatch(path.name):
        return True
    described = (f"metadata_{PurePosixPath(other).stem}".lower() for other in names)
    return path.stem.lower() in described


def choose_member(names: list[str], member: str | None, noun: str) -> str:
    """The only table among these, or the one that `member` names."""
    if member is None and len(names) > 1:
        raise EtdidError(f"It holds several {noun}s: {listing(names, 10)}. Choose with member=.")
    if member is not None and member not in names:
        raise EtdidError(f"It holds no {noun} {member!r}. Use one of {listing(names, 10)}.")
    return member or names[0]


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
