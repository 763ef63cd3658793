"""Preconditioners for sum_k diag(c_k) T_k: Toeplitz matrices with coefficients that vary.

Near one sample the matrix acts like the Toeplitz matrix sum_k c_k T_k, with the coefficients
*frozen* at their values there. A few such matrices M_j, the *anchors*, stand for all of them, and

    A^-1 is about sum_j M_j^-1 diag(phi_j) diag(1 / w),

where the weights phi_j share out each sample among the anchors that are nearest to it, and w scales
the rows beforehand. That needs coefficients that change slowly. Of those that jump from sample to
sample, a smooth vector sees only the local mean, so that is what gets frozen. A rough vector sees
each of them, so w must make the term constant that matters most at high frequencies.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from structops.linalg.condition import RowProduct
from structops.support.arrays import EPS, Array, Shape

# Neighbouring anchors have coefficients about a decade apart, up to this many anchors.
_MOST_ANCHORS = 8
# Coefficients count as no smaller than this share of their largest.
_FLOOR = 1e-8
# Coefficients are rough if they change by this many decades between samples, on average.
_ROUGH = 0.03
# A local mean is over this many samples, which leave little noise in it.
_WINDOW = 400
# An anchor is the mean of the coefficients under this power of its weights, so of those nearest it.
_SHARPNESS = 4


def decades(coefficients: Array) -> Array:
    """The logarithm of the size of each row, relative to its largest entry."""
    sizes = np.abs(coefficients)
    peaks = sizes.max(axis=1, keepdims=True)
    return np.log10(sizes / np.where(peaks > 0, peaks, 1) + _FLOOR)


def are_rough(coefficients: Array) -> bool:
    """Whether any row of coefficients jumps from sample to sample."""
    mean_jumps = np.abs(np.diff(decades(coefficients))).mean(axis=1)
    return bool(mean_jumps.max() > _ROUGH)


def floored(diagonal: Array, share: float = EPS) -> Array:
    """The diagonal with no entry below that share of the largest, so that one can divide by it."""
    least = (share * np.abs(diagonal).max()) or 1.0
    return np.where(np.abs(diagonal) < least, least, diagonal)


class FrozenInverse:
    """The approximate inverse sum_j M_j^-1 diag(phi_j / w), where w is the `row_scale`.

    `invert` takes frozen coefficients to the inverse of their Toeplitz matrix M_j. With
    `hermitian`, the square root of phi_j / w stands on both sides of M_j^-1 instead.
    """

    def __init__(
        self,
        coefficients: Array,
        row_scale: Array,
        dims: Shape,
        invert: Callable[[Array], RowProduct],
        hermitian: bool,
    ) -> None:
        scaled = coefficients / row_scale
        local = _local_means(scaled, dims) if are_rough(scaled) else scaled
        #: The terms diag(left) M_j^-1 diag(right) of the sum, as their three factors.
        self.anchors: list[tuple[Array | float, RowProduct, Array]] = []
        for weights in _partition(local):
            inverse = invert(np.average(scaled, axis=1, weights=weights**_SHARPNESS))
            if hermitian:
                root = np.sqrt(weights / row_scale)
                self.anchors.append((root, inverse, root))
            else:
                self.anchors.append((1.0, inverse, weights / row_scale))

    def __call__(self, x: Array, adjoint: bool = False) -> Array:
        total = np.zeros(())
        for left, inverse, right in self.anchors:
            first, last = (left, right.conj()) if adjoint else (right, left)
            total = total + last * inverse(first * x, adjoint=adjoint)
        return total


def _local_means(coefficients: Array, dims: Shape) -> Array:
    width = math.ceil(_WINDOW ** (1 / len(dims)))
    sizes = (1, *(min(width, length) for length in dims))
    means = scipy.ndimage.uniform_filter(np.abs(coefficients).reshape(-1, *dims), sizes)
    return means.reshape(coefficients.shape)


def _partition(coefficients: Array) -> Array:
    """The weights phi, with a row for each anchor.

    Each sample is placed along the first principal component of the logarithms of its coefficients.
    The anchors are spread evenly along that, and the weights interpolate linearly between them.
    """
    logs = decades(coefficients)
    logs -= logs.mean(axis=1, keepdims=True)
    position = np.linalg.eigh(logs @ logs.T).eigenvectors[:, -1] @ logs
    extent = np.ptp(position)
    gaps = min(round(extent), _MOST_ANCHORS - 1)
    if not gaps:
        return np.ones((1, len(position)))
    position = (position - position.min()) * (gaps / extent)
    weights = np.maximum(1 - np.abs(position - np.arange(gaps + 1)[:, None]), 0)
    return weights[weights.max(axis=1) > _FLOOR]
