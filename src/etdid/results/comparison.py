"""Several results side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from etdid.errors import EtdidError, require
from etdid.report.exhibit import Model
from etdid.report.style import Style
from etdid.report.tables.layout import paper_table
from etdid.report.tables.summary import Summary, make_summary
from etdid.report.tables.table import Table
from etdid.results.exports import Patterns, Tabulated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from etdid.report.plots.canvas import Panels


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabulated):
    """Results in columns, made by `compare` or `Result.compare_methods`. It is immutable."""

    _models: tuple[Model, ...]
    _notes: tuple[str, ...] = ()
    _differences: pd.DataFrame | None = None

    def tidy(self) -> pd.DataFrame:
        """Every result's tidy table, stacked, with its column's title in `model`."""
        frames = [
            e.frame.assign(model=model.name) for model in self._models for e in model.exhibits
        ]
        stacked = pd.concat(frames, ignore_index=True)
        numbers = list(frames[0].loc[:, "estimate":"status"].columns)
        numbers += [name for name in ("n_unmatched", "lost_share") if name in stacked]
        keys = [name for name in stacked.columns if name not in ("model", *numbers)]
        return stacked[["model", *keys, *numbers]]

    def differences(self) -> pd.DataFrame:
        """Tests that each pair of methods has the same overall effect, from their joint scores."""
        if self._differences is None:
            raise EtdidError(
                "Differences can be tested only within one sample. Use fit.compare_methods()."
            )
        return self._differences.copy()

    def summary(self) -> Summary:
        """The table as text."""
        return make_summary("Average treatment effects for movers", [], [self._table(Style())], [])

    def plot(
        self,
        *,
        ax: "Panels" = None,
        intervals: str | None = "both",
        title: str | None = None,
        rename: Mapping[str, str] | None = None,
        keep: Patterns = None,
        drop: Patterns = None,
    ) -> "Figure":
        """Overlay the results. The options are those of `Result.plot`.

        A two-way fixed effects column is a different estimand, and is not drawn.
        """
        require("matplotlib", "plot", "Plotting")
        from etdid.report.plots.estimates import plot_estimates

        models = [model for model in self._models if model.main.by != "twfe"]
        return plot_estimates(
            models, ax, intervals, title, Style(rename=rename, keep=keep, drop=drop)
        )

    def _table(self, style: Style) -> Table:
        return paper_table(self._models, style, self._notes)
