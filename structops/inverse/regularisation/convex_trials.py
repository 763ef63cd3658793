"""Rough solves of a convex problem at many values of reg, for a rule to judge.

The solution is not linear in y, but the trace of the derivative of the model with respect to y
still counts its degrees of freedom. A second solve, with a little random noise z added to y, gives
that as about z^H (change in the model) / z^H z.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy

from structops.fft.stencil import Stencil
from structops.inverse.convex.flat_arrays import inner
from structops.inverse.convex.linear_steps import LinearStep, Periodic
from structops.inverse.convex.misfits import deviance
from structops.inverse.convex.mixed_precision import mixed_admm
from structops.inverse.convex.objective import Data, Prior, Stopping
from structops.inverse.convex.problem import ConvexProblem, Item, unblurred
from structops.inverse.spectra.power_spectra import PowerSpectra
from structops.solvers.run import Run
from structops.structure.kernel_shape import is_mostly_one_signed
from structops.support.arrays import Array, Shape, squared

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
# A window of about this many samples is enough to judge by.
_WINDOW = 2**14

#: The weights of the penalties for a value of reg, added to an item's bounds.
Weighting = Callable[[float, Prior], Prior]


class Trials:
    """The solves of some items that share a linear step, as functions of reg.

    With `noise`, the added noise z has the colour of the real one.
    """

    def __init__(
        self,
        step: LinearStep,
        items: list[Item],
        starts: list[Array],
        weighting: Weighting,
        run: Run,
        noise: PowerSpectra | None = None,
    ) -> None:
        self._step, self._items, self._starts = step, items, starts
        self._weighting = weighting
        self._weights = [_weights_of(item.data) for item in items]
        self.samples = sum(int(np.count_nonzero(weights)) for weights in self._weights)
        self.total_weight = sum(float(weights.sum(dtype=float)) for weights in self._weights)
        steps = min(max(_WORK // math.prod(step.grid), _FEWEST_STEPS), _MOST_STEPS)
        self._run = run.trial(_TOLERANCE, min(_MOST_STEPS, run.step_limit()))
        self._stopping = Stopping(_TOLERANCE, min(steps, run.step_limit()), self._run.observe)
        rng = np.random.default_rng(0x5EED)
        self._probes = [_probe(rng, step.dimsd, step.dtype, noise) for _ in items]
        self.score = cache(self._score)

    def _model(self, number: int, y: Array, reg: float, stopping: Stopping) -> tuple[Array, int]:
        """A x + background for the item of this number with the data y, and the steps taken."""
        step, (data, bounded) = self._step, self._items[number]
        prior = self._weighting(reg, bounded)
        start = self._starts[number]
        found = mixed_admm(step, data._replace(y=y), prior, start, stopping, accuracy=_TOLERANCE)
        model = (step.model(found.x) if found.model is None else found.model) + found.background
        return model if data.background is None else model + data.background, found.steps

    def squared_residual(self, reg: float) -> float:
        """sum(weights |model - y|^2)."""
        total = 0.0
        for number, ((data, _), weights) in enumerate(zip(self._items, self._weights)):
            stopping = self._stopping._replace(maxiter=self._run.step_limit())
            model, _ = self._model(number, data.y, reg, stopping)
            total += inner(weights, squared(model - data.y))
        return total

    def prediction_error(self, reg: float) -> float:
        """The misfit to expect of a sample that was left out. It is no less than the noise's."""
        return self.samples * math.exp(self.score(reg))

    def _score(self, reg: float) -> float:
        """The logarithm of generalised cross-validation's misfit / (degrees of freedom left)^2."""
        misfit, freedom = 0.0, float(self.samples)
        for number, ((data, _), weights) in enumerate(zip(self._items, self._weights)):
            model, steps = self._model(number, data.y, reg, self._stopping)
            if data.is_poisson:
                own_misfit = deviance(np.maximum(model, _LEAST_MODEL * data.y), data.y, weights)
            else:
                own_misfit = inner(weights, squared(model - data.y))
            misfit += own_misfit
            freedom -= self._trace(number, reg, model, own_misfit, steps)
        return math.log(max(misfit, 1e-300)) - 2 * math.log(freedom) if freedom > 0 else math.inf

    def _trace(self, number: int, reg: float, model: Array, misfit: float, steps: int) -> float:
        """The degrees of freedom that an item's `model` has used, from a solve with added noise."""
        data, weights, probe = self._items[number].data, self._weights[number], self._probes[number]
        y = data.y
        variances = (y.real if data.is_poisson else 1) / np.where(weights > 0, weights, np.inf)
        mean_misfit = misfit / max(int(np.count_nonzero(weights)), 1)
        sizes = _PERTURBATION * np.sqrt(variances * mean_misfit)
        if data.is_poisson:
            sizes = np.minimum(sizes, y.real / np.abs(probe).max() * _MOST_TAKEN)
        moved = sizes > 0
        if not moved.any():
            return 0.0
        # With the same number of steps, the two solves err alike.
        same_steps = self._stopping._replace(rtol=0, maxiter=steps)
        other, _ = self._model(number, y + sizes * probe, reg, same_steps)
        response = inner(probe[moved], (other - model)[moved] / sizes[moved])
        return moved.sum() * response / inner(probe[moved], probe[moved])


