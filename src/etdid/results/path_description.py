"""Describe the treatment paths, before any estimation.

How many units and moves each built-in rule could use.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError, plural, require, show
from etdid.estimation.blocks import MOVERS, STAYERS, Block
from etdid.estimation.counts import count_heads
from etdid.estimation.models import PerModel
from etdid.formula.spec import Covariates
from etdid.model.options import Options
from etdid.model.read_data import ModelData
from etdid.model.study import Study, prepare
from etdid.panel.design import Design
from etdid.report.tables.summary import Summary, make_summary
from etdid.report.tables.table import FAILED, Numeral, Row, Table
from etdid.results.diagnostic_frames import cell_frame
from etdid.results.exports import Displayed
from etdid.treatment.paths import UNKNOWN
from etdid.treatment.rule import Rule
from etdid.treatment.rules import RULES
from etdid.wording.facts import data_notes, sample_facts, treatment_facts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from etdid.report.plots.canvas import Panels


def reach_of_rules(data: ModelData, options: Options) -> pd.DataFrame:
    """A row for each rule that can read the data, under its default cells."""
    data = replace(data, designs=PerModel(Design(Covariates(), (), ())))
    rows = []
    for kind in RULES.values():
        if kind.takes_several or len(data.variables.treatments) == 1:
            for name, rule in kind.examples().items():
                rows.append((name, *_reach(replace(data, rule=rule), rule, options)))
    frame = pd.DataFrame(rows, columns=["rule", "n_units", "n_moves"])
    return frame.astype({"n_units": "Int64", "n_moves": "Int64"})


def _reach(data: ModelData, rule: Rule, options: Options) -> tuple[int | None, int | None]:
    """The units and the moves in cells that have both roles. A dated move counts on impact."""
    window = (0, 0) if rule.has_event_time else None
    try:
        study = prepare(data, replace(options, base=None, window=window, pretrends=None))
    except EtdidError:  # It would pass a limit.
        return None, None
    units = study.sample.moments.units
    usable = (units[MOVERS] > 0) & (units[STAYERS] > 0)
    heads = count_heads(study.sample.blocks, usable)
    return heads.units, int(units[MOVERS, usable].sum()) if rule.has_recent_base else heads.movers


_SHOWN, _LONGEST_PATH = 8, 36


@dataclass(frozen=True, repr=False, eq=False)
class PathDescription(Displayed):
    """The distinct treatment paths and the cells they fill, made by `describe_paths`."""

    _study: Study
    _treatments: Array  # (paths, treatments, periods)
    _codes: Array  # (paths, periods)
    _counts: Array
    _rules: pd.DataFrame

    def __len__(self) -> int:
        return len(self._counts)

    @property
    def paths(self) -> pd.DataFrame:
        """One row for each path, commonest first: `path`, `effective`, `n_units` and `share`.

        Periods are separated by spaces and treatments by slashes. A dot is a missing value.
        """
        return self._paths.copy()

    @property
    def cells(self) -> pd.DataFrame:
        """One row for each cell that has movers, with `n_movers` and `n_stayers`."""
        return cell_frame(self._study, np.flatnonzero(self._study.has_movers), {})

    @property
    def rules(self) -> pd.DataFrame:
        """For each built-in rule, the `n_units` and `n_moves` that it could use."""
        return self._rules.copy()

    def summary(self, full: bool = False) -> Summary:
        """What each rule could use, the commonest paths, and each cell's movers and stayers."""
        study, cells = self._study, self.cells
        lone = f"{len(self):,}, of which {(self._counts == 1).sum():,} are followed by one unit"
        facts = [
            *treatment_facts(study),
            ("Paths", lone),
            *sample_facts(study, study.sample.headcount),
        ]
        paths = [
            Row(_in_runs(row.path), (_in_runs(row.effective), Numeral(f"{row.n_units:,}")))
            for row in self._paths[: None if full else _SHOWN].itertuples()
        ]
        shown = cells if full else cells[cells["r"].isna()][:_SHOWN]
        counts = [
            Row(row.term, (Numeral(f"{row.n_movers:,}"), Numeral(f"{row.n_stayers:,}")))
            for row in shown.itertuples()
        ]
        reach = [
            Row(name, tuple(FAILED if n is pd.NA else Numeral(f"{n:,}") for n in numbers))
            for name, *numbers in self._rules.itertuples(index=False)
        ]
        tables = [
            _table(Row("Rule", ("Units it can use", "Moves")), reach, len(reach), "rule"),
            _table(Row("Path", ("Effective treatment", "Units")), paths, len(self), "path"),
            _table(Row("Cell", ("Movers", "Stayers")), counts, len(cells), "cell"),
        ]
        return make_summary("Treatment paths", facts, tables, data_notes(study), full)

    def plot(self, *, ax: "Panels" = None, title: str | None = None) -> "Figure":
        """A heat map of the treatment, with a row for each unit and a column for each period."""
        require("matplotlib", "plot", "Plotting")
        from etdid.report.plots.descriptives import plot_paths

        study = self._study
        periods = [show(label) for label in study.scheme.periods.labels]
        names = [study.variables.labels.get(name, name) for name in study.variables.treatments]
        return plot_paths(self._treatments, self._counts, periods, names, ax, title)

    @cached_property
    def _paths(self) -> pd.DataFrame:
        scheme = self._study.scheme
        words = {0: "0", UNKNOWN: "."}
        words |= {
            c: scheme.name(c).replace(" ", "") for c in np.unique(self._codes).tolist() if c > 0
        }
        return pd.DataFrame(
            {
                "path": [
                    " ".join("/".join(map(_word, d)) for d in path.T.tolist())
                    for path in self._treatments
                ],
                "effective": [
                    " ".join(words[code] for code in row) for row in self._codes.tolist()
                ],
                "n_units": self._counts,
                "share": self._counts / self._counts.sum(),
            }
        )


def _in_runs(path: str) -> str:
    """A long path, with a value that lasts for 12 periods as 1(x12)."""
    if len(path) <= _LONGEST_PATH:
        return path
    runs = [(value, len(list(run))) for value, run in groupby(path.split())]
    return " ".join(f"{value}(x{count})" if count > 1 else value for value, count in runs)


def _word(value: float) -> str:
    return "." if np.isnan(value) else show(value)


def _table(header: Row, rows: list[Row], total: int, noun: str) -> Table:
    more = f"And {plural(total - len(rows), f'more {noun}')}; see .{noun}s."
    return Table((header,), (tuple(rows),), notes=(more,) if total > len(rows) else ())


def describe(study: Study, rules: pd.DataFrame) -> PathDescription:
    """Count the distinct paths in every block."""
    totals = study.sample.blocks.total("Paths", _count_paths)
    keys = sorted(totals, key=lambda key: (-totals[key], key))
    rows = np.frombuffer(b"".join(keys)).reshape(len(keys), -1)
    shape = (len(keys), len(study.variables.treatments), len(study.scheme.periods))
    treatments, codes = np.split(rows, [shape[1] * shape[2]], axis=1)
    counts = np.array([totals[key] for key in keys])
    return PathDescription(study, treatments.reshape(shape), codes.astype(int), counts, rules)


def _count_paths(block: Block) -> Counter[bytes]:
    counts: Counter[bytes] = Counter()
    for tile in block.tiles:
        rows = np.vstack([*tile.treatment, tile.traits.paths.codes]).T.astype(float)
        # One bit pattern for every NaN and for both zeros, so that equal paths have equal bytes.
        counts.update(
            map(bytes, np.ascontiguousarray(np.where(np.isnan(rows), np.nan, rows + 0.0)))
        )
    return counts
