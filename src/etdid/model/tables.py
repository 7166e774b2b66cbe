"""Make a fit's table of cells, or an aggregate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from etdid.errors import EtdidError
from etdid.inference.aggregates import AGGREGATES
from etdid.inference.doses import per_dose
from etdid.inference.measuring import can_share_a_pass
from etdid.inference.selection import Selection, need_event_time
from etdid.inference.targets import average_target, cell_target
from etdid.model.estimates import Company, Estimates
from etdid.model.fit import Fit

_EVERYTHING = Selection()


def tabulate(fit: Fit, by: str | None = None, selection: Selection = _EVERYTHING) -> Estimates:
    """A row for each cell that has movers, or with `by` for each average of cells."""
    return tabulate_each([(fit, by, selection)])[0]


def tabulate_each(asked: Sequence[tuple[Fit, str | None, Selection]]) -> list[Estimates]:
    """The same for several fits. Tables that differ only in outcome will share their passes."""
    tables = [
        _cells(fit) if by is None else _averages(fit, by, chosen) for fit, by, chosen in asked
    ]
    for i, table in enumerate(tables):
        alike = [j for j in range(i, len(tables)) if _are_alike(table, tables[j])]
        small = can_share_a_pass(len(alike), len(table.target), table.fit.settings)
        if table.company is None and len(alike) > 1 and small:
            company = Company(tuple(tables[j] for j in alike))
            for place, j in enumerate(alike):
                tables[j] = replace(tables[j], company=(company, place))
    return [table.settled() for table in tables]


def _are_alike(first: Estimates, second: Estimates) -> bool:
    one, other = first.fit.effects, second.fit.effects
    same_rows = (first.by, first.selection) == (second.by, second.selection)
    return one.propensity is other.propensity and same_rows and np.array_equal(one.ok, other.ok)


def _cells(fit: Fit) -> Estimates:
    has_movers = fit.study.has_movers
    members = sparse.csc_array(sparse.diags_array(has_movers * 1.0))
    target = cell_target(fit.study.sample, fit.effects)
    return Estimates(fit, target, np.flatnonzero(has_movers), members)


def _averages(fit: Fit, by: str, selection: Selection) -> Estimates:
    study, effects = fit.study, fit.effects
    chosen = selection.apply(study.scheme, study.cells, study.has_movers, effects.ok)
    grouping = AGGREGATES[by](study.scheme, study.cells, chosen, selection)
    target = average_target(study.sample, effects, grouping.group, grouping.row)
    keys, members = tuple(grouping.keys), grouping.members()
    if selection.per_dose:
        need_event_time(study.scheme, "per_dose=True")
        if len(study.variables.treatments) > 1:
            raise EtdidError("per_dose=True needs one treatment. Combine them, as in et(d1 + d2).")
        target = per_dose(
            study.sample, effects, target, grouping.row_of_cell(), summed=by == "event_time"
        )
    return Estimates(fit, target, np.arange(len(keys)), members, by, keys, selection)
