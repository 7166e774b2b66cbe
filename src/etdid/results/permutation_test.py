"""A test of no effect that needs no standard error to be right."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from etdid import limits
from etdid.aggregation.groupings import AVERAGE
from etdid.errors import EtdidError, check_whole, plural, require, warn
from etdid.inference.bands import pointwise_columns
from etdid.inference.permutation import Deck, make_deck, permuted_rows
from etdid.inference.uncertainty import mixed_seed
from etdid.model.estimates import Estimates, headline_average
from etdid.report.style import Style
from etdid.report.tables.layout import plain_table
from etdid.report.tables.summary import Summary, make_summary
from etdid.report.tables.table import Numeral, Row, Table, fixed, percent
from etdid.results.exports import Tabulated
from etdid.wording.labels import make_exhibit, needed_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from etdid.report.plots.canvas import Panels

_NAMED_BY_LABEL = ("overall", "pooled", AVERAGE)
_TIE = 1e-9  # Statistics this close are equal but for rounding error.


@dataclass(frozen=True, repr=False, eq=False)
class PermutationTest(Tabulated):
    """Made by `Result.permutation_test`.

    `stat` is the row's t statistic. `pval` is the share of the draws, with the real data counted as
    one, whose t is at least as far from zero. `coverage` is the share of the draws in which the
    fit's own kind of interval held zero.
    """

    stat: float
    pval: float
    coverage: float
    _draws: pd.DataFrame
    _estimate: float
    _label: str
    _outcome: str
    _level: float
    _notes: tuple[str, ...]

    def tidy(self) -> pd.DataFrame:
        """Return a row for each `draw`: `estimate`, `std_error`, `statistic` and the interval.

        Its ends are `conf_low` and `conf_high`. A draw that could not be estimated has NaNs.
        """
        return self._draws.copy()

    def summary(self, full: bool = False) -> Summary:
        """Return the table as text."""
        title = f"Permutation test of no effect: {self._outcome}"
        return make_summary(title, [], [self._table(Style())], [], full)

    def plot(self, *, ax: "Panels" = None, title: str | None = None) -> "Figure":
        """Draw the histogram of the draws' t statistics, and the real one."""
        require("matplotlib", "plot", "Plotting")
        from etdid.report.plots.checks import plot_permutations

        drawn = self._draws["statistic"].to_numpy()
        return plot_permutations(drawn, self.stat, self.pval, title, ax)

    def _table(self, style: Style) -> Table:
        digits = style.digits_for(self._draws["std_error"].dropna().to_numpy())
        values = {
            self._label: fixed(self._estimate, digits),
            "t statistic": fixed(self.stat, 2),
            "Permutation p-value": fixed(self.pval, 3 if self.pval >= 0.001 else 6),
            f"Coverage of the {percent(self._level)} interval": fixed(self.coverage, 3),
        }
        rows = [Row(name, (Numeral(value),)) for name, value in values.items()]
        notes = [f"Outcome: {style.name(self._outcome)}.", *self._notes]
        return plain_table(Row("", ("Value",)), rows, notes, style)


