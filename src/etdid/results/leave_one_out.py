"""How much the estimates depend on any one cluster."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import plural, require, show
from etdid.inference.jackknife import Jackknife
from etdid.model.estimates import Estimates
from etdid.report.exhibit import Exhibit
from etdid.report.style import Style
from etdid.report.tables.layout import plain_table
from etdid.report.tables.summary import Summary, make_summary
from etdid.report.tables.table import Entry, Numeral, Row, Table, fixed
from etdid.results.exports import Tabulated
from etdid.wording.labels import make_exhibit, needed_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from etdid.report.plots.canvas import Panels

_MOST_ROWS = 40


@dataclass(frozen=True, repr=False, eq=False)
class LeaveOneOut(Tabulated):
    """The estimates without each cluster in turn, made by `Result.leave_one_out`."""

    _exhibit: Exhibit
    _ids: pd.Index
    _refitted: Array  # (rows, clusters)
    _sampled: str  # "unit" or "cluster"
    _remarks: tuple[str, ...]

    def tidy(self) -> pd.DataFrame:
        """Return a row for each cluster and term: `left_out`, `term` and `estimate`.

        The estimate is NaN where the term cannot be estimated without that cluster.
        """
        terms = self._exhibit.frame["term"].tolist()
        return pd.DataFrame(
            {
                "left_out": self._ids.repeat(len(terms)),
                "term": terms * len(self._ids),
                "estimate": self._refitted.T.flatten(),
            }
        )

    def summary(self, full: bool = False) -> Summary:
        """Return each row's lowest and highest estimate as text."""
        table = self._table(Style(), None if full else _MOST_ROWS)
        title = f"Leaving out one {self._sampled} at a time: {self._exhibit.outcome_label}"
        return make_summary(title, [], [table], [], full)

    def plot(self, *, ax: "Panels" = None, title: str | None = None) -> "Figure":
        """Draw every refit's estimates beside those of the whole sample, and their intervals."""
        require("matplotlib", "plot", "Plotting")
        from etdid.report.plots.checks import plot_left_out

        names = [show(name) for name in self._ids]
        labels = self._sampled, f"Effect on {self._exhibit.outcome_label}", title
        return plot_left_out(self._exhibit, names, self._refitted, labels, ax)

    def _table(self, style: Style, most: int | None = None) -> Table:
        exhibit, digits, rows = self._exhibit, style.decimals([self._exhibit]), []
        for line, whole, refits in zip(
            exhibit.lines[:most], exhibit.frame["estimate"], self._refitted, strict=False
        ):
            entries: list[Entry] = [Numeral(fixed(whole, digits))]
            for find in (np.nanargmin, np.nanargmax):
                at = 0 if np.isnan(refits).all() else find(refits)
                name = "" if np.isnan(refits[at]) else show(self._ids[at])
                entries += [Numeral(fixed(refits[at], digits)), name]
            rows.append(Row(line.term if line.group else line.label, tuple(entries)))
        notes = [
            f"Effects on {style.name(exhibit.outcome_label)} in "
            f"{plural(len(self._ids), 'refit')}, each without one {self._sampled}."
        ]
        fragile = np.isnan(self._refitted).any(axis=1) & exhibit.frame["estimate"].notna()
        if fragile.any():
            notes.append(f"Some refits have no estimate for {plural(fragile.sum(), 'row')}.")
        if hidden := len(exhibit.lines) - len(rows):
            notes.append(f"And {plural(hidden, 'more row')}; see summary(full=True).")
        header = Row(exhibit.axis, ("Estimate", "Lowest", "Without", "Highest", "Without"))
        return plain_table(header, rows, [*notes, *self._remarks], style)


def leave_one_out(estimates: Estimates) -> LeaveOneOut:
    """See `Result.leave_one_out`."""
    refits = estimates.fit.inference.of_kind(Jackknife).refit_without_each_cluster()
    refitted = refits.estimates(estimates.fitted_rows)
    refitted[estimates.is_forced] = 0
    sampled, remarks = estimates.study.sample.sampled, tuple(needed_notes(estimates))
    return LeaveOneOut(make_exhibit(estimates), refits.ids, refitted, sampled, remarks)
