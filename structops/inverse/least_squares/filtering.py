"""The base of the routes that have a singular value decomposition: filter the coefficients of y.

With A = U diag(s) V^H and L^H L = V diag(p) V^H, the solution is

    x = V diag(conj(s) / (|s|^2 + reg p)) U^H y.

No normal equations are formed, and a zero denominator gives a zero gain: the minimum norm.
"""

import math
from typing import NamedTuple

import numpy as np

from structops.inverse.least_squares.route import LeastSquaresRoute
from structops.linalg.spectral.diagonalised import Diagonalised
from structops.linalg.spectral.tikhonov import Filtered
from structops.solvers.route import Answer, Attempt
from structops.support.arrays import EPS, Array, by_parts, eps_of, in_double, norms, ratio
from structops.support.caching import cached

# Singular values below this many rounding errors of the largest are zero.
_NEGLIGIBLE = 4
# The rounding error of a decomposition grows like the root of its size, up to this size.
_LARGEST_ERROR_SIZE = 2**16


class Denominators(NamedTuple):
    """The denominators of the filter at one reg."""

    values: Array  #: |s|^2 + reg p, and infinity wherever that is negligible
    condition: float  #: The condition number of the problem, over the values that are not zero


class Filtering(LeastSquaresRoute):
    """A route that filters the coefficients of y. A subclass gives the decomposition."""

    needs_full_rank = False
    #: Whether its decomposition is the same for every reg.
    serves_every_reg = True

    def decompose(self) -> Diagonalised:
        """U, s and V, in double precision."""
        raise NotImplementedError

    @cached
    def penalty_eigenvalues(self) -> Array | float:
        """p, the eigenvalues of L^H L in the basis V."""
        return 1.0

    def weighted(self, y: Array) -> Array:
        """sqrt(W) y, which is the data for the decomposed matrix sqrt(W) A."""
        weights = self.equations.double.weights
        return y if weights is None else y * np.sqrt(weights)

    @cached
    def svd(self) -> Diagonalised:
        if not self.serves_every_reg:
            return self.decompose()
        kept = self.equations.decompositions
        return kept.get(self.name) or kept.setdefault(self.name, self.decompose())

    def denominators_at(self, reg: float) -> Denominators:
        values = self.svd.sizes**2
        peak = float(values.max())
        size = min(max(self.equations.operator.shape), _LARGEST_ERROR_SIZE)
        zero = peak * (_NEGLIGIBLE * EPS * math.sqrt(size)) ** 2
        # In single precision the rounding of the entries may have made values this large. They
        # are left out too, but count in the condition number, because they may be real.
        negligible = max(zero, peak * (_NEGLIGIBLE * eps_of(self.equations.precision)) ** 2)
        if reg:
            values += reg * self.penalty_eigenvalues
        least = float(values.min())
        if least <= negligible:
            least = float(values.min(where=values > zero, initial=np.inf))
            values[values <= negligible] = np.inf
        return Denominators(values, condition=math.sqrt(peak / least))

    @cached
    def denominators(self) -> Denominators:
        return self.denominators_at(self.reg)

    def filtered(self, y: Array) -> Filtered:
        """x, and the norms of its residuals in the data and in the normal equations."""
        gain = self.svd.values.conj() / self.denominators.values
        if self.svd.real:
            x = by_parts(lambda rows: self.svd.filter(rows, gain), self.weighted(y))
        else:
            x = self.svd.filter(self.weighted(y).astype(complex, copy=False), gain)
        equations = self.equations.double
        r = equations.residual(y, x)
        g = equations.normal_residual(r, x, self.reg)
        return Filtered(x, norms(x), norms(y), equations.observed_norms(r), norms(g))

    def solve(self, attempt: Attempt) -> Answer:
        equations = self.equations.double
        x, x_norms, y_norms, residuals, normal_residuals = self.filtered(in_double(attempt.y))
        norm = equations.operator._norm
        normal_norm = max(norm**2, self.reg * equations.penalty.gram_norm if self.reg else 0)
        errors = ratio(normal_residuals, normal_norm * x_norms + norm * y_norms)
        return self.answer(x, residuals, errors, condition=self.denominators.condition)


class FilterCurve:
    """The solution of a filtering route for all rows of y, as a function of reg."""

    def __init__(self, route: Filtering, y: Array) -> None:
        self.route = route
        self.svd = route.svd
        y = route.weighted(in_double(y))
        if self.svd.real and y.dtype.kind == "c":
            y = np.concatenate([y.real, y.imag])
        self.power = self.svd.power(y)
        self.squares = self.svd.sizes**2
        #: The energy of y outside the range of U, which no x can fit.
        self.outside = 0.0
        if y.shape[1] != round(self.svd.total(np.ones_like(self.squares))):
            self.outside = max(0.0, float(np.sum(norms(y) ** 2)) - self.svd.total(self.power))

    def misfit_and_trace(self, reg: float) -> tuple[float, float]:
        """The squared norm of the residual, and the trace of the matrix that maps y to A x."""
        kept = self.squares / self.route.denominators_at(reg).values
        return self.outside + self.svd.total((1 - kept) ** 2 * self.power), self.svd.total(kept)

    def distance(self, reg: float, other: float | None) -> float:
        """The distance from the solution at `reg` to the one at `other`, or else to zero."""
        return self.norm(self.gain(reg) if other is None else self.gain(reg) - self.gain(other))

    def gain(self, reg: float) -> Array:
        """The size of the factor that takes each coefficient of y to that of x."""
        return self.svd.sizes / self.route.denominators_at(reg).values

    def norm(self, gain: Array) -> float:
        """The norm of the x that this gain would give."""
        return math.sqrt(self.svd.total(gain**2 * self.power))
