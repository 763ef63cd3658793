"""The factorisations that work on the diagonals of a Toeplitz or block Toeplitz matrix."""

from collections.abc import Callable
from typing import Self

from structops.linalg import costs
from structops.linalg.factors import Factors
from structops.linalg.toeplitz.block_levinson import block_levinson
from structops.linalg.toeplitz.block_predictors import BlockPredictors, block_toeplitz_inverse
from structops.linalg.toeplitz.block_schur import block_schur
from structops.linalg.toeplitz.levinson import levinson
from structops.linalg.toeplitz.predictors import Predictors, ToeplitzInverse
from structops.linalg.toeplitz.schur import schur
from structops.linalg.toeplitz.triangular import TriangularInverse
from structops.solvers.factorisations.factorisation import Factorisation
from structops.structure.declarations import Structured
from structops.structure.toeplitz import ToeplitzForm
from structops.support.arrays import Array

# The Gohberg-Semencul formula applies the inverse in this many transforms, for each channel.
_TRANSFORMS_PER_SOLVE = 6
# Newton's iteration inverts a power series in the time of about this many transforms
# (benchmarks/fit_costs.py).
_TRANSFORMS_PER_RECIPROCAL = 8


class Recursion(Factorisation):
    """The base of the factorisations that invert by way of the forward and backward predictors.

    A matrix that is not Hermitian needs a recursion on each of its two sides.
    """

    scalar_cost: costs.Cost
    block_cost: costs.Cost
    #: The recursion on the diagonals, given whether they are Hermitian, and its form for blocks.
    predictors: Callable[[Array, bool], Predictors]
    block_predictors: Callable[[Array], BlockPredictors]

    def __init__(self, form: ToeplitzForm) -> None:
        self.form = form
        n = form.rows
        p = form.block_shape[0]
        sides = 1 if form.hermitian else 2
        if form.has_blocks:
            setup_cost = sides * self.block_cost(form.dtype, n, p)
        else:
            setup_cost = self.scalar_cost(form.dtype, n, sides)
        solve_cost = _TRANSFORMS_PER_SOLVE * p * costs.fft(form.dtype, 2 * n)
        super().__init__(setup_cost, solve_cost)

    @classmethod
    def for_matrix(cls, A: Structured) -> Self | None:
        form = A._as_toeplitz()
        return cls(form) if form and form.is_square else None

    def factor(self, shift: complex = 0) -> Factors:
        t = self.form.diagonals(shift)
        hermitian = self.form.hermitian and not shift
        if not self.form.has_blocks:
            return ToeplitzInverse(self.predictors(t, hermitian), hermitian)
        own = self.block_predictors(t)
        of_adjoint = own if hermitian else self.block_predictors(t[::-1].conj().mT)
        return block_toeplitz_inverse(own, of_adjoint)


class Levinson(Recursion):
    name = "levinson"
    explanation = "Levinson's recursion inverts a Toeplitz matrix in O(n^2) time"
    scalar_cost = costs.levinson
    block_cost = costs.block_levinson
    predictors = staticmethod(levinson)
    block_predictors = staticmethod(block_levinson)
    better_determinant = "schur"


class Schur(Recursion):
    name = "schur"
    explanation = "Schur doubling inverts a Toeplitz matrix in O(n log^2 n) time"
    scalar_cost = costs.schur
    block_cost = costs.block_schur
    predictors = staticmethod(schur)
    block_predictors = staticmethod(block_schur)


class Triangular(Factorisation):
    name = "triangular"
    explanation = "The matrix is triangular Toeplitz, so it is inverted as a power series"

    def __init__(self, form: ToeplitzForm) -> None:
        self.form = form
        transform = costs.fft(form.dtype, 2 * form.rows)
        super().__init__(_TRANSFORMS_PER_RECIPROCAL * transform, solve_cost=2 * transform)

    @classmethod
    def for_matrix(cls, A: Structured) -> Self | None:
        form = A._as_toeplitz()
        return cls(form) if form and form.is_triangular else None

    def factor(self, shift: complex = 0) -> Factors:
        t = self.form.diagonals(shift)
        middle = self.form.rows - 1
        if self.form.first_lag < 0:
            return TriangularInverse(t[middle::-1], upper=True)
        return TriangularInverse(t[middle:], upper=False)
