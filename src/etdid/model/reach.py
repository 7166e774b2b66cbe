"""How many units and moves each built-in rule could use."""

from dataclasses import replace

import pandas as pd

from etdid.errors import EtdidError
from etdid.estimation.blocks import MOVERS, STAYERS
from etdid.estimation.headcount import count_heads
from etdid.estimation.models import Models
from etdid.formula.spec import Covariates
from etdid.model.options import Options
from etdid.model.reading import Data
from etdid.model.study import prepare
from etdid.panel.design import Design
from etdid.treatment.rule import Rule
from etdid.treatment.rules import RULES


def reach_of_rules(data: Data, options: Options) -> pd.DataFrame:
    """A row for each rule that can read the data, under its default cells."""
    data = replace(data, designs=Models(Design(Covariates(), (), ())))
    rows = []
    for kind in RULES.values():
        if kind.takes_several or len(data.variables.treatments) == 1:
            for name, rule in kind.examples().items():
                rows.append((name, *_reach(replace(data, rule=rule), rule, options)))
    frame = pd.DataFrame(rows, columns=["rule", "n_units", "n_moves"])
    return frame.astype({"n_units": "Int64", "n_moves": "Int64"})


def _reach(data: Data, rule: Rule, options: Options) -> tuple[int | None, int | None]:
    """The units and the moves in cells that have both roles. A dated move counts on impact."""
    window = (0, 0) if rule.has_event_time else None
    try:
        study = prepare(data, replace(options, base=None, window=window, pretrends=None))
    except EtdidError:  # It would pass a limit.
        return None, None
    units = study.sample.moments.units
    usable = (units[MOVERS] > 0) & (units[STAYERS] > 0)
    heads = count_heads(study.sample.blocks, usable)
    return heads.units, int(units[MOVERS, usable].sum()) if rule.has_recent_base else heads.movers
