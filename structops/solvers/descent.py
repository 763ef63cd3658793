"""Least squares by conjugate gradients on the normal equations, which are never formed.

Started from zero, plain CG stays in the range of A^H and so finds the solution of least norm. A
preconditioner leaves that range, and is used only where the solution is known to be unique.
"""

import math

import numpy as np
import scipy.sparse

from structops.algorithms import costs
from structops.algorithms.cg import ConjugateGradients, NotPositiveDefinite
from structops.algorithms.iteration import Iteration
from structops.algorithms.preconditioners import CirculantPreconditioner, reciprocals
from structops.algorithms.spectral import CosineDiagonal, Diagonalised
from structops.algorithms.system import System
from structops.fft.stencil import Stencil
from structops.fft.transforms import fast_length, transform
from structops.operators.base import Mapped, Operator
from structops.operators.block_toeplitz import BlockToeplitz
from structops.operators.circulant import Circulant
from structops.operators.stationary import Stationary
from structops.solvers.penalties import Roughness
from structops.solvers.planner import Attempt, Route
from structops.solvers.problem import Problem
from structops.solvers.run import DEFAULT_STEPS, Run
from structops.support.arrays import Array, in_double, norms, ratio, squared
from structops.support.caching import cached

# Steps per unit of sqrt(condition) * log(2 / tolerance). Theory bounds it by 0.5.
_PACE = 0.26
# An ill-posed problem without regularisation only gets worse after this many steps.
_ILL_POSED_STEPS = 1000
# Up to this odd part in the kernel, the cosine transform preconditions reflecting edges best.
_ODD = 0.2
# By Szego's theorem, this share of a convolution's singular values is below the same quantile of
# its symbol. The minimum of the symbol says less: a simple zero is harmless.
_QUANTILE = 0.01


