"""Fit each outcome of a formula in each subgroup, from one reading of the data.

Estimate a Study by one method.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from etdid.engine import Array, working
from etdid.errors import EtdidError, warn
from etdid.estimation.estimator import Effects, Estimator
from etdid.estimation.models import METHODS, Method
from etdid.estimation.screening import FORCED
from etdid.formula.spec import Spec, each_outcome
from etdid.inference.kinds import KINDS
from etdid.inference.protocol import FittedCells, Inference
from etdid.inference.uncertainty import InferenceOptions
from etdid.model.inestimable import nothing_estimable
from etdid.model.options import Options
from etdid.model.read_data import needed_columns, read_data
from etdid.model.study import Study, by_date, prepare
from etdid.panel.design import Design
from etdid.panel.source import Source, open_source
from etdid.panel.subgroups import Subgroup, split_by


@dataclass(frozen=True)
class Fit:
    """A Study under one method, with the inference that all its tables share."""

    study: Study
    inference: Inference
    by_period: "Fit | None" = None  # the fit that this one splits by date; see `on_clock`

    def on_clock(self, calendar: bool | None) -> "Fit":
        """Return the fit whose cohorts suit event time on the calendar, or in the data's periods.

        None asks for no event time. The fits differ only where since(g) has dates between this
        fit's periods: on the calendar, or if they are periods that only its subgroup lacks.
        """
        study = (self.by_period or self).study
        between = [date for first in study.variables.first_periods for date in first.between]
        periods, splits = study.scheme.periods, bool(calendar and between)
        if calendar is False and between and study.can_split_by_date:
            at, lead = np.transpose(between)
            moved = periods.times(calendar=True)[at.astype(int)] - lead
            splits = bool((periods.first_from(moved) < periods.times(False)[at.astype(int)]).any())
        if not splits:
            return self.by_period or self
        return self if self.by_period else self._by_date

    @cached_property
    def _by_date(self) -> "Fit":
        with self.working():
            fit = fit_study(by_date(self.study), self.method, self.inference_options)
        return replace(fit, by_period=self)

    @property
    def effects(self) -> Effects:
        """The estimated cells."""
        return self.inference.fitted.effects

    @property
    def method(self) -> Method:
        """OR, IPW or DR."""
        return self.inference.fitted.estimator.method

    @property
    def inference_options(self) -> InferenceOptions:
        """The options for inference."""
        return self.inference.settings

    @property
    def failed(self) -> Array:
        """The cells that have movers and should have had an estimate."""
        return np.asarray(
            self.study.has_movers & ~self.effects.ok & (self.effects.status != FORCED)
        )

    def working(self) -> AbstractContextManager[None]:
        """The threads and the progress bar for a further pass."""
        options = self.study.options
        return working(options.n_jobs, options.progress)

    def models(self, cells: Array | bool = True) -> list[tuple[Design, Array]]:
        """The models that have covariates, with the columns kept in each estimated, marked cell."""
        designs, kept, models = self.study.sample.designs, self.effects.kept, []
        if self.method.regresses:
            models.append((designs.outcome, kept.outcome[self.effects.ok & cells]))
        if self.method.reweights:
            models.append((designs.propensity, kept.propensity[self.effects.ok & cells]))
        return models

    def covariates(self, used_only: bool = False) -> tuple[str, ...]:
        """The terms of its models, or those of which some cell kept a column."""
        labels = (
            term.label
            for design, kept in self.models()
            for term in design.terms
            if not used_only or kept[:, [column - 1 for column in term.columns]].any()
        )
        return tuple(dict.fromkeys(labels))

    def redundant(self, cells: Array) -> Counter[str]:
        """In how many of the marked cells each column was dropped."""
        found: Counter[str] = Counter()
        for design, kept in self.models(cells):
            found |= Counter(dict(zip(design.names[1:], (~kept).sum(axis=0).tolist(), strict=True)))
        return found

    def with_method(self, method: Method) -> "Fit":
        """Return the fit of the same study by another method."""
        if self.by_period:
            return self.by_period.with_method(method)._by_date
        return fit_study(self.study, method, self.inference_options)

    def restricted(self, allowed: Array, reason: str) -> "Fit":
        """The fit with only the allowed cells left standing."""
        if not (self.effects.ok & ~allowed).any():
            return self
        fitted = self.inference.fitted.restricted(allowed, reason)
        return replace(self, inference=self.inference.on(fitted))


def fit_study(study: Study, method: Method, settings: InferenceOptions) -> Fit:
    """Estimate every cell, or explain why none can be."""
    if not study.has_movers.any():
        raise nothing_estimable(study, [])
    options = study.options
    link, trim = (options.link, options.trim) if method.reweights else ("logit", None)
    estimator = Estimator(method, link, trim)
    effects = estimator.estimate(study.sample)
    post = study.has_movers & ~study.cells.is_pre
    judged = post if post.any() else study.has_movers
    if not effects.ok[judged].any():
        raise nothing_estimable(study, effects.status[judged].tolist())
    fitted = FittedCells(study.scheme, study.sample, estimator, effects)
    return Fit(study, KINDS[settings.kind](fitted, settings))


def fit_each(
    spec: Spec, data: Any, options: Options, by: Hashable | None, caller: Mapping[str, Any]
) -> list[tuple[str, Fit]]:
    """Each fit after its title, as in "hours, black = 1". A fit that stands alone has none."""
    specs, source = each_outcome(spec), open_source(data)
    method, settings = METHODS[options.method], options.settings()
    by = None if by is None else source.column(by, "by=")
    if spec.outcomes or by is not None:
        names = needed_columns(specs, source, options, caller)
        source = source.narrowed(names if by is None else [*names, by])
    groups: list[tuple[Subgroup | None, Source]] = [(None, source)]
    if by is not None:
        unit, time = source.keys(options.unit, options.time)
        groups = list(split_by(source, by, None if options.repeats == "mean" else unit, time))
    fits, warned = [], set()
    for one in specs:
        for group, rows in groups:
            title = _title(one if spec.outcomes else None, group)
            with _errors_titled(title, group):
                read = read_data(one, rows, options, caller, group)
                for guess in read.loaded.guesses:
                    if guess not in warned:
                        warn(str(guess))
                        warned.add(guess)
                fits.append((title, fit_study(prepare(read, options), method, settings)))
    return fits


def _title(spec: Spec | None, group: Subgroup | None) -> str:
    return ", ".join(filter(None, [spec.outcome.label if spec else "", str(group or "")]))


@contextmanager
def _errors_titled(title: str, group: Subgroup | None) -> Iterator[None]:
    try:
        yield
    except EtdidError as error:
        if not title:
            raise
        remedy = " Or leave this subgroup out of the data." if group else ""
        raise EtdidError(f"For {title}: {error}{remedy}") from None
