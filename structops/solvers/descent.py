"""Least squares by conjugate gradients on the normal equations, which are never formed.

Started from zero, plain CG stays in the range of A^H and so finds the solution of least norm. A
preconditioner leaves that range, and is used only where the solution is known to be unique.
"""

import math

import numpy as np

from structops.algorithms import costs
from structops.algorithms.cg import ConjugateGradients, NotPositiveDefinite
from structops.algorithms.iteration import Iteration
from structops.algorithms.preconditioners import CirculantPreconditioner, reciprocals
from structops.algorithms.spectral import CosineDiagonal
from structops.algorithms.system import System
from structops.fft.stencil import Stencil
from structops.fft.transforms import fast_length, transform
from structops.operators.base import Mapped, Operator
from structops.operators.block_toeplitz import BlockToeplitz
from structops.operators.stationary import Stationary
from structops.solvers.penalties import Roughness
from structops.solvers.planner import Attempt, Route
from structops.solvers.problem import Problem
from structops.solvers.run import DEFAULT_STEPS, Run
from structops.support.arrays import Array, RowMap, in_double, norms, ratio, squared
from structops.support.caching import cached

# Steps per unit of sqrt(condition) * log(2 / tolerance). Theory bounds it by 0.5.
_PACE = 0.26
# An ill-posed problem without regularisation only gets worse after this many steps.
_ILL_POSED_STEPS = 1000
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
            slower = step + count * 2 * costs.fft(dtype, A.shape[1])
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
            safe = A.boundary == "wrap" or getattr(A, "_is_full", False) or A._least > 0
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
        """The preconditioner is wrong only at the edges, and where the weights vary."""
        A, weights = self.problem.operator, self.problem.weights
        if not isinstance(A, Stationary | BlockToeplitz):
            return plain / 3
        widths = A._stencil.taps.shape[: len(A.dims)]
        edges = 0.0 if getattr(A, "boundary", "") == "wrap" else 1.0
        if len(widths) == 1:
            steps = min(1.5 * plain, 4 + digits * edges * widths[0] ** 0.75 / 40)
        else:
            steps = 4 + edges * plain / 4
        if weights is not None:
            spread = 1 / max(float(weights.min()), 1e-300)
            steps = min(1.2 * plain, max(steps, 4 + _PACE * digits * 2 * math.sqrt(spread)))
        return steps

    @cached
    def _preconditioner(self) -> Operator:
        problem, A, reg = self.problem, self.problem.operator, self.reg
        mean = 1.0 if problem.weights is None else float(problem.weights.mean())
        if isinstance(A, BlockToeplitz):
            return A._correlations()._scaled(mean)._shifted(reg).preconditioner()
        if isinstance(A, Stationary):
            stencil = A._stencil.autocorrelation()
            stencil = stencil.with_taps(stencil.taps * mean)
        else:
            stencil = problem.gram._nearest_stencil()
        penalty = problem.penalty.stencil
        assert penalty is not None
        stencil = stencil.plus(penalty.with_taps(reg * penalty.taps))
        return Mapped(_stencil_inverse(stencil, A), problem.dtype, A.dims, A.dims)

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


def _stencil_inverse(stencil: Stencil, A: object) -> RowMap:
    if getattr(A, "boundary", "") == "reflect":
        diagonal = CosineDiagonal(stencil, A.dims)
        return diagonal.with_gain(reciprocals(diagonal.sizes))
    return CirculantPreconditioner(stencil, A.dims, "chan", True)
