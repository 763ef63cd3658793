"""Filtering with the singular value decomposition of the dense matrix.

A general penalty shares no singular vectors with A. Then the route solves the unregularised problem
for A stacked on top of sqrt(reg) L.
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from structops.inverse.least_squares.filtering import Filtering
from structops.inverse.least_squares.route import Request
from structops.linalg import costs
from structops.linalg.spectral.diagonalised import KroneckerSvd
from structops.support import memory
from structops.support.arrays import Array, in_double
from structops.support.caching import cached


class DenseSvd(Filtering):
    name = "dense"
    explanation = "The singular value decomposition of the dense matrix solves any problem"

    def __init__(self, request: Request) -> None:
        A = request.problem.operator
        self.stacked = not request.is_plain_penalty
        self.serves_every_reg = not self.stacked
        m, n = A.shape
        if self.stacked:
            m += request.problem.penalty.output_size
        cost = math.inf
        if memory.fits((3 * m, n), np.result_type(A.dtype, float)):
            cost = A._dense_cost() + costs.svd(A.dtype, m, n)
            cost += costs.matmul(A.dtype, m, n, 4 * request.nrhs)
        super().__init__(request, cost)
        self.limit_dense_time()

    @classmethod
    def offers(cls, request: Request) -> Iterator[Self]:
        if request.problem.clinear:
            yield cls(request)

    def decompose(self) -> KroneckerSvd:
        problem = self.problem.double
        matrix = in_double(problem.operator.todense())
        if problem.weights is not None:
            matrix *= np.sqrt(problem.weights)[:, None]
        if self.stacked:
            matrix = np.concatenate([matrix, math.sqrt(self.reg) * problem.penalty.dense()])
        return KroneckerSvd([matrix])

    @cached
    def penalty_eigenvalues(self) -> float:
        return 0.0 if self.stacked else 1.0

    def weighted(self, y: Array) -> Array:
        weights = self.problem.double.weights
        if weights is not None:
            y = y * np.sqrt(weights)
        if self.stacked:
            assert isinstance(self.svd, KroneckerSvd)
            y = np.pad(y, [(0, 0), (0, len(self.svd.lefts[0]) - y.shape[1])])
        return y
