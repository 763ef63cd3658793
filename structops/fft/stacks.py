"""Convolution with many stencils at once, all in one call of each transform."""

import numpy as np

from structops.fft.boundaries import Extension
from structops.fft.convolver import embedding_lengths
from structops.fft.scrambled import padded_transform, periodic_transform
from structops.fft.stencil import Stencil
from structops.fft.transforms import Transform, map_rows
from structops.support.arrays import Array, Shape
from structops.support.types import Boundary


class StackConvolver:
    """The convolutions y[g, k] = taps[g, k] * x[g], for each item g and each frame k.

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
            self._extension = Extension(stencil, dims, "symmetric")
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
