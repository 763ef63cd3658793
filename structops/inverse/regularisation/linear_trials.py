"""A linear problem solved at many values of reg, for a rule to judge.

Where the problem is diagonal, the misfit and the degrees of freedom have closed forms. Elsewhere
each trial is a solve, started from the last. The trace of the matrix H that maps y to A x is then
the mean of z^H H z over random signs z (M. F. Hutchinson, 1989).
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from structops.inverse.least_squares.catalogue import LeastSquaresPlanner
from structops.inverse.least_squares.filtering import FilterCurve, Filtering
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.linear import Task
from structops.inverse.regularisation.search import Fit, Search
from structops.solvers.run import Run
from structops.support.arrays import Array, real_dots, safe_norms

# The exponent that most searches end near, at which their cost is judged.
_TYPICAL = -4
# Beyond these exponents, the penalty or the data is lost to rounding.
_HIGHEST, _LOWEST_IN_DOUBLE, _LOWEST_IN_SINGLE = 12, -12, -7
# The unit must leave some room in floating point, which ends near 10**307.
_LARGEST_UNIT, _LARGEST_DECADE = 1e304, 307
# A closed form is worth this many solves by the cheapest route.
_CLOSED_FORM_WORTH = 10
# The trace is estimated from about this many random signs, in at most so many vectors.
_SIGNS = 2**15
_MOST_PROBES = 64
# A trial is solved to this share of reg / unit, and never more loosely than the second figure.
_TOLERANCE_SHARE = 1e-3
_LOOSEST_TOLERANCE = 1e-5
# A reg that needs more steps than this is too small to be of use.
_TRIAL_STEPS = 1000


def typical_reg(equations: NormalEquations) -> float:
    """A value that a rule might choose, to plan with."""
    return 10**_TYPICAL * equations.gram._norm / equations.scaled_reg(1.0)


def rough_solution(
    equations: NormalEquations, reg: float, y: Array, *, rtol: float, maxiter: int
) -> Array:
    """The solution for each row of y, as far as these limits allow. It is silent and unchecked."""
    run = Run().trial(rtol, maxiter)
    return LeastSquaresPlanner(equations, reg, len(y), run).solve(y, None, run).x


class LinearSearch(Search):
    """A search over some tasks, none of which may be empty. Its unit is ||A||^2 / ||L||^2.

    Only if it `needs_freedom` do the fits have their degrees of freedom, which cost more solves.
    """

    start = -2  # Conjugate gradients are still quick there.
    steps = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)  # Over the last, the error barely changes.
    trials: Sequence["LinearTrials"]

    def __init__(self, tasks: list[Task], run: Run, *, needs_freedom: bool) -> None:
        # The task with the most weight sets the unit, in whatever order the tasks come.
        _, unit = max((_total_weight(task), _unit(task.equations)) for task in tasks)
        trials = [LinearTrials(task, unit, run, needs_freedom=needs_freedom) for task in tasks]
        super().__init__(trials, unit, run)
        self.tasks = tasks
        is_single = tasks[0].equations.precision == np.float32
        lowest = _LOWEST_IN_SINGLE if is_single else _LOWEST_IN_DOUBLE
        self.lowest = max(lowest, -_LARGEST_DECADE - math.log10(unit))
        self.highest = min(_HIGHEST, _LARGEST_DECADE - math.log10(unit))

    def solutions(self, exponent: float) -> list[Array]:
        return [trials.solution(exponent) for trials in self.trials]

    def distance(self, exponent: float, other: float | None = None) -> float:
        """The distance between the solutions at two exponents. Without `other`, it is from zero."""
        return math.hypot(*(trials.distance(exponent, other) for trials in self.trials))


def _total_weight(task: Task) -> float:
    """The sum of the weights of all samples, in the rows that are not all zero."""
    weights = task.equations.weights
    per_row = task.y.shape[1] if weights is None else float(weights.sum(dtype=float))
    return int(task.y.any(axis=1).sum()) * per_row * task.equations.largest_weight


def _unit(equations: NormalEquations) -> float:
    """||A||^2 / ||L||^2, in the caller's units of reg."""
    scale = equations.scaled_reg(1.0)
    unit = equations.gram._norm / (equations.penalty.gram_norm or 1) / scale if scale else math.inf
    if not 1 / _LARGEST_UNIT < unit < _LARGEST_UNIT:
        raise ValueError("reg would be out of floating-point range at this scale; rescale A")
    return unit


