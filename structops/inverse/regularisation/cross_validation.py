"""Generalised cross-validation: the reg that minimises misfit / (degrees of freedom)^2.

G. H. Golub, M. Heath and G. Wahba, Technometrics 21 (1979).

It finds the best A x. That is the best x too only if the penalty suits the signal, and the identity
does not suit a photograph: its error there is up to three times the least. So for a blur with the
default penalty, the gradient penalty is cross-validated as well. If it clearly predicts better, its
solution is the best estimate of the truth at hand, and the reg that comes closest to it has the
least expected error.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from structops.inverse.penalties.catalogue import make_penalty
from structops.inverse.regularisation.quasi_optimality import guarded
from structops.inverse.regularisation.search import START, Search
from structops.inverse.regularisation.trials import Part
from structops.structure.queries import is_blur
from structops.support.arrays import largest, norms

# A search ends with steps of a sixteenth of a decade, over which the error barely changes.
_STEPS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
# m times the log of the ratio of two scores is like a difference in Akaike's criterion, of which
# this much is significant.
_SIGNIFICANT = 4

_PLAIN = "Cross-validation chose reg."
_SMOOTH = "Cross-validation favours penalty='gradient', and reg comes closest to that."
_GUARDED = (
    "Cross-validation would have amplified the noise, which seems to be coloured, so a guard "
    "(quasi-optimality) raised reg."
)


def cross_validated(search: Search) -> tuple[float, str]:
    """The exponent of reg, and the reason for it."""
    best = _minimum(partial(_score, search), search)
    exponent = guarded(search, best)
    first = search.parts[0].problem
    if not (first.penalty.is_identity and is_blur(first.operator)):
        return exponent, _PLAIN if exponent == best else _GUARDED

    gradient = make_penalty("gradient", first.operator, first.precision)
    parts = [Part(problem.with_penalty(gradient), y) for problem, y in search.parts]
    smooth = Search(parts, search.run, needs_freedom=True)
    smooth_best = _minimum(partial(_score, smooth), smooth)
    smooth_exponent = guarded(smooth, smooth_best)
    if exponent != best or smooth_exponent != smooth_best:  # Then the scores mean nothing.
        return _closest(search, smooth, smooth_exponent), _GUARDED
    samples = sum(trials.count * trials.samples for trials in search.trials)
    if samples * (_score(search, best) - _score(smooth, smooth_best)) > _SIGNIFICANT:
        return _closest(search, smooth, smooth_best), _SMOOTH
    return best, _PLAIN


def _score(search: Search, exponent: float) -> float:
    """The logarithm of the estimated error in predicting the data.

    Each part has an estimate of its own, so that one with little weight has little say.
    """
    fits = search.fits(exponent)
    if not all(fit.freedom > 0 for fit in fits):
        return math.inf
    return math.log(max(sum(fit.misfit / fit.freedom**2 for fit in fits), 1e-300))


def _closest(search: Search, other: Search, other_exponent: float) -> float:
    """The exponent whose solutions come closest to those of the other search at its exponent."""
    trials = zip(search.trials, other.trials)
    found = [own.closed_distance_to(theirs, other_exponent) for own, theirs in trials]
    formulas = [formula for formula in found if formula]
    if len(formulas) == len(found):
        return _minimum(
            cache(lambda exponent: math.hypot(*(f(exponent) for f in formulas))), search
        )

    targets = other.solutions(other_exponent)
    size = max(map(largest, targets)) or 1.0

    @cache
    def distance(exponent: float) -> float:
        pairs = zip(search.solutions(exponent), targets)
        return sum(float(np.sum(norms((x - target) / size) ** 2)) for x, target in pairs)

    return _minimum(distance, search)


def _minimum(score: Callable[[float], float], search: Search) -> float:
    """The exponent of the first minimum, found by walking downhill in ever smaller steps.

    Minima beyond the first are usually spurious.
    """

    def improves(exponent: float) -> bool:
        return search.lowest <= exponent <= search.highest and score(exponent) < score(here)

    here: float = START
    for size in _STEPS:
        step = size if improves(here + size) else -size
        while improves(here + step):
            here += step
    return here
