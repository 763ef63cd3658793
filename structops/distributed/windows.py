"""Bringing each tile its own part of an array, with the margins that it shares with its neighbours.

Dask's own way is to read each chunk once, and to hold it until all its neighbours have been read.
What it holds then grows with the array. So where reading is all that it takes, each tile reads its
whole window for itself, and nothing is held.
"""

from functools import partial

import numpy as np

from structops.distributed.arrays import DaskArray, dask_array
from structops.distributed.tiles import Tiling
from structops.support.arrays import Array, Shape
from structops.support.errors import optional_module

# How Dask names the layers of a graph that hold a stored array, and those that are cheap to repeat.
_STORES = ("original-", "from-zarr-")
_CHEAP = ("getitem-", "astype-", "transpose-", "add-", "sub-", "mul-", "truediv-")
# An array in memory of up to this many bytes is sent whole to every worker.
_SMALL_BYTES = 2**24


def windows(array: Array | DaskArray, shape: Shape, tiling: Tiling) -> DaskArray:
    """A Dask array with a block for each tile. `array` broadcasts to `shape`.

    That is the shape of y or of x. On an axis where the two differ, there is one tile.
    """
    da = dask_array()
    chunks = tiling.chunks_for(shape)
    tiling = tiling._replace(chunks=chunks)
    meta = np.empty((0,) * len(shape), array.dtype)
    is_in_memory = isinstance(array, np.ndarray)
    is_small = is_in_memory and array.nbytes <= _SMALL_BYTES
    if is_small or (tiling.cut_axes and not is_in_memory and _is_stored(array)):
        reader = _Reader(array, shape, tiling)
        once = optional_module("dask", "dask", "A Dask array").delayed(reader, traverse=False)
        return da.map_blocks(_read, once, chunks=chunks, meta=meta)

    own = tuple(wanted if n == m else (1,) for wanted, n, m in zip(chunks, array.shape, shape))
    if isinstance(array, np.ndarray):
        lazy = da.from_array(array, own, name=False)
    else:
        lazy = array.rechunk(own)
    whole = da.broadcast_to(lazy, shape, chunks)
    if not tiling.cut_axes:
        return whole
    widest = tiling.margins_at((0,) * len(shape))
    wide = da.overlap.overlap(whole, dict(enumerate(widest)), "none", allow_rechunk=False)
    return wide.map_blocks(partial(_narrowed, tiling, widest), meta=meta)


def _narrowed(tiling: Tiling, widest: Shape, block: Array, block_id: Shape = ()) -> Array:
    """A block that Dask has given the `widest` margins, cut to those of its own tile."""
    sides = zip(tiling.window(block_id), tiling.window(block_id, widest))
    return block[tuple(slice(own.start - wide.start, own.stop - wide.start) for own, wide in sides)]


def _is_stored(array: DaskArray) -> bool:
    """Whether a Dask array is one on disk, after nothing but slicing and simple arithmetic."""
    sources = array.dask.dependencies

    def is_cheap(layer: str) -> bool:
        reads_a_store = layer.startswith(_STORES) or f"original-{layer}" in sources[layer]
        return reads_a_store or (layer.startswith(_CHEAP) and bool(sources[layer]))

    return all(isinstance(layer, str) and is_cheap(layer) for layer in sources)


class _Reader:
    """The source from which each tile reads its own window.

    Dask takes it for plain data, and does not look at the array inside.
    """

    def __init__(self, array: Array | DaskArray, shape: Shape, tiling: Tiling) -> None:
        self._array, self._shape, self._tiling = array, shape, tiling

    def read(self, position: Shape) -> Array:
        window = self._tiling.window(position)
        sides = zip(window, self._array.shape, self._shape)
        values = self._array[tuple(part if n == m else slice(None) for part, n, m in sides)]
        if not isinstance(values, np.ndarray):
            values = values.compute(scheduler="synchronous")
        shape = tuple(part.stop - part.start for part in window)
        return values if values.shape == shape else np.broadcast_to(values, shape)


def _read(reader: _Reader, block_id: Shape = ()) -> Array:
    return reader.read(block_id)
