"""What became of the rows and units that were read."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass

from etdid.engine import Array, Record, merged_by
from etdid.errors import Guess, listing

NO_COVARIATE = "missing the covariate"


def _unions(
    first: list[frozenset[Hashable]], second: list[frozenset[Hashable]]
) -> list[frozenset[Hashable]]:
    return [one | other for one, other in zip(first, second, strict=True)]


@dataclass(frozen=True)
class Reading(Record):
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

    read: Reading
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
