"""Turn long rows into one record for each unit, and account for every unit left out."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from etdid.engine import Array, each
from etdid.errors import EtdidError
from etdid.panel import values as vals
from etdid.panel.binding import Bound
from etdid.panel.evaluate import Evaluator, Factor
from etdid.panel.layout import Layout, find_layout, identify
from etdid.panel.periods import Periods
from etdid.panel.tally import Reading, Tally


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

    @property
    def unit_columns(self) -> list[Hashable]:
        """The columns that are read from a unit's first row."""
        names = [name for factor in self.factors for name in factor.columns]
        return _distinct(*names, self.weights)

    @property
    def value_columns(self) -> list[Hashable]:
        """The columns that are read as values and not as ids."""
        names = [name for bound in (self.outcome, *self.treatments) for name in bound.columns]
        return _distinct(*names, *self.unit_columns)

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


@dataclass(frozen=True)
class Panel:
    """Units as arrays, with NaN for what is missing. `tally` counts what happened to the rows."""

    units: pd.Index
    outcome: Array  # (units, periods)
    treatment: Array  # (treatments, periods, units)
    factors: tuple[Factor, ...]
    weight: Array | None
    cluster: pd.Index | None
    tally: Tally

    def take(self, chosen: Array) -> "Panel":
        """The chosen units, with the same tally."""
        return replace(
            self,
            units=self.units[chosen],
            outcome=self.outcome[chosen],
            treatment=self.treatment[:, :, chosen],
            factors=tuple(factor[chosen] for factor in self.factors),
            weight=None if self.weight is None else self.weight[chosen],
            cluster=None if self.cluster is None else self.cluster[chosen],
        )


def first_rows(frame: pd.DataFrame, request: Request, layout: Layout) -> pd.DataFrame:
    """The covariate and weight columns in each unit's first row."""
    rows = layout.first_rows()
    columns = {name: frame[name].iloc[rows].reset_index(drop=True) for name in request.unit_columns}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(layout.units)))


def build_panel(
    frame: pd.DataFrame, request: Request, periods: Periods, evaluator: Evaluator
) -> Panel:
    """Validate and reshape rows that hold whole units."""
    layout = find_layout(frame, request.unit, request.time, periods)
    first = first_rows(frame, request, layout)
    outcome = evaluator.numbers(request.outcome, frame, "outcome", layout.describe_row)
    treatments = [
        _compact(layout.wide(evaluator.numbers(bound, frame, "treatment", layout.describe_row)))
        for bound in request.treatments
    ]
    treatment, filled = _fill(np.stack(treatments), request.fill_treatment)
    names = request.unit_columns
    varying = each(lambda name: len(layout.varying(frame[name])), names)
    reading = Reading(
        units=len(layout.units),
        treatments_filled=filled,
        late_entrants=int(np.count_nonzero(layout.first_periods())),
        varying=Counter(dict(zip(names, varying, strict=True))),
    )
    outcome = layout.wide(outcome.astype(float, copy=False))
    factors = tuple(evaluator.factor(bound, first, layout.describe) for bound in request.factors)
    weight, cluster = _weights(first, request, evaluator, layout), _clusters(frame, request, layout)
    keep, dropped = _screen(outcome, treatment, factors, weight, request, layout)
    kept = slice(None) if keep.all() else keep
    tally = _tally(outcome[kept], treatment[:, :, kept], reading, dropped)
    panel = Panel(layout.units, outcome, treatment, factors, weight, cluster, tally)
    return panel if keep.all() else panel.take(keep)


def _compact(wide: Array) -> Array:
    """One treatment as (periods, units), in one byte each where that loses nothing."""
    with np.errstate(invalid="ignore"):
        small = wide.astype(np.int8)
    return np.ascontiguousarray((small if (small == wide).all() else wide.astype(float)).T)


def _fill(treatment: Array, how: str | None) -> tuple[Array, int]:
    if how is None or treatment.dtype.kind != "f":
        return treatment, 0
    gaps = np.isnan(treatment)
    if how == "zero":
        treatment[gaps] = 0
    else:
        for t in range(1, treatment.shape[1]):
            np.copyto(treatment[:, t], treatment[:, t - 1], where=gaps[:, t])
    return treatment, int(gaps.sum() - np.isnan(treatment).sum())


def _weights(
    first: pd.DataFrame, request: Request, evaluator: Evaluator, layout: Layout
) -> Array | None:
    if request.weights is None:
        return None
    column = first[request.weights]
    words = evaluator.words(request.weights)
    if words or vals.is_dated(column):
        raise EtdidError(
            f"The weights {request.weights!r} must be numbers, but hold "
            f"{(words or column)[0]!r}. Convert the column."
        )
    weight = vals.numbers(column).astype(float)
    bad = np.flatnonzero((weight < 0) | np.isinf(weight))
    if len(bad):
        raise EtdidError(
            f"The weights {request.weights!r} must be finite and not negative, but "
            f"{layout.describe(bad[0])} has {weight[bad[0]]}. Correct it."
        )
    return weight


def _clusters(frame: pd.DataFrame, request: Request, layout: Layout) -> pd.Index | None:
    if not request.is_clustered:
        return None
    codes, labels = identify(frame[request.cluster], "cluster", sort=False)
    moving = layout.varying(pd.Series(codes, copy=False))
    if len(moving):
        raise EtdidError(
            f"Clusters must nest units, but {layout.describe(moving[0])} is in more than one "
            f"{request.cluster!r}. Cluster on something fixed, such as each unit's first value."
        )
    return labels[codes[layout.first_rows()]]


def _screen(
    outcome: Array,
    treatment: Array,
    factors: tuple[Factor, ...],
    weight: Array | None,
    request: Request,
    layout: Layout,
) -> tuple[Array, Counter[str]]:
    """Which units can be used, and a count of the others, each under its first reason."""
    reasons = {}
    for bound, factor in zip(request.factors, factors, strict=True):
        blank = pd.isna(factor)
        reason = f"missing the covariate {bound.expression.label}"
        reasons[reason] = blank if blank.ndim == 1 else blank.any(axis=1)
    if weight is not None:
        reasons["missing the weight"] = np.isnan(weight)
    unseen = np.isnan(outcome)
    if request.missing != "pairwise":
        unknown = np.transpose(np.isnan(treatment).any(axis=0))
        if request.missing == "raise":
            _refuse_gaps(reasons, unseen, unknown, layout)
        reasons['not observed in every period (missing="balance")'] = (unseen | unknown).any(axis=1)
    if unseen.any():
        reasons["with no observed outcome"] = unseen.all(axis=1)
    if weight is not None:
        reasons["with a weight of zero"] = weight == 0
    keep = np.ones(len(outcome), dtype=bool)
    dropped: Counter[str] = Counter()
    for reason, hit in reasons.items():
        dropped[reason] = int(np.count_nonzero(hit & keep))
        keep &= ~hit
    return keep, dropped


def _tally(outcome: Array, treatment: Array, read: Reading, dropped: Counter[str]) -> Tally:
    n_units, n_periods = outcome.shape
    unit, period = np.divmod(np.flatnonzero(np.isnan(outcome)), n_periods)
    gaps = np.bincount(unit)
    return Tally(
        read=read,
        dropped=dropped,
        units=n_units,
        rows=outcome.size - len(unit),
        outcome_gaps=np.bincount(period, minlength=n_periods),
        units_with_outcome_gaps=int(np.count_nonzero(gaps)),
        units_with_treatment_gaps=int(np.isnan(treatment).any(axis=(0, 1)).sum()),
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
