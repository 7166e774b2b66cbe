"""Refuse the mistakes that would run on, or fill the memory, before any cell is made."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from etdid import limits
from etdid.engine import Array, Shards
from etdid.errors import EtdidError, listing
from etdid.estimation.models import PerModel
from etdid.panel.design import Design
from etdid.panel.tally import Tally
from etdid.treatment.scheme import PanelWithPaths, Scheme


def check_doses(scheme: Scheme) -> None:
    """A continuous dose has a mover or two in each of thousands of cells."""
    doses, entering = scheme.survey.levels, scheme.survey.entering
    if len(doses) > limits.DOSES and scheme.rule.looks_continuous(
        doses, np.array([entering / len(doses)])
    ):
        raise EtdidError(
            f"The dose looks continuous, and each of its {len(doses):,} values would have its own "
            f"cells. {scheme.rule.for_fewer_cells}."
        )


def check_covariates(designs: PerModel[Design], n_readings: int) -> None:
    """Every column is stored for each reading of a unit's covariates."""
    width = max(len(design.names) for design in designs)
    if n_readings * width > limits.UNITS_TIMES_COLUMNS:
        raise EtdidError(
            f"{width:,} covariate columns for {n_readings:,} rows would not fit in memory. Move a "
            "category with many levels from the formula to within=, which needs no columns."
        )


def check_strata(mapped: Shards[PanelWithPaths], within: Sequence[Hashable], tally: Tally) -> None:
    """A continuous column in within= leaves nearly every unit in a stratum of its own."""
    if not within or tally.units <= limits.LONE_STRATA:
        return
    parts = mapped.collect(_within_values)
    n_strata = len(np.unique(np.concatenate([keys for keys, _ in parts])))
    n_readings = sum(n for _, n in parts)
    if n_strata > max(limits.LONE_STRATA, 0.95 * n_readings):
        raise EtdidError(
            f"within={listing(map(repr, within))} makes {n_strata:,} strata of {tally.units:,} "
            "units, so hardly any mover has a stayer to match. Put a continuous column among the "
            "covariates, after the | in the formula, or cut it into groups, as pd.qcut does."
        )


def _within_values(mapped: PanelWithPaths) -> tuple[Array, int]:
    """One shard's distinct strata, and in how many readings it has one."""
    keys = np.asarray(mapped.panel.within)[mapped.panel.complete]
    return pd.unique(keys), len(keys)
