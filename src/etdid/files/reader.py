"""What the reader of every format offers.

What the user says about a file, in place of what would be detected.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real

import pandas as pd

from etdid.errors import EtdidError, Guess, check_choice, show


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


# Keys of DataFrame.attrs. They serve tables and warnings, and no number depends on them.
FILE_NOTES, VARIABLE_LABELS = "file_notes", "variable_labels"
# By column, the codes with labels, where they may be categories but have been left as numbers.
LABELLED_CODES = "labelled_codes"

Wanted = Collection[Hashable] | None  # Names of columns, or None for all.


@dataclass(frozen=True)
class FileTable:
    """Columns that were read, and what there is to say about them."""

    frame: pd.DataFrame
    notes: tuple[str, ...] = ()  # what was skipped or assumed
    guesses: tuple[Guess, ...] = ()
    descriptions: Mapping[str, str] = field(default_factory=dict)


class Reader:
    """An opened file. It knows its columns' names, and reads the columns on request."""

    names: tuple[Hashable, ...]
    index: tuple[Hashable, ...] = ()  # the levels of a pandas index, if the file stores one

    def read(self, wanted: Wanted) -> FileTable:
        """These columns, in the file's order, with the user's missing marks applied."""
        raise NotImplementedError

    def chosen(self, wanted: Wanted) -> list[Hashable]:
        """The wanted names in the file's order."""
        return [name for name in self.names if wanted is None or name in wanted]


def side_by_side(columns: list[pd.Series]) -> pd.DataFrame:
    """A frame of columns whose names may repeat, without a copy."""
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    frame.columns = pd.Index([column.name for column in columns])
    return frame


def index_levels(frame: pd.DataFrame) -> tuple[Hashable, ...]:
    """The names by which a frame's index levels can be used as columns."""
    levels = frame.index.names
    return tuple(
        name if name is not None else f"level_{i}"
        for i, name in enumerate(levels)
        if name is not None or len(levels) == 2
    )
