"""Choosing reg from the data.

Both rules need the *misfit* sum(weights |A x - y|^2) as a function of reg. The discrepancy
principle (V. A. Morozov, 1966) makes it what the noise alone would give. Generalised
cross-validation (G. H. Golub, M. Heath and G. Wahba, Technometrics 21, 1979) minimises
misfit / (m - trace H)^2, where H maps the m samples of y to A x.

Where the problem is diagonal both have closed forms. Elsewhere each trial is a solve, started from
the last, and the trace is the mean of z^H H z over random signs z (M. F. Hutchinson, 1989).
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy

from structops.solvers.filtered import Filtered, Stacked
from structops.solvers.fitting import Fit
from structops.solvers.problem import Problem
from structops.solvers.run import Run
from structops.support.arrays import Array, balancing_scale, largest, real_dots
from structops.support.errors import ConvergenceWarning, warn

RULES = ("gcv", "discrepancy")
# The search is over log10(reg), in units of ||A||^2 / ||L||^2, and starts where CG is still quick.
_START, _HIGHEST = -2, 12
_LOWEST = {"d": -12, "f": -7}
# A closed form is worth this many solves by the cheapest route.
_TRIALS = 10
# The trace is estimated from about this many random signs, in at most so many vectors.
_SIGNS, _MOST_PROBES = 2**15, 64
# Trials are solved to this tolerance, tightened as reg falls.
_TRIAL_TOLERANCE = 1e-3

#: The misfit and the degrees of freedom m - trace H, both summed over the rows, at a given reg.
Curve = Callable[[float], tuple[float, float]]


def choose_reg(
    parts: list[tuple[Problem, Array]], rule: str, noise: float, run: Run
) -> tuple[float, list[Array | None]]:
    """One reg for all problems and their data, and for each a start close to its solution."""
    first = parts[0][0]
    unit = first.gram._norm / (first.penalty.gram_norm or 1) / first.scaled_reg(1.0)
    scale = balancing_scale(max(largest(y) for _, y in parts), parts[0][1].dtype)
    if not unit:
        return 0.0, [None] * len(parts)
    trials = [_Trials(problem, y * scale, unit, rule == "gcv", run) for problem, y in parts]

    @cache
    def totals(exponent: float) -> tuple[float, float]:
        misfits, freedoms = zip(*(trial(unit * 10**exponent) for trial in trials))
        return sum(misfits), sum(freedoms)

    lowest = _LOWEST[first.precision.char]
    if rule == "gcv":
        exponent = _minimum(lambda e: _log_gcv(*totals(e)), lowest)
    else:
        target = (noise * scale) ** 2 * sum(trial.total_weight for trial in trials)
        exponent = _root(lambda e: math.log(max(totals(e)[0] / target, 1e-300)), lowest)
    return unit * 10**exponent, [trial.start(scale) for trial in trials]


def _log_gcv(misfit: float, freedom: float) -> float:
    return math.log(max(misfit, 1e-300)) - 2 * math.log(freedom) if freedom > 0 else math.inf


def _minimum(score: Callable[[float], float], lowest: int) -> float:
    """Walk downhill by decades, then close in. Minima beyond the first are usually spurious."""
    here = _START
    step = -1 if score(here - 1) < score(here) else 1
    while lowest <= here + step <= _HIGHEST and score(here + step) < score(here):
        here += step
    bounds = max(here - 1, lowest), min(here + 1, _HIGHEST)
    best = scipy.optimize.minimize_scalar(score, bounds=bounds, options={"xatol": 0.03})
    return float(best.x) if best.fun < score(here) else here


def _root(excess: Callable[[float], float], lowest: int) -> float:
    here = _START
    step = -1 if excess(here) > 0 else 1
    while excess(here + step) * step < 0:
        here += step
        if not lowest < here < _HIGHEST:
            verdict = "larger" if step < 0 else "smaller"
            warn(
                f"the residual is {verdict} than `noise` explains at every reg, so the search "
                "ended at its limit; check noise, or use reg='gcv'",
                ConvergenceWarning,
            )
            return here
    return float(scipy.optimize.brentq(excess, here, here + step, xtol=2e-3))


class _Trials:
    """The curve of one problem."""

    def __init__(self, problem: Problem, y: Array, unit: float, traced: bool, run: Run) -> None:
        self.problem, self.unit, self.count, self.method = problem, unit, len(y), run.method
        weights = np.ones(y.shape[1]) if problem.weights is None else problem.weights
        self.samples = np.count_nonzero(weights)
        self.total_weight = len(y) * float(weights.sum(dtype=float)) * problem.heaviest
        self.closed_form = self._closed_form(y, run)
        self.x: Array | None = None
        self.y = y
        if traced and not self.closed_form:
            count = min(_MOST_PROBES, -(-_SIGNS // max(self.samples, 1)))
            signs = np.random.default_rng(0x5EED).choice([-1.0, 1.0], (count, y.shape[1]))
            if self.samples <= _MOST_PROBES:  # The trace can be had exactly.
                signs = np.eye(y.shape[1])[weights > 0] * math.sqrt(self.samples)
            self.y = np.concatenate(
                [y, signs / np.sqrt(np.where(weights, weights, np.inf))], dtype=y.dtype
            )

    def _closed_form(self, y: Array, run: Run) -> Curve | None:
        order = Fit(self.problem, self.unit * 1e-4, len(y), run).planner.order
        for route in order:
            diagonal = isinstance(route, Filtered) and not isinstance(route, Stacked)
            if diagonal and route.cost <= _TRIALS * order[0].cost:
                return route.curve(y)  # type: ignore[attr-defined, no-any-return]
        return None

    def __call__(self, reg: float) -> tuple[float, float]:
        problem = self.problem
        if self.closed_form:
            misfit, trace = self.closed_form(problem.scaled_reg(reg))
            return misfit * problem.heaviest, self.count * (self.samples - trace)
        rtol = max(problem.tolerance(None), _TRIAL_TOLERANCE * min(1e-2, reg / self.unit))
        run = Run(self.method, rtol)
        self.x = Fit(problem, reg, len(self.y), run)(self.y, self.x, run)[0].x
        r = problem.residual(self.y, self.x / problem.scale)
        weighted = r if problem.weights is None else r * problem.weights
        data, signs = slice(self.count), slice(self.count, None)
        misfit = float(real_dots(r[data], weighted[data]).sum()) * problem.heaviest
        freedom = real_dots(self.y[signs], weighted[signs])
        return misfit, self.count * float(freedom.mean()) if len(freedom) else 0.0

    def start(self, scale: float) -> Array | None:
        return None if self.x is None else self.x[: self.count] / scale
