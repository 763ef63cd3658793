"""The discrepancy principle: the reg whose misfit is what the noise alone would give.

V. A. Morozov (1966).
"""

import math

import numpy as np
import scipy

from structops.inverse.problem import Problem
from structops.inverse.regularisation.search import Search
from structops.inverse.sums import weighted_squares
from structops.support.errors import ConvergenceWarning, warn

# The exponent is found to this many decades.
_PRECISION = 2e-3


def noise_energy(problem: Problem, scale: float = 1.0) -> float:
    """The weighted sum of squares to expect of the problem's noise, if y is multiplied by scale."""
    assert problem.noise is not None
    return weighted_squares(
        np.broadcast_to(problem.noise * scale, problem.y.shape), problem.weights
    )


def matching_noise(search: Search, energy: float) -> float:
    """The exponent of the reg whose residual has this weighted sum of squares."""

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
