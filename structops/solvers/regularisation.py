"""Choosing reg from the data.

Both rules need the *misfit* sum(weights |A x - y|^2) as a function of reg. The discrepancy
principle (V. A. Morozov, 1966) makes it what the noise alone would give. Generalised
cross-validation (G. H. Golub, M. Heath and G. Wahba, Technometrics 21, 1979) minimises
misfit / (m - trace H)^2, where H maps the m samples of y to A x.

Where the problem is diagonal both have closed forms. Elsewhere each trial is a solve, started from
the last, and the trace is the mean of z^H H z over random signs z (M. F. Hutchinson, 1989).

Cross-validation finds the best A x. That is the best x too only if the penalty suits the signal,
and the identity does not suit a photograph: its error there is up to three times the least. So for
a blur with the default penalty, the gradient penalty is cross-validated as well. If it clearly
predicts better, its solution is the best estimate of the truth at hand, and the reg that comes
closest to it has the least expected error.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from structops.operators.stationary import Stationary
from structops.solvers.filtered import Filtered, Stacked
from structops.solvers.fitting import Fit
from structops.solvers.problem import Problem
from structops.solvers.run import Run
from structops.support.arrays import Array, balancing_scale, largest, norms, real_dots
from structops.support.errors import ConvergenceWarning, warn

RULES = ("gcv", "discrepancy")
# The search is over log10(reg), in units of ||A||^2 / ||L||^2, and starts where CG is still quick.
_START, _HIGHEST = -2, 12
_LOWEST = {"d": -12, "f": -7}
# That unit must leave some room in floating point.
_RANGE = 1e304
# It ends with steps of a sixteenth of a decade, over which the error barely changes.
_STEPS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
# A closed form is worth this many solves by the cheapest route.
_TRIALS = 10
# The trace is estimated from about this many random signs, in at most so many vectors.
_SIGNS, _MOST_PROBES = 2**15, 64
# Trials are solved to this tolerance, tightened as reg falls, in at most this many steps.
_TRIAL_TOLERANCE, _TRIAL_STEPS = 1e-3, 1000
# m times the log of the ratio of two scores is like a difference in Akaike's criterion.
_CLEARLY = 4
# A blur keeps the mean: its gain at zero frequency is at least this share of its peak.
_BLUR_GAIN = 0.5

#: Problems that share one reg, each with its rows of data.
Parts = list[tuple[Problem, Array]]


class Choice(NamedTuple):
    reg: float
    starts: list[Array | None]  #: For each part, a start close to its solution
    reason: str


def choose_reg(parts: Parts, rule: str, noise: float) -> Choice:
    scale = balancing_scale(max(largest(y) for _, y in parts), parts[0][1].dtype)
    parts = [(problem, y * scale) for problem, y in parts]
    search = _Search(parts, traced=rule == "gcv")
    if not search.unit:
        return Choice(0.0, [None] * len(parts), "No reg changes the result.")
    if rule == "gcv":
        exponent, reason = _cross_validated(search, parts)
    else:
        target = (noise * scale) ** 2 * sum(trial.total_weight for trial in search.trials)
        exponent = _root(lambda e: _log(search.totals(e)[0] / target), *search.span)
        reason = "The discrepancy principle chose reg."
    starts = [None if t.x is None else t.x[: t.count] / scale for t in search.trials]
    return Choice(search.reg(exponent), starts, reason)


def _cross_validated(search: "_Search", parts: Parts) -> tuple[float, str]:
    exponent = _minimum(search.score, *search.span)
    if _is_plain_blur(parts[0][0]):
        rival = _Search([(problem.with_penalty("gradient"), y) for problem, y in parts], True)
        best = _minimum(rival.score, *rival.span)
        samples = sum(trial.count * trial.samples for trial in search.trials)
        if samples * (search.score(exponent) - rival.score(best)) > _CLEARLY:
            pilots = rival.solutions(best)

            def distance(exponent: float) -> float:
                pairs = zip(search.solutions(exponent), pilots)
                return sum(float(np.sum(norms((x - pilot) / size) ** 2)) for x, pilot in pairs)

            size = max(map(largest, pilots)) or 1.0
            reason = "Cross-validation favours penalty='gradient', and reg comes closest to that."
            return _minimum(cache(distance), *search.span), reason
    return exponent, "Cross-validation chose reg."


def _is_plain_blur(problem: Problem) -> bool:
    A = problem.operator
    if not (problem.penalty.is_identity and isinstance(A, Stationary)):
        return False
    return bool(abs(A._stencil.taps.sum()) > _BLUR_GAIN * A._norm)


def _log(value: float) -> float:
    return math.log(max(value, 1e-300))


def _minimum(score: Callable[[float], float], lowest: float, highest: float) -> float:
    """Walk downhill in ever smaller steps. Minima beyond the first are usually spurious."""
    here: float = _START
    for size in _STEPS:
        step = size if here + size <= highest and score(here + size) < score(here) else -size
        while lowest <= here + step <= highest and score(here + step) < score(here):
            here += step
    return here


def _root(excess: Callable[[float], float], lowest: float, highest: float) -> float:
    here = _START
    step = -1 if excess(here) > 0 else 1
    while excess(here + step) * step < 0:
        here += step
        if not lowest + 1 <= here <= highest - 1:
            verdict = "larger" if step < 0 else "smaller"
            warn(
                f"the residual is {verdict} than `noise` explains at every reg, so the search "
                "ended at its limit; check noise, or use reg='gcv'",
                ConvergenceWarning,
            )
            return here
    return float(scipy.optimize.brentq(excess, here, here + step, xtol=2e-3))


class _Search:
    """All parts together, as functions of the exponent of reg."""

    def __init__(self, parts: Parts, traced: bool) -> None:
        first = parts[0][0]
        balance, factor = first.gram._norm / (first.penalty.gram_norm or 1), first.scaled_reg(1.0)
        self.unit = balance / factor if factor else math.inf
        if balance and not 1 / _RANGE < self.unit < _RANGE:
            raise ValueError("reg would be out of floating-point range at this scale; rescale A")
        decades = math.log10(self.unit or 1)
        self.span = max(_LOWEST[first.precision.char], -307 - decades), min(_HIGHEST, 307 - decades)
        self.trials = [_Trials(*part, self.unit, traced) for part in parts] if self.unit else []
        self._totals: dict[float, tuple[float, float]] = {}

    def reg(self, exponent: float) -> float:
        return self.unit * 10**exponent

    def totals(self, exponent: float) -> tuple[float, float]:
        """The misfit, and the degrees of freedom m - trace H."""
        if exponent not in self._totals:
            misfits, freedoms = zip(*(trial(self.reg(exponent)) for trial in self.trials))
            self._totals[exponent] = sum(misfits), sum(freedoms)
        return self._totals[exponent]

    def score(self, exponent: float) -> float:
        misfit, freedom = self.totals(exponent)
        return _log(misfit) - 2 * math.log(freedom) if freedom > 0 else math.inf

    def solutions(self, exponent: float) -> list[Array]:
        return [trial.solution(self.reg(exponent), trial.count)[0] for trial in self.trials]


class _Trials:
    """The solves of one part. Its rows of data are followed by those of random signs, if any."""

    def __init__(self, problem: Problem, y: Array, unit: float, traced: bool) -> None:
        self.problem, self.unit, self.y, self.count = problem, unit, y, len(y)
        weights = np.ones(y.shape[1]) if problem.weights is None else problem.weights
        self.samples = int(np.count_nonzero(weights))
        self.total_weight = len(y) * float(weights.sum(dtype=float)) * problem.heaviest
        self.closed_form = self._closed_form()
        self.x: Array | None = None
        if traced and not self.closed_form:
            if self.samples <= _MOST_PROBES:  # The trace can be had exactly.
                signs = np.equal.outer(np.flatnonzero(weights), range(len(weights)))
                signs = signs * math.sqrt(self.samples)
            else:
                shape = min(_MOST_PROBES, -(-_SIGNS // self.samples)), len(weights)
                signs = np.random.default_rng(0x5EED).choice([-1.0, 1.0], shape)
            signs /= np.sqrt(np.where(weights, weights, np.inf))
            self.y = np.concatenate([y, signs], dtype=y.dtype)

    def _closed_form(self) -> Callable[[float], tuple[float, float]] | None:
        order = Fit(self.problem, self.unit * 1e-4, self.count, Run()).planner.order
        for route in order:
            affordable = route.cost <= _TRIALS * order[0].cost
            if affordable and isinstance(route, Filtered) and not isinstance(route, Stacked):
                return route.curve(self.y)
        return None

    def solution(self, reg: float, rows: int) -> tuple[Array, bool]:
        """For the first rows, and whether the solve converged."""
        rtol = _TRIAL_TOLERANCE * min(1e-2, reg / self.unit)
        run = Run("auto", max(self.problem.tolerance(None), rtol), _TRIAL_STEPS)
        start = None if self.x is None else self.x[:rows]
        attempt = Fit(self.problem, reg, rows, run)(self.y[:rows], start, run)[0]
        self.x = attempt.x
        return attempt.x, attempt.converged

    def __call__(self, reg: float) -> tuple[float, float]:
        """The misfit and the degrees of freedom, which count as none if they are not known."""
        problem = self.problem
        if self.closed_form:
            misfit, trace = self.closed_form(problem.scaled_reg(reg))
            return misfit * problem.heaviest, self.count * (self.samples - trace)
        x, converged = self.solution(reg, len(self.y))
        r = problem.residual(self.y, x / problem.scale)
        weighted = r if problem.weights is None else r * problem.weights
        data, signs = slice(self.count), slice(self.count, None)
        misfit = float(real_dots(r[data], weighted[data]).sum()) * problem.heaviest
        freedom = real_dots(self.y[signs], weighted[signs])
        return misfit, self.count * float(freedom.mean()) if converged and len(freedom) else 0.0
