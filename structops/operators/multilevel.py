"""Multilevel Toeplitz matrices: n-D convolution with zeros beyond the edges."""

import numpy as np
from numpy.typing import ArrayLike

from structops.fft.stencil import Stencil
from structops.operators.base import Operator
from structops.operators.stationary import ZeroBoundary
from structops.operators.toeplitz import Toeplitz
from structops.support.arrays import Array
from structops.support.inputs import frozen_copy


class MultilevelToeplitz(ZeroBoundary):
    """The matrix with entries ``t[i - j + n - 1]``, where i, j and n are d-dimensional.

    The input has shape ``(n1, ..., nd)``. Products take O(N log N) time. There is no fast direct
    inverse, unless `t` is an outer product; `solve` uses a multilevel circulant preconditioner.

    Parameters
    ----------
    t : array_like, shape (2*n1 - 1, ..., 2*nd - 1)
        The entry for each lag, with lag zero in the middle.

    Examples
    --------
    >>> from structops import MultilevelToeplitz
    >>> laplacian = MultilevelToeplitz([[0, -1, 0], [-1, 4, -1], [0, -1, 0]])
    >>> laplacian @ np.ones((2, 2))
    array([[2., 2.],
           [2., 2.]])
    """

    def __init__(self, t: ArrayLike) -> None:
        t = np.atleast_1d(frozen_copy(t, "t"))
        if not all(length % 2 for length in t.shape):
            raise ValueError(f"t must have an odd length 2*n - 1 on each axis; got shape {t.shape}")
        dims = tuple(length // 2 + 1 for length in t.shape)
        self._set(Stencil(t, tuple(n - 1 for n in dims)), dims, dims)

    def _submatrix(self, rows: range, columns: range) -> Operator | None:
        if len(self.dims) > 1:
            return None
        return Toeplitz._of(self._stencil, self.dims, self.dimsd)._submatrix(rows, columns)

    def _gram(self, weights: Array | None) -> Operator:
        if len(self.dims) == 1 and not self._convolution.is_full:
            return Toeplitz._of(self._stencil, self.dims, self.dimsd)._gram(weights)
        return super()._gram(weights)