class Descent(Route):
    direct = needs_full_rank = False

    def __init__(
        self, problem: Problem, reg: float, method: str, count: int, rtol: float | None
    ) -> None:
        self.problem, self.reg, self.method = problem, reg, method
        self.automatic = method == "cg"
        A, dtype = problem.operator, problem.dtype
        product = problem.gram_cost() + problem.penalty.product_cost() * (reg > 0)
        step = 3e-5 + count * (product + costs.sweep(dtype, 10 * A.shape[1]))
        digits = math.log(2 / max(problem.tolerance(rtol), 1e-16))
        plain = min(
            3 + _PACE * math.sqrt(self._condition()) * digits, 10 * A.shape[1], DEFAULT_STEPS
        )
        self.steps, self.step_cost, self.preconditioned = plain, step, False
        if method == "cg" and self._can_precondition():
            steps = self._preconditioned_steps(plain, digits)
            slower = step + count * 2.3 * costs.fft(dtype, A.shape[1])
            if steps * slower < plain * step:
                self.steps, self.step_cost, self.preconditioned = steps, slower, True
        self.cost = (self.steps + 4) * self.step_cost
        name = "Conjugate gradients" if method == "cg" else "Steps of steepest descent"
        self.why = f"{name} on the normal equations need only products with the operator"

    @cached
    def _symbols(self) -> tuple[Array, Array] | None:
        """Those of A^H A and of reg L^H L, on a grid that shows their range."""
        A, stencil = self.problem.operator, self.problem.penalty.stencil
        if not isinstance(A, Stationary) or stencil is None:
            return None
        lengths = tuple(
            fast_length(min(8 * k + 16, n + k)) for k, n in zip(A._stencil.taps.shape, A.dims)
        )
        fourier = transform(lengths, A.dtype.kind == "f")
        own, other = (
            s.with_taps(in_double(s.taps)).spectrum(fourier) for s in (A._stencil, stencil)
        )
        return squared(own), self.reg * np.abs(other)

    def _condition(self) -> float:
        """That of the normal equations, or infinity if nothing bounds it."""
        problem, A = self.problem, self.problem.operator
        least = self.reg * problem.penalty.is_identity
        lightest = 1.0 if problem.weights is None else float(problem.weights.min())
        if self._symbols:
            # The edges can make a convolution singular, whatever its symbol.
            own, other = self._symbols
            safe = A._boundary == "wrap" or getattr(A, "_is_full", False) or A._least > 0
            total = own * (lightest if safe else 0) + other
            if self.reg and not problem.penalty.is_identity:
                total = np.maximum(total, np.minimum(own, 0.1 * other.max()))
            least = max(least, float(total.min()))
        elif not least:
            return math.inf
        return problem.normal_norm(self.reg) / least if least else math.inf

    def _can_precondition(self) -> bool:
        problem, A, penalty = self.problem, self.problem.operator, self.problem.penalty
        if isinstance(A, BlockToeplitz):
            return bool(self.reg) and penalty.is_identity
        if not (isinstance(A, Stationary) or A._toeplitz_gram_error):
            return False
        if self.reg and isinstance(penalty, Roughness):  # Its null space is the constants.
            ones = np.ones((1, A.shape[1]), A.dtype)
            seen = norms(problem.gram._product(ones))[0]
            return bool(seen > 1e-6 * problem.gram._norm * norms(ones)[0])
        return bool(self.reg) and penalty.is_identity

    def _preconditioned_steps(self, plain: float, digits: float) -> float:
        """The preconditioner is wrong only at the edges, and where the weights vary.

        In one dimension, each row that an edge cuts short costs about half a step.
        """
        A, weights = self.problem.operator, self.problem.weights
        steps = plain / 3.5
        if isinstance(A, Stationary) and A._boundary == "reflect" and not self._nearly_even:
            steps = plain / 1.4
        if isinstance(A, Stationary | BlockToeplitz) and len(A.dims) == 1 and weights is None:
            taps = A._stencil.taps.size
            full = getattr(A, "_is_full", False)
            steps = min(1.3 * plain, 2 + digits * (taps**0.3 / 5 if full else 0.3 + taps / 40))
        return 3 + steps

    @cached
    def _autocorrelation(self) -> Stencil:
        return self.problem.operator._stencil.autocorrelation()

    @property
    def _nearly_even(self) -> bool:
        taps = self._autocorrelation.taps
        return bool(
            np.linalg.norm(taps - self._autocorrelation.evened().taps) < _ODD * np.linalg.norm(taps)
        )

    @cached
    def _preconditioner(self) -> Operator:
        problem, A, reg = self.problem, self.problem.operator, self.reg
        mean = 1.0 if problem.weights is None else float(problem.weights.mean())
        if isinstance(A, BlockToeplitz):
            identity = scipy.sparse.eye_array(A.shape[1], dtype=A.dtype)
            return (mean * A._correlations() + reg * identity).preconditioner()
        own = self._autocorrelation if isinstance(A, Stationary) else None
        stencil = own.with_taps(own.taps * mean) if own else problem.gram._nearest_stencil()
        penalty = problem.penalty.stencil
        assert stencil is not None and penalty is not None
        stencil = stencil.plus(penalty.with_taps(reg * penalty.taps))
        boundary = getattr(A, "_boundary", None)
        normal: Diagonalised
        if boundary == "wrap":
            normal = Circulant._of(stencil, A.dims)._diagonalised
        elif boundary == "reflect" and self._nearly_even:
            normal = CosineDiagonal(stencil, A.dims)
        else:  # A margin keeps opposite edges apart, which halves the steps.
            margins = stencil.reach if boundary else None
            inverse = CirculantPreconditioner(stencil, A.dims, "chan", True, margins)
            return Mapped(inverse, problem.dtype, A.dims, A.dims)
        return Mapped(normal.with_gain(reciprocals(normal.sizes)), problem.dtype, A.dims, A.dims)

    def __call__(self, y: Array, start: Array | None, run: Run, budget: float) -> Attempt:
        problem, reg = self.problem, self.reg
        b, norm = problem.backproject(y), problem.normal_norm(reg)
        system = System(problem.normal(reg)._product, b.shape[1], norm, norm, 0.0)
        rtol = np.maximum(problem.tolerance(run.rtol), ratio(problem.noise(y), norms(b)))
        if not reg and problem.operator.shape[0] < b.shape[1]:  # Beyond that lie null vectors.
            rtol = np.maximum(rtol, problem.operator._toeplitz_gram_error)
        condition = self._evident_condition()
        limit = run.limit(_ILL_POSED_STEPS if condition > 1e7 else DEFAULT_STEPS)
        iteration = Iteration(system, b, rtol, limit, budget / self.step_cost, run.observe)
        precondition = self._preconditioner._product if self.preconditioned else None
        try:
            outcome = iteration.run(ConjugateGradients(precondition, self.method != "cg"), start)
        except NotPositiveDefinite:  # Rounding has led it into the null space.
            outcome = iteration.halted()
        note = ", and a circulant or cosine preconditioner" * self.preconditioned
        residuals = problem.observed_norms(problem.residual(y, outcome.x))
        if not outcome.converged and run.maxiter is not None:
            condition = 0.0  # Stopping early is a regularisation of its own.
        x, errors, converged = outcome.x, outcome.errors, outcome.converged
        return Attempt(x, self.method, residuals, errors, converged, condition, note)

    def _evident_condition(self) -> float:
        """The condition number of the problem, as far as the symbols prove it large."""
        if not self._symbols:
            return 0.0
        own, other = self._symbols
        floor = float(np.quantile(own + other, _QUANTILE, method="higher"))
        return math.sqrt(float(own.max()) / max(floor, 1e-32 * float(own.max()), 1e-300))
