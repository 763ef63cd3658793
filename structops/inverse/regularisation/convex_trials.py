"""Rough solves of a convex problem at many values of reg, for a rule to judge.

The solution is not linear in y, but the trace of the derivative of the model with respect to y
still counts its degrees of freedom. A second solve, with a little random noise z added to y, gives
that as about z^H (change in the model) / z^H z.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from structops.inverse.convex.minimum import Stopping
from structops.inverse.convex.mixed_precision import mixed_admm
from structops.inverse.convex.route import fastest_step, first_guess
from structops.inverse.problem import Problem
from structops.inverse.regularisation.search import Fit, Search
from structops.inverse.spectra.power_spectra import PowerSpectra
from structops.solvers.run import Run
from structops.support.arrays import Array, Shape, inner, squared, weighted_squares

# A trial is solved to this tolerance.
_TOLERANCE = 3e-4
# Its steps times its samples may come to this much.
_WORK = 2**20
# Whatever its size, the limit on its steps lies between these.
_FEWEST_STEPS, _MOST_STEPS = 48, 384
# The added noise is this share of the residual: well above the errors of a trial, and still small.
_PERTURBATION = 0.3
# It takes at most this share from a count, which must stay positive.
_MOST_TAKEN = 0.9
# A model below this share of its count is raised to that, so that the deviance is finite.
_LEAST_MODEL = 1e-6


class ConvexSearch(Search):
    """A search whose unit is a good guess at reg. Its trials are costly, so its steps are few."""

    start, lowest, highest = 0.0, -8.0, 8.0
    steps = tuple(np.log10([4, 2, 2**0.5]).tolist())


class ConvexTrials:
    """The solves of a problem with one operator, in balanced units.

    `weights` gives the weights of the penalties for each reg. If it `needs_freedom`, a fit has the
    problem's own loss and its degrees of freedom, and otherwise the weighted sum of squares. With
    `noise`, the added noise z has the colour of the real one.
    """

    def __init__(
        self,
        problem: Problem,
        weights: Callable[[float], list[float]],
        unit: float,
        run: Run,
        *,
        needs_freedom: bool,
        noise: PowerSpectra | None = None,
    ) -> None:
        self._weights, self._unit, self._needs_freedom = weights, unit, needs_freedom
        self._items = list(problem.items())
        self._starts = list(map(first_guess, self._items))
        self._step = step = fastest_step(problem)
        self.samples = int(np.count_nonzero(problem.every_weight))
        steps = _MOST_STEPS
        if needs_freedom:
            steps = min(max(_WORK // math.prod(step.grid), _FEWEST_STEPS), _MOST_STEPS)
        trial = run.trial(_TOLERANCE, min(steps, run.step_limit()))
        self._stopping = Stopping(_TOLERANCE, trial.step_limit(), trial.observe)
        rng = np.random.default_rng(0x5EED)
        self._probes = [_probe(rng, step.dimsd, step.dtype, noise) for _ in self._items]

    def fit(self, exponent: float) -> Fit:
        weights = self._weights(self._unit * 10**exponent)
        total_misfit, freedom = 0.0, float(self.samples)
        for unweighted, start, probe in zip(self._items, self._starts, self._probes):
            item = unweighted.weighted(weights)
            model, steps = self._model(item, start, self._stopping)
            if not self._needs_freedom:
                total_misfit += weighted_squares(model - item.y, item.weights)
                continue
            least = _LEAST_MODEL * item.y if item.loss.is_nonnegative else None
            misfit = item.misfit(model if least is None else np.maximum(model, least))
            total_misfit += misfit
            freedom -= self._trace(item, start, probe, model, misfit, steps)
        return Fit(total_misfit, freedom / max(self.samples, 1) if self._needs_freedom else 0.0)

    def _model(self, item: Problem, start: Array, stopping: Stopping) -> tuple[Array, int]:
        """The model at the item's solution, and the steps that were taken."""
        found = mixed_admm(self._step, item, start, stopping, accuracy=_TOLERANCE)
        product = self._step.bare_product(found.x) if found.product is None else found.product
        return item.model(product, found.level), found.steps

    def _trace(
        self, item: Problem, start: Array, probe: Array, model: Array, misfit: float, steps: int
    ) -> float:
        """The degrees of freedom that an item's `model` has used, from a solve with added noise."""
        y, weights = item.y, item.every_weight
        variances = item.loss.variance(y.real) / np.where(weights > 0, weights, np.inf)
        mean_misfit = misfit / max(int(np.count_nonzero(weights)), 1)
        sizes = _PERTURBATION * np.sqrt(variances * mean_misfit)
        if item.loss.is_nonnegative:
            sizes = np.minimum(sizes, y.real / np.abs(probe).max() * _MOST_TAKEN)
        moved = sizes > 0
        if not moved.any():
            return 0.0
        # With the same number of steps, the two solves err alike.
        same_steps = self._stopping._replace(rtol=0, maxiter=steps)
        other, _ = self._model(replace(item, y=y + sizes * probe), start, same_steps)
        response = inner(probe[moved], (other - model)[moved] / sizes[moved])
        return moved.sum() * response / inner(probe[moved], probe[moved])


def _probe(
    rng: np.random.Generator, shape: Shape, dtype: np.dtype, noise: PowerSpectra | None
) -> Array:
    """Random signs of about unit variance, coloured like the `noise` if that is given."""
    values = [1, -1] if dtype.kind == "f" else [1, -1, 1j, -1j]
    white, coloured = rng.choice(np.array(values), (2, *shape))
    if noise is None:
        return white.astype(dtype).ravel()
    for axis in range(len(shape)):
        coloured = (coloured + np.roll(coloured, 1, axis)) / 2
    probe = math.sqrt(noise.white) * white + math.sqrt(noise.coloured) * coloured
    return (probe / math.sqrt(squared(probe).mean())).astype(dtype).ravel()