def whole_trials(
    problem: ConvexProblem,
    items: list[Item],
    weighting: Weighting,
    run: Run,
    noise: PowerSpectra | None = None,
) -> Trials:
    """The trials on all the data of these items."""
    starts = [problem.first_guess(item.data) for item in items]
    return Trials(problem.linear_step, items, starts, weighting, run, noise)


def window_trials(
    problem: ConvexProblem, items: list[Item], weighting: Weighting, run: Run, noise: PowerSpectra
) -> Trials:
    """The trials of a convolution on the window of most detail, with unknown edges around it."""
    form = problem.convolution
    assert form is not None
    taps, shape = form.stencil.taps, window_shape(form.dimsd, form.stencil.taps.shape)
    if shape == form.dimsd or problem.quadratic:
        few = items[: max(1, _WINDOW // len(items[0].data.y))]
        return whole_trials(problem, few, weighting, run, noise)

    details = [_detail(item.data, form.dimsd, shape) for item in items]
    number = int(np.argmax([detail.max() for detail in details]))
    corner = np.unravel_index(details[number].argmax(), details[number].shape)
    window = tuple(slice(first, first + n) for first, n in zip(corner, shape))

    def cut(values: Array) -> Array:
        return values.reshape(form.dimsd)[window].ravel()

    data, prior = items[number]
    data = data._replace(
        y=cut(data.y),
        weights=None if data.weights is None else cut(data.weights),
        background=None if data.background is None else cut(data.background),
    )
    bounded = Prior(lower=float(np.min(prior.lower)), upper=float(np.max(prior.upper)))
    stencil = Stencil(taps, tuple(k - 1 for k in taps.shape))
    dims = tuple(n + k - 1 for n, k in zip(shape, taps.shape))
    step = Periodic(stencil, dims, shape, periodic=False, dtype=problem.dtype)
    start = np.zeros(math.prod(dims), problem.dtype)
    if is_mostly_one_signed(taps):
        start = unblurred(stencil, dims, shape, data)
    return Trials(step, [Item(data, bounded)], [start], weighting, run, noise)


def window_shape(shape: Shape, taps: Shape) -> Shape:
    """The shape of a window of about `_WINDOW` samples that is at least twice the kernel's.

    If that is over half of the data, it is the shape of all the data.
    """
    side = round(_WINDOW ** (1 / max(sum(n > 1 for n in shape), 1)))
    window = tuple(min(n, max(side, 2 * k)) for n, k in zip(shape, taps))
    return window if 2 * math.prod(window) <= math.prod(shape) else shape


def _detail(data: Data, shape: Shape, window: Shape) -> Array:
    """The mean size of the differences of y, in the window that starts at each sample."""
    y, is_observed = data.y.reshape(shape), _weights_of(data).reshape(shape) > 0
    sizes = np.zeros(shape, np.float32)
    for axis in range(y.ndim):
        values, seen = np.moveaxis(y, axis, 0), np.moveaxis(is_observed, axis, 0)
        np.moveaxis(sizes, axis, 0)[1:] += np.abs(values[1:] - values[:-1]) * (seen[1:] & seen[:-1])
    means = scipy.ndimage.uniform_filter(sizes, window)
    return means[tuple(slice(k // 2, n - (k - 1) // 2) for n, k in zip(shape, window))]


def _weights_of(data: Data) -> Array:
    return np.ones(len(data.y), data.y.real.dtype) if data.weights is None else data.weights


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
