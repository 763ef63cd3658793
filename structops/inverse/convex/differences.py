"""The discrete gradient D of an array, which total variation and the gradient penalty measure."""

import math
from functools import reduce

import numpy as np

from structops.support.arrays import Array, Shape, corner


class Differences:
    """D: the forward differences along each axis of a grid.

    Past the last sample of an axis comes the first, times that axis's entry in `wraps`. An entry of
    0 means that nothing does, and that the last difference is zero.
    """

    def __init__(self, shape: Shape, wraps: tuple[int, ...]) -> None:
        self.shape, self.wraps = shape, wraps
        # Compiled loops see the grid as lines along its last axis. For each of the other axes,
        # `ahead` gives the number of the line that follows each line.
        lines = np.arange(math.prod(shape[:-1])).reshape(shape[:-1])
        self.ahead = np.empty((lines.ndim, lines.size), np.intp)
        for axis, n in enumerate(lines.shape):
            following = lines.take(range(1, n + 1), axis, mode="wrap" if wraps[axis] else "clip")
            self.ahead[axis] = following.ravel()

    @classmethod
    def of_array(cls, dims: Shape, periodic: bool) -> "Differences":
        """Those of an array that is periodic along every axis, or along none."""
        return cls(dims, wraps=(1 if periodic else 0,) * len(dims))

    def __call__(self, x: Array) -> Array:
        """D x, with one row for each axis."""
        grid = x.reshape(self.shape)
        out = np.empty((grid.ndim, *self.shape), x.dtype)
        for axis, wrap in enumerate(self.wraps):
            source, target = np.moveaxis(grid, axis, 0), np.moveaxis(out[axis], axis, 0)
            np.subtract(source[1:], source[:-1], out=target[:-1])
            target[-1] = wrap * source[0] - source[-1] if wrap else 0
        return out.reshape(grid.ndim, -1)

    def laplacian(self, x: Array) -> Array:
        """D^H D x."""
        out = np.zeros(self.shape, x.dtype)
        for axis, (wrap, row) in enumerate(zip(self.wraps, self(x))):
            source, target = (np.moveaxis(a, axis, 0) for a in (row.reshape(self.shape), out))
            target -= source
            target[1:] += source[:-1]
            target[0] += wrap * source[-1]
        return out.ravel()

    def within(self, dims: Shape, periodic: bool) -> Array:
        """Which differences are those of an array of shape `dims` in the corner of the grid."""
        inside = np.zeros((len(dims), *self.shape), bool)
        for axis, n in enumerate(dims):
            count = n if periodic else n - 1
            inside[axis][corner((*dims[:axis], count, *dims[axis + 1 :]))] = True
        return inside.reshape(len(dims), -1)


def laplacian_spectrum(frequencies: list[Array]) -> Array:
    """The eigenvalues of D^H D, at frequencies in turns per sample."""
    return reduce(np.add, (4 * np.sin(np.pi * (f - np.round(f))) ** 2 for f in frequencies))
