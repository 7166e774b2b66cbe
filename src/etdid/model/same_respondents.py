"""Check that two fits under cluster=False give the same label to the same respondent."""

from dataclasses import replace

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError
from etdid.estimation.blocks import Block
from etdid.inference.protocol import FittedRows
from etdid.model.estimates import Estimates

_REMEDY = (
    'Fit both on one table: use by= for subgroups, "c(y1, y2)" for two outcomes, or blank the '
    "outcome in the rows to leave out. With pandas, you can also call reset_index(drop=True) once, "
    "and make both frames from the result without resetting its index again."
)


def rows_with_labels(table: Estimates) -> FittedRows:
    """Return a table's rows, with any labels by which its respondents are matched."""
    origin = table.study.variables.row_origin
    if origin is None or origin.keys is None:
        return table.fitted_rows
    return replace(table.fitted_rows, respondent_keys=origin.keys)


def check_same_respondents(first: Estimates, second: Estimates) -> None:
    """Refuse two tables if a label may stand for one respondent in one, and another in the other.

    The labels are trusted if all that the fits share have the same outcome in both. If the fits
    have different outcomes, some column that tells respondents apart must be in both tables.
    """
    one, other = (table.study.variables.row_origin for table in (first, second))
    if one is None or other is None or one.table == other.table:
        return
    if one.numbering == other.numbering:
        (keys, outcomes), (other_keys, other_outcomes) = map(_list_respondents, (first, second))
        _, here, there = np.intersect1d(keys, other_keys, return_indices=True)
        if np.array_equal(outcomes[here], other_outcomes[there]):
            return
        names = [name.text for table in (first, second) for name in table.study.spec.outcome.names]
        if one.agrees_with(other, names):
            return
    raise EtdidError(
        "With cluster=False, a difference must know which respondents the two fits share. The "
        "rows of these two tables cannot be shown to match by their index or their order, as "
        f"happens after filtering, sorting or repartitioning. {_REMEDY}"
    )


def _list_respondents(table: Estimates) -> tuple[Array, Array]:
    """Make one pass, and return each respondent's key and outcome."""
    ids, outcomes = zip(*table.study.sample.blocks.total("Scores", _list_block), strict=True)
    keys = map(rows_with_labels(table).keys_of, ids)
    return np.concatenate(list(keys)), np.concatenate(outcomes)


def _list_block(block: Block) -> list[tuple[pd.Index, Array]]:
    return [(units.ids, np.fmax.reduce(units.outcomes())) for units in block.unit_sets()]
