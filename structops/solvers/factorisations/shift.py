"""The shift delta for which the factors of A + i delta I precondition A best.

A shift moves the leading minors away from singularity, so that a method without pivoting gets
through. If it is too small, rounding still ruins the factors. If it is too large, they belong to
another matrix. One solve with the factors, x = M^-1 p for a random p, shows both errors:

    p - A x = (p - (A + i delta I) x) + i delta x.

The search is for the smallest power of ten at which the first of these terms is small.
"""

import math
from typing import NamedTuple

from structops.linalg.factors import Factors
from structops.linalg.system import System
from structops.solvers.factorisations.factorisation import Factorisation
from structops.support import progress
from structops.support.arrays import norms, probes
from structops.support.errors import Breakdown

# The exponents of delta / ||A||. The first suits random matrices of a few thousand rows. A shift
# above the highest costs GMRES hundreds of steps, and one below the lowest is lost in rounding.
_FIRST_EXPONENT = -6
_HIGHEST_EXPONENT = -3
_LOWEST_EXPONENT = -13
# The search moves by at most this many decades at a time.
_LONGEST_STRIDE = 4
# With rounding errors below this share of p, GMRES gains a digit or so a step.
_SMALL_ROUNDING = 0.1
# Once the shift's own error is below this share, a smaller one would not pay for its factors.
_SMALL_SHIFT = 0.02
# If no shift brings the rounding errors below this many times p, GMRES is not worth trying.
_LARGEST_ROUNDING = 1e3
#: The search needs no more factorisations than this.
MOST_TRIALS = 5


class _Trial(NamedTuple):
    """The factors at one shift, with |p - (A + i delta I) x| / |p| and |delta x| / |p|."""

    factors: Factors | None
    rounding_error: float
    shift_error: float


def shifted_factors(factorisation: Factorisation, system: System, trials: int) -> Factors:
    """The factors of A + i delta I, at the best delta that `trials` factorisations find."""
    best = _Trial(None, math.inf, math.inf)
    too_low, high_enough = _LOWEST_EXPONENT - 1, _HIGHEST_EXPONENT + 1
    exponent = _FIRST_EXPONENT
    for _ in range(trials):
        progress.current().begin(f"{factorisation} at a shift of 1e{exponent}", factorisation.cost)
        trial = _try_shift(factorisation, system, delta=system.norm * 10.0**exponent)
        stride = _stride(trial.rounding_error)
        if trial.rounding_error <= _SMALL_ROUNDING:
            best = trial
            high_enough = exponent
            exponent = max(exponent - stride, too_low + 1)
        else:
            best = min(best, trial, key=lambda each: each.rounding_error)
            too_low = exponent
            exponent = min(exponent + stride, high_enough - 1)
        is_good = best.rounding_error <= _SMALL_ROUNDING and best.shift_error <= _SMALL_SHIFT
        if is_good or high_enough == too_low + 1:
            break
    if best.factors is None or best.rounding_error > _LARGEST_ROUNDING:
        raise Breakdown("no shift gave it usable factors")
    return best.factors


def _stride(rounding_error: float) -> int:
    """The decades to the shift whose errors are just small, if they go like 1 / delta^2."""
    if not 0 < rounding_error < math.inf:
        return _LONGEST_STRIDE
    decades = abs(math.log10(rounding_error / _SMALL_ROUNDING)) / 2
    return min(max(round(decades), 1), _LONGEST_STRIDE)


def _try_shift(factorisation: Factorisation, system: System, delta: float) -> _Trial:
    try:
        factors = factorisation.factor(1j * delta)
    except Breakdown:
        return _Trial(None, math.inf, math.inf)
    p = probes(1, system.size)
    x = factors.solve(p)
    shift_term = 1j * delta * x
    rounding_term = p - system.apply(x, False) - shift_term
    size = norms(p)[0]
    return _Trial(factors, norms(rounding_term)[0] / size, norms(shift_term)[0] / size)
