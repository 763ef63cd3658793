"""The check that neighbouring tiles agree where they meet. Their margins are only an estimate."""

from functools import partial, reduce

import numpy as np

from structops.distributed.arrays import DaskArray, dask_array
from structops.distributed.chunk_solver import Caller, Summary
from structops.support.arrays import Array, Shape
from structops.support.errors import ConvergenceWarning, warn


def are_seams_within(
    seams: float, extent: DaskArray, summaries: DaskArray, cut_axes: Shape
) -> DaskArray:
    """Whether all tiles agree to within `seams` times the `extent` of y. It is computed lazily."""
    judge = partial(_verdict, seams, Caller())
    widest = _widest_seam(summaries, cut_axes)
    return dask_array().map_blocks(judge, widest, extent, meta=np.empty((), bool))


def _widest_seam(summaries: DaskArray, cut_axes: Shape) -> DaskArray:
    """The most by which two neighbours disagree on the plane where they meet."""
    da, widths = dask_array(), []
    meta = np.empty((0,) * summaries.ndim)
    for number, axis in enumerate(cut_axes):
        before = (slice(None),) * axis
        pairs = summaries.blocks[(*before, slice(-1))], summaries.blocks[(*before, slice(1, None))]
        widths.append(da.map_blocks(partial(_seam, number), *pairs, meta=meta).max())
    return reduce(da.maximum, widths)


def _seam(number: int, first: Summary, second: Summary) -> Array:
    """The largest difference between two neighbours along the cut axis of this number."""
    differences = np.abs(first.next_planes[number] - second.first_planes[number])
    return differences[None].max(keepdims=True).astype(float)


def _verdict(seams: float, caller: Caller, widest: float, extent: float) -> np.bool_:
    if extent <= 0 or widest <= seams * extent:
        return np.True_
    with caller.receiving_warnings():
        warn(
            f"tiles disagree by {widest / extent:.1e} of the range of y where they meet, which is "
            f"more than seams={seams:g}; a wide gap in y or an early stop can cause that, and a "
            "smaller seams widens their margins",
            ConvergenceWarning,
        )
    return np.False_
