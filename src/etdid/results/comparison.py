"""Several results side by side."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from etdid.aggregation.groupings import AVERAGE
from etdid.errors import EtdidError, listing, require, show
from etdid.model.estimates import Estimates
from etdid.report.exhibit import TableColumn
from etdid.report.style import Patterns, Style
from etdid.report.tables.layout import paper_table
from etdid.report.tables.summary import Summary, make_summary
from etdid.report.tables.table import Table
from etdid.results.aggregating import aggregate
from etdid.results.differences import differences
from etdid.results.exports import Tabulated
from etdid.results.summaries import overview
from etdid.wording.labels import make_exhibit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from etdid.report.plots.canvas import Panels
    from etdid.results.result import Result

_MOST_ROWS = 17
_OCCASIONAL_COLUMNS = ("n_unmatched", "lost_share", "effective_movers", "borrowed_share")


@dataclass(frozen=True)
class ComparisonColumn:
    """A result, and any averages that go with it."""

    name: str
    main: Estimates
    averages: tuple[Estimates, ...] = ()
    title: str | None = None  # in tables, if it is not the name


def column_of_several(estimates: Estimates, several_outcomes: bool) -> ComparisonColumn:
    """One of the fits that by= or c(y1, y2) makes. A table's header shows the outcomes itself."""
    outcome, group = estimates.study.spec.outcome.label, estimates.study.variables.subgroup
    if group is None:
        return ComparisonColumn(outcome, estimates)
    name = f"{outcome}, {group.value}" if several_outcomes else group.value
    return ComparisonColumn(name, estimates, title=str(group))


@dataclass(frozen=True)
class Methods:
    """What `compare_methods` was given, and what it adds to the columns."""

    given: Estimates
    averages: tuple[str, ...]
    differences: pd.DataFrame
    notes: tuple[str, ...]
    twfe: TableColumn | None


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabulated):
    """Results in columns: from `compare`, `compare_methods`, by= or several outcomes.

    It is immutable. `comparison[name]` gives one column's `Result`.
    """

    _columns: tuple[ComparisonColumn, ...]
    _wrap: "type[Result]"
    _methods: Methods | None = None

    __iter__ = None

    def __getitem__(self, name: object) -> "Result":
        for column in self._columns:
            if column.name == show(name):
                return self._wrap(column.main)
        names = listing((repr(column.name) for column in self._columns), 12)
        raise EtdidError(f"No column {name!r} holds a result. Use one of {names}.")

    def tidy(self) -> pd.DataFrame:
        """Every result's tidy table, stacked, with its column's name in `model`."""
        names = [*(column.name for column in self._columns), "TWFE"]
        frames = [
            exhibit.frame.assign(model=name)
            for name, model in zip(names, self._models, strict=False)
            for exhibit in model.exhibits
        ]
        stacked = pd.concat(frames, ignore_index=True)
        numbers = list(frames[0].loc[:, "estimate":"status"].columns)
        numbers += [name for name in _OCCASIONAL_COLUMNS if name in stacked]
        keys = [name for name in stacked.columns if name not in ("model", *numbers)]
        return stacked[["model", *keys, *numbers]]

    def aggregate(self, by: str = "overall", **options: Any) -> "Comparison":
        """Every column aggregated. The options are those of `Result.aggregate`."""
        if methods := self._methods:
            result = self._wrap(methods.given).aggregate(by, **options)
            names = [name for name in methods.averages if name != AVERAGE or len(result.params) > 1]
            return result.compare_methods(methods.twfe is not None, average=names)
        tables = aggregate([column.main for column in self._columns], by, **options)
        pairs = zip(self._columns, tables, strict=True)
        columns = (replace(column, main=table, averages=()) for column, table in pairs)
        return replace(self, _columns=tuple(columns))

    def differences(self) -> pd.DataFrame:
        """Each pair of columns' differences, row by row, from scores joined by unit or cluster.

        After `compare_methods`, it has one row for each pair: the difference in the overall effect.
        """
        if self._methods:
            return self._methods.differences.copy()
        return differences(
            {c.name: list(dict.fromkeys([c.main, *c.averages])) for c in self._columns}
        )

    def summary(self, full: bool = False) -> Summary:
        """The table as text. Unless it is `full`, a long one gives way to its overview."""
        models, style = self._models if full else self._overview, Style()
        table = paper_table(models, style, self._notes, None if full else _MOST_ROWS)
        return make_summary("Average treatment effects for movers", [], [table], [], full)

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
        from etdid.results.figures import draw_estimates

        style = Style(rename=rename, keep=keep, drop=drop)
        several = len({c.main.study.spec.outcome.label for c in self._columns}) > 1
        tables = [(c.name if several else c.title or c.name, c.main) for c in self._columns]
        return draw_estimates(tables, ax, intervals, title, style)

    @property
    def _notes(self) -> tuple[str, ...]:
        return self._methods.notes if self._methods else ()

    @cached_property
    def _models(self) -> list[TableColumn]:
        return self._made(self._columns)

    @cached_property
    def _overview(self) -> list[TableColumn]:
        columns = []
        for column in self._columns:
            main, study = column.main, column.main.study
            if main.by is None and len(main.shown) > _MOST_ROWS and not study.on_dask:
                with main.fit.working():
                    shown, average = overview(main)
                averages = column.averages or tuple(filter(None, [average]))
                column = replace(column, main=shown, averages=averages)
            columns.append(column)
        return self._made(tuple(columns))

    def _made(self, columns: tuple[ComparisonColumn, ...]) -> list[TableColumn]:
        models = []
        for column in columns:
            exhibits = {table: make_exhibit(table, column.main) for table in column.averages}
            exhibits[column.main] = make_exhibit(column.main)
            heading = "Method" if self._methods else "Sample" if column.title else None
            footer = {k: v for k, v in exhibits[column.main].footer.items() if k != heading}
            exhibits[column.main] = replace(exhibits[column.main], footer=footer)
            averages = tuple(exhibits[table] for table in column.averages)
            models.append(TableColumn(column.title or column.name, exhibits[column.main], averages))
        return [*models, self._methods.twfe] if self._methods and self._methods.twfe else models

    def _table(self, style: Style) -> Table:
        return paper_table(self._models, style, self._notes)
