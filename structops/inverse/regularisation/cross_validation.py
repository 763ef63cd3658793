"""Generalised cross-validation: the reg that minimises misfit / (degrees of freedom)^2.

G. H. Golub, M. Heath and G. Wahba, Technometrics 21 (1979).

It finds the best A x. That is the best x too only if the penalty suits the signal, and the identity
does not suit a photograph: its error there is up to three times the least. So for a blur with the
default penalty, the gradient penalty is cross-validated as well. If it clearly predicts better, its
solution is the best estimate of the truth at hand, and the reg that comes closest to it has the
least expected error.
"""

import math
from functools import cache

import numpy as np

from structops.inverse.penalties.differences import plain_gradient
from structops.inverse.regularisation.choice import Criterion
from structops.inverse.regularisation.linear_trials import LinearSearch
from structops.inverse.regularisation.quasi_optimality import guarded
from structops.structure.queries import is_blur
from structops.support.arrays import largest, norms

# m times the log of the ratio of two scores is like a difference in Akaike's criterion, of which
# this much is significant.
_SIGNIFICANT = 4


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
