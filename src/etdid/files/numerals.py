"""Recognise numbers as people write them, and text that only looks like a number.

A numeral is the text of a number, such as "1,234.5" or "1.234,5". Its decimal mark is "." or ",",
and the other of the two may separate thousands. Most functions here take all the distinct texts
of a column, because one alone seldom shows which mark is which, or that 1.10 is a code.
"""

import re
import statistics
import string
from collections.abc import Sequence
from dataclasses import dataclass

# Texts that mean missing, in lower case. A dash is not among them, as accounts use it for zero.
MISSING_MARKS = frozenset(
    {"", ".", "..", "...", "…", ":", "na", "n/a", "n.a.", "nan", "<na>", "#n/a", "null"}
    | {f".{letter}" for letter in string.ascii_lowercase}  # Stata's
    | {f": {flag}" for flag in ("b", "c", "u", "z", "bc", "bu", "@c")}  # Eurostat's, with a reason
)

# A code with a leading zero, such as 01001.
ZERO_PADDED = re.compile(r"0[0-9]+")
# What could be a code of a classification, such as 1, 1.1 and 1.10, and its most decimals.
MOST_CODE_DECIMALS = 4
DOTTED_CODE = re.compile(rf"[0-9]+(\.[0-9]{{1,{MOST_CODE_DECIMALS}}})?")
# A float keeps this many digits exactly, so it would spoil a longer id.
MOST_EXACT_DIGITS = 15

# Months written as 2001.9 or 2001.10, and as 9.2001 or 10.2001.
_YEAR_MONTH = re.compile(r"(1[5-9]|2[01])[0-9]{2}\.(0?[1-9]|1[0-2])")
_MONTH_YEAR = re.compile(r"(0?[1-9]|1[0-2])\.(18|19|20)[0-9]{2}")
# A cell such as ="01001", which is how exports stop a spreadsheet from dropping leading zeros.
_TEXT_FORMULA = re.compile(r'="(.*)"')
# The spaces and apostrophes that may separate thousands under either decimal mark.
_THOUSANDS_SPACE = "[ '’\u00a0\u202f\u2009]"


def _numeral_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a signed numeral, given the patterns of its two marks."""
    separator = f"(?:{thousands}|{_THOUSANDS_SPACE})"
    whole_forms = ["[0-9]+", f"[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+"]
    if thousands == ",":
        whole_forms.append("[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # India's 12,34,567
    whole = f"(?:{'|'.join(whole_forms)})"
    exponent = "(?:[eE][-+]?[0-9]+)?"
    return re.compile(f"[-+]?(?:{whole}(?:{decimal}[0-9]*)?|{decimal}[0-9]+){exponent}")


# By decimal mark, the pattern of a numeral.
_NUMERAL = {
    ".": _numeral_pattern(decimal=r"\.", thousands=","),
    ",": _numeral_pattern(decimal=",", thousands=r"\."),
}


def clean(cell: str) -> str:
    """Return a cell's text without padding or a wrapping ="...", and with an ASCII minus."""
    cell = cell.strip().replace("\u2212", "-")
    if cell[:1] == "=" and (formula := _TEXT_FORMULA.fullmatch(cell)):
        return formula[1]
    return cell


def is_numeral(cell: str) -> bool:
    """Return whether the text is a number under either decimal mark."""
    return bool(decimal_marks([clean(cell)]))


def decimal_marks(texts: Sequence[str], among: str = ".,") -> list[str]:
    """Return those decimal marks `among` the given ones under which all the texts are numbers.

    That is ["."] for "1.5", both marks for "1,234" or "12", and neither for "north".
    """
    return [mark for mark in among if all(map(_NUMERAL[mark].fullmatch, texts))]


def to_number(text: str, mark: str) -> float:
    """Return the value of a numeral under this decimal mark: 1234.5 for "1.234,5" and ","."""
    thousands = "," if mark == "." else "."
    digits = text.replace(thousands, "").replace(",", ".")
    try:
        return float(digits)
    except ValueError:
        return float(re.sub(_THOUSANDS_SPACE, "", digits))


@dataclass(frozen=True)
class DigitGrouping:
    """A sign that the mark in a column's ambiguous numerals, such as 2.600, separates thousands.

    Attributes
    ----------
    decimal
        The decimal mark that this implies, which is the other one: "," for 2.600.
    is_certain
        Whether the sign is strong enough to settle the mark of the file's other columns too.
    """

    decimal: str
    is_certain: bool


def find_grouping(texts: Sequence[str]) -> DigitGrouping | None:
    """Return any sign that the mark in these numerals separates thousands, or else None.

    The sign is a bare number of three digits, such as 950, beside a numeral that ends in zero,
    such as 2.600. A program that wrote decimals would have given 950.000, or else 2.6.

    The sign is certain if there are three or more bare numbers, and their median is over ten
    times that of the others when those are read as decimals. One bare number near the others,
    such as an index's 100 among values like 109.560, is no sign at all.
    """
    bare_numbers = {int(text) for text in texts if re.fullmatch("[1-9][0-9]{2}", text)}
    for mark, other_mark in ((".", ","), (",", ".")):
        with_mark = [text for text in texts if mark in text]
        if bare_numbers and any(text.endswith("0") for text in with_mark):
            median_as_decimals = statistics.median(abs(to_number(text, mark)) for text in with_mark)
            bare_are_far_larger = statistics.median(bare_numbers) > 10 * median_as_decimals
            if bare_are_far_larger or len(bare_numbers) > 1:
                is_certain = bare_are_far_larger and len(bare_numbers) > 2
                return DigitGrouping(decimal=other_mark, is_certain=is_certain)
    return None


def are_codes(texts: Sequence[str]) -> bool:
    """Return whether all are digits, and a number would spoil some: 01001, or a 16-digit id."""
    return all(map(str.isdecimal, texts)) and any(
        len(text) > MOST_EXACT_DIGITS or ZERO_PADDED.fullmatch(text) for text in texts
    )


def confusable_codes(texts: Sequence[str]) -> tuple[str, str] | None:
    """Return two texts that would be one number, such as ("1.1", "1.10").

    Return None if there is no such pair, or if some text could not be a code of that kind.
    """
    if not all(map(DOTTED_CODE.fullmatch, texts)):
        return None
    first_spellings: dict[float, str] = {}
    for text in texts:
        if "." in text:
            first_spelling = first_spellings.setdefault(float(text), text)
            if first_spelling != text:
                return first_spelling, text
    return None


def could_be_months(texts: Sequence[str]) -> bool:
    """Return whether all the texts have the form of 2001.10, or all that of 10.2001."""
    return any(all(map(form.fullmatch, texts)) for form in (_YEAR_MONTH, _MONTH_YEAR))


def are_months(texts: Sequence[str]) -> bool:
    """Return whether these are months that could fall out of order if read as numbers.

    Such are 2001.9 and 2001.10, whose months differ in length, and 12.2001 and 1.2002, whose
    years differ.
    """
    if all(map(_YEAR_MONTH.fullmatch, texts)):
        lengths = set(map(len, texts))
        return len(lengths) > 1
    if not could_be_months(texts):
        return False
    years = {text[-4:] for text in texts}
    return len(years) > 1
