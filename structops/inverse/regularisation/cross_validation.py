"""Generalised cross-validation: the reg that minimises misfit / (degrees of freedom)^2.

G. H. Golub, M. Heath and G. Wahba, Technometrics 21 (1979).

It finds the best A x. That is the best x too only if the penalty suits the signal, and the identity
does not suit a photograph: its error there is up to three times the least. So for a blur with the
default penalty, the gradient penalty is cross-validated as well. If it clearly predicts better, its
solution is the best estimate of the truth at hand, and the reg that comes closest to it has the
least expected error.

**The guard.** Noise that a JPEG or a resampling has coloured is predictable from its neighbours.
Cross-validation takes it for signal, and chooses a reg that is too small by many decades. Such a
solution gives itself away by its *sensitivity* ||reg dx/dreg||: amplified noise changes quickly
with reg, and signal does not. The reg of least sensitivity is called quasi-optimal.

On white noise that choice is too large, so it overrules another only where the contrast is plain.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.penalties.differences import plain_gradient
from structops.inverse.regularisation.choice import Criterion
from structops.inverse.regularisation.linear_trials import LinearSearch
from structops.structure.queries import is_blur
from structops.support.arrays import largest, norms

# m times the log of the ratio of two scores is like a difference in Akaike's criterion, of which
# this much is significant.
_SIGNIFICANT = 4

# The guard acts if the solution is this many times as sensitive as it need be.
_CONTRAST = 2.0
# The sensitivity of a signal as rough as noise has no minimum, but falls slowly all the way up.
_CONTRAST_WITHOUT_MINIMUM = 5.0
# It then takes the least reg whose sensitivity is within this factor of the minimum. The minimum is
# flat, and the least error lies on its lower side.
_MARGIN = 1.2
# Signal alone does not change, for a factor of e in reg, by this share of its norm.
_MOST_SIGNAL_CHANGE = 0.5
# A lower peak of the sensitivity is noise too, if a decade to either side it keeps this share of
# its height. That of a tone keeps 0.4.
_BROAD_PEAK = 0.6
# But x must have settled at the least reg, to this share of the peak. Or else the peak may be exact
# signal, at the many frequencies near the kernel's zeros.
_SETTLED = 1e-2
# Above these exponents the sensitivity falls for another reason: the penalty wipes out the signal.
_HIGHEST_FOR_IDENTITY = -1
_HIGHEST_FOR_IMAGES = 2
# A record often has a strong cycle, which the penalty wipes out sooner.
_HIGHEST_FOR_RECORDS = 1


def guarded_cross_validation(search: LinearSearch) -> tuple[float, Criterion]:
    """The exponent of reg for a linear problem, and what decided it."""
    best = search.minimum(search.score)
    exponent = guarded(search, best)
    first = search.tasks[0].equations
    if not (first.penalty.is_identity and is_blur(first.operator)):
        is_guarded = exponent != best
        return exponent, Criterion.QUASI_OPTIMALITY if is_guarded else Criterion.CROSS_VALIDATION

    gradient = plain_gradient(first.operator, first.precision)
    tasks = [
        task._replace(equations=task.equations.with_penalty(gradient)) for task in search.tasks
    ]
    smooth = LinearSearch(tasks, search.run, needs_freedom=True)
    smooth_best = smooth.minimum(smooth.score)
    smooth_exponent = guarded(smooth, smooth_best)
    if exponent != best or smooth_exponent != smooth_best:  # Then the scores mean nothing.
        return _closest(search, smooth, smooth_exponent), Criterion.QUASI_OPTIMALITY
    samples = sum(trials.count * trials.samples for trials in search.trials)
    if samples * (search.score(best) - smooth.score(smooth_best)) > _SIGNIFICANT:
        return _closest(search, smooth, smooth_best), Criterion.CLOSEST_TO_GRADIENT
    return best, Criterion.CROSS_VALIDATION


def _closest(search: LinearSearch, other: LinearSearch, other_exponent: float) -> float:
    """The exponent whose solutions come closest to those of the other search at its exponent."""
    trials = zip(search.trials, other.trials)
    found = [own.closed_distance_to(theirs, other_exponent) for own, theirs in trials]
    formulas = [formula for formula in found if formula]
    if len(formulas) == len(found):
        return search.minimum(cache(lambda exponent: math.hypot(*(f(exponent) for f in formulas))))
    targets = other.solutions(other_exponent)
    size = max(map(largest, targets)) or 1.0

    @cache
    def distance(exponent: float) -> float:
        pairs = zip(search.solutions(exponent), targets)
        return sum(float(np.sum(norms((x - target) / size) ** 2)) for x, target in pairs)

    return search.minimum(distance)


def guarded(search: LinearSearch, exponent: float) -> float:
    """The given exponent, or a higher one if the solution there is mostly amplified noise."""
    highest = min(_highest_exponent(search.tasks[0].equations), search.highest - 1)
    lowest = math.ceil(search.lowest)
    if not lowest <= exponent < highest:
        return exponent

    @cache
    def sensitivity(decade: int) -> float:
        """The logarithm of ||reg dx/dreg||, averaged from this exponent to the next."""
        return math.log(max(search.distance(decade, decade + 1) / math.log(10), 1e-300))

    # Each value of the sensitivity belongs to the middle of its decade. Interpolate between them.
    below = max(math.floor(exponent - 0.5), lowest)
    share = max(exponent - 0.5 - below, 0)
    given = (1 - share) * sensitivity(below) + share * sensitivity(below + 1)

    decade, start = math.floor(exponent), int(search.start)
    if decade < start:  # Noise that is inverted whole changes no more. Its peak lies higher up.
        peak = max(range(decade, start), key=sensitivity)
        is_high = math.exp(sensitivity(peak)) > _MOST_SIGNAL_CHANGE * search.distance(start)
        if is_high or _is_broad_and_whole(sensitivity, peak, decade):
            decade = peak
            given = max(given, sensitivity(peak))

    # Walk up to the minimum, and see whether it is far enough below the given sensitivity.
    while decade + 2 <= highest and sensitivity(decade + 1) < sensitivity(decade):
        decade += 1
    is_minimum = sensitivity(decade + 1) >= sensitivity(decade)
    contrast = _CONTRAST if is_minimum else _CONTRAST_WITHOUT_MINIMUM
    if decade <= below or not given > sensitivity(decade) + math.log(contrast):
        return exponent

    # Walk back down to where the sensitivity leaves the margin around its minimum.
    allowed = sensitivity(decade) + math.log(_MARGIN)
    while sensitivity(decade - 1) < allowed:  # It stops at `below` or before, where `given` is.
        decade -= 1
    slope = sensitivity(decade - 1) - sensitivity(decade)
    return max(exponent, decade + 0.5 - (allowed - sensitivity(decade)) / slope)


def _is_broad_and_whole(sensitivity: Callable[[int], float], peak: int, lowest: int) -> bool:
    """Whether a peak is spread over many frequencies, and all of it lies above `lowest`."""
    height = sensitivity(peak)
    if not sensitivity(lowest) < height + math.log(_SETTLED):
        return False
    return min(sensitivity(peak - 1), sensitivity(peak + 1)) > height + math.log(_BROAD_PEAK)


def _highest_exponent(equations: NormalEquations) -> int:
    if equations.penalty.is_identity:
        return _HIGHEST_FOR_IDENTITY
    return _HIGHEST_FOR_IMAGES if len(equations.operator.dims) > 1 else _HIGHEST_FOR_RECORDS
