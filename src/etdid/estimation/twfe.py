"""The two-way fixed effects regression, for comparison, from linearmodels."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from etdid.arrays import Sums
from etdid.errors import EtdidError
from etdid.estimation.blocks import Block
from etdid.estimation.sample import Sample


def two_way_fixed_effects(sample: Sample, names: Sequence[str], level: float) -> pd.DataFrame:
    """Regress the outcome on the treatments with unit and period effects: one row for each.

    It takes every unit of the panel, with the sample's weights, and clusters as the sample does.
    """
    from linearmodels.panel import PanelOLS
    from linearmodels.panel.utility import AbsorbingEffectError

    rows = _long_rows(sample.blocks.total("Fixed effects", _itself)["blocks"])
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
            fit = model.fit(cov_type="clustered", clusters=rows["cluster"])
    except (AbsorbingEffectError, ValueError) as error:
        raise EtdidError(
            "The two-way fixed effects regression cannot be fitted: its treatments are collinear "
            "with one another or with the fixed effects. Use twfe=False."
        ) from error
    interval = fit.conf_int(level)
    columns = {"estimate": fit.params, "std_error": fit.std_errors, "statistic": fit.tstats}
    columns |= {"df": fit.df_resid, "p_value": fit.pvalues}
    columns |= {"conf_low": interval["lower"], "conf_high": interval["upper"]}
    return pd.DataFrame(columns).set_axis(list(names))


def _itself(block: Block) -> Sums:
    return {"blocks": [block]}


def _long_rows(blocks: list[Block]) -> pd.DataFrame:
    frames, first_unit, first_cluster = [], 0, 0
    for block in blocks:
        for tile in block.tiles:
            known = ~np.isnan(tile.treatment).any(axis=0)
            period, unit = np.nonzero(known if tile.seen is None else known & tile.seen)
            cluster = (
                unit + first_unit if tile.cluster is None else tile.cluster[unit] + first_cluster
            )
            columns = {"unit": unit + first_unit, "period": period, "cluster": cluster}
            columns |= {"y": tile.outcome[period, unit], "w": tile.unit_weights()[0, unit]}
            columns |= {
                f"d{i}": d[period, unit].astype(float) for i, d in enumerate(tile.treatment)
            }
            frames.append(pd.DataFrame(columns))
            first_unit += len(tile)
        first_cluster = first_unit
    return pd.concat(frames).set_index(["unit", "period"]).sort_index()
