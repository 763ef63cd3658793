"""Hankel matrices: Toeplitz matrices upside down."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from structops.fft.stencil import Stencil
from structops.linalg.factors import Slogdet
from structops.linalg.krylov.preconditioners import CirculantPreconditioner
from structops.operators.base import Mapped, Operator, upside_down
from structops.operators.batched import Rearranged
from structops.operators.indexing import as_slice
from structops.operators.toeplitz import Toeplitz
from structops.structure.declarations import RearrangedForm
from structops.structure.rearrangement import ReversedRows
from structops.support.arrays import Array
from structops.support.caching import cached
from structops.support.inputs import as_finite_vector
from structops.support.types import CirculantKind, Scalar


class Hankel(Rearranged):
    """The matrix with constant antidiagonals, as from `scipy.linalg.hankel`.

    With its rows reversed it is a `Toeplitz` matrix, whose methods and costs it shares.

    Parameters
    ----------
    c : array_like
        The first column.
    r : array_like, optional
        The last row, whose first entry is ignored. By default zeros.

    Examples
    --------
    >>> from structops import Hankel
    >>> Hankel([1, 2, 3], [3, 5]).todense()
    array([[1., 2.],
           [2., 3.],
           [3., 5.]])
    """

    _has_exact_entries = True
    _core: Toeplitz  #: The matrix with its rows reversed

    def __init__(self, c: ArrayLike, r: ArrayLike | None = None) -> None:
        c = as_finite_vector(c, "c")
        r = np.zeros_like(c) if r is None else as_finite_vector(r, "r", ignore_first=True)
        taps = np.concatenate([c, r[1:]])[::-1].copy()
        self._set(Toeplitz._of(Stencil(taps, (max(len(r) - 1, 0),)), r.shape, c.shape))

    def _set(self, flipped: Toeplitz) -> None:
        Operator.__init__(self, flipped.dtype, flipped.dims, flipped.dimsd)
        self._core = flipped

    @classmethod
    def _of(cls, flipped: Toeplitz) -> Self:
        self = object.__new__(cls)
        self._set(flipped)
        return self

    def _apply(self, x: Array, adjoint: bool) -> Array:
        if adjoint:
            return self._core._apply(x[:, ::-1], adjoint=True)
        return self._core._apply(x, adjoint=False)[:, ::-1].copy()

    def _dense(self) -> Array:
        return self._core._dense()[::-1]

    def _scaled(self, scalar: Scalar) -> Self:
        return self._of(self._core._scaled(scalar))

    def _conjugate(self) -> Self:
        return self._of(self._core._conjugate())

    def _adjoint(self) -> Self:
        m, n = self.shape
        taps, (origin,) = self._core._stencil
        return self._of(Toeplitz._of(Stencil(taps.conj(), (origin + m - n,)), (m,), (n,)))

    def _plus(self, other: Operator) -> Operator | None:
        return self._of(self._core + other._core) if isinstance(other, Hankel) else None

    def _submatrix(self, rows: range, columns: range) -> Operator | None:
        return self._core._submatrix(range(self.shape[0])[::-1][as_slice(rows)], columns)

    def _gram(self, weights: Array | None) -> Operator:
        return self._core._gram(None if weights is None else weights[::-1])

    def _as_rearranged(self, whole_items: bool = False) -> RearrangedForm:
        return RearrangedForm(self._core, ReversedRows(self.shape[0]))

    def _slogdet(self, method: str) -> Slogdet:
        if method == "auto" and self._core._is_triangular:
            reversal = Slogdet(ReversedRows(self.shape[0]).sign, 0.0)
            return self._core._slogdet(method).times(reversal)
        return super()._slogdet(method)

    def _preconditioner(self, kind: CirculantKind) -> Operator:
        """The inverse of |C|, for a circulant C near the core T.

        J T has the singular values of T, so |C|^-1 J T has its eigenvalues near 1 and -1.

        J. Pestana and A. J. Wathen, SIAM J. Matrix Anal. Appl. 36 (2015).
        """
        inverse = CirculantPreconditioner(self._core._stencil, self.dims, kind, definite=True)
        return Mapped(inverse, self.dtype, self.dims, self.dims)

    @cached
    def _hermitian(self) -> bool:
        return self.shape[0] == self.shape[1] and not self._core._stencil.taps.imag.any()


upside_down.register(Toeplitz, Hankel._of)
