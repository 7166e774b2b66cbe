"""Turn long rows into one record for each unit, and account for every unit left out."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from etdid.arrays import Array, Sums
from etdid.data import values as vals
from etdid.data.binding import Bound
from etdid.data.evaluate import Evaluator
from etdid.data.layout import Layout, find_layout, identify
from etdid.data.periods import Periods
from etdid.errors import EtdidError
from etdid.parallel import each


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
        return list(dict.fromkeys(names + [self.weights] * (self.weights is not None)))

    @property
    def value_columns(self) -> list[Hashable]:
        """The columns that are read as values and not as ids."""
        names = [name for bound in (self.outcome, *self.treatments) for name in bound.columns]
        return list(dict.fromkeys(names + self.unit_columns))

    @property
    def columns(self) -> list[Hashable]:
        """Every column that is needed."""
        clusters = [self.cluster] * (self.cluster is not None)
        return list(dict.fromkeys([self.unit, self.time, *clusters, *self.value_columns]))


@dataclass(frozen=True)
class Panel:
    """Units as arrays, with NaN for what is missing. `tally` counts what happened to the rows."""

    units: pd.Index
    outcome: Array  # (units, periods)
    treatment: Array  # (treatments, periods, units)
    factors: tuple[Any, ...]  # each (units,), (units, columns) or categorical
    weight: Array | None
    cluster: pd.Index | None
    tally: Sums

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
    tally = {
        "units_read": len(layout.units),
        "rows_read": len(frame),
        "treatments_filled": filled,
        "late_entrants": np.count_nonzero(layout.first_periods()),
        "varying": np.fromiter(varying, int, len(names)),
    }
    panel = Panel(
        layout.units,
        layout.wide(outcome.astype(float, copy=False)),
        treatment,
        tuple(evaluator.factor(bound, first, layout.describe) for bound in request.factors),
        _weights(first, request, evaluator, layout),
        _clusters(frame, request, layout),
        tally,
    )
    return _screen(panel, request, layout)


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
    words = evaluator.text.get(request.weights, {}).get("examples")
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
    if request.cluster is None or request.cluster == request.unit:
        return None
    codes, labels = identify(frame[request.cluster], "cluster", sort=False)
    moving = layout.varying(pd.Series(codes, copy=False))
    if len(moving):
        raise EtdidError(
            f"Clusters must nest units, but {layout.describe(moving[0])} is in more than one "
            f"{request.cluster!r}. Cluster on something fixed, such as each unit's first value."
        )
    return labels[codes[layout.first_rows()]]


def _screen(panel: Panel, request: Request, layout: Layout) -> Panel:
    """Leave out the units that cannot be used, counting each under its first reason."""
    reasons = {
        f"missing the covariate {bound.expression.label}": pd.isna(factor)
        .reshape(len(factor), -1 if len(factor) else 1)
        .any(axis=1)
        for bound, factor in zip(request.factors, panel.factors, strict=True)
    }
    if panel.weight is not None:
        reasons["missing the weight"] = np.isnan(panel.weight)
    unseen = np.isnan(panel.outcome)
    unknown = np.transpose(np.isnan(panel.treatment).any(axis=0))
    if request.missing == "raise":
        _refuse_gaps(reasons, unseen, unknown, layout)
    if request.missing == "balance":
        reasons['not observed in every period (missing="balance")'] = (unseen | unknown).any(axis=1)
    if unseen.any():
        reasons["with no observed outcome"] = unseen.all(axis=1)
    if panel.weight is not None:
        reasons["with a weight of zero"] = panel.weight == 0
    keep = np.ones(len(panel.units), dtype=bool)
    dropped: Counter[str] = Counter()
    for reason, hit in reasons.items():
        dropped[reason] = int(np.count_nonzero(hit & keep))
        keep &= ~hit
    if not keep.all():
        panel, unseen, unknown = panel.take(keep), unseen[keep], unknown[keep]
    gaps = np.count_nonzero(unseen)
    counts = {
        "dropped": dropped,
        "units": len(panel.units),
        "rows": unseen.size - gaps,
        "outcome_gaps": unseen.sum(axis=0) if gaps else np.zeros(unseen.shape[1], dtype=int),
        "units_with_outcome_gaps": np.count_nonzero(unseen.any(axis=1)) if gaps else 0,
        "units_with_treatment_gaps": np.count_nonzero(unknown.any(axis=1)),
        "units_seen_twice": np.count_nonzero(unseen.sum(axis=1) < unseen.shape[1] - 1)
        if gaps
        else len(panel.units),
        "positive": np.count_nonzero(panel.treatment > 0, axis=(1, 2)),
        "negative": np.count_nonzero(panel.treatment < 0, axis=(1, 2)),
    }
    return replace(panel, tally=panel.tally | counts)


def _refuse_gaps(reasons: dict[str, Array], unseen: Array, unknown: Array, layout: Layout) -> None:
    gaps = {"missing the outcome or the row": unseen, "missing the treatment": unknown}
    for reason, hit in (gaps | reasons).items():
        if hit.any():
            raise EtdidError(
                f'With missing="raise": {layout.describe(*np.argwhere(hit)[0])} is {reason}. '
                'Complete the data, or use missing="pairwise" or "balance".'
            )
