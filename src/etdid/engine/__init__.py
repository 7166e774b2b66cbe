"""Where sums are taken: threads, Dask, progress and merging. Knows no statistics."""

from etdid.engine.arrays import Array, ratio, row_dots
from etdid.engine.records import Record, merged_by, total
from etdid.engine.shards import LocalShards, Shards
from etdid.engine.threads import each, working

__all__ = [
    "Array", "LocalShards", "Record", "Shards", "each", "merged_by", "ratio", "row_dots", "total",
    "working",
]  # fmt: skip
