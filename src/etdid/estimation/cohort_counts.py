"""Count the units, clusters and weight of each cohort: who first moves when, and to what.

A unit *moves* in a period if its effective treatment goes from 0 to a nonzero value there. Under a
rule with event time, a change from one dated move to the next is a move too. Every unit is counted
once, under its first move or as one of three kinds of unit that never move.
"""

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.estimation.blocks import MOVERS, STAYERS, Block, ClusterSet
from etdid.estimation.sample import Sample

# These stand in the place of the period of the first move, for the units that make none.
NEVER_MOVES = -1  # a comparison unit wherever its treatment is known
STARTS_TREATED = -2  # with a nonzero effective treatment in the first period
OTHER_PATH = -3  # such as one whose treatment is missing just before it changes
EVERYONE = -4  # the total over all units


def count_cohorts(sample: Sample, used_legs: Array) -> pd.DataFrame:
    """Make one pass, and return a row for each cohort, each kind of other unit, and the total.

    `period` is the position of the period in which the effective treatment changes, or one of the
    constants above. `e` is the code that it changes to, or 0. The counts are `units`, `clusters`,
    `weight`, `eligible`, `used` (the units with a role in one of the `used_legs`), and `moves`,
    which takes in the units for which this move is not the first.
    """
    parts = sample.blocks.total("Cohorts", _count_block_by_cohort, used_legs, light=True)
    return pd.concat(parts).groupby(["period", "e"], as_index=False).sum()


def _count_block_by_cohort(block: Block, used_legs: Array) -> list[pd.DataFrame]:
    parts = []
    for clusters in block.cluster_sets():
        codes = clusters.effective_treatments()
        moves = _find_moves(codes, clusters.grid.rule.has_event_time)
        first_move, has_moved = moves.argmax(axis=0), moves.any(axis=0)
        is_used = clusters.has_role(MOVERS, used_legs) | clusters.has_role(STAYERS, used_legs)
        units = pd.DataFrame(
            {
                "period": np.where(has_moved, first_move, _classify_others(clusters)),
                "e": np.where(has_moved, codes[first_move, np.arange(codes.shape[1])], 0),
                "cluster": clusters.cluster_of_unit(),
                "weight": clusters.unit_weights(),
                "eligible": clusters.eligibility(),
                "used": is_used,
            }
        )
        all_moves = pd.DataFrame({"period": np.nonzero(moves)[0], "e": codes[moves]})
        n_moves = all_moves.value_counts().rename("moves")
        everyone = _sum_by_cohort(units.assign(period=EVERYONE, e=0)).assign(moves=len(all_moves))
        parts += [_sum_by_cohort(units).join(n_moves, how="outer").fillna(0), everyone]
    return [pd.concat(parts).reset_index()]


def _find_moves(codes: Array, has_event_time: bool) -> Array:
    """Return whether each unit moves in each period, as (periods, units)."""
    before, after = codes[:-1], codes[1:]
    moves = np.zeros(codes.shape, dtype=bool)
    moves[1:] = (after > 0) & ((after != before) if has_event_time else (before == 0))
    return moves


def _classify_others(clusters: ClusterSet) -> Array:
    """Return for each unit which kind it is, supposing that it makes no move."""
    codes, treatments = clusters.effective_treatments(), clusters.treatments()
    changes = (np.fmin.reduce(treatments, axis=1) < np.fmax.reduce(treatments, axis=1)).any(axis=0)
    stays = (codes == 0).all(axis=0) | ((codes.max(axis=0) == 0) & ~changes)
    return np.select([codes[0] > 0, stays], [STARTS_TREATED, NEVER_MOVES], OTHER_PATH)


def _sum_by_cohort(units: pd.DataFrame) -> pd.DataFrame:
    """Return the counts of a frame with a row for each unit, indexed by period and e."""
    return units.groupby(["period", "e"]).agg(
        units=("cluster", "size"),
        clusters=("cluster", "nunique"),
        weight=("weight", "sum"),
        eligible=("eligible", "sum"),
        used=("used", "sum"),
    )
