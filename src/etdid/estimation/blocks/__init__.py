"""How units are laid out for speed. The estimator sees only `Side` and `ClusterSet`."""

from etdid.estimation.blocks.block import Block, ClusterSet
from etdid.estimation.blocks.grid import MOVERS, POOL, ROLES, STAYERS, Grid
from etdid.estimation.blocks.tiles import Side

__all__ = ["MOVERS", "POOL", "ROLES", "STAYERS", "Block", "ClusterSet", "Grid", "Side"]
