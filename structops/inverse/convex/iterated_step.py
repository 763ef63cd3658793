"""The linear step of ADMM for any operators, by a few steps of conjugate gradients."""

import contextlib
import copy
from typing import Self

import numpy as np

from structops.inverse.convex.linear_step import Grams, LinearStep
from structops.inverse.penalties.gram_system import GramSystem, cosine_diagonal, penalty_diagonal
from structops.inverse.penalties.operators import PenaltyOperator
from structops.linalg.krylov.cg import ConjugateGradients
from structops.linalg.krylov.iteration import Iteration
from structops.structure.declarations import Structured
from structops.support.arrays import Array, RowMap, in_precision
from structops.support.errors import NotPositiveDefinite

# Each solve starts from the last x, and cuts its residual by this factor. The errors then fall with
# the steps of ADMM, and solving more closely saves none of those.
_REDUCTION = 0.1
# What this many steps leave undone is taken up by the next solve.
_MOST_STEPS = 50


class IteratedStep(LinearStep):
    """The step that needs only products with A and with the operators of the penalties."""

    x: Array  #: The last solution, as one row

    def __init__(self, A: Structured, dtype: np.dtype) -> None:
        super().__init__(A.dims, A.dimsd, dtype)
        self.norm = A._norm
        self._operator = A
        self._gram: RowMap = A._gram(None)._product
        self._gram_diagonal = cosine_diagonal(self._gram, A.dims, dtype)
        self._diagonals: dict[PenaltyOperator, Array] = {}

    def starting_from(self, x: Array) -> Self:
        step = copy.copy(self)
        step.x = x[None]
        return step

    def factor(self, rho: float, grams: Grams) -> None:
        parts = [(rho, self._gram, self._gram_diagonal)]
        for weight, L in grams:
            if L not in self._diagonals:
                self._diagonals[L] = penalty_diagonal(L, self.dtype)
            parts.append((weight, L.apply_gram, self._diagonals[L]))
        self._rho = rho
        self._normal = GramSystem(parts, self.dims, self.dtype)

    def solve(self, target: Array, pull: Array) -> tuple[Array, Array]:
        system = self._normal.system
        b = self._rho * self._operator._product(target[None], adjoint=True) + pull
        residual = in_precision(b, self.dtype) - system.apply(self.x, False)
        correction = Iteration(system, residual, _REDUCTION, _MOST_STEPS)
        # One cycle is enough: the next solve starts from the true residual.
        with contextlib.suppress(NotPositiveDefinite):  # The residual is zero, or only rounding.
            ConjugateGradients(self._normal.precondition)(correction, np.zeros(1, int), residual)
        self.x = self.x + correction.x
        self.residual_norm = float(correction.residuals[0])
        return self.product(self.x[0]), self.x[0].copy()

    def product(self, x: Array) -> Array:
        return np.array(self._operator._product(x[None])[0], self.dtype)
