"""Tools for flat arrays. In this package x, y and all that is like them have a single axis."""

import math

import numpy as np

from structops.support.arrays import Array, Shape, corner, real_dots


def inner(a: Array, b: Array) -> float:
    """The real part of the inner product."""
    return float(real_dots(a, b))


def norm(x: Array) -> float:
    return math.sqrt(inner(x, x))


def padded(values: Array, shape: Shape, grid: Shape, margin: float) -> Array:
    """Put an array of this `shape` in the corner of a larger `grid`, and `margin` elsewhere."""
    out = np.full(grid, margin, values.dtype)
    out[corner(shape)] = values.reshape(shape)
    return out.ravel()


def cropped(values: Array, grid: Shape, shape: Shape) -> Array:
    """The reverse of `padded`."""
    return values.reshape(grid)[corner(shape)].ravel()
