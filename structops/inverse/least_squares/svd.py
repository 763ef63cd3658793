"""Filtering with a singular value decomposition: of the dense matrix, or along each axis."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from structops.inverse.least_squares.filtering import Filtering
from structops.inverse.least_squares.route import LeastSquaresRequest
from structops.linalg import costs
from structops.linalg.spectral.diagonalised import Diagonalised, KroneckerSvd
from structops.solvers.factorisations.diagonalising import KroneckerFactorisation
from structops.support import memory
from structops.support.arrays import Array
from structops.support.caching import cached


class DenseSvd(Filtering):
    """Filtering with the decomposition of the dense matrix.

    A general penalty shares no singular vectors with A. Then the route solves the unregularised
    problem for A stacked on top of sqrt(reg) L.
    """

    name = "dense"
    explanation = "The singular value decomposition of the dense matrix solves any problem"

    def __init__(self, request: LeastSquaresRequest) -> None:
        A = request.equations.operator
        self.stacked = not request.is_plain_penalty
        self.serves_every_reg = not self.stacked
        m, n = A.shape
        if self.stacked:
            m += request.equations.penalty.output_size
        cost = math.inf
        if memory.fits((3 * m, n), np.result_type(A.dtype, float)):
            cost = A._dense_cost() + costs.svd(A.dtype, m, n)
            cost += costs.matmul(A.dtype, m, n, 4 * request.nrhs)
        super().__init__(request, cost)
        self.limit_dense_time()

    @classmethod
    def offers(cls, request: LeastSquaresRequest) -> Iterator[Self]:
        if request.equations.clinear:
            yield cls(request)

    def decompose(self) -> KroneckerSvd:
        equations = self.equations.double
        matrix = equations.dense()
        if self.stacked:
            matrix = np.concatenate([matrix, math.sqrt(self.reg) * equations.penalty.dense()])
        return KroneckerSvd([matrix])

    @cached
    def penalty_eigenvalues(self) -> float:
        return 0.0 if self.stacked else 1.0

    def weighted(self, y: Array) -> Array:
        y = super().weighted(y)
        if self.stacked:
            assert isinstance(self.svd, KroneckerSvd)
            y = np.pad(y, [(0, 0), (0, len(self.svd.lefts[0]) - y.shape[1])])
        return y


class SeparableSvd(Filtering):
    """Filtering with the decomposition of each factor of a Kronecker product."""

    name = KroneckerFactorisation.name
    explanation = KroneckerFactorisation.explanation

    def __init__(self, request: LeastSquaresRequest, factorisation: KroneckerFactorisation) -> None:
        checks = 3 * request.nrhs * request.equations.operator._product_cost()
        super().__init__(request, cost=factorisation.cost_of(request.nrhs) + checks)
        self.factorisation = factorisation

    @classmethod
    def offers(cls, request: LeastSquaresRequest) -> Iterator[Self]:
        if request.equations.weights is not None or not request.is_plain_penalty:
            return
        if factorisation := KroneckerFactorisation.for_any_shape(request.equations.operator):
            yield cls(request, factorisation)

    def decompose(self) -> Diagonalised:
        return self.factorisation.factor()
