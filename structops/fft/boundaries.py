"""Convolution of data that is periodic, or mirrored, beyond its ends."""

from typing import Literal

import numpy as np

from structops.fft.convolver import OVERLAP_SAVE_LENGTH, Spectral, convolver
from structops.fft.scrambled import is_quick
from structops.fft.stencil import Stencil
from structops.support.arrays import Array, RowMap, Shape
from structops.support.caching import cached


class Extended:
    """Extend the data as far as the stencil reaches, and convolve that."""

    def __init__(self, stencil: Stencil, dims: Shape, mode: Literal["wrap", "symmetric"]) -> None:
        self.dims, self.mode = dims, mode
        self.margins = [(max(b, 0), max(-a, 0)) for a, b in zip(stencil.first, stencil.last)]
        self.extent = tuple(n + sum(margins) for n, margins in zip(dims, self.margins))
        origin = tuple(o + before for o, (before, _) in zip(stencil.origin, self.margins))
        self.stencil = Stencil(stencil.taps, origin)
        self._convolver = convolver(self.stencil, self.extent, dims)

    def __call__(self, x: Array) -> Array:
        return self._convolver(np.pad(x, [(0, 0), *self.margins], self.mode))

    @cached
    def _adjoint_convolver(self) -> RowMap:
        return convolver(self.stencil.adjoint(), self.dims, self.extent)

    def adjoint(self, y: Array) -> Array:
        """Correlate, and add each margin to the samples that it was copied from."""
        x = self._adjoint_convolver(y)
        for axis, (n, (before, after)) in enumerate(zip(self.dims, self.margins), 1):
            lines = np.moveaxis(x, axis, 0)
            inside = lines[before : before + n]
            for lap in (*range(-before // n, 0), *range(1, 1 - -after // n)):
                start = before + lap * n
                piece = lines[max(start, 0) : start + n]
                target = inside[::-1] if self.mode == "symmetric" and lap % 2 else inside
                target[max(-start, 0) :][: len(piece)] += piece
            x = np.moveaxis(inside, 0, axis)
        return x


def periodic_convolver(stencil: Stencil, dims: Shape) -> Spectral | Extended:
    """One transform of the data's own size, unless that is slow or far longer than the stencil."""
    short = len(dims) == 1 and dims[0] >= max(OVERLAP_SAVE_LENGTH, 64 * len(stencil.taps))
    if short or not is_quick(dims):
        return Extended(stencil, dims, "wrap")
    return Spectral(stencil, dims, dims, periodic=True)
