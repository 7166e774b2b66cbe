"""Where sums are taken: threads, Dask, progress and merging. Knows no statistics."""

from etdid.engine.arrays import Array, ratio, row_counts, row_dots
from etdid.engine.shards import (
    Blocks,
    LocalShards,
    Record,
    Shards,
    Viewed,
    merged_by,
    remembered,
    total,
)
from etdid.engine.threads import checkpoint, each, working

__all__ = [
    "Array", "Blocks", "LocalShards", "Record", "Shards", "Viewed", "checkpoint", "each",
    "merged_by", "ratio", "remembered", "row_counts", "row_dots", "total", "working",
]  # fmt: skip
