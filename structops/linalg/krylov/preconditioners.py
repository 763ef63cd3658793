"""Circulant preconditioners for Toeplitz matrices, multilevel and block ones included.

G. Strang (Stud. Appl. Math. 74, 1986) keeps the central diagonals and wraps them around. T. Chan
(SIAM J. Sci. Stat. Comput. 9, 1988) takes the nearest circulant in the Frobenius norm; its
eigenvalues are Rayleigh quotients of the matrix, so it is positive definite when the matrix is.
With either, conjugate gradients take a number of steps that does not grow with the size, if the
symbol is smooth and positive (R. H. Chan and M. K. Ng, SIAM Review 38, 1996).

Where the size is not a fast length, the circulant is made a little larger and its inverse cropped.
"""

import operator
from typing import get_args

import numpy as np

from structops.fft.convolver import apply_gain, apply_matrix_gain
from structops.fft.scrambled import is_quick, padded_transform, periodic_transform
from structops.fft.stencil import Stencil
from structops.fft.transforms import Transform
from structops.linalg.definite_blocks import definite_inverses, largest_trace
from structops.support.arrays import Array, Shape, eps_of, in_double
from structops.support.types import CirculantKind

KINDS = get_args(CirculantKind)
# Eigenvalues below this many eps of the largest are rounding errors.
_NOISE = 8


def tapered(stencil: Stencil, dims: Shape, kind: CirculantKind) -> Stencil:
    """The stencil whose wrapping is the preconditioner. Axes beyond `dims` are left alone."""
    taps = in_double(stencil.taps)
    for axis, (first, n) in enumerate(zip(stencil.first, dims)):
        lags = np.abs(np.arange(first, first + taps.shape[axis]))
        # Chan weights each diagonal by its length. Strang keeps the central ones whole, and halves
        # lags n / 2 and -n / 2, which wrap to the same place.
        weights = np.maximum(1 - lags / n, 0) if kind == "chan" else np.heaviside(n - 2 * lags, 0.5)
        taps = taps * weights.reshape(-1, *(1,) * (taps.ndim - axis - 1))
    return stencil.with_taps(taps)


def reciprocals(values: Array) -> Array:
    """1 / values, with any that are noise replaced by the smallest that is not."""
    sizes = np.abs(values)
    noise = sizes <= _NOISE * eps_of(values.dtype) * sizes.max()
    if noise.any():
        values = np.where(noise, 1 if noise.all() else sizes[~noise].min(), values)
    return 1 / values


def _transform(dims: Shape, dtype: np.dtype) -> Transform:
    return (periodic_transform if is_quick(dims) else padded_transform)(dims, dtype)


class CirculantPreconditioner:
    """The inverse of a circulant that is close to the Toeplitz matrix of a stencil.

    With `definite`, its eigenvalues are replaced by their absolute values. With `margins`, it is at
    least that much larger than the matrix.
    """

    def __init__(
        self,
        stencil: Stencil,
        dims: Shape,
        kind: CirculantKind,
        definite: bool,
        margins: Shape | None = None,
    ) -> None:
        self.dims = dims
        self.definite = definite
        if margins is None:
            self.fourier = _transform(dims, stencil.taps.dtype)
        else:
            lengths = tuple(map(operator.add, dims, margins))
            self.fourier = padded_transform(lengths, stencil.taps.dtype)
        values = tapered(stencil, dims, kind).spectrum(self.fourier)
        self.gain = reciprocals(np.abs(values) if definite else values)

    def __call__(self, x: Array, adjoint: bool = False) -> Array:
        gain = self.gain.conj() if adjoint and not self.definite else self.gain
        y = apply_gain(self.fourier, gain, x.reshape(-1, *self.dims), self.dims)
        return y.reshape(x.shape)


class BlockCirculantPreconditioner:
    """The inverse of a block circulant that is close to a Toeplitz matrix of n x n blocks."""

    def __init__(self, stencil: Stencil, n: int, kind: CirculantKind, definite: bool) -> None:
        self.blocks = n
        self.fourier = _transform((n,), stencil.taps.dtype)
        symbol = tapered(stencil, (n,), kind).matrix_spectrum(self.fourier)
        inverses = inverses_if_definite(symbol) if definite else None
        self.gain = _inverses_without_noise(symbol, definite) if inverses is None else inverses

    def __call__(self, x: Array, adjoint: bool = False) -> Array:
        gain = self.gain.conj().swapaxes(0, 1) if adjoint else self.gain
        return apply_matrix_gain(self.fourier, gain, x, self.blocks)


def inverses_if_definite(symbol: Array) -> Array | None:
    """The inverse at each frequency, quickly, if every eigenvalue is positive and above noise."""
    inverses = definite_inverses(symbol)
    if inverses is None:
        return None
    condition = largest_trace(symbol) * largest_trace(inverses)
    return inverses if condition * _NOISE * eps_of(symbol.dtype) < 1 else None


def _inverses_without_noise(symbol: Array, definite: bool) -> Array:
    """The inverse at each frequency, from the `reciprocals` of its singular values."""
    symbol = np.moveaxis(symbol, (0, 1), (-2, -1))
    if definite:
        values, u = np.linalg.eigh(symbol)
        v = u
    else:
        u, values, vh = np.linalg.svd(symbol)
        v = vh.conj().mT
    inverse = (v * reciprocals(np.abs(values))[..., None, :]) @ u.conj().mT
    return np.ascontiguousarray(np.moveaxis(inverse, (-2, -1), (0, 1)))