def permutation_test(estimates: Estimates, n_draws: int, seed: int | None) -> PermutationTest:
    """See `Result.permutation_test`."""
    n_draws = check_whole("n_draws", n_draws, 1, limits.DRAWS)
    seed = mixed_seed(None if seed is None else check_whole("seed", seed, 0))
    tested, study, level = _one_row(estimates), estimates.study, estimates.options.level
    deck = make_deck(study.sample, study.scheme, study.tally)
    doubts = _doubts(deck, study.sample.sampled, level)

    only_never, inference = study.options.stayers == "never", tested.fit.inference
    estimate, std_error, df = permuted_rows(inference, tested.rows, deck, only_never, n_draws, seed)
    noise_free = std_error <= (round_off := tested.round_off[tested.shown].item())
    estimate[noise_free & (np.abs(estimate) <= round_off)], std_error[noise_free] = 0, 0
    numbers, usable = pointwise_columns(estimate, std_error, df, level), ~np.isnan(estimate)
    draws = pd.DataFrame({"draw": np.arange(1, n_draws + 1), **numbers})
    draws = draws.drop(columns=["df", "p_value"])
    holds_zero = (numbers["conf_low"] <= 0) & (numbers["conf_high"] >= 0)
    if not usable.any():
        raise EtdidError(
            f"None of the {n_draws:,} draws could be estimated. Test an average of more cells, as "
            'in aggregate("pooled").permutation_test(), or use fewer covariates.'
        )
    if failed := n_draws - np.count_nonzero(usable):
        doubts.append(f"{failed:,} of the draws had no estimate or no interval, and are left out.")
    for doubt in doubts:
        warn(doubt)

    stat = float(tested.pointwise_inference()["statistic"].item())
    as_extreme = np.count_nonzero(draws["statistic"].abs() >= abs(stat) * (1 - _TIE))
    exhibit = make_exhibit(tested)
    line, where = exhibit.lines[0], " within strata" if study.options.within else ""
    method = (
        f"In each of {plural(n_draws, 'draw')}, whole treatment paths are dealt out{where} among "
        f"the {study.sample.sampled}s that start with the same treatment. Coverage is how often "
        f"the {inference.name} interval then held zero."
    )
    return PermutationTest(
        stat=stat,
        pval=float((1 + as_extreme) / (1 + usable.sum())),
        coverage=float(np.mean(holds_zero[usable])),
        _draws=draws,
        _estimate=tested.estimate.item(),
        _label=line.label if tested.by in _NAMED_BY_LABEL else line.term,
        _outcome=exhibit.outcome_label,
        _level=level,
        _notes=(method, *doubts, *needed_notes(tested)),
    )


def _one_row(estimates: Estimates) -> Estimates:
    """The result itself if it has one row, or else the average that its summary leads with."""
    if estimates.study.on_dask:
        raise EtdidError(
            "permutation_test() moves treatment paths between all the clusters, which Dask keeps "
            'apart. Fit on a pandas frame, as from data.compute(), or use inference="jackknife".'
        )
    if estimates.fit.by_period:
        raise EtdidError(
            "permutation_test() deals paths over the observed periods, and these rows count from "
            'dates that lie between them. Test aggregate("pooled") of the fit.'
        )
    if len(estimates.shown) > 1 and estimates.parent:
        raise EtdidError(
            "permutation_test() tests one row, and these combinations have no average. Give "
            "combine() just the one that you want to test."
        )
    tested = estimates if len(estimates.shown) == 1 else headline_average(estimates)
    if not tested.ok.all():
        raise EtdidError(
            f"permutation_test() needs a t statistic, and {tested.terms[0]} has none "
            f'({tested.status[0]}). Test another row, or refit with inference="adjusted".'
        )
    return tested


def _doubts(deck: Deck, sampled: str, level: float) -> list[str]:
    """What limits the test on these data. It is refused if no path can move at all."""
    log_deals, doubts = deck.log_deals(), []
    alike = "strata, first treatment and gaps in the treatment"
    remedy = "Coarser within= columns, or fill_treatment=, may give them others to swap with."
    if log_deals < 1e-9:
        raise EtdidError(
            f"No two {sampled}s with different paths have the same {alike}, so there is nothing to "
            f"deal. {remedy}"
        )
    if log_deals < -math.log(1 - level):
        doubts.append(
            f"There are only {math.exp(log_deals):.0f} distinct deals, too few for the test to "
            f"reject at {percent(1 - level)}."
        )
    if fixed_movers := deck.fixed_movers():
        doubts.append(
            f"In every draw {plural(fixed_movers, f'mover {sampled}')} kept the real path, since "
            f"no other has the same {alike}. That weakens the test, and real effects then lower "
            "its coverage."
        )
    return doubts
