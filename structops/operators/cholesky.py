"""The Cholesky factor of a positive definite Toeplitz matrix, as an operator."""

import math

import numpy as np
from numpy.linalg import LinAlgError

from structops.fft.transforms import map_rows
from structops.linalg import costs
from structops.linalg.factors import Slogdet
from structops.linalg.toeplitz.definite import CholeskyFactor, IndefiniteMinor
from structops.operators.base import Operator
from structops.support.arrays import Array, balancing_scale, in_double, in_precision, largest
from structops.support.caching import cached
from structops.support.types import CirculantKind

# The names under which `inv` and `slogdet` use the factorisation that is there.
_OWN_METHODS = ("auto", "direct", "schur")


def cholesky_of(column: Array) -> "Cholesky":
    """The factor of the Hermitian Toeplitz matrix with this first column, which is not empty."""
    scale = balancing_scale(largest(column), np.dtype(float))
    try:
        factor = CholeskyFactor(in_double(column) * scale)
    except IndefiniteMinor as failure:
        raise LinAlgError(
            f"the matrix is not positive definite: its leading minor of order {failure.order} is "
            "not positive. If that is due to rounding, add a little to the diagonal"
        ) from None
    return Cholesky(factor, column.dtype, 1 / math.sqrt(scale), inverted=False, adjoint=False)


class Cholesky(Operator):
    """The Cholesky factor L, its inverse or the adjoint of either, times `scale`."""

    #: The algorithm whose factors this operator holds.
    method = "schur"

    def __init__(
        self, factor: CholeskyFactor, dtype: np.dtype, scale: float, inverted: bool, adjoint: bool
    ) -> None:
        super().__init__(dtype, factor.diagonal.shape, factor.diagonal.shape)
        self._factor = factor
        self._scale = scale
        self._is_inverted = inverted
        self._is_adjoint = adjoint
        #: The condition number of L L^H, or a bound on it where it is small.
        self._condition_of_matrix = factor.matrix.condition

    def _apply(self, x: Array, adjoint: bool) -> Array:
        multiply = self._factor.whiten if self._is_inverted else self._factor.colour

        def apply_to(rows: Array) -> Array:
            y = multiply(in_double(rows), adjoint != self._is_adjoint)
            return in_precision(y * self._scale, x.dtype)

        return map_rows(apply_to, x, self.dims, points=2 * self.shape[0])

    def _adjoint(self) -> "Cholesky":
        adjoint = not self._is_adjoint
        return Cholesky(self._factor, self.dtype, self._scale, self._is_inverted, adjoint)

    def _known_inverse(self, method: str) -> Operator | None:
        return self._reciprocal if method in _OWN_METHODS else None

    @cached
    def _reciprocal(self) -> "Cholesky":
        inverted = not self._is_inverted
        return Cholesky(self._factor, self.dtype, 1 / self._scale, inverted, self._is_adjoint)

    def _preconditioner(self, kind: CirculantKind) -> Operator:
        return self._reciprocal

    def _diagonal(self) -> Array:
        diagonal = self._factor.diagonal
        return self._scale * (1 / diagonal if self._is_inverted else diagonal)

    def _slogdet(self, method: str) -> Slogdet:
        if method not in _OWN_METHODS:
            return super()._slogdet(method)
        return Slogdet.of_product(self._diagonal())

    def _dense(self) -> Array:
        """The triangular matrix, with exact zeros where products leave rounding errors."""
        matrix = np.triu(super()._dense(), 1) if self._is_adjoint else np.tril(super()._dense(), -1)
        np.fill_diagonal(matrix, self._diagonal())
        return matrix

    def _product_cost(self) -> float:
        """The seconds for a product, about half those to factor (benchmarks/fit_costs.py)."""
        return costs.schur(self.dtype, self.shape[0], 1) / 2
