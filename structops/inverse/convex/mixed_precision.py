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
from structops.inverse.convex.differences import Differences
from structops.inverse.convex.flat_arrays import inner, norm
from structops.inverse.convex.linear_steps import LinearStep, Periodic
from structops.inverse.convex.objective import Data, Minimum, Prior, Stopping
from structops.support.arrays import Array, in_double, in_precision, is_single, squared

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
    data: Data,
    prior: Prior,
    start: Array,
    stopping: Stopping,
    accuracy: float | None = None,
) -> Minimum:
    """As `admm`. The objective must be good to the relative `accuracy`, by default `rtol`."""
    accuracy = stopping.rtol if accuracy is None else accuracy
    if not (isinstance(step, Periodic) and _suits_single_precision(step, data, accuracy)):
        return admm(step, data, prior, start, stopping)
    data = data.without_background()
    start = _clipped(start, prior)

    floor = _floor(step, data, prior, start, accuracy)
    first_stopping = stopping._replace(
        rtol=(1 - _ROUNDING_SHARE) * stopping.rtol,
        maxiter=min(stopping.maxiter, _MOST_STEPS),
        floor=floor,
    )
    with np.errstate(over="ignore"):  # A bound that is out of range is as good as none.
        single_start = in_precision(start, _SINGLE)
        first = admm(step.in_single, _in_single(data), prior, single_start, first_stopping)

    # The result stands if its objective, taken in double precision, is above the floor.
    x = _clipped(in_double(first.x), prior) if np.isfinite(first.x).all() else start
    model = step.model(x)
    objective = _objective(step, data, prior, x, model)
    if objective > max(floor, _floor(step, data, prior, x, accuracy)):
        excess = first.excess + abs(first.objective / objective - 1)
        converged = excess <= stopping.rtol
        if converged or first.steps == stopping.maxiter:
            return Minimum(x, first.background, objective, excess, converged, first.steps, model)

    rest = admm(step, data, prior, x, stopping._replace(maxiter=stopping.maxiter - first.steps))
    return rest._replace(steps=first.steps + rest.steps)


def _suits_single_precision(step: Periodic, data: Data, accuracy: float) -> bool:
    """Counts near zero and a fitted level are too sensitive to rounding."""
    if is_single(step.dtype) or data.is_poisson or data.fits_background:
        return False
    if len(data.y) < _FEWEST_SAMPLES or accuracy < _LEAST_TOLERANCE:
        return False
    with np.errstate(all="ignore"):  # A norm that overflows is out of range.
        return 1 / _WIDEST_SCALE < step.in_single.norm < _WIDEST_SCALE


def _in_single(data: Data) -> Data:
    weights = None if data.weights is None else in_precision(data.weights, _SINGLE)
    return data._replace(y=in_precision(data.y, _SINGLE), weights=weights)


def _clipped(x: Array, prior: Prior) -> Array:
    return x if x.dtype.kind == "c" else np.clip(x, prior.lower, prior.upper)


def _floor(step: Periodic, data: Data, prior: Prior, x: Array, accuracy: float) -> float:
    """The least objective that single precision resolves, near this x."""
    gain = step.in_single.norm
    size = max(norm(x), norm(data.y) / gain)
    change = _SINGLE_EPS * size
    weight = 1.0 if data.weights is None else float(data.weights.max())
    of_misfit = weight * (gain * change / accuracy) ** 2
    # Where x is flat, all of its rounding errors add to the penalty.
    of_penalty = prior.variation * math.sqrt(len(x)) * change + prior.roughness * change**2
    return max(of_misfit, of_penalty / (_ROUNDING_SHARE * accuracy))


def _objective(step: Periodic, data: Data, prior: Prior, x: Array, model: Array) -> float:
    """The objective at x, in double precision, given the `model` A x."""
    residual = model - data.y
    total = inner(residual, residual if data.weights is None else data.weights * residual)
    total += prior.ridge * inner(x, x)
    if prior.sparsity:
        total += prior.sparsity * float(np.abs(x).sum())
    if prior.penalises_gradient:
        differences = Differences.of_array(step.dims, step.periodic)
        squares = squared(differences(x)).sum(axis=0)
        total += prior.variation * float(np.sqrt(squares).sum()) + prior.roughness * squares.sum()
    return float(total)
