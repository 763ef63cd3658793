"""Solving with a weighted sum of Gram matrices, sum_k c_k L_k^H L_k, by conjugate gradients.

The preconditioner is the diagonal of the sum in the cosine basis. That is exact for differences,
and close for any other operator that is nearly a convolution.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from structops.fft.transforms import cosine_forward, cosine_inverse
from structops.inverse.penalties.differences import Gradient, laplacian_spectrum
from structops.inverse.penalties.operators import PenaltyOperator
from structops.linalg.spectral.diagonalised import cosine_frequencies
from structops.linalg.system import System
from structops.support.arrays import Array, RowMap, Shape, eps_of, in_precision, probes

# An estimate of a diagonal is averaged over this many neighbouring frequencies along each axis.
_SMOOTHING = 5


def cosine_diagonal(gram: RowMap, dims: Shape, dtype: np.dtype) -> Array:
    """Estimate the diagonal of a semidefinite matrix in the cosine basis, from one product.

    Neighbouring frequencies share their estimates, which evens out the random error.
    """
    signs = np.sign(probes(1, math.prod(dims))).reshape(dims).astype(dtype)
    image = gram(cosine_inverse(signs, len(dims)).reshape(1, -1))
    sizes = np.abs(cosine_forward(image.reshape(dims), len(dims)))
    return np.maximum(scipy.ndimage.uniform_filter(sizes, _SMOOTHING), 0)


def penalty_diagonal(L: PenaltyOperator, dtype: np.dtype) -> Array:
    """The diagonal of L^H L in the cosine basis, or an estimate of it."""
    if L.is_identity:
        return np.ones(())
    if isinstance(L, Gradient):
        return laplacian_spectrum(cosine_frequencies(L.dims), L.rates)
    return cosine_diagonal(L.apply_gram, L.dims, dtype)


class GramSystem:
    """The matrix sum c G, given for each part its weight c, its product and its cosine diagonal."""

    def __init__(
        self, parts: Sequence[tuple[float, RowMap, Array]], dims: Shape, dtype: np.dtype
    ) -> None:
        self._parts, self._dims = parts, dims
        diagonal = np.zeros(dims) + sum(weight * diagonal for weight, _, diagonal in parts)
        peak = float(diagonal.max()) or 1.0
        # Nothing need be found along a null space, so any positive value does there.
        diagonal[diagonal <= peak * eps_of(dtype) ** 2] = peak
        self._inverse = in_precision(1 / diagonal, dtype)
        self.system = System(self._product, math.prod(dims), norm=peak, magnitude=peak, least=0.0)

    def _product(self, x: Array, adjoint: bool) -> Array:
        total = np.zeros_like(x)
        for weight, gram, _ in self._parts:
            total += weight * gram(x)
        return total

    def precondition(self, rows: Array) -> Array:
        ndim = len(self._dims)
        spectra = cosine_forward(rows.reshape(-1, *self._dims), ndim)
        return cosine_inverse(spectra * self._inverse, ndim).reshape(rows.shape)
