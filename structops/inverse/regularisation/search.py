"""The search for reg, which sees a problem only through the fits of trial solves.

It moves in the *exponent* log10(reg / unit), where the unit is a reg that suits the scales of the
problem. So it is the same in any units.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from structops.inverse.problem import Problem
from structops.solvers.run import Run
from structops.support.arrays import weighted_squares
from structops.support.errors import ConvergenceWarning, warn

# The exponent is found to this many decades.
_PRECISION = 2e-3


class Fit(NamedTuple):
    """How well the solution at one reg fits the data."""

    misfit: float
    #: The degrees of freedom that are left, as a share of the samples, or 0 if that is not known.
    #: That is 1 - trace(H) / m, where H is the derivative of the model with respect to y.
    freedom: float


class Trials(Protocol):
    """The solves of some items that share their operator."""

    def fit(self, exponent: float) -> Fit: ...


class Search:
    """All the items of a problem together, as functions of the exponent. Each is fitted once."""

    #: The exponent at which a search starts, and those beyond which it does not go.
    start: float
    lowest: float
    highest: float
    #: The ever smaller steps in which it walks.
    steps: Sequence[float]

    def __init__(self, trials: Sequence[Trials], unit: float, run: Run) -> None:
        self.trials, self.unit, self.run = trials, unit, run
        self._fits: dict[float, list[Fit]] = {}

    def reg(self, exponent: float) -> float:
        return self.unit * 10**exponent

    def fits(self, exponent: float) -> list[Fit]:
        """The fit of each of the trials at this exponent."""
        key = round(exponent, 12)  # A step forth and back may differ by rounding.
        if key not in self._fits:
            self._fits[key] = [trials.fit(exponent) for trials in self.trials]
            self.run.progress.advance(f"trying reg {self.reg(exponent):.1e}", steps=0)
        return self._fits[key]

    def score(self, exponent: float) -> float:
        """The logarithm of misfit / freedom^2, by which cross-validation estimates its error.

        Each set of trials has its own estimate, so that one with little weight has little say.
        """
        fits = self.fits(exponent)
        if not all(fit.freedom > 0 for fit in fits):
            return math.inf
        return math.log(max(sum(fit.misfit / fit.freedom**2 for fit in fits), 1e-300))

    def allows(self, exponent: float) -> bool:
        return self.lowest <= exponent <= self.highest

    def minimum(self, function: Callable[[float], float]) -> float:
        """The exponent of the function's first minimum, found by walking downhill.

        Minima beyond the first are usually spurious.
        """

        def improves(exponent: float) -> bool:
            return self.allows(exponent) and function(exponent) < function(here)

        here = self.start
        for size in self.steps:
            step = size if improves(here + size) else -size
            while improves(here + step):
                here += step
        return here


def noise_energy(problem: Problem, scale: float = 1.0) -> float:
    """The weighted sum of squares to expect of the problem's noise, if y is multiplied by scale."""
    assert problem.noise is not None
    return weighted_squares(
        np.broadcast_to(problem.noise * scale, problem.y.shape), problem.weights
    )


def matching_noise(search: Search, energy: float) -> float:
    """The exponent of the reg whose residual has this weighted sum of squares.

    With the energy of the noise, that is the discrepancy principle (V. A. Morozov, 1966).
    """

    def excess(exponent: float) -> float:
        misfit = sum(fit.misfit for fit in search.fits(exponent))
        return math.log(max(misfit / (energy or 1.0), 1e-300))

    # The misfit grows with reg. Walk until the next step is across the root.
    here = search.start
    step = math.copysign(search.steps[0], -excess(here))
    while excess(here + step) * step < 0:
        here += step
        if not search.allows(here + step):
            verdict = "larger" if step < 0 else "smaller"
            warn(
                f"the residual is {verdict} than `noise` explains at every reg, so the search "
                "ended at its limit; check noise, or use reg='auto'",
                ConvergenceWarning,
            )
            return here
    return float(scipy.optimize.brentq(excess, here, here + step, xtol=_PRECISION))
