"""Check in a text file's bytes what pandas would pass over in silence.

pandas pads a short row, ignores a long row's excess when it reads only some columns, and drops
the zero of 01001.
"""

from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from etdid.engine import Array

_BLOCK = 2**18  # It stays in the processor's cache.
_NEWLINE, _QUOTE, _SPACE, _ZERO, _NINE = b'\n" 09'


@dataclass(frozen=True)
class Scan:
    """What is known of a body in which every line is one row of the header's width."""

    rows: int
    padded: set[int]  # the watched columns in which some cell starts as 01 does
    last_line: str


def scan_body(stream: BinaryIO, delimiter: str, width: int, watched: list[int]) -> Scan | None:
    """Scan from the stream's position to its end. None if any line is not one whole row."""
    rows, padded, last_line = 0, np.zeros(len(watched), dtype=bool), b""
    while block := stream.read(_BLOCK) + stream.readline():
        block = block.rstrip(b"\r\n")
        if not block:
            continue
        # With a newline in front, every cell follows a separator.
        data = np.frombuffer(b"\n" + block + b"\n\n\n", dtype=np.uint8)
        starts = _cell_starts(data[:-3], ord(delimiter), width, b'"' in block)
        if starts is None:
            return None
        rows += len(starts)
        padded |= _are_padded(data, starts[:, watched])
        last_line = block[block.rfind(b"\n") + 1 :]
    found = {position for position, is_padded in zip(watched, padded, strict=True) if is_padded}
    return Scan(rows, found, last_line.decode())


def _cell_starts(data: Array, delimiter: int, width: int, has_quotes: bool) -> Array | None:
    """The position of the separator before each cell, as (rows, width)."""
    separators = data == _NEWLINE
    lines = np.count_nonzero(separators)
    separators |= data == delimiter
    if has_quotes:
        quoted = np.logical_xor.accumulate(data == _QUOTE)
        if quoted[-1]:
            return None
        separators &= ~quoted
    starts = np.flatnonzero(separators)
    if len(starts) != lines * width or (data[starts[::width]] != _NEWLINE).any():
        return None
    return starts.reshape(lines, width)


def _are_padded(data: Array, starts: Array) -> Array:
    """For each column, whether a cell opens with a zero and a digit, after any quote or space."""
    first = data[1:].take(starts)
    opens = (first == _QUOTE) | (first == _SPACE)
    if opens.any():
        starts = starts + opens
        first = data[1:].take(starts)
    second = data[2:].take(starts)
    padded = (first == _ZERO) & (second >= _ZERO) & (second <= _NINE)
    return np.asarray(padded.any(axis=0)) if padded.any() else np.zeros(starts.shape[1], bool)
