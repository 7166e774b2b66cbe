"""Aggregate one result or several, with the warnings that the new tables call for."""

from collections.abc import Sequence

from etdid.aggregation.groupings import AGGREGATES
from etdid.aggregation.selection import Balanced
from etdid.errors import check_choice, warn
from etdid.model.estimates import Estimates, make_table
from etdid.treatment.cell_options import Window
from etdid.wording.pitfalls import table_pitfalls


def aggregate(
    tables: Sequence[Estimates],
    by: str,
    *,
    balanced: Balanced = None,
    window: Window | None = None,
    calendar: bool | None = None,
    per_dose: bool | None = None,
) -> list[Estimates]:
    """See `Result.aggregate`."""
    check_choice("by", by, tuple(AGGREGATES))
    options = by, balanced, window, calendar, per_dose
    with tables[0].fit.working():
        made = [make_table(table.fit, by, table.selection.updated(*options)) for table in tables]
    for table in made:
        for pitfall in table_pitfalls(table):
            warn(str(pitfall))
    return made
