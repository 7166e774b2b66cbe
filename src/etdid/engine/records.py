"""Records of counts and sums, and how those of two parts of the data merge."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import reduce
from typing import Any, Self, TypeVar

Part = TypeVar("Part")


@dataclass(frozen=True)
class Record:
    """Merges field by field. Fields add, so lists join, unless declared with `merged_by`."""

    def __add__(self, other: Self) -> Self:
        merged = {}
        for item in fields(self):
            merge = item.metadata.get("merge", operator.add)
            merged[item.name] = merge(getattr(self, item.name), getattr(other, item.name))
        return replace(self, **merged)


def merged_by(merge: Callable[..., object]) -> Any:
    """Declare a field that does not add, as in `largest: Array = merged_by(np.maximum)`."""
    return field(metadata={"merge": merge})


def total(parts: Iterable[Part]) -> Part:
    """Merge records, arrays or lists, in order."""
    return reduce(operator.add, parts)
