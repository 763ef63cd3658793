"""An image or a volume with edges, by GMRES on its border (see `BorderSystem`).

Only the iteration differs from that of conjugate gradients. What counts as solved is the same.

Both methods solve a periodic problem at each step. This one also solves each edge exactly, which
leaves only the places where edges meet, and so takes about the square root of the steps of the
other. It pays for that with a set-up, which the few steps of an easy problem do not repay. If it
overruns its budget, it hands over to the next route.
"""

import math
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from structops.inverse.least_squares.border.equations import BorderSystem
from structops.inverse.least_squares.border.torus import Torus, rings_of
from structops.inverse.least_squares.conjugate_gradients import NormalCg
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.least_squares.normal_iteration import NormalIteration
from structops.inverse.least_squares.route import LeastSquaresRequest
from structops.linalg import costs
from structops.linalg.krylov.gmres import Gmres
from structops.linalg.krylov.iteration import Iteration
from structops.linalg.system import Outcome
from structops.solvers.route import Attempt
from structops.structure.queries import is_blur
from structops.support.arrays import EPS, Array, norms, ratio
from structops.support.errors import Breakdown
from structops.support.memory import fits

# A cycle has failed if it takes more steps than this, or if its pace shows that it would.
_MOST_STEPS = 320
# Each further cycle aims this many times lower than the one before.
_MORE_CAUTION = 10
# Unless the route is asked for by name, its small matrices may take the memory of this many copies
# of the grid, which is less than conjugate gradients need in all...
_MOST_COPIES = 8
# ...or, on a small grid, that of this many numbers.
_FEW_NUMBERS = 2**25
# The border must be a small part of every axis, which holds at least this many samples.
_SHORTEST_AXIS = 16
# Beyond this condition number of N, rounding in the periodic inverse keeps its steps from helping.
_LARGEST_CONDITION = 1e11

# The remaining numbers only predict costs, and `benchmarks/fit_edges.py` refits them.
# The steps, over the square root of those of conjugate gradients. The factor is fitted to lose the
# least time by wrong choices. That minimum is shallow: samples of problems put it at 2.4 to 3.5.
_STEP_FACTOR = 2.4
# The set-up, by the entries of the strips' small matrices, and one strip's turn in a step, by the
# samples of all strips.
_SETUP = costs.Cost(lambda entries: entries, overhead=3.4e-3, rate=2.3e-8, complex_factor=2)
_TURN = costs.Cost(lambda samples: samples, overhead=1.8e-4, rate=1.5e-8, complex_factor=2)
# The transforms and residuals on the whole grid cost as much as this many conjugate gradient steps.
_GRID_STEPS = 4.1


class Border(NormalCg):
    """GMRES on the border, with the checks of accuracy that conjugate gradients have."""

    name = "border"
    explanation = "The FFT solves a periodic problem, and GMRES on its border restores the edges"

    def __init__(self, request: LeastSquaresRequest, torus: Torus) -> None:
        super().__init__(request)
        self.preconditioning = None
        self._torus = torus
        self._systems: dict[np.dtype, BorderSystem] = {}
        is_lean = torus.entries <= max(_MOST_COPIES * math.prod(torus.grid), _FEW_NUMBERS)
        self.automatic = is_lean and not request.asks_for_cg

        dtype, ndim = request.equations.dtype, len(torus.grid)
        points = request.nrhs * math.prod(torus.grid)
        widths = sum(torus.thin_widths)
        interpolation = costs.matmul(dtype, 1, widths, points)
        self._sweep_cost = ndim * (_TURN(dtype, request.nrhs * torus.samples) + interpolation)
        sweeps = _STEP_FACTOR * math.sqrt(self.steps)
        setup = _SETUP(dtype, torus.entries) + _GRID_STEPS * self.step_cost
        self.cost = setup + sweeps * self._sweep_cost

    @classmethod
    def offers(cls, request: LeastSquaresRequest) -> Iterator[Self]:
        equations = request.equations
        if not _has_thin_border(equations, request.reg):
            return
        form, penalty = equations.convolution, equations.penalty.stencil
        assert form is not None and penalty is not None
        is_mirrored = form.boundary == "reflect"
        rings = rings_of(form.stencil, form.dims, form.dimsd, is_mirrored, penalty.reach)
        torus = Torus(rings, form.stencil, penalty.reach)
        if torus.entries and fits((torus.entries,), np.result_type(equations.dtype, float)):
            yield cls(request, torus)

    def system(self, dtype: np.dtype) -> BorderSystem:
        """The equations on the border for data of this type, which are set up once."""
        if dtype not in self._systems:
            equations, gain = self.equations.double, self.equations.operator._norm
            assert equations.convolution is not None and equations.penalty.stencil is not None
            kernel = equations.convolution.stencil
            kernel = kernel.with_taps(kernel.taps.astype(dtype) / gain)
            penalty = equations.penalty.stencil.times(self.reg / gain**2)
            self._systems[dtype] = BorderSystem(kernel, penalty, self._torus)
        return self._systems[dtype]

    def _iteration(self, equations: NormalEquations, attempt: Attempt) -> NormalIteration:
        budget = attempt.run.affordable_steps(attempt.budget, self._sweep_cost)
        return _BorderIteration(self, min(budget, _MOST_STEPS))


