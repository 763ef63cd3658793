"""Convolution of data that is periodic, or mirrored, beyond its ends."""

from typing import Literal

import numpy as np

from structops.fft.convolver import OVERLAP_SAVE_LENGTH, Spectral, convolver
from structops.fft.scrambled import is_quick
from structops.fft.stencil import Stencil
from structops.support.arrays import Array, RowMap, Shape, ceil_divide
from structops.support.caching import cached

# Data this many times as long as the stencil is convolved faster in blocks than in one transform.
_SAMPLES_PER_TAP = 64


class Extension:
    """Data continued beyond its ends as far as a stencil reaches, along the last axes of arrays."""

    def __init__(self, stencil: Stencil, dims: Shape, mode: Literal["wrap", "symmetric"]) -> None:
        self.dims = dims
        self.mode = mode
        # The samples added before and after the data, on each axis.
        self.margins = [
            (max(last, 0), max(-first, 0)) for first, last in zip(stencil.first, stencil.last)
        ]
        self.extent = tuple(n + sum(margins) for n, margins in zip(dims, self.margins))
        origin = tuple(o + before for o, (before, _) in zip(stencil.origin, self.margins))
        #: The stencil that takes the extended data to the result.
        self.stencil = Stencil(stencil.taps, origin)

    def extended(self, x: Array) -> Array:
        return np.pad(x, [(0, 0)] * (x.ndim - len(self.dims)) + self.margins, self.mode)

    def folded(self, x: Array) -> Array:
        """The adjoint of `extended`: add each margin to its source samples, overwriting x."""
        for axis, (n, (before, after)) in enumerate(zip(self.dims, self.margins), -len(self.dims)):
            lines = np.moveaxis(x, axis, 0)
            inside = lines[before : before + n]
            # The margins are copies of the data, numbered from the data itself. The outermost
            # ones may be cut short.
            copies_before = range(-ceil_divide(before, n), 0)
            copies_after = range(1, 1 + ceil_divide(after, n))
            for copy in (*copies_before, *copies_after):
                start = before + copy * n
                piece = lines[max(start, 0) : start + n]
                mirrored = self.mode == "symmetric" and copy % 2 == 1
                target = inside[::-1] if mirrored else inside
                cut = max(-start, 0)
                target[cut : cut + len(piece)] += piece
            x = np.moveaxis(inside, 0, axis)
        return x


class Extended(Extension):
    """Convolution with a periodic or mirrored boundary, by extending the data first."""

    def __init__(self, stencil: Stencil, dims: Shape, mode: Literal["wrap", "symmetric"]) -> None:
        super().__init__(stencil, dims, mode)
        self._convolver = convolver(self.stencil, self.extent, dims)

    def __call__(self, x: Array) -> Array:
        return self._convolver(self.extended(x))

    @cached
    def _adjoint_convolver(self) -> RowMap:
        return convolver(self.stencil.adjoint(), self.dims, self.extent)

    def adjoint(self, y: Array) -> Array:
        return self.folded(self._adjoint_convolver(y))


def periodic_convolver(stencil: Stencil, dims: Shape) -> Spectral | Extended:
    """Convolve by one transform of the data's size, unless extending the data is faster."""
    long_length = max(OVERLAP_SAVE_LENGTH, _SAMPLES_PER_TAP * len(stencil.taps))
    better_in_blocks = len(dims) == 1 and dims[0] >= long_length
    if better_in_blocks or not is_quick(dims):
        return Extended(stencil, dims, "wrap")
    return Spectral(stencil, dims, dims, periodic=True)
