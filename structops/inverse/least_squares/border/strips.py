"""The part of the border that the edges along one axis make, and its equations (see `equations`).

If these were the only edges, the equations would be the same all along the strip. Their matrix
would be block circulant, and so be inverted by one small matrix at each frequency.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from structops.fft.stencil import Stencil
from structops.fft.transforms import Transform
from structops.inverse.least_squares.border.thin_spectra import ThinGrid, restricted, slabs_of
from structops.inverse.least_squares.border.torus import Ring, Torus, column_equations
from structops.support.arrays import Array, squared

# The small matrices are built this many entries at a time, which bounds the temporaries.
_CHUNK_ENTRIES = 2**16


class _Block(NamedTuple):
    """A matrix at each frequency, whose entries depend only on the lag across the strip."""

    entries: Array  #: For each frequency, one for each distinct lag
    order: Array  #: Which of them stands in each place


class Strip:
    """The border across one axis, with an exact solver for its own equations.

    The strip's *lines* are those of v in its ring of rows, then those of t in its ring of columns.
    `inverse_symbol` is the spectrum of C^-1. The fields x that it is given are thin spectra.
    """

    def __init__(
        self, torus: Torus, axis: int, kernel: Stencil, penalty: Stencil, inverse_symbol: Array
    ) -> None:
        ring = torus.rings[axis]
        tied = ring.tied(penalty.reach[axis])
        self._rows = torus.centred(axis, ring.rows)
        self._columns = torus.centred(axis, ring.columns)
        self._tied = torus.centred(axis, tied)
        self.thin = ThinGrid(torus.grid, axis, torus.reaches[axis], kernel.taps.dtype.kind == "f")
        self._gain = self.thin.gain(kernel)
        self._conjugate_gain = self._gain.conj()

        #: Where each sample of its lines is in a vector (v, t).
        self.places = torus.places(axis)
        self._is_own = torus.is_own(axis)
        columns = torus.indices(axis, ring.columns).ravel()
        self._sums, ties = column_equations(torus.rings, columns, penalty)
        self._ties = _with_columns(ties, torus.indices(axis, tied).ravel())

        self._fourier = Transform(self.thin.along, self.thin.real)
        self._inverses = self._inverted(torus, kernel, penalty, inverse_symbol)

    def forces(self, lines: Array) -> Array:
        """The thin spectra of K^H v + t."""
        v, t = np.split(lines, [len(self._rows)], axis=1)
        spectra = self.thin.forward(v, self._rows)
        spectra *= self._conjugate_gain
        spectra += self.thin.forward(t, self._columns)
        return spectra

    def equations(self, lines: Array, x: Array) -> Array:
        """The lines of v - K x, and then those of J t + F x."""
        v, t = np.split(lines, [len(self._rows)], axis=1)
        in_rows = v - self.thin.inverse(x * self._gain, self._rows)
        tied = self.thin.inverse(x, self._tied)
        in_columns = self._sums @ _as_columns(t) + self._ties @ _as_columns(tied)
        return np.concatenate([in_rows, in_columns.T.reshape(t.shape)], axis=1)

    def solve(self, residuals: Array) -> Array:
        """The lines whose equations would have these values, if there were no other edges."""
        spectra = self._fourier.forward(residuals * self._is_own)
        by_frequency = spectra.reshape(*spectra.shape[:2], -1).T.copy()  # BLAS needs it in order.
        spectra = (self._inverses @ by_frequency).T.reshape(spectra.shape)
        return self._fourier.inverse(spectra, self.thin.along)

    def _inverted(
        self, torus: Torus, kernel: Stencil, penalty: Stencil, inverse_symbol: Array
    ) -> Array:
        """The inverse of the matrix of the equations, at each frequency along the strip."""
        blurred, tied = self._responses(torus, kernel, inverse_symbol)
        sums, ties, (tie_rows, tie_columns) = self._equations_of_one_line(torus, penalty)
        constant = scipy.linalg.block_diag(np.eye(len(self._rows)), sums)

        inverses = np.empty((len(ties), *constant.shape), complex)
        step = max(1, _CHUNK_ENTRIES // constant.size)
        for start in range(0, len(inverses), step):
            part = slice(start, start + step)
            F = np.zeros((len(ties[part]), len(self._columns), len(self._tied)), complex)
            F[:, tie_rows, tie_columns] = ties[part]
            in_rows = -_side_by_side(blurred, part)
            in_columns = F @ _side_by_side(tied, part)
            inverses[part] = np.linalg.inv(constant + np.concatenate([in_rows, in_columns], axis=1))
        return inverses

    def _responses(
        self, torus: Torus, kernel: Stencil, inverse_symbol: Array
    ) -> tuple[list[_Block], list[_Block]]:
        """K x in the rows, and x in the tied positions: each for units of v and for units of t."""
        # Two positions in the strip are up to twice its reach apart.
        wide = ThinGrid(torus.grid, self.thin.axis, 2 * self.thin.reach, self.thin.real)
        (inverse,) = restricted(slabs_of(inverse_symbol[None]), 1, [wide])
        gain = wide.gain(kernel)

        def block(factor: Array | float, targets: Array, sources: Array) -> _Block:
            lags = np.subtract.outer(targets, sources)
            distinct, order = np.unique(lags, return_inverse=True)
            (lines,) = wide.inverse(factor * inverse, distinct)
            return _Block(self._by_frequency(lines), order.reshape(lags.shape))

        rows, columns, tied = self._rows, self._columns, self._tied
        return (
            [block(squared(gain), rows, rows), block(gain, rows, columns)],
            [block(gain.conj(), tied, rows), block(1.0, tied, columns)],
        )

    def _equations_of_one_line(self, torus: Torus, penalty: Stencil) -> tuple[Array, Array, Array]:
        """J, the nonzero entries of F at each frequency and their places, without other edges."""
        axis, grid = self.thin.axis, torus.grid
        ring = torus.rings[axis]
        alone = [own if own is ring else Ring.periodic(own.length) for own in torus.rings]
        sums, ties = column_equations(alone, ring.columns * math.prod(grid[axis + 1 :]), penalty)

        entries = ties.tocoo()
        along = list(np.unravel_index(entries.col, grid))
        tied = np.searchsorted(ring.tied(penalty.reach[axis]), along.pop(axis))
        places, order = np.unique([entries.row, tied], axis=1, return_inverse=True)
        stencils = np.zeros((places.shape[1], *self.thin.along))
        stencils[order.ravel(), *(-own for own in along)] = entries.data
        return sums.toarray(), self._by_frequency(stencils), places

    def _by_frequency(self, lines: Array) -> Array:
        """The spectra of lines, with all the frequencies on the first axis."""
        spectra = self._fourier.forward(lines)
        return spectra.reshape(len(lines), math.prod(spectra.shape[1:])).T


def _side_by_side(blocks: list[_Block], frequencies: slice) -> Array:
    return np.concatenate([entries[frequencies, order] for entries, order in blocks], axis=2)


def _as_columns(lines: Array) -> Array:
    """A batch of lines as the columns that a sparse matrix multiplies."""
    return lines.reshape(len(lines), lines[0].size).T


def _with_columns(matrix: scipy.sparse.csr_array, kept: Array) -> scipy.sparse.csr_array:
    """The matrix of these columns, in this order. The others must be zero."""
    numbers = np.zeros(matrix.shape[1], matrix.indices.dtype)
    numbers[kept] = np.arange(len(kept))
    parts = matrix.data, numbers[matrix.indices], matrix.indptr
    return scipy.sparse.csr_array(parts, (matrix.shape[0], len(kept)))
