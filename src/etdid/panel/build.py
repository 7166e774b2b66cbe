"""Turn long rows into one record for each unit, and account for every unit left out.

Remove rounding error from a computed treatment, where it would pass for a change.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from etdid.engine import Array, each
from etdid.errors import EtdidError
from etdid.panel import values as vals
from etdid.panel.binding import Bound, Request
from etdid.panel.covariate_rows import CovariateRows
from etdid.panel.evaluate import Evaluator, Factor
from etdid.panel.periods import Periods
from etdid.panel.since import treated_since
from etdid.panel.tally import NO_COVARIATE, ReadCounts, Tally, count_units, screen_units
from etdid.panel.unit_rows import Layout, find_layout, identify, split_units

_DOUBLE, _SINGLE = 1e-12, 2.5e-7  # The relative error that some arithmetic in each leaves.


def without_round_off(values: Array, is_single: bool) -> Array:
    """Return the values, with those that differ only by rounding error made equal.

    So a tax rate that was recovered as revenue over base does not move in every period. Whole
    numbers never merge with one another. `is_single` says that they come from single precision.
    """
    if values.dtype.kind != "f":
        return values
    distinct = np.sort(pd.unique(values)).astype(float)
    distinct = distinct[~np.isnan(distinct)]
    whole = distinct == np.round(distinct)
    if whole.all():
        return values
    tolerance = _SINGLE if is_single else _DOUBLE
    clean = np.where(np.abs(distinct) <= _DOUBLE * np.abs(distinct).max(), 0, distinct)
    # A value within a few bits of a short decimal is that decimal, in every partition of the data.
    scale = 10.0 ** np.clip(11 - np.floor(np.log10(np.abs(clean) + (clean == 0))), 0, 22)
    short = np.round(clean * scale) / scale
    clean = np.where(np.abs(short - clean) <= 1e-15 * np.abs(clean), short, clean)
    joins = (np.diff(clean) <= tolerance * np.abs(clean[1:])) & ~(whole[1:] & whole[:-1])
    opens = np.r_[True, ~joins]
    clean = clean[opens][np.cumsum(opens) - 1]
    if (clean == distinct).all():
        return values
    return np.asarray(np.r_[clean, np.nan][np.searchsorted(distinct, values)])


_LONG = 3_000_000  # From so many rows, threads repay checking the columns side by side.


@dataclass(frozen=True)
class Panel:
    """Units as arrays, with NaN for what is missing. `tally` counts what happened to the rows.

    Covariates have one reading for each unit, or one for each period, and lie unit by unit.
    """

    units: pd.Index
    outcome: Array  # (units, periods)
    treatment: Array  # (treatments, periods, units)
    factors: tuple[Factor, ...]
    complete: Array  # (units, readings): whether every covariate and within= column is known
    within: Array | None  # (units, readings): a hash of those columns' values
    weight: Array | None
    cluster: pd.Index | None
    tally: Tally
    lead: Array | None = None  # by unit: see `since.Start`; None if it is 0 for all

    def take(self, chosen: Array) -> "Panel":
        """The units in a mask, with the same tally."""
        readings = np.repeat(chosen, self.complete.shape[1])
        return replace(
            self,
            units=self.units[chosen],
            outcome=self.outcome[chosen],
            treatment=self.treatment[:, :, chosen],
            factors=tuple(factor[readings] for factor in self.factors),
            complete=self.complete[chosen],
            within=None if self.within is None else self.within[chosen],
            weight=None if self.weight is None else self.weight[chosen],
            cluster=None if self.cluster is None else self.cluster[chosen],
            lead=None if self.lead is None else self.lead[chosen],
        )


def covariate_readings(
    frame: pd.DataFrame, request: Request, periods: Periods, evaluator: Evaluator
) -> CovariateRows:
    """Where the covariates are read in rows that hold whole units."""
    layout = find_layout(frame, request.unit, request.time, periods, request.may_repeat)
    weight = None
    if layout.slots is not None and request.weights is not None:
        weight = _weights(frame, request, evaluator, CovariateRows(layout, every_period=True))
        if np.isnan(weight).any():
            raise EtdidError(
                f'repeats="mean" needs a weight in every row, and {request.weights!r} is missing '
                f"for {layout.describe_row(int(np.isnan(weight).argmax()))}. Fill it in, or drop "
                "those rows."
            )
    return CovariateRows(layout, request.every_period, weight)


def build_panel(
    frame: pd.DataFrame, request: Request, periods: Periods, evaluator: Evaluator
) -> Panel:
    """Validate and reshape rows that hold whole units."""
    readings = covariate_readings(frame, request, periods, evaluator)
    layout, shape = readings.layout, (len(readings.layout.units), len(periods))
    first, every = (replace(readings, every_period=flag) for flag in (False, True))
    outcome = _outcome(request.outcome, frame, evaluator, every)
    gaps = np.isnan(outcome)
    dated = [
        treated_since(frame[b.columns[0]], layout) if b.since else None for b in request.treatments
    ]
    treatments = [
        _compact(since.treated) if since else _treatment(bound, frame, evaluator, every)
        for bound, since in zip(request.treatments, dated, strict=True)
    ]
    lead = dated[0].lead if dated[0] and dated[0].lead.any() else None
    treatment, filled = _fill(np.stack(treatments), request.fill_treatment)
    factors, within, blanks = _covariates(frame, request, evaluator, readings)
    complete = np.ones((shape[0], shape[1] if request.every_period else 1), dtype=bool)
    if request.every_period:  # A unit then sits out only the cells whose base it lacks.
        for blank in blanks.values():
            complete &= ~blank.reshape(shape)
        blanks = {}
    weight = None
    if request.weights is not None:
        weight = first.total(_weights(frame, request, evaluator, first))
    cluster = _clusters(frame, request, layout)

    names = request.first_row_columns
    varying = each(lambda name: len(layout.varying(frame[name])), names, light=len(frame) < _LONG)
    reading = ReadCounts(
        units=shape[0],
        treatments_filled=filled,
        late_entrants=int(np.count_nonzero(layout.first_periods())),
        repeated_rows=0 if layout.slots is None else len(frame) - len(np.unique(layout.slots)),
        varying=Counter(dict(zip(names, varying, strict=True))),
        guesses=split_units(layout.units) if len(frame) < shape[0] * shape[1] else [],
        first_periods=[since.values if since else frozenset() for since in dated],
    )
    keep, dropped = screen_units(gaps, treatment, blanks, weight, request.missing, layout)
    kept = slice(None) if keep.all() else keep
    tally = count_units(gaps[kept], treatment[:, :, kept], reading, dropped)
    within = None if within is None else within.reshape(complete.shape)
    panel = Panel(
        layout.units, outcome, treatment, factors, complete, within, weight, cluster, tally, lead
    )
    return panel if keep.all() else panel.take(keep)


def _outcome(
    bound: Bound, frame: pd.DataFrame, evaluator: Evaluator, every: CovariateRows
) -> Array:
    values = evaluator.numbers(bound, frame, "outcome", every.describe)
    return every.mean(values.astype(float, copy=False)).reshape(-1, len(every.layout.periods))


def _treatment(
    bound: Bound, frame: pd.DataFrame, evaluator: Evaluator, every: CovariateRows
) -> Array:
    layout = every.layout
    is_single = any(str(frame[name].dtype).lower() == "float32" for name in bound.columns)
    values = evaluator.numbers(bound, frame, "treatment", every.describe)
    values = without_round_off(values, is_single)
    remedy = "Choose units within which everyone has the same treatment."
    shared = every.same(values, f"the treatment {bound.expression.label}", remedy)
    return _compact(shared.reshape(len(layout.units), len(layout.periods)))


def _covariates(
    frame: pd.DataFrame, request: Request, evaluator: Evaluator, readings: CovariateRows
) -> tuple[tuple[Factor, ...], Array | None, dict[str, Array]]:
    """The factors, a hash of the within= columns, and where each of them is missing."""
    rows, factors, blanks = readings.frame(frame, request.factors), [], {}
    for bound in request.factors:
        label = bound.expression.label
        factors.append(readings.factor(evaluator.factor(bound, rows, readings.describe), label))
        blank = pd.isna(factors[-1])
        blanks[f"{NO_COVARIATE} {label}"] = blank if blank.ndim == 1 else blank.any(axis=1)
    within = None
    for name in request.within:
        codes, values = vals.factorize(readings.column(frame, name))
        known = np.append([str(value).strip() != "" for value in values], False).astype(bool)[codes]
        remedy = "Match on something that is the same for the whole unit."
        read = readings.same(np.where(known, codes, np.nan), f"the within= column {name}", remedy)
        blanks[f"missing the within= column {name}"] = np.isnan(read)
        keys = np.append(vals.id_keys(values), np.uint64(0))[
            np.nan_to_num(read, nan=-1).astype(int)
        ]
        within = keys if within is None else vals.joined_keys(within, keys)
    return tuple(factors), within, blanks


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
    elif how == "carry":
        treatment = carried(treatment)
    else:
        before, after = carried(treatment), carried(treatment[:, ::-1])[:, ::-1]
        treatment = np.where(before == after, before, np.nan)
    return treatment, int(gaps.sum() - np.isnan(treatment).sum())


def carried(treatment: Array) -> Array:
    """Treatments as (treatments, periods, units), with the last known value in each gap."""
    filled = treatment.copy()
    for t in range(1, filled.shape[1]):
        np.copyto(filled[:, t], filled[:, t - 1], where=np.isnan(filled[:, t]))
    return filled


def _weights(
    frame: pd.DataFrame, request: Request, evaluator: Evaluator, readings: CovariateRows
) -> Array:
    """The weights in the rows that are read."""
    column = readings.column(frame, request.weights)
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
            f"{readings.describe(bad[0])} has {weight[bad[0]]}. Correct it."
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
