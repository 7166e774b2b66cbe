"""What a fit asks of the data."""

from collections.abc import Hashable
from dataclasses import dataclass

from etdid.panel.binding import Bound


@dataclass(frozen=True)
class Request:
    """Which columns play which part, and what to do about gaps."""

    unit: Hashable
    time: Hashable
    outcome: Bound
    treatments: tuple[Bound, ...]
    factors: tuple[Bound, ...]
    weights: Hashable | None = None
    cluster: Hashable | None = None
    missing: str = "pairwise"
    fill_treatment: str | None = None
    within: tuple[Hashable, ...] = ()
    every_period: bool = False  # Whether covariates are read in every period, or in the first.
    may_repeat: bool = False

    @property
    def unit_columns(self) -> list[Hashable]:
        """The columns of covariates, strata and weights."""
        names = [name for factor in self.factors for name in factor.columns]
        return _distinct(*names, *self.within, self.weights)

    @property
    def first_row_columns(self) -> list[Hashable]:
        """Those that are read in a unit's first period only."""
        if not self.every_period:
            return self.unit_columns
        return _distinct(self.weights)

    @property
    def value_columns(self) -> list[Hashable]:
        """The columns that are read as values and not as ids."""
        names = [name for bound in (self.outcome, *self.treatments) for name in bound.columns]
        return _distinct(*names, *self.unit_columns)

    @property
    def uses(self) -> list[tuple[str, Bound]]:
        """Each expression, after its role."""
        return [
            ("outcome", self.outcome),
            *(("treatment", bound) for bound in self.treatments),
            *(("covariate", bound) for bound in self.factors),
        ]

    @property
    def columns(self) -> list[Hashable]:
        """Every column that is needed."""
        return _distinct(self.unit, self.time, self.cluster, *self.value_columns)

    @property
    def is_clustered(self) -> bool:
        """Whether some column other than the unit gives the clusters."""
        return self.cluster not in (None, self.unit)


def _distinct(*names: Hashable | None) -> list[Hashable]:
    return [name for name in dict.fromkeys(names) if name is not None]
