"""Where and how sums are taken. Nothing here knows any statistics.

The estimator needs only sums over units, so the panel is cut into pieces that are summed apart and
then added. A *shard* is the part of the panel that one process holds: all of it for a pandas frame,
and one partition on Dask. A shard is cut into *blocks* of whole clusters, which run on threads. A
*pass* applies one function to every block, and adds up what it returns.

    shards.py       passes over the blocks, and the records of sums that they return
    dask_shards.py  the same operations on Dask workers
    threads.py      the thread pool, Ctrl-C and the progress bar
    memory.py       the error for running out of memory
    arrays.py       array operations that every numerical stage uses
    sparse_rows.py  arrays in which most rows are zero
"""

from etdid.engine.arrays import Array, ratio, row_counts, row_dots
from etdid.engine.memory import explaining_memory
from etdid.engine.shards import (
    Blocks,
    LocalShards,
    MappedBlocks,
    Record,
    Shards,
    merged_by,
    remembered,
    total,
)
from etdid.engine.threads import checkpoint, each, using_threads

__all__ = [
    "Array", "Blocks", "LocalShards", "MappedBlocks", "Record", "Shards", "checkpoint", "each",
    "explaining_memory", "merged_by", "ratio", "remembered", "row_counts", "row_dots", "total",
    "using_threads",
]  # fmt: skip
