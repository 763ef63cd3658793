"""Repeated convolution with one stencil, each by the method that is fastest for its sizes.

A convolver maps x of shape (rows, *dims) to y[i] = sum_j t[i - j] x[j] of shape (rows, *dimsd).
What it derives from the stencil is computed on first use, once for each precision.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from structops.fft.scrambled import padded_transform, periodic_transform
from structops.fft.stencil import Stencil
from structops.fft.transforms import CACHE_POINTS, Transform, map_rows
from structops.support.arrays import Array, Shape, in_precision
from structops.support.threads import for_slices

# Up to this many entries, a stored matrix beats the fixed cost of two transforms.
DENSE_ENTRIES = 2**14
# Up to this many taps, multiplying blocks by a banded matrix keeps up with transforming them.
DIRECT_TAPS = 20
# An overlap-save block is this many times the stencil's length, and never short, to waste little.
_BLOCK_PER_TAP, _SHORTEST_BLOCK = 8, 2048
# Overlap-save pays once one transform would leave the cache, if the signal is many blocks long.
OVERLAP_SAVE_LENGTH, _FEWEST_BLOCKS = 2**18, 8


class Convolver(ABC):
    def __init__(self, stencil: Stencil, dimsd: Shape) -> None:
        self.stencil = stencil
        self.dimsd = dimsd
        self._tables: dict[np.dtype, Any] = {}

    def table(self, dtype: np.dtype) -> Any:
        """The stencil as a matrix, or as a transform and a spectrum, for data of type `dtype`."""
        if dtype not in self._tables:
            taps = self.stencil.taps.astype(dtype, copy=False)
            self._tables[dtype] = self._tabulate(self.stencil.with_taps(taps))
        return self._tables[dtype]

    @abstractmethod
    def _tabulate(self, stencil: Stencil) -> Any: ...

    @abstractmethod
    def __call__(self, x: Array) -> Array: ...


class Dense(Convolver):
    """The matrix itself."""

    def __init__(self, stencil: Stencil, dims: Shape, dimsd: Shape) -> None:
        super().__init__(stencil, dimsd)
        self.dims = dims

    def _tabulate(self, stencil: Stencil) -> Array:
        return dense_matrix(stencil, self.dims, self.dimsd).T

    def __call__(self, x: Array) -> Array:
        return (x.reshape(len(x), -1) @ self.table(x.dtype)).reshape(len(x), *self.dimsd)


class Spectral(Convolver):
    """One pair of transforms: of exactly these `lengths` if `periodic`, and else of at least."""

    def __init__(self, stencil: Stencil, dimsd: Shape, lengths: Shape, periodic: bool) -> None:
        super().__init__(stencil, dimsd)
        self.lengths, self.choose = lengths, periodic_transform if periodic else padded_transform

    def _tabulate(self, stencil: Stencil) -> tuple[Transform, Array]:
        fourier = self.choose(self.lengths, stencil.taps.dtype)
        return fourier, stencil.spectrum(fourier)

    def __call__(self, x: Array) -> Array:
        fourier, gain = self.table(x.dtype)
        return apply_gain(fourier, gain, x, self.dimsd)


class Blockwise(Convolver):
    """A long 1-D signal in overlapping blocks, each of which gives `step` samples of output."""

    def __init__(self, stencil: Stencil, dimsd: Shape, step: int) -> None:
        super().__init__(stencil, dimsd)
        self.step = step
        self.length = step + len(stencil.taps) - 1

    @abstractmethod
    def _convolve_blocks(self, blocks: Array, table: Any) -> Array: ...

    def __call__(self, x: Array) -> Array:
        return map_rows(self._convolve_rows, x, self.dimsd, x.shape[1])

    def _convolve_rows(self, x: Array) -> Array:
        table, step, lag = self.table(x.dtype), self.step, self.stencil.last[0]
        out = np.empty((len(x), -(-self.dimsd[0] // step), step), x.dtype)

        def convolve(part: slice) -> None:
            count = part.stop - part.start
            span = _span(x, part.start * step - lag, (count - 1) * step + self.length)
            row, sample = span.strides
            blocks = as_strided(span, (len(x), count, self.length), (row, step * sample, sample))
            out[:, part] = self._convolve_blocks(blocks, table)

        for_slices(convolve, out.shape[1], 2 * max(1, CACHE_POINTS // (len(x) * self.length)))
        return out.reshape(len(x), -1)[:, : self.dimsd[0]]


class Direct(Blockwise):
    """Blocks times a small banded matrix: the defining sums, at the speed of BLAS."""

    # Outputs per block: more would waste work on zeros, fewer on copying the overlap.
    _STEP = 32
    # Blocks per matrix product, few enough that BLAS stays on the calling thread.
    _GROUP = 64

    def __init__(self, stencil: Stencil, dimsd: Shape) -> None:
        super().__init__(stencil, dimsd, self._STEP)

    def _tabulate(self, stencil: Stencil) -> Array:
        valid = Stencil(stencil.taps, (len(stencil.taps) - 1,))
        return dense_matrix(valid, (self.length,), (self.step,)).T.copy()

    def _convolve_blocks(self, blocks: Array, table: Array) -> Array:
        rows, count = blocks.shape[:2]
        group = min(self._GROUP, rows * count)
        stack = np.empty((-(-rows * count // group) * group, self.length), table.dtype)
        stack[: rows * count].reshape(blocks.shape)[...] = blocks
        stack[rows * count :] = 0
        out = stack.reshape(-1, group, self.length) @ table
        return out.reshape(-1, self.step)[: rows * count].reshape(rows, count, -1)


class OverlapSave(Blockwise):
    """Circular convolution of each block, keeping the part that did not wrap around."""

    def __init__(self, stencil: Stencil, dimsd: Shape, length: int) -> None:
        super().__init__(stencil, dimsd, length - len(stencil.taps) + 1)

    def _tabulate(self, stencil: Stencil) -> tuple[Transform, Array]:
        fourier = padded_transform((self.length,), stencil.taps.dtype)
        return fourier, fourier.forward(stencil.taps)

    def _convolve_blocks(self, blocks: Array, table: tuple[Transform, Array]) -> Array:
        fourier, gain = table
        return fourier.filter(blocks, gain, (self.length,))[..., -self.step :]


def convolver(stencil: Stencil, dims: Shape, dimsd: Shape) -> Convolver:
    """The fastest convolver for data that is zero outside `dims`."""
    if math.prod(dims) * math.prod(dimsd) <= DENSE_ENTRIES:
        return Dense(stencil, dims, dimsd)
    lengths = embedding_lengths(stencil, dims, dimsd)
    if len(dims) == 1:
        taps = len(stencil.taps)
        if taps <= DIRECT_TAPS:
            return Direct(stencil, dimsd)
        block = max(_SHORTEST_BLOCK, 1 << (_BLOCK_PER_TAP * taps - 1).bit_length())
        if lengths[0] >= max(OVERLAP_SAVE_LENGTH, _FEWEST_BLOCKS * block):
            return OverlapSave(stencil, dimsd, block)
    return Spectral(stencil, dimsd, lengths, periodic=False)


def embedding_lengths(stencil: Stencil, dims: Shape, dimsd: Shape) -> Shape:
    """The shortest lengths at which nothing wraps around into the output."""
    return tuple(
        max(m - min(first, 0), n + max(last, 0))
        for n, m, first, last in zip(dims, dimsd, stencil.first, stencil.last)
    )


def apply_gain(fourier: Transform, gain: Array, x: Array, shape: Shape) -> Array:
    """`fourier.filter` on each row of x."""
    points = math.prod(fourier.lengths)
    return map_rows(lambda rows: fourier.filter(rows, gain, shape), x, shape, points)


def apply_matrix_gain(fourier: Transform, gain: Array, x: Array, count: int) -> Array:
    """Filter each row of x, a sequence of q-vectors, by a p x q gain; keep `count` p-vectors."""
    p, q = gain.shape[:2]

    def filter_rows(rows: Array) -> Array:
        spectrum = fourier.forward(rows.reshape(len(rows), -1, q).transpose(2, 0, 1))
        y = fourier.inverse(fourier.multiply(gain, spectrum), (count,))
        return in_precision(y, x.dtype).transpose(1, 2, 0).reshape(len(rows), count * p)

    return map_rows(filter_rows, x, (count * p,), max(p, q) * fourier.lengths[0])


def dense_matrix(stencil: Stencil, dims: Shape, dimsd: Shape) -> Array:
    """The matrix with entries t[i - j]."""
    taps = stencil.window(tuple(1 - n for n in dims), tuple(m - 1 for m in dimsd)).taps
    lag_zero = taps[tuple(slice(n - 1, None) for n in dims)]
    entries = as_strided(lag_zero, dimsd + dims, taps.strides + tuple(-s for s in taps.strides))
    return entries.copy().reshape(math.prod(dimsd), math.prod(dims))


def _span(x: Array, start: int, size: int) -> Array:
    """The columns of x from `start` on, with zeros beyond either end."""
    if start >= 0 and start + size <= x.shape[1]:
        return x[:, start : start + size]
    out = np.zeros((len(x), size), x.dtype)
    inside = x[:, max(start, 0) : max(start + size, 0)]
    out[:, max(-start, 0) : max(-start, 0) + inside.shape[1]] = inside
    return out
