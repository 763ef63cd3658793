"""The discrepancy principle: the reg whose misfit is what the noise alone would give.

V. A. Morozov (1966).
"""

import math

import scipy

from structops.inverse.regularisation.search import START, Search
from structops.support.errors import ConvergenceWarning, warn

# The exponent is found to this many decades.
_PRECISION = 2e-3


def matching_noise(search: Search, noise: float) -> tuple[float, str]:
    """The exponent of reg for noise of this standard deviation, and the reason for it."""
    reason = "The discrepancy principle chose reg."
    target = noise**2 * sum(part.total_weight for part in search.parts)

    def excess(exponent: float) -> float:
        misfit = sum(fit.misfit for fit in search.fits(exponent))
        return math.log(max(misfit / target, 1e-300))

    # The misfit grows with reg. Walk by decades until the next one is across the root.
    here = START
    step = -1 if excess(here) > 0 else 1
    while excess(here + step) * step < 0:
        here += step
        if not search.lowest + 1 <= here <= search.highest - 1:
            verdict = "larger" if step < 0 else "smaller"
            warn(
                f"the residual is {verdict} than `noise` explains at every reg, so the search "
                "ended at its limit; check noise, or use reg='gcv'",
                ConvergenceWarning,
            )
            return here, reason
    return float(scipy.optimize.brentq(excess, here, here + step, xtol=_PRECISION)), reason
