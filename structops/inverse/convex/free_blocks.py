"""The linear algebra of the active-set method: solving for the free samples alone.

With the other samples held, Newton's step needs the rows and columns of A^T W A + ridge I that
belong to the free ones. That block is factored by Cholesky's method in each step. For a convolution
in one dimension it is banded, because two columns of A overlap only within a kernel's length.
"""

from collections.abc import Callable

import numpy as np
import scipy

from structops.fft.stencil import Stencil
from structops.inverse.convex.minimum import Map
from structops.jit.compiler import kernel
from structops.support.arrays import Array

#: Takes the indices of the free samples and the ridge, and returns the inverse of their block.
Factorise = Callable[[Array, float], Map]

#: This share of the largest entry is added to the diagonal, so that dependent columns do no harm.
JITTER = 1e-13
# Taps below this share of the largest are left out of the matrix, which narrows its band. The
# gradient has them all, so one more step removes the difference.
_NEGLIGIBLE_TAP = 1e-9


def dense_columns(matrix: Array, weights: Array | None) -> Factorise:
    """The factorisation of the free block, for an A that is given as a dense matrix."""
    return gram_columns(matrix.T @ (matrix if weights is None else weights[:, None] * matrix))


def gram_columns(gram: Array) -> Factorise:
    """The factorisation of the free block, for an A^T W A that is given as a dense matrix."""

    def factorise(free: Array, ridge: float) -> Map:
        block = gram[np.ix_(free, free)]
        block[np.diag_indices(len(free))] += ridge + JITTER * gram.max()
        factor = scipy.linalg.cho_factor(block, overwrite_a=True, check_finite=False)
        return lambda b: scipy.linalg.cho_solve(factor, b, check_finite=False)

    return factorise


def without_tails(stencil: Stencil) -> Stencil:
    """The stencil without the negligible taps, which the banded matrix leaves out."""
    sizes = np.abs(stencil.taps)
    taps = np.where(sizes > _NEGLIGIBLE_TAP * sizes.max(), stencil.taps, 0)
    return stencil.with_taps(taps).trimmed()


def banded_columns(stencil: Stencil, rows: int, weights: Array | None) -> Factorise:
    """The factorisation of the free block, for the A with entries t[i - j] and so many rows."""
    stencil = without_tails(stencil)
    taps = np.ascontiguousarray(stencil.taps, float)
    autocorrelation = np.correlate(taps, taps, "full")[len(taps) - 1 :].copy()
    weights = np.ones(rows) if weights is None else np.array(weights, float)
    # How often the weight has changed before each row. Between equal counts it is constant.
    changes = np.concatenate([[0], np.cumsum(weights[1:] != weights[:-1])])

    def factorise(free: Array, ridge: float) -> Map:
        # For each free sample, how many from it on lie within the length of the kernel
        overlapping = np.searchsorted(free, free + len(taps)) - np.arange(len(free))
        width = int(overlapping.max())
        band = np.zeros((len(free), width))
        _fill_band(band, free + stencil.first[0], taps, autocorrelation, weights, changes)
        band[:, 0] += ridge + JITTER * band[:, 0].max()
        factor = scipy.linalg.cholesky_banded(
            band.T, overwrite_ab=True, lower=True, check_finite=False
        )
        return lambda b: scipy.linalg.cho_solve_banded((factor, True), b, check_finite=False)

    return factorise


@kernel
def _fill_band(
    band: Array, tops: Array, taps: Array, autocorrelation: Array, weights: Array, changes: Array
) -> None:
    """Set band[a, k] to the weighted inner product of free columns a and a + k.

    The taps of column a start in row tops[a]. If they all lie within the matrix and under one
    weight, the product is read from the autocorrelation. Otherwise it is summed.
    """
    count, rows = len(taps), len(weights)
    for a in range(len(tops)):
        top, bottom = tops[a], tops[a] + count
        is_uniform = top >= 0 and bottom <= rows and changes[top] == changes[bottom - 1]
        for k in range(min(band.shape[1], len(tops) - a)):
            other = tops[a + k]
            if other >= bottom:
                break
            if is_uniform:
                band[a, k] = weights[top] * autocorrelation[other - top]
                continue
            first = max(other, 0)
            shared = weights[first : max(min(bottom, rows), first)]
            ours, theirs = taps[first - top :], taps[first - other :]
            total = 0.0
            for i in range(len(shared)):
                total += shared[i] * ours[i] * theirs[i]
            band[a, k] = total
