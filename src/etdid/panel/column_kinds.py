"""Decide what each column is, once, from a survey of all its rows.

The decision rests on values and on whether a column was declared categorical. It does not rest
on how a library stores them, so it is the same for every kind of frame and for every partition.
"""

import re
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from operator import or_

import numpy as np
import pandas as pd

from etdid.engine import Array, Record, merged_by
from etdid.errors import EtdidError, Guess, show
from etdid.files import numerals
from etdid.files.labelled import Label, could_be_categories, non_answers
from etdid.files.reader import LABELLED_CODES
from etdid.panel import values as vals
from etdid.panel.binding import Bound

_AMOUNT = re.compile(r"([-+]?)\s*([$€£¥₹]?)\s*([-+]?[0-9.][0-9.,'\s]*?)\s*([%$€£¥₹]?)")
_FLAGGED = re.compile(r"[-+]?[0-9]+\.[0-9]+ ?(?:[a-z]{1,3}|\*+)")  # as Eurostat's 5.1 p
_DOT_DECIMAL_UNITS = ("$", "£", "¥")
# What statistical offices print in place of a number, such as "Suppressed", "(D)", "*" or "<10".
_WITHHELD = re.compile(
    r".*(suppress|withh[eo]ld|redact|confidential|unreliable|masked|censored|disclos).*|"
    r"[(\[][a-z]{1,2}[)\]]|[-–—*†‡#]+|#[a-z/0]+[!?]|[<≤]=? ?[0-9.]+",
    re.IGNORECASE,
)
_MOST_KEPT = 50  # distinct values, of numbers and of words


class Holds(Enum):
    """What a column's values are."""

    NUMBERS = auto()  # stored as numbers, or as text such as "1.5"
    CODES = auto()  # digits with leading zeros, such as "01"
    LABELLED = auto()  # Stata's or SPSS's labels, each with its number
    AMOUNTS = auto()  # numbers with one sign of a unit, such as "5%"
    WORDS = auto()
    DAMAGED = auto()  # numbers, and some text that stands in for others


@dataclass(frozen=True)
class ValueSurvey(Record):
    """What some rows of a column hold. Counts are of rows."""

    numbers: int
    words: int
    nonzero: int  # numbers other than zero, in a column of text
    number_like: int  # words such as 5%, 1,200 or 5.1 p
    amounts: Counter[tuple[str, str]]  # words, by their unit and each decimal mark that fits
    word: list[object]  # an example from each shard
    is_text: bool = merged_by(or_)  # Whether some number is stored as text,
    padded: bool = merged_by(or_)  # with a leading zero,
    fractional: bool = merged_by(or_)  # or with more than digits.
    marked: bool = merged_by(or_)  # Whether some word has a dot or a comma.
    declared: bool = merged_by(or_)  # as categorical
    uncoded: bool = merged_by(or_)  # Whether some value is not a label with a number.
    codes: dict[str, float] = merged_by(or_)
    # Up to _MOST_KEPT from each shard, of the distinct numbers in any notation and of other text.
    figures: frozenset[str] = merged_by(or_)
    others: frozenset[str] = merged_by(or_)
    half_labelled: bool = merged_by(or_)  # Whether a file labelled half or more of these numbers.


_NUMERIC = ValueSurvey(
    numbers=0,
    words=0,
    nonzero=0,
    number_like=0,
    amounts=Counter(),
    word=[],
    is_text=False,
    padded=False,
    fractional=False,
    marked=False,
    declared=False,
    uncoded=False,
    codes={},
    figures=frozenset(),
    others=frozenset(),
    half_labelled=False,
)


