"""The form of convolutions that differ only in their taps: those of many items or many frames."""

import math
from functools import reduce
from typing import Any

import numpy as np

from structops.fft.boundaries import StackConvolver
from structops.fft.stencil import Stencil
from structops.linalg import costs
from structops.structure.convolution import ConvolutionForm
from structops.support.arrays import EPS, Array, Shape, by_parts
from structops.support.caching import cached, without_caches
from structops.support.types import Boundary

# Taps that differ by this many eps of the largest are the same but for rounding.
_ROUNDING = 8


class KernelStack:
    """Kernels for many items and frames: frame k of item g is its convolution with taps[g, k].

    All kernels have one shape, one `origin` and one `boundary`. An item has the shape `dims`, and
    each of its frames the shape `dimsd`.
    """

    def __init__(
        self, taps: Array, origin: Shape, boundary: Boundary, dims: Shape, dimsd: Shape
    ) -> None:
        self.taps = taps
        self.origin = origin
        self.boundary = boundary
        self.dims = dims
        self.dimsd = dimsd
        self.dtype = taps.dtype
        self.item_count, self.frame_count = taps.shape[:2]

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self, vars(self))

    def with_taps(self, taps: Array) -> "KernelStack":
        return KernelStack(taps, self.origin, self.boundary, self.dims, self.dimsd)

    def trimmed(self) -> "KernelStack":
        """The stack less the outer lags that are zero in every kernel, or link no x to any y."""
        used = Stencil(np.asarray(self.taps.any(axis=(0, 1))), self.origin)
        if self.boundary == "zero":
            used = used.within(self.dims, self.dimsd)
        used = used.trimmed()
        taps = self.lags(used.first, used.last)
        return KernelStack(taps, used.origin, self.boundary, self.dims, self.dimsd)

    def adjoint(self) -> "KernelStack":
        """The stack of the adjoints. Each item must have one frame, and no reflecting edges."""
        taps = np.flip(self.taps, tuple(range(2, self.taps.ndim))).conj()
        return KernelStack(taps, self.first.stencil.last, self.boundary, self.dimsd, self.dims)

    def frame_weights(self, weights: Array) -> Array | None:
        """The weight of each frame, if the `weights` of an item are constant within its frames."""
        by_frame = weights.reshape(self.frame_count, -1)
        return by_frame[:, 0] if (by_frame == by_frame[:, :1]).all() else None

    def weighted(self, weights: Array) -> "KernelStack":
        """The stack whose plain misfit is this one's with a weight for each frame."""
        roots = np.sqrt(weights).astype(self.taps.real.dtype)
        return self.with_taps(self.taps * roots.reshape(-1, *[1] * len(self.dims)))

    def lags(self, first: Shape, last: Shape) -> Array:
        """Every kernel from lag `first` to lag `last`, cut or padded as needed."""
        whole = Stencil(self.taps, (0, 0, *self.origin))
        return whole.window((0, 0, *first), (*whole.last[:2], *last)).taps

    # The first item, which is the only one if the stack is the frames of one x.

    def _convolution(self, taps: Array) -> ConvolutionForm:
        return ConvolutionForm(Stencil(taps, self.origin), self.boundary, self.dims, self.dimsd)

    @cached
    def first(self) -> ConvolutionForm:
        """The convolution of the first frame. All others have the same shapes and edges."""
        return self._convolution(self.taps[0, 0])

    @cached
    def convolutions(self) -> list[ConvolutionForm]:
        """The convolution of each frame."""
        return [self._convolution(taps) for taps in self.taps[0]]

    def autocorrelation(self) -> Stencil:
        """The sum of the frames' autocorrelations: the stencil of A^H A away from the edges."""
        return reduce(Stencil.plus, (form.stencil.autocorrelation() for form in self.convolutions))

    # All items.

    @cached
    def is_even(self) -> bool:
        """Whether reversing any one axis leaves every kernel as it is."""
        axes = tuple(range(2, self.taps.ndim))
        tolerances = _ROUNDING * EPS * np.abs(self.taps).max(axis=axes, keepdims=True)
        is_centred = self.origin == self.first.stencil.last
        return is_centred and all(
            (np.abs(self.taps - np.flip(self.taps, axis)) <= tolerances).all() for axis in axes
        )

    @property
    def is_diagonalised(self) -> bool:
        """Whether one transform diagonalises every convolution."""
        return self.boundary == "wrap" or (self.boundary == "reflect" and self.is_even)

    @cached
    def _convolvers(self) -> dict[np.dtype, StackConvolver]:
        return {}

    def _convolver(self, dtype: np.dtype) -> StackConvolver:
        if dtype not in self._convolvers:
            geometry = self.origin, self.boundary, self.dims, self.dimsd
            self._convolvers[dtype] = StackConvolver(self.taps, *geometry, dtype)
        return self._convolvers[dtype]

    def product(self, x: Array, adjoint: bool = False) -> Array:
        """Convolve each item with its kernels. x has the shape (rows, items, samples)."""
        if x.dtype.kind == "c" and self.dtype.kind == "f":
            return by_parts(lambda rows: self.product(rows, adjoint), x)
        convolver, batch = self._convolver(x.dtype), x.shape[:2]
        if adjoint:
            result = convolver.correlate(x.reshape(*batch, self.frame_count, *self.dimsd))
        else:
            result = convolver.convolve(x.reshape(*batch, *self.dims))
        return result.reshape(*batch, -1)

    def product_cost(self) -> float:
        """The seconds for a product with one item."""
        sides = zip(self.dimsd, self.dims, self.first.stencil.reach)
        points = math.prod(max(m, n + reach) for m, n, reach in sides)
        return (1 + self.frame_count) / 2 * costs.fft_filter(self.dtype, points)

    def norms(self) -> Array:
        """A bound on the norm of each item's matrix: the peak of its frames' joint gain."""
        gain = self._convolver(self.dtype).gain.reshape(self.item_count, self.frame_count, -1)
        sizes = np.abs(gain)
        joint = sizes[:, 0] if self.frame_count == 1 else np.hypot.reduce(sizes, axis=1)
        return joint.max(axis=1)
