"""Cholesky's method on the normal equations, stored as a dense matrix or as a band."""

import numpy as np
import scipy

from structops.inverse.least_squares.factored import (
    Costs,
    FactoredNormal,
    normal_bandwidth,
    normal_product_cost,
)
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.least_squares.route import LeastSquaresRequest
from structops.linalg import costs
from structops.linalg.banded.band import banded, probe_band
from structops.support import memory
from structops.support.arrays import RowMap

# Copying a diagonal to its place has a long stride, and costs as much as this many passes...
_COPY_PASSES = 30
# ...and this many seconds of Python.
_OVERHEAD = 1e-5


class DenseNormal(FactoredNormal):
    """Cholesky's method on the dense normal matrix."""

    name = "cholesky"
    because = "small enough for a dense Cholesky factorisation"
    stable = True

    def __init__(self, request: LeastSquaresRequest, costs: Costs) -> None:
        super().__init__(request, costs)
        self.limit_dense_time()

    @classmethod
    def costs(cls, equations: NormalEquations, reg: float) -> Costs | None:
        A, dtype = equations.operator, equations.dtype
        m, n = A.shape
        if not memory.fits((m + n, n), np.result_type(dtype, float)):
            return None
        setup = A._dense_cost() + costs.matmul(dtype, n, m, n) + costs.lu(dtype, n)
        if not equations.penalty.is_identity:
            setup += n * equations.penalty.product_cost()
        return Costs(setup, solve=costs.matmul(dtype, n, n, 1))

    def factor(self, equations: NormalEquations) -> RowMap:
        matrix = equations.dense()
        normal = matrix.conj().T @ matrix
        if equations.penalty.is_identity:
            normal.flat[:: len(normal) + 1] += self.reg
        elif self.reg:
            normal += self.reg * equations.penalty.dense_gram()
        # NumPy's, because its threads have just formed the matrix and still hold the cores.
        factor = np.asfortranarray(np.linalg.cholesky(normal, upper=True)), False
        return lambda b: scipy.linalg.cho_solve(factor, b.T, check_finite=False).T


class BandedNormal(FactoredNormal):
    """Cholesky's method on a band. A short 1-D kernel gives one, whatever the weights."""

    name = "banded"
    because = "banded, so Cholesky takes linear time"
    stable = True

    @classmethod
    def costs(cls, equations: NormalEquations, reg: float) -> Costs | None:
        n = equations.operator.shape[1]
        dtype = equations.dtype
        width = normal_bandwidth(equations, reg)
        if width is None or not memory.fits((n, 3 * width + 2), np.result_type(dtype, float)):
            return None
        # Each diagonal is read from one product.
        copy_cost = costs.sweep(dtype, _COPY_PASSES * n)
        per_diagonal = normal_product_cost(equations) + copy_cost + _OVERHEAD
        return Costs(
            setup=(2 * width + 1) * per_diagonal + costs.banded(dtype, n, width, width),
            solve=costs.banded_solve(dtype, n, 2 * width),
        )

    def factor(self, equations: NormalEquations) -> RowMap:
        width = normal_bandwidth(equations, self.reg)
        assert width is not None
        n = equations.operator.shape[1]
        band = probe_band(equations.normal_product(self.reg), n, width, width, equations.dtype)
        return banded(band, width, hermitian=True).solve
