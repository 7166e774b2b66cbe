"""The rule "event" with a cohort for each first treatment date, where some lie between periods.

Units first treated in 2005 and in 2008 are one cohort in a panel of 2004 and 2008. On the calendar
they are three years apart, so `aggregate(calendar=True)` estimates their cells apart.
"""

from dataclasses import dataclass, replace

import numpy as np

from etdid.engine import Array
from etdid.errors import plain, show
from etdid.panel.periods import Periods
from etdid.treatment.cells import Cells
from etdid.treatment.paths import Paths, code_type
from etdid.treatment.rules import Event
from etdid.treatment.scheme import Scheme


@dataclass(frozen=True)
class Dated(Event):
    """The code e is 1 plus a place in `dates`.

    Each date is a first treated period, and how long before that period treatment began. They are
    in time order, and every period is among them with a lead of 0.
    """

    dates: tuple[tuple[int, float], ...] = ()

    def start(self, e: Array) -> Array:
        return np.asarray(np.array([period for period, _ in self.dates])[e - 1])

    def lead(self, e: Array) -> Array:
        return np.asarray(np.array([lead for _, lead in self.dates])[e - 1])

    def label(self, level: float, periods: Periods) -> object:
        period, lead = self.dates[int(level) - 1]
        label = periods.labels[period]
        if not lead or label == periods.clock[period]:
            return plain(label - lead) if lead else label
        return f"{show(label)} less {show(lead)} {periods.unit or 'unit'}{'s' * (lead != 1)}"

    def recoded(self, paths: Paths, lead: Array | None) -> Paths:
        """Return some units' paths under "event", given their leads, as paths under this rule."""
        event, code = paths.codes.max(axis=0), np.zeros(paths.codes.shape[1], dtype=int)
        for e, (period, own_lead) in enumerate(self.dates, 1):
            code[(event == period + 1) & ((0 if lead is None else lead) == own_lead)] = e
        codes = np.where(paths.codes > 0, code, paths.codes).astype(code_type(len(self.dates)))
        return Paths(codes, np.arange(1, len(self.dates) + 1))


def split_by_date(
    scheme: Scheme, cells: Cells, between: list[tuple[int, float]]
) -> tuple[Dated, Scheme, Cells]:
    """Return the rule, scheme and cells in which each of the dates `between` is a cohort."""
    every = [*between, *((period, 0.0) for period in range(len(scheme.periods)))]
    rule = Dated(scheme.rule.anticipation, tuple(sorted(every, key=lambda d: (d[0], -d[1]))))
    levels = np.arange(1, len(every) + 1)
    event = rule.start(levels) + 1
    reached = [levels[np.isin(event, codes)] for codes in scheme.survey.reached]
    survey = replace(scheme.survey, levels=levels, reached=reached)
    place, copied = np.nonzero(event[:, None] == cells.e)
    return rule, replace(scheme, rule=rule, survey=survey), replace(cells[copied], e=levels[place])
