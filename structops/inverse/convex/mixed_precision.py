"""ADMM in single precision for a problem in double, wherever the tolerance cannot tell them apart.

Its steps are bound by memory and by the width of the registers, so they are then twice as fast.
Rounding changes the model of the data by some delta, and so the misfit |r|^2 by 2 <r, delta>. If
|delta| <= rtol |r|, that is at most twice the tolerance, and on thousands of samples a small share
of it, because rounding errors do not follow the residual. This sets a floor on the objective. Below
it, as with exact data or a large offset, the iteration goes on in double precision.
"""

import math

import numpy as np

from structops.inverse.convex.admm import admm
from structops.inverse.convex.linear_step import LinearStep
from structops.inverse.convex.minimum import DualState, Minimum, Stopping
from structops.inverse.convex.transform_steps import FourierStep
from structops.inverse.problem import Problem
from structops.support.arrays import Array, in_double, in_precision, is_single, norm

_SINGLE = np.dtype(np.float32)
_SINGLE_EPS = float(np.finfo(_SINGLE).eps)
# With fewer samples, a step is bound by the interpreter.
_FEWEST_SAMPLES = 2**13
# Below this tolerance the floor is above the objective of all but very noisy data.
_LEAST_TOLERANCE = 3e-5
# The norm of A is within this factor of 1, so that its powers stay in range.
_WIDEST_SCALE = 1e6
# The share of the tolerance that is left for rounding.
_ROUNDING_SHARE = 0.05
# A problem that takes more steps than this may be held up by rounding.
_MOST_STEPS = 1536


def mixed_admm(
    step: LinearStep,
    problem: Problem,
    start: Array,
    stopping: Stopping,
    state: DualState | None = None,
    accuracy: float | None = None,
) -> Minimum:
    """Run `admm` so that the objective is good to the relative `accuracy`, by default `rtol`."""
    accuracy = stopping.rtol if accuracy is None else accuracy
    if not (isinstance(step, FourierStep) and _suits_single_precision(step, problem, accuracy)):
        return admm(step, problem, start, stopping, state)
    start = problem.clipped(start)
    floor = _floor(step, problem, start, accuracy)
    first_stopping = stopping._replace(
        rtol=(1 - _ROUNDING_SHARE) * stopping.rtol,
        maxiter=min(stopping.maxiter, _MOST_STEPS),
        floor=floor,
    )
    with np.errstate(over="ignore"):  # A bound that is out of range is as good as none.
        single, single_start = problem.in_precision(_SINGLE), in_precision(start, _SINGLE)
        first = admm(step.in_single, single, single_start, first_stopping, state)

    # The result stands if its objective, taken in double precision, is above the floor.
    x = problem.clipped(in_double(first.x)) if np.isfinite(first.x).all() else start
    product = step.bare_product(x)
    objective = problem.objective(x, product=product)
    if objective > max(floor, _floor(step, problem, x, accuracy)):
        excess = first.excess + abs(first.objective / objective - 1)
        converged = excess <= stopping.rtol
        if converged or first.steps == stopping.maxiter:
            return Minimum(x, 0.0, objective, excess, converged, first.steps, product, first.state)
    remaining = stopping._replace(maxiter=stopping.maxiter - first.steps)
    rest = admm(step, problem, x, remaining, state)  # The multipliers in single are only rounding.
    return rest._replace(steps=first.steps + rest.steps)


def _suits_single_precision(step: FourierStep, problem: Problem, accuracy: float) -> bool:
    """Whether the problem is large, and the effect of rounding on its objective can be bounded.

    Counts near zero and a fitted level are too sensitive, and a caller's function is unknown.
    """
    if is_single(step.dtype) or not problem.loss.is_quadratic or problem.fits_background:
        return False
    if len(problem.y) < _FEWEST_SAMPLES or accuracy < _LEAST_TOLERANCE:
        return False
    if not all(term.degree and term.reference is None for term in problem.active_penalties):
        return False
    with np.errstate(all="ignore"):  # A norm that overflows is out of range.
        return 1 / _WIDEST_SCALE < step.in_single.norm < _WIDEST_SCALE


def _floor(step: FourierStep, problem: Problem, x: Array, accuracy: float) -> float:
    """The least objective that single precision resolves, near this x."""
    gain = step.in_single.norm
    change = _SINGLE_EPS * max(norm(x), norm(problem.y) / gain)
    of_misfit = _largest_weight(problem.weights) * (gain * change / accuracy) ** 2
    # Where x is flat, all of its rounding errors add to a penalty on its differences.
    of_penalties = 0.0
    for term in problem.active_penalties:
        if not term.operator.is_identity:
            total_change = change**2 if term.is_quadratic else math.sqrt(len(x)) * change
            of_penalties += term.strength * _largest_weight(term.sample_weights) * total_change
    return max(of_misfit, of_penalties / (_ROUNDING_SHARE * accuracy))


def _largest_weight(weights: Array | None) -> float:
    return 1.0 if weights is None else float(weights.max())
