"""Numbers as people write them, with either decimal mark."""

import re
import statistics
import string
from collections.abc import Sequence
from dataclasses import dataclass

# A dash is not among them, because accounts use it for zero. ".a" to ".z" are Stata's.
MISSING_MARKS = frozenset(
    {"", ".", "..", "...", "…", ":", "na", "n/a", "n.a.", "nan", "<na>", "#n/a", "null"}
    | {f".{letter}" for letter in string.ascii_lowercase}
    | {f": {flag}" for flag in ("b", "c", "u", "z", "bc", "bu", "@c")}  # Eurostat's, with a reason
)
_SPACES = "[ '’\u00a0\u202f\u2009]"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    groups = f"(?:{thousands}|{_SPACES})"
    indian = "[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal != "," else "0"
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{groups}[0-9]{{3}})+|{indian})"
    return re.compile(f"[-+]?(?:{whole}(?:{decimal}[0-9]*)?|{decimal}[0-9]+)(?:[eE][-+]?[0-9]+)?")


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
PADDED = re.compile(r"0[0-9]+")
_GUARDED = re.compile(r'="(.*)"')  # How exports stop a spreadsheet from dropping leading zeros.
_YEAR_MONTH = re.compile(r"(1[5-9]|2[01])[0-9]{2}\.(0?[1-9]|1[0-2])")
MOST_CODE_DECIMALS = 4
DOTTED = re.compile(rf"[0-9]+(\.[0-9]{{1,{MOST_CODE_DECIMALS}}})?")  # as the codes 1, 1.1 and 1.10
_MONTH_YEAR = re.compile(r"(0?[1-9]|1[0-2])\.(18|19|20)[0-9]{2}")


def clean(cell: str) -> str:
    """A cell without its padding, and with an ordinary minus."""
    cell = cell.strip().replace("\u2212", "-")
    return guarded[1] if cell[:1] == "=" and (guarded := _GUARDED.fullmatch(cell)) else cell


def is_numeral(cell: str) -> bool:
    """Whether the text is a number in either convention."""
    return bool(decimal_marks([clean(cell)]))


def decimal_marks(texts: Sequence[str], among: str = ".,") -> list[str]:
    """The decimal marks under which all of these are numbers. For 1,234 that is both."""
    return [mark for mark in among if all(map(_PATTERNS[mark].fullmatch, texts))]


def to_number(text: str, mark: str) -> float:
    """The value of a numeral with this decimal mark."""
    digits = text.replace("," if mark == "." else ".", "").replace(",", ".")
    try:
        return float(digits)
    except ValueError:
        return float(re.sub(_SPACES, "", digits))


@dataclass(frozen=True)
class DigitGrouping:
    """A sign that a column's mark separates thousands."""

    decimal: str  # the other mark
    is_certain: bool


def find_grouping(texts: Sequence[str]) -> DigitGrouping | None:
    """Decimals would not give both 2,600 and a bare 950.

    It is certain if there are several bare values, which would dwarf the decimals. One bare value
    near the others, such as an index's 100 among 109.560, is no sign at all.
    """
    bare = {int(text) for text in texts if re.fullmatch("[1-9][0-9]{2}", text)}
    for mark, other in ((".", ","), (",", ".")):
        marked = [text for text in texts if mark in text]
        if bare and any(text.endswith("0") for text in marked):
            typical = statistics.median(abs(to_number(text, mark)) for text in marked)
            dwarfs = statistics.median(bare) > 10 * typical
            if dwarfs or len(bare) > 1:
                return DigitGrouping(other, dwarfs and len(bare) > 2)
    return None


def are_codes(texts: Sequence[str]) -> bool:
    """Whether these are digits that a number would spoil, as 01001 or an id of 16 digits."""
    return all(map(str.isdecimal, texts)) and any(
        len(text) > 15 or PADDED.fullmatch(text) for text in texts
    )


def confusable_codes(texts: Sequence[str]) -> tuple[str, str] | None:
    """Two codes that would be one number, as 1.1 and 1.10, if all of these could be codes."""
    if not all(map(DOTTED.fullmatch, texts)):
        return None
    seen: dict[float, str] = {}
    for text in texts:
        if "." in text and (other := seen.setdefault(float(text), text)) != text:
            return other, text
    return None


def could_be_months(texts: Sequence[str]) -> bool:
    """Whether all are written as 2001.10 or all as 10.2001."""
    return any(all(map(form.fullmatch, texts)) for form in (_YEAR_MONTH, _MONTH_YEAR))


def are_months(texts: Sequence[str]) -> bool:
    """Whether these are months that numbers would put out of order, as 2001.9 and 2001.10."""
    if all(map(_YEAR_MONTH.fullmatch, texts)):
        return len(set(map(len, texts))) > 1
    return could_be_months(texts) and len({text[-4:] for text in texts}) > 1
