"""Fourier transforms of what lies in a thin strip of a large periodic grid.

Let a field vanish but at the positions -r to r of one axis. In the frequency f of that axis its
spectrum is a trigonometric polynomial of degree r, which w = 2r + 1 samples determine. They are its
*thin spectrum*: the spectrum on a periodic grid that is only w wide. The whole spectrum is then

    X(f) = sum_j D(f - j / w) X(j / w),        D(u) = sum_{|p| <= r} exp(2 pi i u p) / w.

The transpose of this interpolation takes any spectrum to the thin spectrum of the part of its
field that lies in the strip. Dirichlet's kernel D is real, so either way is a real matrix product
with w multiplications a point. It acts on *planes*: the real and the imaginary parts, stacked.

For real fields, a spectrum holds half the frequencies of the first axis, as in `Transform`.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from structops.fft.stencil import Stencil
from structops.fft.transforms import Transform
from structops.support.arrays import Array, Shape

# A whole spectrum is made and used up in slabs of about this many numbers, which stay in cache.
_SLAB_NUMBERS = 2**18
# With fewer rows in a slab, the matrix products would spend their time reading the thin spectrum.
_FEWEST_ROWS = 32

#: A range of the first axis of a batch of whole spectra, and their planes in that range.
Slab = tuple[slice, Array]


class ThinGrid:
    """The positions from -`reach` to `reach` on one `axis` of a grid, and all of its other axes.

    *Lines* and thin spectra are arrays that have a batch first, then this axis, then the others.
    """

    def __init__(self, grid: Shape, axis: int, reach: int, real: bool) -> None:
        self.axis = axis
        self.reach = reach
        self.real = real
        self.along = grid[:axis] + grid[axis + 1 :]
        self._fourier = Transform(self.along, real=real and axis > 0)
        self._width = width = 2 * reach + 1
        self._whole_shape = (grid[0] // 2 + 1 if real else grid[0], *grid[1:])
        self._dft = _waves(np.arange(width), np.arange(width), width)

        length, positions = grid[axis], np.arange(-reach, reach + 1)
        frequencies = np.arange(self._whole_shape[axis])
        waves = _waves(frequencies, positions, length)
        self._interpolation = (waves @ self._dft[positions].conj()).real / width
        self._restriction = self._interpolation.T * (width / length)
        if real and axis == 0:  # Most frequencies stand for their negatives too.
            self._restriction[:, 2 * frequencies % length != 0] *= 2

    def forward(self, lines: Array, positions: Array) -> Array:
        """The thin spectra of the fields that are zero but for these lines at these positions."""
        return _times(self._dft[:, positions % self._width], self._fourier.forward(lines), axis=1)

    def inverse(self, spectra: Array, positions: Array) -> Array:
        """The lines at these positions of the fields that have these thin spectra."""
        waves = self._dft[positions % self._width].conj() / self._width
        lines = self._fourier.inverse(_times(waves, spectra, axis=1), self.along)
        return lines.real if self.real else lines

    def gain(self, stencil: Stencil) -> Array:
        """The thin spectrum of a stencil, as a batch of one."""
        taps = np.moveaxis(stencil.taps, self.axis, 0)
        origin = list(stencil.origin)
        lags = np.arange(len(taps)) - origin.pop(self.axis)
        lines = Stencil(taps, (0, *origin)).wrapped((len(taps), *self.along))
        return self.forward(lines[None], lags)

    def interpolated(self, spectra: Array) -> Iterator[Slab]:
        """The whole spectra that have these thin ones."""
        planes = _planes(np.moveaxis(spectra, 1, 1 + self.axis))
        for part in _parts((len(spectra), *self._whole_shape)):
            if self.axis == 0:
                yield part, _times(self._interpolation[part], planes, axis=2)
            else:
                yield part, _times(self._interpolation, planes[:, :, part], axis=2 + self.axis)

    def zero_planes(self, count: int) -> Array:
        """Room for the planes of thin spectra, with the axes in the order of the grid."""
        shape = list(self._whole_shape)
        shape[self.axis] = self._width
        return np.zeros((2, count, *shape))

    def add_restricted(self, total: Array, slab: Slab) -> None:
        """Add to the planes `total` what one slab of the whole spectra contributes."""
        part, planes = slab
        if self.axis == 0:
            total += _times(self._restriction[:, part], planes, axis=2)
        else:
            total[:, :, part] = _times(self._restriction, planes, axis=2 + self.axis)


def restricted(slabs: Iterable[Slab], count: int, grids: list[ThinGrid]) -> list[Array]:
    """Restrict `count` fields, given as slabs of their spectra, to each of the thin grids."""
    totals = [grid.zero_planes(count) for grid in grids]
    for slab in slabs:
        for grid, total in zip(grids, totals):
            grid.add_restricted(total, slab)
    return [_joined(np.moveaxis(total, 2 + grid.axis, 2)) for grid, total in zip(grids, totals)]


def slabs_of(spectra: Array) -> Iterator[Slab]:
    """A batch of whole spectra, in pieces."""
    return ((part, _planes(spectra[:, part])) for part in _parts(spectra.shape))


def stencil_spectrum(stencil: Stencil, grid: Shape, real: bool) -> Iterator[Slab]:
    """The whole spectrum of a stencil, which is thin too."""
    thin = ThinGrid(grid, len(grid) - 1, stencil.reach[-1], real)
    return thin.interpolated(thin.gain(stencil))


def _parts(shape: Shape) -> list[slice]:
    """The ranges in which to take a batch of whole spectra of this shape."""
    count, rows, *rest = shape
    step = max(_FEWEST_ROWS, _SLAB_NUMBERS // (2 * count * math.prod(rest)))
    pieces = math.ceil(rows / step)
    return [slice(rows * k // pieces, rows * (k + 1) // pieces) for k in range(pieces)]


def _waves(frequencies: Array, positions: Array, length: int) -> Array:
    """The entries of the DFT matrix at the given frequencies and positions."""
    roots = np.exp(-2j * np.pi * np.arange(length) / length)
    return roots[np.outer(frequencies, positions) % length]


def _times(matrix: Array, x: Array, axis: int) -> Array:
    """The matrix applied along one axis of x."""
    before, n, after = x.shape[:axis], x.shape[axis], x.shape[axis + 1 :]
    if after:
        product = matrix @ x.reshape(math.prod(before), n, math.prod(after))
    else:
        product = x.reshape(math.prod(before), n) @ matrix.T
    return product.reshape(*before, len(matrix), *after)


def _planes(z: Array) -> Array:
    planes = np.empty((2, *z.shape))
    planes[0], planes[1] = z.real, z.imag
    return planes


def _joined(planes: Array) -> Array:
    z = np.empty(planes.shape[1:], complex)
    z.real, z.imag = planes
    return z
