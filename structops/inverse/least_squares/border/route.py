"""An image or a volume with edges, by GMRES on its border (see `equations`).

Only the iteration differs from that of conjugate gradients. What counts as solved is the same.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np

from structops.inverse.least_squares.border.edge_steps import has_thin_border
from structops.inverse.least_squares.border.equations import BorderSystem
from structops.inverse.least_squares.border.torus import Torus, rings_of
from structops.inverse.least_squares.conjugate_gradients import NormalCg
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.least_squares.normal_iteration import Result, Solver
from structops.inverse.least_squares.route import LeastSquaresRequest
from structops.linalg.krylov.gmres import Gmres
from structops.linalg.krylov.iteration import Iteration, Observer
from structops.linalg.system import System
from structops.solvers.route import Attempt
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


class _Work(NamedTuple):
    """The counts that the time depends on, or the seconds for one of each."""

    strips: float = 0.0
    points: float = 0.0  #: Those of the grid
    interpolations: float = 0.0  #: The products that link all thin spectra to a whole one
    samples: float = 0.0  #: Those of the strips, and of their thin spectra
    entries: float = 0.0  #: Those of the small matrices
    eliminations: float = 0.0  #: The products in inverting those


# These were fitted to measured runs, on the scale of `linalg/costs.py`. A step has one *turn*
# for each strip, which is partly the same for any number of right-hand sides.
_SETUP = _Work(1.5e-3, points=3e-9, interpolations=2.1e-10, entries=1.9e-8, eliminations=5.1e-11)
_TURN = _Work(strips=8e-5, entries=2e-10)
_TURN_FOR_EACH = _Work(points=1.2e-9, interpolations=3.6e-11, samples=6.5e-9)
_TRANSFORMS_FOR_EACH = _Work(points=1.7e-8)
# GMRES takes this long for each sample and each earlier step, to orthogonalise.
_FOR_EACH_EARLIER_STEP = _Work(samples=5e-10)
# The right-hand side and the solution cost this many steps, and the residuals this many of CG's.
_OUTER_STEPS, _RESIDUAL_STEPS = 1.3, 3


class Border(NormalCg):
    name = "border"
    explanation = "The FFT solves a periodic problem, and GMRES on its border restores the edges"

    def __init__(self, request: LeastSquaresRequest, torus: Torus) -> None:
        super().__init__(request)
        self.preconditioning = None
        self._torus = torus
        self._systems: dict[np.dtype, BorderSystem] = {}
        work = _work(torus)
        is_lean = work.entries <= max(_MOST_COPIES * work.points, _FEW_NUMBERS)
        self.automatic = is_lean and not request.asks_for_cg
        self.cost = self._seconds(work, request.nrhs)

    @classmethod
    def offers(cls, request: LeastSquaresRequest) -> Iterator[Self]:
        equations = request.equations
        if not has_thin_border(equations, request.reg):
            return
        form, penalty = equations.convolution, equations.penalty.stencil
        assert form is not None and penalty is not None
        is_mirrored = form.boundary == "reflect"
        rings = rings_of(form.stencil, form.dims, form.dimsd, is_mirrored, penalty.reach)
        torus = Torus(rings, form.stencil, penalty.reach)
        entries = int(_work(torus).entries)
        if entries and fits((entries,), np.result_type(equations.dtype, float)):
            yield cls(request, torus)

    def _seconds(self, work: _Work, nrhs: int) -> float:
        def seconds(rates: _Work) -> float:
            return float(np.dot(rates, work))

        steps = self._steps.border
        step = work.strips * (seconds(_TURN) + nrhs * seconds(_TURN_FOR_EACH))
        orthogonalising = steps**2 / 2 * seconds(_FOR_EACH_EARLIER_STEP)
        total = seconds(_SETUP) + (steps + _OUTER_STEPS) * step
        total += nrhs * (seconds(_TRANSFORMS_FOR_EACH) + orthogonalising)
        if self.equations.dtype.kind == "c":
            total *= 2
        return total + _RESIDUAL_STEPS * self.step_cost

    def _system(self, dtype: np.dtype) -> BorderSystem:
        """For real or for complex data."""
        if dtype not in self._systems:
            equations, gain = self.equations.double, self.equations.operator._norm
            assert equations.convolution is not None and equations.penalty.stencil is not None
            kernel = equations.convolution.stencil
            kernel = kernel.with_taps(kernel.taps.astype(dtype) / gain)
            penalty = equations.penalty.stencil.times(self.reg / gain**2)
            self._systems[dtype] = BorderSystem(kernel, penalty, self._torus)
        return self._systems[dtype]

    def _iteration(self, equations: NormalEquations, attempt: Attempt) -> Solver:
        border = self._system(np.result_type(equations.dtype, attempt.y, float))
        return _Refinement(border, equations.double, self.reg)


def _work(torus: Torus) -> _Work:
    points = math.prod(torus.grid)
    lines = points / np.array(torus.grid)  # For each strip, those that cross it
    widths = np.array([ring.width for ring in torus.rings], float)
    thin_widths = 2 * np.array(torus.reaches) + 1
    return _Work(
        strips=len(torus.grid),
        points=points,
        interpolations=points * float(thin_widths.sum()),
        samples=float(lines @ (widths + thin_widths)),
        entries=float(lines @ widths**2),
        eliminations=float(lines @ widths**3),
    )


class _Refinement:
    """Each cycle solves for a correction on the border. The true residual judges it."""

    def __init__(self, border: BorderSystem, equations: NormalEquations, reg: float) -> None:
        self._border = border
        self._product = equations.normal_product(reg)
        self._norm = equations.normal_norm(reg)
        self._gain = equations.operator._norm
        # Rounding in the periodic inverse lets a cycle reduce the residual by about this factor.
        self._reachable = EPS * self._norm / reg
        self._caution = 1.0

    def run(
        self,
        b: Array,
        tolerances: Array,
        limit: int,
        start: Array | None = None,
        observer: Observer | None = None,
    ) -> Result:
        system = System(
            lambda x, _: self._product(x), b.shape[1], self._norm, self._norm, least=0.0
        )
        b = b.astype(self._border.dtype, copy=False)
        iteration = Iteration(system, b, ratio(tolerances, norms(b)), limit, observer=observer)
        outcome = iteration.run(self._cycle, start)
        if not (outcome.converged or iteration.stopped):
            raise Breakdown(f"it stalled at a backward error of {outcome.errors.max():.0e}")
        return Result(outcome, condition=1.0)

    def _cycle(self, outer: Iteration, rows: Array, r: Array) -> None:
        border, start = self._border, outer.x[rows]
        spectra = border.spectra(r)
        c = border.right_hand_side(spectra)
        # The residual of the normal equations is seldom above that of the border, so they share
        # a goal. If another cycle is needed all the same, it aims lower.
        goals = outer.goals(rows, norms(start)) / self._caution
        goals = np.maximum(goals, self._reachable * norms(r))
        self._caution *= _MORE_CAUTION
        limit = min(_MOST_STEPS, outer.limit - outer.steps)
        inner = Iteration(border.system, c, ratio(goals, norms(c)), limit, budget=_MOST_STEPS)

        def iterates(u: Array) -> Array:
            return start + border.solution(u, spectra) / self._gain**2

        def observe(_: float, u: Callable[[], Array]) -> None:
            outer.count_step(rows, inner.residuals, lambda: iterates(u()))

        inner.observer = observe
        is_solved = _run_unchecked(inner)
        inner.observer = None  # It refers to the iteration, whose arrays should go at once.
        outer.stopped = outer.steps >= outer.limit
        if not (is_solved or outer.stopped):
            raise Breakdown(f"it had not converged after {outer.steps} steps")
        outer.x[rows] = iterates(inner.x)


def _run_unchecked(iteration: Iteration) -> bool:
    """Whether GMRES reaches the goals by its own estimates of the residuals.

    Its true residuals are of no interest: they cost a step, and level off at the rounding errors.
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
