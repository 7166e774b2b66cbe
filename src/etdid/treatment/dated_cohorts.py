"""Split the cohorts of the rule "event" by their exact dates of first treatment.

With `et(since(g))`, a date g may lie between two periods of the panel. In a panel of 2004 and 2008,
units with g = 2005 and with g = 2008 are both first seen treated in 2008, so "event" makes them one
cohort. On the calendar, their event times in 2008 are 3 and 0. So `aggregate(calendar=True)`
estimates their cells separately, under the rule `DatedEvent`, which `split_by_date` sets up.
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
class DatedEvent(Event):
    """The rule "event" with one cohort for each date: the code e stands for `dates[e - 1]`.

    Its paths come from `recoded`. The inherited `effective` gives the codes of "event".

    Attributes
    ----------
    dates : tuple of (int, float)
        The dates in time order, each as (period, lead): the position of the first treated period,
        and how long before that period treatment began. Every period is among them, with a lead of
        0. In a panel of 2004 and 2008, the dates 2004, 2005 and 2008 are (0, 0), (1, 3) and (1, 0).
    """

    dates: tuple[tuple[int, float], ...] = ()

    def start(self, e: Array) -> Array:
        periods = np.array([period for period, _ in self.dates])
        return periods[e - 1]

    def lead(self, e: Array) -> Array:
        leads = np.array([lead for _, lead in self.dates])
        return leads[e - 1]

    def label(self, level: float, periods: Periods) -> object:
        """Return the date as a number, such as 2005, or else as "2008-01-01 less 3 years"."""
        period, lead = self.dates[int(level) - 1]
        label = periods.labels[period]
        if not lead:
            return label
        if label == periods.clock[period]:  # The labels are numbers in the lead's own unit.
            return plain(label - lead)
        plural_ending = "" if lead == 1 else "s"
        return f"{show(label)} less {show(lead)} {periods.unit or 'unit'}{plural_ending}"

    def recoded(self, paths: Paths, lead: Array | None) -> Paths:
        """Return paths that were made under "event", with the codes of this rule instead.

        `lead` is (units,): how long before its first treated period each unit's treatment began.
        None stands for 0 in every unit.
        """
        unit_lead = 0 if lead is None else lead
        event_code = paths.codes.max(axis=0)  # for a treated unit, 1 + its first treated period
        date_code = np.zeros(len(event_code), dtype=int)
        for code, (period, date_lead) in enumerate(self.dates, start=1):
            date_code[(event_code == period + 1) & (unit_lead == date_lead)] = code
        n_dates = len(self.dates)
        codes = np.where(paths.codes > 0, date_code, paths.codes).astype(code_type(n_dates))
        return Paths(codes, levels=np.arange(1, n_dates + 1))


def split_by_date(
    scheme: Scheme, cells: Cells, between: list[tuple[int, float]]
) -> tuple[DatedEvent, Scheme, Cells]:
    """Return the rule, the scheme and the cells in which each date has a cohort of its own.

    `scheme` and `cells` are those of the rule "event". `between` holds the dates that lie between
    two periods, as (period, lead). Each cell is copied once for each date in its cohort.
    """
    on_periods = [(period, 0.0) for period in range(len(scheme.periods))]
    # Within a period, a longer lead is an earlier date.
    dates = sorted([*between, *on_periods], key=lambda date: (date[0], -date[1]))
    rule = DatedEvent(anticipation=scheme.rule.anticipation, dates=tuple(dates))

    date_codes = np.arange(1, len(dates) + 1)
    event_codes = rule.start(date_codes) + 1  # the code that "event" gives to each date
    reached = [date_codes[np.isin(event_codes, codes)] for codes in scheme.survey.reached]
    survey = replace(scheme.survey, levels=date_codes, reached=reached)

    date_position, cell_position = np.nonzero(event_codes[:, None] == cells.e)
    dated_cells = replace(cells[cell_position], e=date_codes[date_position])
    return rule, replace(scheme, rule=rule, survey=survey), dated_cells
