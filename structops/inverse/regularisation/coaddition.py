"""One frame that says as much about x as several do.

For periodic frames y_k = H_k x + noise with weights w_k, let H = sqrt(sum w_k |H_k|^2). Then

    sum w_k |H_k x - y_k|^2 = |H x - z|^2 + a constant,    z = sum w_k conj(H_k) y_k / H,

and the noise in z has the colour of that in each frame. So z under the one kernel H wants the same
regularisation as the frames do. Real frames have edges and gaps, which those filters would smear
over everything. So only the residual of a rough solution goes through them, and H times that
solution is added back.
"""

from dataclasses import replace

import numpy as np

from structops.fft.convolver import convolver
from structops.fft.stencil import Stencil
from structops.fft.transforms import fast_length, transform
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.losses import SquaredLoss
from structops.inverse.penalties.differences import plain_gradient
from structops.inverse.problem import Problem
from structops.inverse.regularisation.linear_trials import rough_solution
from structops.inverse.regularisation.sampling import spread_sample
from structops.operators.boundaries import stationary
from structops.structure.convolution import ConvolutionForm
from structops.structure.declarations import Structured
from structops.support.arrays import Array, Shape, in_double, in_precision, largest, ratio, squared

# The kernel H has no end. It is cut where its taps stay below this share of the largest.
_NEGLIGIBLE_TAP = 1e-4
# The rough solution has this much of the gradient penalty, beside the peak of the normal matrix. It
# need only follow the large features, so it gets this tolerance and these steps.
_ROUGH_REG, _ROUGH_TOLERANCE, _ROUGH_STEPS = 1e-3, 1e-4, 30


def coadded(problem: Problem) -> Problem:
    """A few items of the problem, each with its frames added up into one.

    A problem without frames, or whose penalties would not carry over, is returned as it is.
    """
    A, frames = problem.operator, problem.operator._as_frames()
    if frames is None or not all(term.is_stationary for term in problem.penalties):
        return problem
    sample = problem.select(spread_sample(problem))
    weights = _least_squares_weights(sample, frames.frame_count)
    means = weights.reshape(len(weights), frames.frame_count, -1).mean(axis=(0, 2))
    if not frames.weighted(means).taps.any():
        return problem
    stencils = [form.stencil for form in frames.convolutions]
    coaddition = Coaddition(stencils, means, frames.dims, frames.dimsd)
    rows = []
    for y, own_weights in zip(sample.net_y, weights):
        x = _smooth_scene(A, y, own_weights)
        rows.append(coaddition.frame(x, own_weights * (y - A._product(x[None])[0])))

    stencil, shape = coaddition.stencil, coaddition.shape
    stencil = stencil.with_taps(in_precision(stencil.taps, A.dtype))
    dims = tuple(n + count - 1 for n, count in zip(shape, stencil.taps.shape))
    blur = stationary(ConvolutionForm(stencil, "zero", dims, shape))
    return replace(sample.transferred(blur, np.array(rows)), loss=SquaredLoss())


def _least_squares_weights(problem: Problem, frame_count: int) -> Array:
    """The weights of the squared residuals that approximate the loss, by each frame's mean."""
    weights = in_double(problem.every_weight)
    by_frame, y = (rows.reshape(len(rows), frame_count, -1) for rows in (weights, problem.y.real))
    means = ratio(np.sum(by_frame * y, axis=2, keepdims=True), by_frame.sum(axis=2, keepdims=True))
    variances = problem.loss.variance(means)
    return (by_frame / np.where(variances, variances, 1)).reshape(weights.shape)


def _smooth_scene(A: Structured, y: Array, weights: Array) -> Array:
    """A smooth x that follows the large features of the frames y."""
    equations = NormalEquations(A, weights, plain_gradient(A, y.dtype), y.dtype)
    reg = _ROUGH_REG * equations.gram._norm / equations.scaled_reg(1.0)
    return rough_solution(equations, reg, y[None], rtol=_ROUGH_TOLERANCE, maxiter=_ROUGH_STEPS)[0]


class Coaddition:
    """The kernel H and the filters that make z, for frames with these stencils and mean weights.

    x has the shape `dims`, and each frame `dimsd`. z is the convolution with `stencil` in mode
    "valid", and has the shape `shape`.
    """

    def __init__(self, stencils: list[Stencil], weights: Array, dims: Shape, dimsd: Shape) -> None:
        counts, origin = stencils[0].taps.shape, stencils[0].origin
        self._dims, self._dimsd = dims, dimsd
        sides = zip(dims, dimsd, counts, origin)
        lengths = tuple(fast_length(max(n, m) + 2 * count + abs(o)) for n, m, count, o in sides)
        self._fourier = transform(lengths, real=False)
        size = max(largest(stencil.taps) for stencil in stencils)
        gains = [s.with_taps(in_double(s.taps) / size).spectrum(self._fourier) for s in stencils]
        root = np.sqrt(sum(weight * squared(gain) for weight, gain in zip(weights, gains)))
        self._filters = [ratio(gain.conj(), root) for gain in gains]

        # Take H back to taps, and cut off its negligible tails.
        period = size * self._fourier.inverse(root.astype(complex), lengths)
        taps = period[np.ix_(*(np.arange(1 - count, count) for count in counts))]
        taps = taps.real if stencils[0].taps.dtype.kind == "f" else taps
        whole = Stencil(taps, tuple(count - 1 for count in counts))
        kept = whole.with_taps(np.abs(taps) > _NEGLIGIBLE_TAP * largest(taps)).trimmed()
        taps = whole.window(kept.first, kept.last).taps
        self.stencil = Stencil(taps, tuple(count - 1 for count in taps.shape))
        self._margins = [(last, -first) for first, last in zip(kept.first, kept.last)]

        # z covers the middle of x, without any margins that the frames hardly see.
        self.shape = tuple(map(min, dims, dimsd))
        self._window = tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(dims, self.shape))

    def frame(self, x: Array, residuals: Array) -> Array:
        """z, from a rough x and its residuals times their weights. All are flat."""
        frames = residuals.reshape(-1, *self._dimsd).astype(complex)
        spectrum = sum(gain * self._fourier.forward(r) for gain, r in zip(self._filters, frames))
        rest = self._fourier.inverse(np.asarray(spectrum), self._dims)
        scene = np.pad(in_double(x).reshape(self._dims), self._margins, "symmetric")
        blurred = convolver(self.stencil, scene.shape, self._dims)(scene[None])[0]
        z = blurred + (rest if x.dtype.kind == "c" else rest.real)
        return z[self._window].astype(x.dtype).ravel()
