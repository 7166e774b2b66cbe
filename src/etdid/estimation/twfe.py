"""The two-way fixed effects regression, for comparison, from linearmodels."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from etdid.engine import Array
from etdid.errors import EtdidError
from etdid.estimation.blocks import Block
from etdid.estimation.sample import Sample


@dataclass(frozen=True)
class FixedEffects:
    """A coefficient for each treatment, and the units and clusters that inform them."""

    estimate: Array
    std_error: Array
    n_units: int
    n_clusters: int


def two_way_fixed_effects(sample: Sample) -> FixedEffects:
    """Regress the outcome on the treatments with unit and period effects.

    It takes every unit with two rows or more, and the sample's weights and clusters. The
    small-sample factor is reghdfe's and fixest's: the unit effects are nested in the clusters,
    so they do not count among the coefficients.
    """
    from linearmodels.panel import PanelOLS
    from linearmodels.panel.utility import AbsorbingEffectError

    rows = _long_rows(sample.blocks.total("Fixed effects", _itself))
    rows = rows[rows.index.get_level_values("unit").duplicated(keep=False)]
    treatments = [column for column in rows.columns if column.startswith("d")]
    try:
        with warnings.catch_warnings(action="ignore"):
            model = PanelOLS(
                rows["y"],
                rows[treatments],
                weights=rows["w"],
                entity_effects=True,
                time_effects=True,
            )
            fit = model.fit(
                cov_type="clustered",
                clusters=rows["cluster"],
                debiased=False,
                auto_df=False,
                count_effects=False,
            )
    except (AbsorbingEffectError, ValueError) as error:
        raise EtdidError(
            "The two-way fixed effects regression cannot be fitted: its treatments are collinear "
            "with one another or with the fixed effects. Use twfe=False."
        ) from error
    n_units, n_periods = (len(rows.index.unique(level)) for level in ("unit", "period"))
    n_rows, n_clusters = len(rows), rows["cluster"].nunique()
    factor = n_clusters / (n_clusters - 1) * (n_rows - 1) / (n_rows - len(treatments) - n_periods)
    std_error = fit.std_errors.to_numpy() * np.sqrt(factor)
    return FixedEffects(fit.params.to_numpy(), std_error, n_units, n_clusters)


def _itself(block: Block) -> list[Block]:
    return [block]


def _long_rows(blocks: list[Block]) -> pd.DataFrame:
    frames, first_unit, first_cluster = [], 0, 0
    for block in blocks:
        for tile in block.tiles:
            known, seen = ~np.isnan(tile.treatment).any(axis=0), tile.traits.seen
            period, unit = np.nonzero(known if seen is None else known & seen)
            cluster = (
                unit + first_unit if tile.cluster is None else tile.cluster[unit] + first_cluster
            )
            columns = {"unit": unit + first_unit, "period": period, "cluster": cluster}
            columns |= {"y": tile.outcome[period, unit], "w": tile.unit_weights()[unit]}
            columns |= {
                f"d{i}": d[period, unit].astype(float) for i, d in enumerate(tile.treatment)
            }
            frames.append(pd.DataFrame(columns))
            first_unit += len(tile)
        first_cluster = first_unit
    return pd.concat(frames).set_index(["unit", "period"]).sort_index()
