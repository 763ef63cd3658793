"""Where the convex solvers start, if the caller does not say."""

import numpy as np

from structops.inverse.problem import Problem
from structops.structure.convolution import ConvolutionForm
from structops.structure.queries import convolutions_of, is_mostly_one_signed, median_tap
from structops.support.arrays import Array


def first_guess(problem: Problem) -> Array:
    """A start for one item: under a blur the data, else zero or, for counts, a constant."""
    forms = convolutions_of(problem.operator)
    if forms and all(is_mostly_one_signed(f.stencil.taps) and not f.is_tall for f in forms):
        frames = np.split(problem.net_y, len(forms))
        if problem.weights is None:
            guesses, shares = list(map(_unblurred, forms, frames)), None
        else:
            weights = np.split(problem.weights, len(forms))
            guesses = list(map(_unblurred, forms, map(_filled, frames, weights)))
            shares = [own.sum() for own in weights] if problem.weights.any() else None
        mean = guesses[0] if len(forms) == 1 else np.average(guesses, axis=0, weights=shares)
        return mean.astype(problem.dtype, copy=False)
    ones = np.ones(problem.operator.shape[1], problem.dtype)
    total = float(problem.product(ones).sum(dtype=float)) if problem.loss.is_nonnegative else 0.0
    return ones * (float(problem.y.sum(dtype=float)) / total if total else 0.0)


def _filled(y: Array, weights: Array) -> Array:
    """y, with the mean of the other samples in place of those that are missing."""
    return np.where(weights > 0, y, np.mean(y, where=weights > 0)) if weights.any() else y


def _unblurred(form: ConvolutionForm, y: Array) -> Array:
    """The x that would give y if the blur were one tap, continued past the edges."""
    taps, x = form.stencil.taps, y.reshape(form.dimsd)
    for axis, (n, first) in enumerate(zip(form.dims, form.stencil.first)):
        x = x.take(np.arange(n) + first + median_tap(taps, axis), axis, mode="clip")
    return (x / taps.sum().item()).ravel()
