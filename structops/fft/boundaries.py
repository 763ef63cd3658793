"""Convolution of data that may be periodic or mirrored beyond its ends, by one stencil or many."""

from typing import Literal

import numpy as np

from structops.fft.convolver import OVERLAP_SAVE_LENGTH, Spectral, convolver, embedding_lengths
from structops.fft.scrambled import is_quick, padded_transform, periodic_transform
from structops.fft.stencil import Stencil
from structops.fft.transforms import Transform, map_rows
from structops.support.arrays import Array, RowMap, Shape, ceil_divide
from structops.support.caching import cached
from structops.support.types import Boundary

# Data this many times as long as the stencil is convolved faster in blocks than in one transform.
_SAMPLES_PER_TAP = 64


class Extended:
    """Convolution with a periodic or mirrored boundary, by extending the last axes of the data."""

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

    @cached
    def _convolver(self) -> RowMap:
        return convolver(self.stencil, self.extent, self.dims)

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


class StackConvolver:
    """The convolutions y[g, k] = taps[g, k] * x[g], for each item g and frame k, all at once.

    `taps` has the shape (items, frames, *kernel), and `origin` is that of every kernel. x has the
    shape (rows, items, *dims), and y the shape (rows, items, frames, *dimsd). Both are of `dtype`.
    """

    def __init__(
        self,
        taps: Array,
        origin: Shape,
        boundary: Boundary,
        dims: Shape,
        dimsd: Shape,
        dtype: np.dtype,
    ) -> None:
        self._batch = taps.shape[:2]
        self._dims, self._extent, self._dimsd = dims, dims, dimsd
        stencil = Stencil(taps[0, 0], origin)
        self._extension = None
        if boundary == "reflect":
            self._extension = Extended(stencil, dims, "symmetric")
            stencil, self._extent = self._extension.stencil, self._extension.extent
        if boundary == "wrap":
            self.fourier: Transform = periodic_transform(dims, dtype)
        else:
            self.fourier = padded_transform(embedding_lengths(stencil, self._extent, dimsd), dtype)
        stack = Stencil(taps.astype(dtype, copy=False), (0, 0, *stencil.origin))
        periods = stack.wrapped(self._batch + self.fourier.lengths, self.fourier.wrap)
        #: The spectrum of each kernel.
        self.gain = self.fourier.forward(periods)
        self._points = periods.size

    def convolve(self, x: Array) -> Array:
        return map_rows(self._convolve_rows, x, self._batch + self._dimsd, self._points)

    def correlate(self, y: Array) -> Array:
        """Apply the adjoint of `convolve`, which sums over the frames."""
        return map_rows(self._correlate_rows, y, self._batch[:1] + self._dims, self._points)

    def _convolve_rows(self, x: Array) -> Array:
        if self._extension:
            x = self._extension.extended(x)
        spectra = self.fourier.forward(x)[:, :, None] * self.gain
        return self.fourier.inverse(spectra, self._dimsd).astype(x.dtype, copy=False)

    def _correlate_rows(self, y: Array) -> Array:
        spectra = self.fourier.forward(y)
        spectra *= self.gain.conj()
        total = spectra[:, :, 0] if self._batch[1] == 1 else spectra.sum(axis=2)
        x = self.fourier.inverse(total, self._extent).astype(y.dtype, copy=False)
        return self._extension.folded(x) if self._extension else x
