"""The sums that make up an objective, kept in range whatever the scale of their terms."""

import math
from collections.abc import Callable

import numpy as np

from structops.support.arrays import Array, balancing_scale, largest, real_dots


def inner(a: Array, b: Array) -> float:
    """The real part of the inner product of two arrays of the same shape."""
    return float(real_dots(a.ravel(), b.ravel()))


def norm(x: Array) -> float:
    """The 2-norm of all entries of x."""
    return math.sqrt(inner(x, x))


def weighted_squares(v: Array, weights: Array | None) -> float:
    """sum(weights * |v|^2). Weights of None are all 1."""
    return inner(v, v if weights is None else weights * v)


def homogeneous_sum(
    total: Callable[[Array, Array | None], float],
    v: Array,
    weights: Array | None,
    degree: int,
    factor: float = 1.0,
) -> float:
    """factor * total(v, weights), where multiplying v by s multiplies the total by s^degree.

    If the total overflows or underflows, it is taken again from a rescaled v.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        value = total(v, weights)
    if math.sqrt(np.finfo(v.dtype).tiny) < value < math.inf:
        return factor * value
    scale = balancing_scale(largest(v), v.dtype)
    for _ in range(degree):
        factor /= scale
    return factor * total(v * scale, weights)
