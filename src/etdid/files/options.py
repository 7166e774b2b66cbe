"""What the user says about a file, in place of what would be detected."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

import pandas as pd

from etdid.errors import EtdidError, check_choice, show


@dataclass(frozen=True)
class Mark:
    """A value that means missing, in one column or in all."""

    text: str
    column: Hashable | None = None


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_panel`."""

    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    member: str | None = None
    na_values: tuple[Mark, ...] = ()
    categorical: tuple[Hashable, ...] = ()

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))

    @property
    def columns(self) -> list[Hashable]:
        """The columns that the options name."""
        marked = [mark.column for mark in self.na_values if mark.column is not None]
        return [*marked, *self.categorical]

    def marks(self, name: Hashable) -> set[str]:
        """The user's missing marks for a column."""
        return {
            mark.text
            for mark in self.na_values
            if mark.column is None or fold(mark.column) == fold(name)
        }

    def is_categorical(self, name: Hashable) -> bool:
        """Whether the column is to be categories, each as it is written."""
        return fold(name) in map(fold, self.categorical)

    def blanked(self, column: pd.Series) -> pd.Series:
        """The column with the user's marks missing. A number matches however it was written."""
        marks = self.marks(column.name)
        if not marks:
            return column
        if column.dtype.kind in "iuf":
            numbers = pd.to_numeric(pd.Series(list(marks)), errors="coerce").dropna()
            found = column.isin(numbers.astype(column.dtype) if column.dtype == "f4" else numbers)
        else:
            found = column.isin([value for value in column.unique() if show(value) in marks])
        return column.mask(found) if found.any() else column


def fold(name: Hashable) -> str:
    """A header without its case and padding."""
    return str(name).strip().casefold()


def as_marks(na_values: object) -> tuple[Mark, ...]:
    """Read `na_values`: a mark, a list of them, or a dict of either by column."""
    by_column = na_values if isinstance(na_values, Mapping) else {None: na_values}
    return tuple(
        Mark(show(mark).strip(), column)
        for column, marks in by_column.items()
        for mark in as_items("na_values", marks)
    )


def as_items(option: str, value: object) -> tuple[Hashable, ...]:
    """An option that takes one word or number, or several."""
    if value is None:
        return ()
    items = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(item, str | Real) for item in items):
        raise EtdidError(f"{option} takes text or numbers, alone or in a list, not {value!r}.")
    return items