def _has_thin_border(equations: NormalEquations, reg: float) -> bool:
    """Whether the problem differs from a well-posed periodic one only near its edges."""
    form, penalty = equations.convolution, equations.penalty
    if form is None or len(form.dims) == 1 or form.boundary == "wrap":
        return False
    if equations.weights is not None or not reg:
        return False
    if not (penalty.is_identity or (penalty.order and is_blur(equations.operator))):
        return False
    sides = zip(form.stencil.taps.shape, form.dims, form.dimsd)
    if any(min(n, m) < max(taps, _SHORTEST_AXIS) for taps, n, m in sides):
        return False
    return 0 < equations.operator._norm**2 < _LARGEST_CONDITION * reg


class _BorderIteration(NormalIteration):
    """Each cycle finds a correction on the border, and the true residual of N x = b judges it.

    A cycle gives up if its pace shows that it would take more than `budget` steps.
    """

    def __init__(self, route: Border, budget: float) -> None:
        super().__init__(route.equations.double, route.reg, budget)
        self._route = route
        self._caution = 1.0

    def _finish(self, iteration: Iteration, start: Array | None) -> Outcome:
        outcome = iteration.run(self._cycle, start)
        if not (outcome.converged or iteration.stopped):
            raise Breakdown(f"it stalled at a backward error of {outcome.errors.max():.0e}")
        return outcome

    def _cycle(self, outer: Iteration, rows: Array, r: Array) -> None:
        border, start = self._route.system(r.dtype), outer.x[rows]
        spectra = border.spectra(r)
        c = border.right_hand_side(spectra)
        # The residual of the normal equations is seldom above that of the border, so they share
        # a goal. If another cycle is needed all the same, it aims lower.
        goals = outer.goals(rows, norms(start)) / self._caution
        # Rounding in the periodic inverse limits what one cycle can reach.
        goals = np.maximum(goals, EPS * outer.system.norm / self.reg * norms(r))
        self._caution *= _MORE_CAUTION
        limit = min(_MOST_STEPS, outer.limit - outer.steps)
        inner = Iteration(border.system, c, ratio(goals, norms(c)), limit, budget=self.budget)

        def iterates(u: Array) -> Array:
            return start + border.solution(u, spectra) / self.equations.operator._norm**2

        def observe(_: float, u: Callable[[], Array]) -> None:
            outer.count_step(rows, inner.residuals, lambda: iterates(u()))

        inner.observer = observe
        is_solved = _run_unchecked(inner)
        inner.observer = None  # Break the cycle of references, to free the arrays now.
        outer.stopped = outer.steps >= outer.limit
        if not (is_solved or outer.stopped):
            raise Breakdown(f"it had not converged after {outer.steps} steps")
        outer.x[rows] = iterates(inner.x)


def _run_unchecked(iteration: Iteration) -> bool:
    """Whether GMRES reaches the goals by its own estimates of the residuals.

    The true residuals are of no interest: they cost a step, and level off at the rounding errors.
    """
    rows = np.arange(len(iteration.b))
    while True:
        rows = rows[iteration.residuals[rows] > iteration.goals(rows, x_norms=np.zeros(len(rows)))]
        if not rows.size or iteration.stopped:
            return not rows.size
        steps_before, r = iteration.steps, iteration.b[rows]
        if steps_before:  # The basis has outgrown its memory, and starts anew.
            r -= iteration.apply(iteration.x[rows])
        Gmres(restart=_MOST_STEPS)(iteration, rows, r)
        if iteration.steps == steps_before:  # It has overflowed.
            return False
