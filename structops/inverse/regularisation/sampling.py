"""The few items of a large batch by which a rule chooses reg for all of them."""

import numpy as np

from structops.inverse.convex.objective import Data
from structops.inverse.convex.problem import Item
from structops.support.arrays import Array

# A rule looks at up to this many items of a batch, and at about this many of their samples.
_MOST_ITEMS, MOST_SAMPLES = 16, 2**20


def evenly_spread(total: int, most: int) -> Array:
    """Up to `most` indices below `total`: the middles of that many equal stretches."""
    count = min(total, most)
    return (2 * np.arange(count) + 1) * total // (2 * count or 1)


def item_count(size: int) -> int:
    """The most items that a rule looks at, if each has this many samples."""
    return min(_MOST_ITEMS, max(MOST_SAMPLES // size, 1))


def without_blanks(items: list[Item]) -> list[Item]:
    """Those whose data varies, or all if there are none."""
    return [item for item in items if _varies(item.data)] or items


def spread_sample(items: list[Item]) -> list[Item]:
    """A few items, evenly spread among those that are not blank."""
    items = without_blanks(items)
    return [items[k] for k in evenly_spread(len(items), item_count(len(items[0].data.y)))]


def _varies(data: Data) -> bool:
    observed = data.y if data.weights is None else data.y[data.weights > 0]
    return bool((observed != observed[:1]).any())
