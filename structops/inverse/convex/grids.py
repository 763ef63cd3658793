"""Flat arrays that lie in the corner of a larger grid."""

import numpy as np

from structops.support.arrays import Array, Shape, corner


def padded(values: Array, shape: Shape, grid: Shape, margin: float = 0) -> Array:
    """Put an array of this `shape` in the corner of a larger `grid`, and `margin` elsewhere."""
    out = np.full(grid, margin, values.dtype)
    out[corner(shape)] = values.reshape(shape)
    return out.ravel()


def cropped(values: Array, grid: Shape, shape: Shape) -> Array:
    """The flat array of this `shape` that lies in the corner of a `grid` of values."""
    return values.reshape(grid)[corner(shape)].ravel()
