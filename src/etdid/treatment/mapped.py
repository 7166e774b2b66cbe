"""Apply a rule to every shard, and learn from all of them which cells can exist."""

from dataclasses import dataclass

import numpy as np

from etdid import limits
from etdid.arrays import Array, Sums
from etdid.data.load import Loaded
from etdid.data.panel import Panel
from etdid.data.shards import Shards
from etdid.errors import EtdidError
from etdid.treatment.cells import Scheme, too_many_cells
from etdid.treatment.custom import Function
from etdid.treatment.rules import UNKNOWN, Paths, Rule, effective_paths


@dataclass(frozen=True)
class Mapped:
    """A panel with its effective treatments."""

    panel: Panel
    paths: Paths


def map_rule(
    loaded: Loaded, rule: Rule, function: Function | None, by_parts: bool
) -> tuple[Shards, Scheme, Sums]:
    """Shards of Mapped panels, the Scheme they share, and counts of units that cannot move."""
    if rule.anticipation > len(loaded.periods) - 2:
        raise EtdidError(
            f"anticipation={rule.anticipation} leaves fewer than two of the "
            f"{len(loaded.periods)} periods. Use a smaller value."
        )
    shards = loaded.panels.map(_apply, rule, function, by_parts)
    surveys = shards.collect(_survey, rule)
    levels = np.unique(np.concatenate([survey["levels"] for survey in surveys]))
    present = [
        np.searchsorted(levels, np.unique(np.concatenate(parts))) + 1
        for parts in zip(*(survey["present"] for survey in surveys), strict=True)
    ]
    reverts = any(survey["reverts"] for survey in surveys)
    names = ("treated_at_start", "unknown_at_start", "ever_treated", "entering", "leaving")
    counts = {name: sum(survey[name] for survey in surveys) for name in names}
    observed = np.flatnonzero(loaded.tally["outcome_gaps"] < loaded.tally["units"])
    scheme = Scheme(rule, loaded.periods, observed, levels, present, reverts)
    return shards, scheme, counts


def _apply(panel: Panel, rule: Rule, function: Function | None, by_parts: bool) -> Mapped:
    return Mapped(panel, effective_paths(panel, rule, function, by_parts))


def _survey(mapped: Mapped, rule: Rule) -> Sums:
    codes, levels = mapped.paths.codes, mapped.paths.levels
    was_comparison, was_treated = np.zeros((2, codes.shape[1]), dtype=bool)
    entered = was_treated.copy()
    present, reverts = [], False
    for row in codes:
        treated, comparison = row > 0, row == 0
        moved = treated & was_comparison
        entered |= moved
        seen = np.bincount(row * moved, minlength=len(levels) + 1)
        present.append(levels[seen[1:] > 0])
        if len(present[-1]) > limits.CELLS:
            raise too_many_cells(rule)
        reverts = reverts or bool((comparison & was_treated).any())
        was_comparison |= comparison
        was_treated |= treated
    return {
        "levels": levels,
        "present": present,
        "reverts": reverts,
        "treated_at_start": np.count_nonzero((codes[0] > 0) & ~was_comparison),
        "unknown_at_start": np.count_nonzero((codes[0] == UNKNOWN) & ~was_comparison),
        "ever_treated": np.count_nonzero(was_treated),
        "entering": np.count_nonzero(entered),
        "leaving": np.count_nonzero(_leaves(mapped.panel.treatment[:, :, codes[0] > 0])),
    }


def _leaves(treatment: Array) -> Array:
    """Which units are ever seen untreated."""
    return np.asarray((treatment == 0).all(axis=0).any(axis=0))
