"""Leave out the units that cannot be used, and account for each.

What became of the rows and units that were read.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from etdid.engine import Array, Record, merged_by
from etdid.errors import EtdidError, Guess, listing
from etdid.panel.unit_rows import Layout

NO_COVARIATE = "missing the covariate"


def _unions(
    first: list[frozenset[Hashable]], second: list[frozenset[Hashable]]
) -> list[frozenset[Hashable]]:
    return [one | other for one, other in zip(first, second, strict=True)]


@dataclass(frozen=True)
class ReadCounts(Record):
    """Counts over every unit in the data."""

    units: int
    treatments_filled: int
    late_entrants: int
    repeated_rows: int  # beyond the first of each unit and period
    varying: Counter[Hashable]  # by column: the units for which it changes over time
    guesses: list[Guess]
    first_periods: list[frozenset[Hashable]] = merged_by(_unions)  # by treatment: the values of g


@dataclass(frozen=True)
class Tally(Record):
    """The units that were dropped, and counts over those that were kept."""

    read: ReadCounts
    dropped: Counter[str]  # by reason
    units: int
    rows: int  # with an outcome
    outcome_gaps: Array  # by period
    units_with_outcome_gaps: int
    units_with_treatment_gaps: int
    units_with_inner_gaps: int  # in the treatment, between two known values
    units_seen_twice: int
    positive: Array  # by treatment: its values above zero
    negative: Array

    @property
    def outcomes(self) -> Array:
        """How many units have an outcome in each period."""
        return self.units - self.outcome_gaps

    @property
    def lacking_covariates(self) -> int:
        """The units that were dropped because their first row lacks a covariate."""
        return sum(n for reason, n in self.dropped.items() if reason.startswith(NO_COVARIATE))

    def dropped_in_words(self) -> str:
        """How many units were dropped, and why."""
        return listing(f"{count:,} {reason}" for reason, count in self.dropped.items() if count)


def screen_units(
    unseen: Array,
    treatment: Array,
    blanks: dict[str, Array],
    weight: Array | None,
    missing: str,
    layout: Layout,
) -> tuple[Array, Counter[str]]:
    """Which units can be used, and a count of the others, each under its first reason."""
    reasons = dict(blanks)
    if weight is not None:
        reasons["missing the weight"] = np.isnan(weight)
    if missing != "pairwise":
        unknown = np.transpose(np.isnan(treatment).any(axis=0))
        gaps = unseen | unknown
        if missing == "raise":
            _refuse_gaps(reasons, unseen, unknown, layout)
        reasons['not observed in every period (missing="balance")'] = np.asarray(gaps.any(axis=1))
    if unseen.any():
        reasons["with no observed outcome"] = np.asarray(unseen.all(axis=1))
    if weight is not None:
        reasons["with a weight of zero"] = weight == 0
    keep = np.ones(len(unseen), dtype=bool)
    dropped: Counter[str] = Counter()
    for reason, hit in reasons.items():
        dropped[reason] = int(np.count_nonzero(hit & keep))
        keep &= ~hit
    return keep, dropped


def count_units(unseen: Array, treatment: Array, read: ReadCounts, dropped: Counter[str]) -> Tally:
    """The tally of the units that are kept."""
    n_units, n_periods = unseen.shape
    unit, period = np.divmod(np.flatnonzero(unseen), n_periods)
    gaps = np.bincount(unit)
    unknown = np.asarray(np.isnan(treatment).any(axis=0))
    spells = (~unknown[0]) + (unknown[:-1] & ~unknown[1:]).sum(axis=0) if unknown.any() else 0
    return Tally(
        read=read,
        dropped=dropped,
        units=n_units,
        rows=unseen.size - len(unit),
        outcome_gaps=np.bincount(period, minlength=n_periods),
        units_with_outcome_gaps=int(np.count_nonzero(gaps)),
        units_with_treatment_gaps=int(unknown.any(axis=0).sum()),
        units_with_inner_gaps=int(np.count_nonzero(np.greater(spells, 1))),
        units_seen_twice=n_units - int(np.count_nonzero(gaps >= n_periods - 1)),
        positive=np.array([np.count_nonzero(values > 0) for values in treatment]),
        negative=np.array([np.count_nonzero(values < 0) for values in treatment]),
    )


def _refuse_gaps(reasons: dict[str, Array], unseen: Array, unknown: Array, layout: Layout) -> None:
    gaps = {"missing the outcome or the row": unseen, "missing the treatment": unknown}
    for reason, hit in (gaps | reasons).items():
        if hit.any():
            raise EtdidError(
                f'With missing="raise": {layout.describe(*np.argwhere(hit)[0])} is {reason}. '
                'Complete the data, or use missing="pairwise" or "balance".'
            )
