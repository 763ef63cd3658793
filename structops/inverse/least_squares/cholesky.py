"""The normal equations as a dense matrix."""

import numpy as np

from structops.inverse.least_squares.factored import Costs, FactoredNormal
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.least_squares.route import Request
from structops.linalg import costs
from structops.linalg.dense import DenseCholesky
from structops.support import memory
from structops.support.arrays import RowMap, in_double


class Cholesky(FactoredNormal):
    name = "cholesky"
    because = "small enough for a dense Cholesky factorisation"
    stable = True

    def __init__(self, request: Request, costs: Costs) -> None:
        super().__init__(request, costs)
        self.limit_dense_time()

    @classmethod
    def costs(cls, problem: NormalEquations, reg: float) -> Costs | None:
        A, dtype = problem.operator, problem.dtype
        m, n = A.shape
        if not memory.fits((m + n, n), np.result_type(dtype, float)):
            return None
        setup = A._dense_cost() + costs.matmul(dtype, n, m, n) + costs.lu(dtype, n)
        if not problem.penalty.is_identity:
            setup += n * problem.penalty.product_cost()
        return Costs(setup, solve=costs.matmul(dtype, n, n, 1))

    def factor(self, problem: NormalEquations) -> RowMap:
        matrix = in_double(problem.operator.todense())
        if problem.weights is not None:
            matrix *= np.sqrt(problem.weights)[:, None]
        normal = matrix.conj().T @ matrix
        if problem.penalty.is_identity:
            normal.flat[:: len(normal) + 1] += self.reg
        elif self.reg:
            normal += self.reg * problem.penalty.dense_gram()
        return DenseCholesky(normal).solve
