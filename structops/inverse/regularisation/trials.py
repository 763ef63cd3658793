"""One problem solved at many values of reg, and what a rule needs to know of each solution.

The *misfit* is sum(weights |A x - y|^2). The *degrees of freedom* are m - trace H, where H maps the
m samples of y to A x. Where the problem is diagonal both have closed forms. Elsewhere each trial is
a solve, started from the last, and the trace is the mean of z^H H z over random signs z (M. F.
Hutchinson, 1989).

reg is given by its *exponent*, log10(reg / unit).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from structops.inverse.least_squares.catalogue import LeastSquaresPlanner
from structops.inverse.least_squares.filtering import FilterCurve, Filtering
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.solvers.run import Run
from structops.support.arrays import Array, real_dots, safe_norms

#: The exponent that most searches end near, at which their cost is judged.
TYPICAL = -4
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


class Part(NamedTuple):
    """One of the problems that share a reg, with its rows of data."""

    problem: NormalEquations
    y: Array

    @property
    def total_weight(self) -> float:
        """The sum of the weights of all samples, in the rows that are not all zero."""
        weights = self.problem.weights
        per_row = self.y.shape[1] if weights is None else float(weights.sum(dtype=float))
        return int(self.y.any(axis=1).sum()) * per_row * self.problem.largest_weight


class Fit(NamedTuple):
    """How well the solution at one reg fits the data."""

    misfit: float
    freedom: float  #: The degrees of freedom as a share of the samples, or 0 if that is not known


def rough_solution(
    problem: NormalEquations, reg: float, y: Array, *, rtol: float, maxiter: int
) -> Array:
    """The solution for each row of y, as far as these limits allow. It is silent and unchecked."""
    run = Run().trial(rtol, maxiter)
    return LeastSquaresPlanner(problem, reg, len(y), run).solve(y, None, run).x


class Trials:
    """The solves of one part. Only if it `needs_freedom` are the degrees of freedom estimated."""

    def __init__(self, part: Part, unit: float, run: Run, *, needs_freedom: bool) -> None:
        self.problem = part.problem
        self.unit = unit
        self.run = run
        self.count = len(part.y)
        weights = np.ones(part.y.shape[1]) if self.problem.weights is None else self.problem.weights
        self.samples = int(np.count_nonzero(weights))
        self.closed_form = self._closed_form(part.y)
        #: The rows of data, followed by those of random signs if there are any.
        self._y = part.y
        if needs_freedom and self.closed_form is None:
            self._y = np.concatenate([part.y, self._signs(weights)], dtype=part.y.dtype)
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
        problem = self.problem
        if self.closed_form:
            misfit, trace = self.closed_form.misfit_and_trace(self.reg_at(exponent))
            return Fit(misfit * problem.largest_weight, freedom=1 - trace / self.samples)
        x, converged = self._solve(exponent, len(self._y))
        r = problem.residual(self._y, x / problem.scale)
        weighted = r if problem.weights is None else r * problem.weights
        data, signs = slice(self.count), slice(self.count, None)
        misfit = float(real_dots(r[data], weighted[data]).sum()) * problem.largest_weight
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
            return self.closed_form.distance(*regs) * self.problem.scale
        x = self.solution(exponent)
        return math.hypot(*safe_norms(x if other is None else x - self.solution(other)))

    def closed_distance_to(self, other: "Trials", at: float) -> Callable[[float], float] | None:
        """For each exponent, the distance of the solution from that of another penalty `at` one.

        It takes no solve, but needs one decomposition to serve both penalties.
        """
        own, theirs = self.closed_form, other.closed_form
        if own is None or theirs is None or own.svd is not theirs.svd:
            return None
        target = theirs.gain(other.reg_at(at))
        scale = self.problem.scale
        return lambda exponent: scale * own.norm(own.gain(self.reg_at(exponent)) - target)

    def reg_at(self, exponent: float) -> float:
        """The reg of this exponent, in the scale of the problem."""
        return self.problem.scaled_reg(self.unit * 10**exponent)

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
        routes = LeastSquaresPlanner(self.problem, self.unit * 10**TYPICAL, len(y), Run()).order
        for route in routes:
            affordable = route.cost <= _CLOSED_FORM_WORTH * routes[0].cost
            if affordable and isinstance(route, Filtering) and route.serves_every_reg:
                return FilterCurve(route, y)
        return None

    def _solve(self, exponent: float, count: int) -> tuple[Array, bool]:
        """x for the first `count` rows, and whether it is as good as it may be made."""
        rtol = min(_LOOSEST_TOLERANCE, _TOLERANCE_SHARE * 10**exponent)
        limit = min(_TRIAL_STEPS, self.run.step_limit(_TRIAL_STEPS))
        trial = self.run.trial(max(rtol, self.problem.tolerance(None)), limit)
        start = None if self._last is None else self._last[:count]
        planner = LeastSquaresPlanner(self.problem, self.unit * 10**exponent, count, trial)
        answer = planner.solve(self._y[:count], start, trial)

        if self._last is None:
            self._last = np.zeros((len(self._y), answer.x.shape[1]), answer.x.dtype)
        self._last[:count] = answer.x
        if exponent == round(exponent):
            self._at_decades[exponent] = answer.x[: self.count].copy()
        cut_short = not answer.converged and limit < _TRIAL_STEPS
        self.was_cut_short |= cut_short
        return answer.x, answer.converged or cut_short
