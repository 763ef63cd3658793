"""What can be said of the condition of a least-squares problem without factoring it."""

import math
import operator

import numpy as np

from structops.fft.stencil import Stencil
from structops.fft.transforms import fast_length, transform
from structops.operators.stationary import Stationary
from structops.solvers.penalties import Roughness
from structops.solvers.problem import Problem
from structops.support.arrays import EPS, Array, in_double, norms, real_dots, squared
from structops.support.caching import cached

# By Szego's theorem, this share of a convolution's singular values is below the same quantile of
# its symbol. The minimum of the symbol says less: a simple zero is harmless.
_QUANTILE = 0.01
# For that it is sampled this far off the grid, where box and difference kernels have exact zeros.
_OFF_GRID = 0.382


class Conditioning:
    """Each figure is a condition number of the normal equations: the square of the problem's."""

    def __init__(self, problem: Problem, reg: float) -> None:
        self.problem, self.reg = problem, reg

    @cached
    def likely(self) -> float:
        """A guess on the high side, or infinity if nothing bounds it."""
        problem, A = self.problem, self.problem.operator
        least = self.reg * problem.penalty.is_identity
        if symbols := self._symbols(0):
            # The edges can make a convolution singular, whatever its symbol.
            own, other = symbols
            safe = A._boundary == "wrap" or getattr(A, "_is_full", False) or A._least > 0
            lightest = 1.0 if problem.weights is None else float(problem.weights.min())
            total = own * (lightest if safe else 0) + other
            if self.reg and not problem.penalty.is_identity:
                total = np.maximum(total, np.minimum(own, 0.1 * other.max()))
            least = max(least, float(total.min()))
        return problem.normal_norm(self.reg) / least if least else math.inf

    @cached
    def feared(self) -> float:
        """`likely`, or worse if only the penalty holds a smooth bump in a margin or a hole.

        Where no reg bounds it, it is `evident`: 0 if there is nothing to go on.
        """
        problem, A, penalty = self.problem, self.problem.operator, self.problem.penalty
        known = self.likely if self.reg and self.likely < math.inf else self.evident
        missing = 0 if problem.weights is None else np.count_nonzero(problem.weights == 0)
        if not (self.reg and isinstance(penalty, Roughness) and (missing or self._is_wide)):
            return known
        width = 1 + max(0, *map(operator.sub, A.dims, A.dimsd)) + missing ** (1 / len(A.dims))
        least = self.reg * (math.pi / 2 / width) ** (2 * penalty.order)
        return max(known, problem.normal_norm(self.reg) / least if least else math.inf)

    @cached
    def evident(self) -> float:
        """As far as the symbols, or the null space of a wide A, prove it large."""
        problem, A, symbols = self.problem, self.problem.operator, self._symbols(_OFF_GRID)
        hold = 0.0 if problem.penalty.is_identity else self.reg * problem.penalty.gram_norm
        held = problem.gram._norm / hold if hold and self._is_wide else 0.0
        if not symbols or any(map(operator.gt, A._stencil.taps.shape, map(min, A.dims, A.dimsd))):
            return held
        own, other = symbols
        peak, floor = float(own.max()), float(np.quantile(own + other, _QUANTILE, method="higher"))
        return max(held, peak / max(floor, EPS**2 * peak, 1e-300))

    def along(self, rows: Array) -> float:
        """A lower bound from the Rayleigh quotients of some vectors."""
        problem, rows = self.problem.double, rows[rows.any(axis=1)]
        energies = real_dots(rows, problem.exact_normal(self.reg)._product(rows)) / norms(rows) ** 2
        return 1 / max(float(energies.min()) / problem.normal_norm(self.reg), EPS)

    @property
    def _is_wide(self) -> bool:
        return bool(self.problem.operator.shape[0] < self.problem.operator.shape[1])

    def _symbols(self, offset: float) -> tuple[Array, Array] | None:
        """Those of A^H A and of reg L^H L, on a grid that shows their range."""
        A, penalty = self.problem.operator, self.problem.penalty.stencil
        if not isinstance(A, Stationary) or penalty is None:
            return None
        sides = zip(A._stencil.taps.shape, A.dims)
        lengths = tuple(fast_length(min(8 * k + 16, n + k)) for k, n in sides)
        fourier = transform(lengths, A.dtype.kind == "f" and not offset)

        def symbol(stencil: Stencil) -> Array:
            taps = in_double(stencil.taps)
            if offset:
                turns = np.tensordot(np.reciprocal(lengths, dtype=float), np.indices(taps.shape), 1)
                taps = taps * np.exp(-2j * np.pi * offset * turns)
            return stencil.with_taps(taps).spectrum(fourier)

        return squared(symbol(A._stencil)), self.reg * np.abs(symbol(penalty))
