"""Turn a user's hypothesis about a table into a test of its estimated rows."""

from typing import Any

import numpy as np

from etdid.engine import Array
from etdid.errors import EtdidError, check_choice, plural
from etdid.inference.hypothesis_tests import TestResult, independent, sup_t_test, t_test, wald_test
from etdid.inference.restrictions import read_restrictions
from etdid.model.estimates import Estimates, uncertainty_of_sum
from etdid.treatment.cell_options import Window, check_window, in_window, why_no_pretrends


def pretrend_test(estimates: Estimates, kind: str, window: Window | None) -> TestResult:
    """See `Result.pretrend_test`."""
    kind = "sup-t" if kind in ("supt", "sup_t") else kind
    check_choice("kind", kind, ("sup-t", "wald"))
    tested = tested_rows(estimates, window)
    rows = np.flatnonzero(tested[estimates.ok])
    values = estimates.estimates_for_tests()[rows]
    null = f"the {plural(len(rows), 'pre-trend estimate')} {'is' if len(rows) == 1 else 'are'} zero"
    if kind == "sup-t":
        return sup_t_test(values, estimates.estimate_uncertainty().take(rows), null)
    matrix = (rows[:, None] == np.arange(estimates.ok.sum())).astype(float)
    return _wald(estimates, values, matrix, null)


def tested_rows(estimates: Estimates, window: Window | None) -> Array:
    """The rows that a pre-trend test takes in."""
    tested = estimates.is_pre & estimates.ok
    if not tested.any():
        raise EtdidError(f"There are no pre-trend estimates to test: {_why_none(estimates)}")
    if window is not None:
        tested = tested & in_window(_event_times(estimates), check_window(window))
        if not tested.any():
            raise EtdidError(f"No pre-trend estimate lies in window={window!r}. Widen it.")
    return tested


def _why_none(estimates: Estimates) -> str:
    study = estimates.fit.study
    if estimates.is_pre.any():
        return "they all failed, or are zero by construction. See the status column of tidy()."
    if study.cells.is_pre.any():
        return 'this aggregate has none. Test the fit, or its aggregate("event_time").'
    return why_no_pretrends(study.scheme, study.options.cell_options)


def _event_times(estimates: Estimates) -> Array:
    study = estimates.fit.study
    if not study.rule.has_event_time:
        raise EtdidError('window counts event time, so it needs the rule "event" or "switch".')
    if estimates.parent:
        raise EtdidError("These rows have no event times. Remove window=.")
    if estimates.by is not None:
        return np.array(estimates.keys)
    return study.scheme.event_times(study.cells[estimates.shown])


def linear_test(estimates: Estimates, restrictions: Any, value: Any) -> TestResult:
    """See `Result.test`."""
    terms, ok = estimates.terms, estimates.ok
    matrix, values = read_restrictions(restrictions, value, terms)
    estimates.check_estimated(matrix, ok)
    gap = matrix[:, ok] @ estimates.estimates_for_tests() - values
    null = "the restriction holds" if len(gap) == 1 else "the restrictions hold"
    return _wald(estimates, gap, matrix[:, ok], null)


def _wald(estimates: Estimates, gap: Array, matrix: Array, null: str) -> TestResult:
    """One restriction is tested with the standard error that `combine` would give it."""
    gap, matrix = independent(gap, matrix)
    if len(gap) > 1:
        return wald_test(gap, matrix, estimates.estimate_uncertainty(), estimates.support, null)
    error = uncertainty_of_sum(estimates, matrix[0])
    if not error.std_error.item() > 1e-6 * (
        abs(matrix[0]) @ estimates.estimate_uncertainty().std_error
    ):
        raise EtdidError(
            "The covariance of this restriction is singular: it has no sampling error to test it "
            "by. Test other terms."
        )
    return t_test(gap, error, null)