def survey_values(column: pd.Series) -> ValueSurvey:
    """Survey one shard's part of a column. Numbers are looked at only if they had labels."""
    if vals.is_numeric(column) or vals.is_dated(column):
        labelled = column.attrs.get(LABELLED_CODES, {}).get(column.name)
        half = bool(labelled) and could_be_categories(column.dropna().unique().tolist(), labelled)
        return replace(_NUMERIC, numbers=len(column), uncoded=len(column) > 0, half_labelled=half)
    codes, distinct = vals.factorize(column)
    counts = np.bincount(codes + 1, minlength=len(distinct) + 1)[1:]
    values = distinct.tolist()
    parsed = np.array([vals.number(value) for value in values], dtype=float)
    texts = [str(value).strip() for value in values]
    is_number = ~np.isnan(parsed)
    is_blank = np.array([text.lower() in numerals.MISSING_MARKS for text in texts], dtype=bool)
    words = np.flatnonzero(~is_number & ~is_blank)
    written = [
        text
        for value, text, known in zip(values, texts, is_number, strict=True)
        if known and isinstance(value, str) and not text.isalpha()
    ]
    amounts: Counter[tuple[str, str]] = Counter()
    number_like, is_figure = 0, is_number.copy()
    for i in words:
        unit, digits = _split_amount(texts[i])
        marks = numerals.decimal_marks([digits])
        amounts.update({(unit, mark): int(counts[i]) for mark in marks if unit})
        if marks or _FLAGGED.fullmatch(texts[i]):
            number_like += int(counts[i])
            is_figure[i] = True
    return ValueSurvey(
        numbers=int(counts[is_number].sum()),
        words=int(counts[words].sum()),
        nonzero=int(counts[is_number & (parsed != 0)].sum()),
        word=[values[i] for i in words[:1]],
        is_text=bool(written),
        padded=any(map(numerals.PADDED.fullmatch, written)),
        fractional=not all(map(str.isdecimal, written)),
        marked=any("." in texts[i] or "," in texts[i] for i in words),
        number_like=number_like,
        amounts=amounts,
        declared=isinstance(column.dtype, pd.CategoricalDtype),
        codes={str(value): value.code for value in values if isinstance(value, Label)},
        uncoded=not all(isinstance(value, Label) for value in values),
        figures=_some(texts, is_figure),
        others=_some(texts, ~is_figure & ~is_blank),
        half_labelled=False,
    )


def _some(texts: list[str], chosen: Array) -> frozenset[str]:
    return frozenset(texts[i] for i in np.flatnonzero(chosen)[:_MOST_KEPT])


def _split_amount(text: str) -> tuple[str, str]:
    """The unit's sign and the numeral in text such as -$1,200. Other text gives two blanks."""
    found = _AMOUNT.fullmatch(text.replace("\u2212", "-"))
    return (found[2] + found[4], found[1] + found[3]) if found else ("", "")


