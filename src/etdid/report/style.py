"""The options that every table format shares."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from etdid.engine import Array
from etdid.errors import EtdidError, check_choice, check_whole, listing
from etdid.report.exhibit import Exhibit, Line

Patterns = str | Sequence[str] | None
Stars = str | Sequence[float] | None

_ERRORS = ("se", "interval", "band", None)
_STAGES = {"pre": ("pre",), "anticipation": ("anticipation",), "post": ("anticipation", "post")}


@dataclass(frozen=True)
class Style:
    """See `Result.to_latex` for the meaning of each option."""

    caption: str | None = None
    digits: int | None = None
    beneath: str | None = "se"
    stars: Stars = "auto"
    rename: Mapping[str, str] | None = None
    keep: Patterns = None
    drop: Patterns = None
    layout: str = "long"
    notes: Patterns | bool = None
    footer: Patterns | bool = True
    beside: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("beneath", self.beneath, _ERRORS)
        check_choice("beside", self.beside, _ERRORS)
        check_choice("layout", self.layout, ("long", "wide"))
        if self.beside and self.beneath not in ("se", None):
            raise EtdidError("beside takes the place of beneath. Remove one of them.")
        if not isinstance(self.stars, tuple | list):
            check_choice("stars", self.stars, ("auto", "uniform", "pointwise", "none", None))
        elif not self.stars or not all(isinstance(p, float) and 0 < p < 1 for p in self.stars):
            raise EtdidError(
                f"stars must hold p-values, as in (0.1, 0.05, 0.01), not {self.stars}."
            )
        if self.digits is not None:
            check_whole("digits", self.digits, 0, 15, allow_bool=True)
        if not isinstance(self.caption, str | None):
            raise EtdidError(f"caption must be text, not {self.caption!r}.")
        if self.rename is not None and not isinstance(self.rename, Mapping):
            raise EtdidError('rename must map old text to new, as in {"lwage": "Log wage"}.')

    @property
    def error(self) -> str | None:
        """What is shown with each estimate."""
        return self.beside or self.beneath

    def name(self, text: str, *aliases: str) -> str:
        """The text, or what the user or a variable label puts in its place."""
        renamed = {str(key): value for key, value in (self.rename or {}).items()}
        found = next((renamed[key] for key in (*aliases, text) if key in renamed), None)
        if found is None:
            return self.labels.get(text, text)
        return found if isinstance(found, str) else str(found)

    def with_notes(self, standard: Sequence[str]) -> tuple[str, ...]:
        """A table's own notes and then the user's, or none."""
        if isinstance(self.notes, bool):
            return tuple(standard) if self.notes else ()
        return (*standard, *as_list(self.notes))

    def shown(self, lines: Sequence[Line]) -> list[Line]:
        """The lines left by `keep` and `drop`."""
        kept = set(lines) if self.keep is None else _matching("keep", self.keep, lines)
        kept -= set() if self.drop is None else _matching("drop", self.drop, lines)
        if not kept:
            raise EtdidError("keep and drop leave no rows. Loosen them.")
        return [line for line in lines if line in kept]

    def decimals(self, exhibits: Iterable[Exhibit]) -> int:
        """The digits asked for, or else three, unless a typical standard error is tiny or large."""
        return self.digits_for(np.concatenate([e.frame["std_error"].to_numpy() for e in exhibits]))

    def digits_for(self, errors: Array) -> int:
        """The same, for these standard errors."""
        if self.digits is not None:
            return int(self.digits)
        errors = errors[errors > 1e-13]
        size = math.floor(math.log10(np.median(errors))) if len(errors) else 0
        return max(3, 1 - size) if size <= 0 else max(3 - size, 0)


def as_list(value: object) -> list[str]:
    """One text or several, as a list."""
    if value is None:
        return []
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return [item if isinstance(item, str) else str(item) for item in items]


def _matching(option: str, patterns: object, lines: Sequence[Line]) -> set[Line]:
    found: set[Line] = set()
    for pattern in as_list(patterns):
        if pattern in _STAGES:
            found |= {line for line in lines if line.stage in _STAGES[pattern]}
            continue
        exact = {line for line in lines if pattern in (*line.names, line.group, line.symbol)}
        matches = exact or {line for line in lines if pattern in line.term}
        if not matches:
            raise EtdidError(
                f'{option}={pattern!r} matches no row. Use "pre", "post", a heading, or all or '
                f"part of a term: {listing((line.term for line in lines), 4, '; ')}."
            )
        found |= matches
    return found