class LinearTrials:
    """The solves of one task."""

    def __init__(self, task: Task, unit: float, run: Run, *, needs_freedom: bool) -> None:
        self.equations = task.equations
        self.unit = unit
        self.run = run
        self.count = len(task.y)
        weights = (
            np.ones(task.y.shape[1]) if self.equations.weights is None else self.equations.weights
        )
        self.samples = int(np.count_nonzero(weights))
        self.closed_form = self._closed_form(task.y)
        #: The rows of data, followed by those of random signs if there are any.
        self._y = task.y
        if needs_freedom and self.closed_form is None:
            self._y = np.concatenate([task.y, self._signs(weights)], dtype=task.y.dtype)
        #: The last solution for each of those rows, from which the next solve starts.
        self._last: Array | None = None
        self._at_decades: dict[float, Array] = {}
        #: Whether the caller's `maxiter` has stopped a solve.
        self.was_cut_short = False

    @property
    def last_solution(self) -> Array | None:
        return None if self._last is None else self._last[: self.count]

    def fit(self, exponent: float) -> Fit:
        """The misfit and the degrees of freedom of the solution at this exponent."""
        equations = self.equations
        if self.closed_form:
            misfit, trace = self.closed_form.misfit_and_trace(self.reg_at(exponent))
            return Fit(misfit * equations.largest_weight, freedom=1 - trace / self.samples)
        x, converged = self._solve(exponent, len(self._y))
        r = equations.residual(self._y, x / equations.scale)
        weighted = r if equations.weights is None else r * equations.weights
        data, signs = slice(self.count), slice(self.count, None)
        misfit = float(real_dots(r[data], weighted[data]).sum()) * equations.largest_weight
        freedoms = real_dots(self._y[signs], weighted[signs])
        if not (converged and len(freedoms)):
            return Fit(misfit, freedom=0.0)
        return Fit(misfit, freedom=float(freedoms.mean()) / self.samples)

    def solution(self, exponent: float) -> Array:
        if exponent in self._at_decades:
            return self._at_decades[exponent]
        return self._solve(exponent, self.count)[0]

    def distance(self, exponent: float, other: float | None) -> float:
        """The distance between the solutions at two exponents. Without `other`, it is from zero."""
        if self.closed_form:
            regs = self.reg_at(exponent), None if other is None else self.reg_at(other)
            return self.closed_form.distance(*regs) * self.equations.scale
        x = self.solution(exponent)
        return math.hypot(*safe_norms(x if other is None else x - self.solution(other)))

    def closed_distance_to(
        self, other: "LinearTrials", at: float
    ) -> Callable[[float], float] | None:
        """The function from an exponent to |x(exponent) - x_other(at)|, if it has a closed form.

        It takes no solve, but needs one decomposition to serve both penalties.
        """
        own, theirs = self.closed_form, other.closed_form
        if own is None or theirs is None or own.svd is not theirs.svd:
            return None
        target = theirs.gain(other.reg_at(at))
        scale = self.equations.scale
        return lambda exponent: scale * own.norm(own.gain(self.reg_at(exponent)) - target)

    def reg_at(self, exponent: float) -> float:
        """The reg of this exponent, in the scale of the equations."""
        return self.equations.scaled_reg(self.unit * 10**exponent)

    def _signs(self, weights: Array) -> Array:
        """The rows z that probe the trace, divided by the root of the weights."""
        if self.samples <= _MOST_PROBES:  # Unit vectors give the trace exactly.
            units = np.equal.outer(np.flatnonzero(weights), range(len(weights)))
            signs = units * math.sqrt(self.samples)
        else:
            count = min(_MOST_PROBES, math.ceil(_SIGNS / self.samples))
            signs = np.random.default_rng(0x5EED).choice([-1.0, 1.0], (count, len(weights)))
        return signs / np.sqrt(np.where(weights, weights, np.inf))

    def _closed_form(self, y: Array) -> FilterCurve | None:
        """The formulas for every reg, if a route can diagonalise the problem cheaply enough."""
        routes = LeastSquaresPlanner(self.equations, self.unit * 10**_TYPICAL, len(y), Run()).order
        for route in routes:
            affordable = route.cost <= _CLOSED_FORM_WORTH * routes[0].cost
            if affordable and isinstance(route, Filtering) and route.serves_every_reg:
                return FilterCurve(route, y)
        return None

    def _solve(self, exponent: float, count: int) -> tuple[Array, bool]:
        """x for the first `count` rows, and whether it is as good as it may be made."""
        rtol = min(_LOOSEST_TOLERANCE, _TOLERANCE_SHARE * 10**exponent)
        limit = min(_TRIAL_STEPS, self.run.step_limit(_TRIAL_STEPS))
        trial = self.run.trial(max(rtol, self.equations.tolerance(None)), limit)
        start = None if self._last is None else self._last[:count]
        planner = LeastSquaresPlanner(self.equations, self.unit * 10**exponent, count, trial)
        answer = planner.solve(self._y[:count], start, trial)

        if self._last is None:
            self._last = np.zeros((len(self._y), answer.x.shape[1]), answer.x.dtype)
        self._last[:count] = answer.x
        if exponent == round(exponent):
            self._at_decades[exponent] = answer.x[: self.count].copy()
        cut_short = not answer.converged and limit < _TRIAL_STEPS
        self.was_cut_short |= cut_short
        return answer.x, answer.converged or cut_short