@dataclass(frozen=True)
class ColumnKind:
    """How a column is read wherever it is used."""

    name: Hashable
    holds: Holds
    found: ValueSurvey
    decimal: str = "."

    def is_category_in(self, bound: Bound, role: str) -> bool:
        """Whether the expression sees the column's labels, and not numbers."""
        if bound.expression.reads_labels or self.holds is Holds.WORDS:
            return True
        bare_covariate = role == "covariate" and bound.expression.is_column
        return bare_covariate and (self.found.declared or self.holds is Holds.CODES)

    def read(self, column: pd.Series, bound: Bound, role: str) -> pd.Series:
        """Some rows of the column, as labels or as plain numbers."""
        if vals.is_numeric(column) and not self.found.declared:
            numbers = vals.numbers(column)
            return pd.Series(vals.as_typed(numbers) if role == "treatment" else numbers, copy=False)
        if self.is_category_in(bound, role):
            return vals.labels(column, numeric=not self.found.words)
        if self.holds is Holds.DAMAGED:
            example = min(self.found.others, default=self.found.word[0])
            message = (
                f"The column {self.name!r} holds numbers, but also the text "
                f"{example!r}. Correct that value, or make it missing, as "
                "read_panel's na_values= and --na-values do."
            )
            if role == "covariate":
                message += f" If the values are categories, write C({self.name})."
            raise EtdidError(message)
        return pd.Series(self._numbers(column), copy=False)

    def _numbers(self, column: pd.Series) -> Array:
        if self.holds not in (Holds.LABELLED, Holds.AMOUNTS):
            return vals.numbers(column)
        codes, distinct = pd.factorize(column)
        numbers = [self._number(value) for value in distinct.tolist()]
        return np.array([*numbers, np.nan], dtype=float)[codes]

    def _number(self, value: object) -> float:
        if self.holds is Holds.LABELLED:
            return self.found.codes[str(value)]
        digits = _split_amount(str(value).strip())[1]
        if numerals.decimal_marks([digits], self.decimal):
            return numerals.to_number(digits, self.decimal)
        return vals.number(value)

    def note(self, bound: Bound, role: str) -> str | None:
        """What the summary says of a covariate whose digits are stored as text."""
        if role != "covariate" or not bound.expression.is_column or self.found.declared:
            return None
        if self.holds is Holds.CODES:
            return (
                f"{self.name} has codes with leading zeros, and is read as categories. "
                f"For one number, write I({bound.expression.text})."
            )
        if self.holds is Holds.NUMBERS and self.found.is_text:
            return (
                f"{self.name} is stored as text, and is read as numbers. "
                f"For categories, write C({bound.expression.text})."
            )
        return None

    def guess(self, bound: Bound, role: str) -> Guess | None:
        """Any doubt about the way this expression reads the column."""
        found, name = self.found, self.name
        if self.is_category_in(bound, role):
            unasked = not bound.expression.reads_labels and not found.declared
            if unasked and found.number_like > found.words / 2:
                return Guess(
                    f"{name} is read as categories, though its text looks like numbers.",
                    f"Convert values such as {found.word[0]!r} to numbers, or write C({name}).",
                )
        elif self.holds is Holds.AMOUNTS:
            example = min(map(str, found.word))
            remedy = "Convert the column to choose another scale."
            if role == "covariate":
                remedy = f"For categories, write C({name}). To confirm it, convert the column."
            return Guess(f"In {name}, {example} is read as {show(self._number(example))}.", remedy)
        elif self.holds is Holds.LABELLED:
            return _labelled_guess(name, found.codes)
        elif found.half_labelled and role == "covariate" and bound.expression.is_column:
            text = bound.expression.text
            return Guess(
                f"{name} has value labels, but is read as one number.",
                "Some of its codes lack a label or share one. "
                f"For categories, write C({text}). To confirm it, write I({text}).",
            )
        return None


def _labelled_guess(name: Hashable, codes: Mapping[str, float]) -> Guess | None:
    if all(map(numerals.is_numeral, codes)):
        for text, code in sorted(codes.items()):
            if vals.number(text) != code:
                return Guess(
                    f"In {name}, the label {text!r} is read as its code, {show(code)}.",
                    f"To use the labels, convert the column with data[{name!r}].astype(float).",
                )
    return non_answers(name, {code: text for text, code in sorted(codes.items())})


def decide_kind(name: Hashable, found: ValueSurvey) -> ColumnKind:
    """The kind of a column, from the survey of every shard."""
    if found.codes and not found.uncoded:
        return ColumnKind(name, Holds.LABELLED, found)
    if not found.words:
        are_codes = found.padded and not found.fractional
        return ColumnKind(name, Holds.CODES if are_codes else Holds.NUMBERS, found)
    if decimal := _decimal_of_amounts(found):
        return ColumnKind(name, Holds.AMOUNTS, found, decimal)
    # Beside 950, text such as 1,200 is a number too, though its value is not certain.
    damaged = found.numbers > found.words or (found.nonzero and found.number_like == found.words)
    return ColumnKind(
        name, Holds.DAMAGED if damaged or _has_stand_ins(found) else Holds.WORDS, found
    )


def _has_stand_ins(found: ValueSurvey) -> bool:
    """Whether a few words stand in for numbers, in however many rows.

    Either they say so, or there are far more distinct numbers than words. Bands such as 0, 1 and
    2+ are categories.
    """
    figures, others = min(len(found.figures), _MOST_KEPT), len(found.others)
    if others and figures > 2 and all(map(_WITHHELD.fullmatch, found.others)):
        return True
    return others > 0 and figures >= 5 * others


def _decimal_of_amounts(found: ValueSurvey) -> str | None:
    """The decimal mark, if every value but a bare zero has the same unit."""
    fitting = sorted(key for key, rows in found.amounts.items() if rows == found.words)
    if found.nonzero or not fitting:
        return None
    if len(fitting) == 1:
        return fitting[0][1]
    # Either mark would do, so there are no marks, or only ones before three digits.
    unit = fitting[0][0]
    return "." if unit in _DOT_DECIMAL_UNITS or not found.marked else None
