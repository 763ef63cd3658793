"""Warnings for a deconvolution that is solved exactly as posed, but not as it was meant."""

import math

import numpy as np
from scipy.linalg import LinAlgWarning

from structops.imaging.amplified_noise import amplified_noise_share, unexplained_share
from structops.inverse.problem import Problem
from structops.solvers.solution import Solution
from structops.structure.queries import convolutions_of, is_blur, profile
from structops.support.arrays import Array, largest, safe_norms, squared
from structops.support.errors import warn

# x explains little of y if it leaves over this share of y's energy.
_UNEXPLAINED = 0.25
# The default mode is in doubt only if it has made x at most this share of the size of y.
_SHRUNK = 0.5
# The tails of a kernel hold this share of its energy on either side.
_TAIL = 0.05
# It is a pulse if, without its tails, it takes up less than this share of an axis.
_COMPACT = 0.6
# Amplified noise is worth a warning if it makes up this share of the variance of x. The error of
# the blur itself is seldom as large.
_NOISE_SHARE = 0.1
# It is sought under at most this many kernels of a batch.
_MOST_KERNELS = 4


def warn_if_not_a_full_convolution(solution: Solution, problem: Problem, kernel: Array) -> None:
    """Warn if the default mode got a kernel that was padded to about the size of the data."""
    if not 0 < solution.x.size <= _SHRUNK * problem.y.size:
        return
    if (problem.y == problem.y[:, :1]).all():  # A constant says nothing of how it was made.
        return
    unexplained = (solution.residual_norm / float(np.hypot.reduce(safe_norms(problem.y)))) ** 2
    if unexplained > _UNEXPLAINED and _is_compact(kernel):
        warn(
            f"x of shape {solution.x.shape} leaves {unexplained:.0%} of y unexplained, so y does "
            "not seem to be a full convolution with this kernel, which is the default mode; for an "
            "x of the shape of y call deconvolve(y, kernel, mode='same'), or pass mode='full' if "
            "that was meant",
            LinAlgWarning,
        )


def _is_compact(kernel: Array) -> bool:
    """Whether the kernel is a pulse in a larger array. A long input signal fills its array."""
    energy = squared(kernel / (largest(kernel) or 1))
    for axis, length in enumerate(kernel.shape):
        energies = profile(energy, axis)
        shares = np.cumsum(energies) / (energies.sum() or 1)
        if np.count_nonzero((shares > _TAIL) & (shares < 1 - _TAIL)) < _COMPACT * length:
            return True
    return False


def warn_if_noise_was_amplified(solution: Solution, problem: Problem) -> None:
    """Judge a blur that was inverted without regularisation. Of many kernels, a few are judged."""
    if not (solution.converged and problem.is_linear):
        return
    rows = problem.layout.of_unknowns(solution.x)
    groups = problem.items_by_kernel()
    share = 0.0
    for items in groups[:: math.ceil(len(groups) / _MOST_KERNELS)]:
        part = problem.select(items)
        A, forms = part.operator, convolutions_of(part.operator)
        if not forms or forms[0].is_tall or not is_blur(A):
            continue
        x = rows[items].reshape(-1, *A.dims)
        share = max(share, amplified_noise_share(x, *(form.stencil for form in forms)))
        if len(forms) == 1 and part.weights is None:
            share = max(share, unexplained_share(x, part.y.reshape(-1, *A.dimsd), forms[0].stencil))
    if share > _NOISE_SHARE:
        warn(
            f"noise or rounding in y was amplified, and makes up {share:.0%} or more of the "
            "variance of x; set reg, to a number, 'auto' or 'gcv'",
            LinAlgWarning,
        )
