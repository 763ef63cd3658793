"""A Hermitian positive definite Toeplitz matrix, factored by Schur's recursion.

Such a matrix needs no pivoting, and the recursion shows whether a matrix is one: all its pivots
are then positive. Whatever is computed from the factors has a relative error of about eps times the
condition number, as it would after a change of one rounding error in each lag.
"""

import math

import numpy as np
from numpy.linalg import LinAlgError

from structops.fft.convolver import Spectral
from structops.fft.stencil import Stencil
from structops.linalg.condition import WELL_CONDITIONED, unit
from structops.linalg.refinement import refine
from structops.linalg.system import TARGET, System
from structops.linalg.toeplitz.lattice import LEAF_STEPS, Lattice
from structops.linalg.toeplitz.predictors import ToeplitzInverse
from structops.linalg.toeplitz.schur import schur
from structops.support.arrays import EPS, Array, norms, probes
from structops.support.caching import cached

#: Doubling spreads its rounding errors over the whole spectrum, so L L^H misses T by up to eps
#: times the condition number. Taken *stepwise*, in O(n^2) time, the recursion misses by a few eps.
#: Beyond this condition number, the factorisation is stepwise.
ILL_CONDITIONED = 1e10
# The largest size that may go stepwise, for a budget of about a second.
_STEPWISE_SIZE = 2**16
# A Cholesky factor, which users multiply by, is stepwise from this lower condition number on.
_CHOLESKY_CONDITION = 1e6
# The largest size at which that applies, for a budget of a few milliseconds.
_CHOLESKY_STEPWISE_SIZE = 2**13
# Inverse iteration finds the least eigenvalue, within a small factor, in this many steps.
_INVERSE_ITERATIONS = 3


class IndefiniteMinor(LinAlgError):
    """The leading block with `order` rows is the first that is not positive definite."""

    def __init__(self, order: int) -> None:
        super().__init__(order)
        self.order = order


class DefiniteToeplitz:
    """The matrix T with the first column c, which is in double precision and of moderate scale."""

    def __init__(self, c: Array, stepwise: bool = False) -> None:
        self.column = c
        self.size = n = len(c)
        self.stepwise = stepwise
        diagonals = np.concatenate([c[:0:-1].conj(), c])
        with np.errstate(all="ignore"):
            self.predictors = schur(diagonals, hermitian=True, stepwise=stepwise)
        self.pivots = self.predictors.pivots.real
        is_positive = self.pivots > 0
        if not is_positive.all():
            raise IndefiniteMinor(int(is_positive.argmin()) + 1)

        self.product = Spectral(Stencil(diagonals, (n - 1,)), (n,), (2 * n - 1,), periodic=False)
        self.norm = float(np.abs(self.product.table(c.dtype)[1]).max())
        self.condition = self._condition()

    def _condition(self) -> float:
        """Bound the condition number by Gohberg and Semencul or, if that is high, estimate it."""
        fourier, _ = self.product.table(self.column.dtype)
        peak = float(np.abs(fourier.forward(self.predictors.forward)).max())
        bound = self.norm * peak**2 / self.pivots[-1]
        if bound < WELL_CONDITIONED:
            return bound
        inverse = ToeplitzInverse(self.predictors, hermitian=True)
        x = probes(1, self.size)
        for _ in range(_INVERSE_ITERATIONS):
            x = inverse.solve(unit(x))
        return self.norm * float(norms(x)[0])

    def multiply(self, x: Array, adjoint: bool = False) -> Array:
        """T times each row of x."""
        return self.product(x)

    @cached
    def inverse(self) -> ToeplitzInverse:
        """The Gohberg-Semencul formula, from a predictor with a backward error near eps."""
        inverse = ToeplitzInverse(self.predictors, hermitian=True)
        first = np.eye(1, self.size, dtype=self.column.dtype)
        column = self.predictors.forward[None] / self.pivots[-1]
        if norms(self.multiply(column) - first) <= TARGET * EPS * self.norm * norms(column):
            return inverse
        system = System(self.multiply, self.size, self.norm, magnitude=self.norm, least=0)
        # The predictor is the first column of the inverse, scaled by the last pivot.
        column = refine(system, inverse, first).x[0]
        pivots = np.append(self.pivots[:-1], 1 / column[0].real)
        a = column * pivots[-1]
        refined = self.predictors._replace(forward=a, backward=a[::-1].conj(), pivots=pivots)
        return ToeplitzInverse(refined, hermitian=True) if pivots[-1] > 0 else inverse


def factor_definite(c: Array) -> DefiniteToeplitz:
    """Factor by doubling. If that fails or is inaccurate, and T is not too large, go stepwise."""
    may_go_stepwise = len(c) <= _STEPWISE_SIZE
    try:
        matrix = DefiniteToeplitz(c)
    except IndefiniteMinor as failure:
        was_stepwise = failure.order <= LEAF_STEPS  # Doubling takes its first steps one by one.
        if was_stepwise or not may_go_stepwise:
            raise
    else:
        if matrix.condition <= ILL_CONDITIONED or not may_go_stepwise:
            return matrix
    return DefiniteToeplitz(c, stepwise=True)


class CholeskyFactor:
    """Products with L = T A^H D^(-1/2) and with its inverse D^(-1/2) A, as in `lattice`."""

    def __init__(self, c: Array) -> None:
        matrix = factor_definite(c)
        is_quick = len(c) <= _CHOLESKY_STEPWISE_SIZE
        if is_quick and matrix.condition > _CHOLESKY_CONDITION and not matrix.stepwise:
            matrix = DefiniteToeplitz(c, stepwise=True)
        self.matrix = matrix
        self.diagonal = np.sqrt(matrix.pivots)
        self.norm = math.sqrt(matrix.norm)
        leaf_steps = matrix.size if matrix.stepwise else LEAF_STEPS
        self._lattice = Lattice(matrix.predictors.reflection, leaf_steps)

    def whiten(self, y: Array, adjoint: bool = False) -> Array:
        """The inverse of L, or of its adjoint, times each row of y."""
        if adjoint:
            return self._lattice.apply(y / self.diagonal, adjoint=True)
        return self._lattice.apply(y) / self.diagonal

    def colour(self, z: Array, adjoint: bool = False) -> Array:
        """L, or its adjoint, times each row of z."""
        if adjoint:
            return self.whiten(self.matrix.multiply(z))
        return self.matrix.multiply(self.whiten(z, adjoint=True))
