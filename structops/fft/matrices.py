"""Products of matrices of polynomials: transform every entry, and multiply at each frequency.

R. R. Bitmead and B. D. O. Anderson, Linear Algebra Appl. 34 (1980), Lemma 9.

An array has four axes: a stack of matrices, their rows, their columns, and the coefficients. Where
the left factor has more columns than the right one has rows, or fewer, the surplus is ignored.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from structops.fft.butterflies import run_passes
from structops.fft.packing import fold, unfold
from structops.fft.scrambled import line_transform, quick_lengths
from structops.jit.compiler import kernel, read_only
from structops.jit.lanes import WIDTH, imag_part, load, real_part, store, times_i
from structops.support.arrays import Array, ceil_divide
from structops.support.memory import aligned_empty
from structops.support.threads import for_slices, workers

# Spectra lie this many entries apart. Without a gap, their lengths would map the values at one
# frequency to one set of the cache, where they would evict each other.
_GAP = 5 * WIDTH
# Work is done about this many entries at a time, which stay in a core's own cache.
_SLAB = 2**15
# From this many entries on, a second thread saves more than it costs to wake it and to feed it.
_THREAD_ENTRIES = 2**17
# A product reuses this many entries of its right factor, which stay in cache, for every row.
_REUSED_ENTRIES = 2**11
# Each thread multiplies this many ranges of frequencies, so that none waits long for the last.
_RANGES_PER_THREAD = 3


class MatrixSpectra(NamedTuple):
    """A stack of polynomial matrices, transformed."""

    values: Array
    constant: Array  #: The coefficients of z^0
    degree: int

    def rows_from(self, first: int) -> "MatrixSpectra":
        """A copy without the rows before `first`."""
        return MatrixSpectra(self.values[:, first:].copy(), self.constant[:, first:], self.degree)


class MatrixTransform:
    """The transform for products modulo z^length + 1 if they are real, or else z^length - 1.

    The length is at least `least`. A product may overwrite the spectra of its left factor.
    """

    def __init__(self, least: int, dtype: np.dtype) -> None:
        (self.length,) = quick_lengths((least,), dtype.kind == "f")
        fourier = line_transform(self.length, dtype)
        self._dtype = dtype
        self._wrap = fourier.wrap
        self._passes = fourier.axis.schedule, fourier.axis.twiddles
        self._frequencies = fourier.axis.size
        self._stride = self._frequencies + _GAP
        self._slab_lines = max(1, _SLAB // self._stride)
        self._starts = np.arange(self._slab_lines) * self._stride

    def forward(self, x: Array) -> MatrixSpectra:
        values = aligned_empty((*x.shape[:3], self._stride))
        self._by_slabs(self._forward_lines, x, values)
        return MatrixSpectra(values, x[..., 0].copy(), degree=x.shape[3] - 1)

    def middle_product(
        self, left: MatrixSpectra, right: MatrixSpectra, start: int, stop: int
    ) -> Array:
        """A product's coefficients from `start` to `stop`. What wraps must land before them."""
        values = self._multiplied(left.values, right.values)
        x = np.empty((*values.shape[:3], stop - start), self._dtype)
        self._by_slabs(partial(self._inverse_lines, start), x, values)
        return x

    def product(self, left: MatrixSpectra, right: MatrixSpectra) -> Array:
        """All the coefficients of a product, whose degree may reach the length."""
        degree = left.degree + right.degree
        x = self.middle_product(left, right, 0, degree + 1)
        if degree == self.length:  # The last coefficient has wrapped around onto the first.
            inner = min(left.constant.shape[2], right.constant.shape[1])
            constant = left.constant[:, :, :inner] @ right.constant[:, :inner]
            x[..., degree] = self._wrap * (x[..., 0] - constant)
            x[..., 0] = constant
        return x

    def _forward_lines(self, lines: Array, spectra: Array) -> None:
        starts, z = self._starts[: len(lines)], spectra.ravel()
        fold(read_only(lines), z, starts, self._frequencies)
        run_passes(z, starts, *self._passes, False)

    def _inverse_lines(self, skip: int, lines: Array, spectra: Array) -> None:
        starts, z = self._starts[: len(lines)], spectra.ravel()
        run_passes(z, starts, *self._passes, True)
        unfold(z, lines.ravel(), starts, self._frequencies, skip, 1 / self._frequencies)

    def _by_slabs(self, work: Callable[[Array, Array], None], x: Array, values: Array) -> None:
        """Call `work` on a few lines of coefficients at a time, with their spectra."""
        if values.size <= self._slab_lines * self._stride:
            work(x.reshape(-1, x.shape[3]), values)
            return
        # Each matrix is reshaped on its own, because some of the rows of a stack need no copy then.
        slabs = []
        for matrix, transformed in zip(x, values):
            lines, spectra = matrix.reshape(-1, x.shape[3]), transformed.reshape(-1, self._stride)
            for first in range(0, len(lines), self._slab_lines):
                part = slice(first, first + self._slab_lines)
                slabs.append((lines[part], spectra[part]))
        if values.size < _THREAD_ENTRIES:
            for slab in slabs:
                work(*slab)
        else:
            for_slices(lambda part: work(*slabs[part.start]), len(slabs), step=1)

    def _multiplied(self, left: Array, right: Array) -> Array:
        _, height, columns, _ = right.shape
        shape = (*left.shape[:2], columns, self._stride)
        out = left if left.shape == shape else aligned_empty(shape)
        run = min(WIDTH * ceil_divide(_REUSED_ENTRIES, WIDTH * height * columns), self._frequencies)

        def multiply(part: slice) -> None:
            row = np.empty((columns + 1, run), complex)
            _multiply(left, right, out, part.start, part.stop, row)

        if out.size < _THREAD_ENTRIES:
            multiply(slice(0, self._frequencies))
        else:
            runs = ceil_divide(self._frequencies, run * _RANGES_PER_THREAD * workers())
            for_slices(multiply, self._frequencies, step=run * runs)
        return out


@kernel
def _multiply(left: Array, right: Array, out: Array, start: int, stop: int, row: Array) -> None:
    """Multiply the matrices at the frequencies from `start` to `stop`. `out` may be `left`.

    `row` is room for one row of the result at a run of frequencies, and for one more column.
    Two columns are taken at a time. The terms with the real parts of `left` and those with its
    imaginary parts are summed apart, which leaves the inner loop little but multiplications.
    """
    count, rows, columns, stride = out.shape
    breadth, height, run = left.shape[2], right.shape[1], row.shape[1]
    inner = min(breadth, height)
    zeros = 0.0 * load(right, 0)
    while start < stop:
        vectors = min(run, stop - start) // WIDTH
        for i in range(count * rows):
            matrix = i // rows * height * columns
            for pair in range((columns + 1) // 2):
                j = 2 * pair
                beside = stride if j + 1 < columns else 0  # An odd last column is done twice.
                for vector in range(vectors):
                    f = vector * WIDTH
                    a, b = i * breadth * stride + start + f, (matrix + j) * stride + start + f
                    x_real = x_imag = y_real = y_imag = zeros
                    for _ in range(inner):
                        factor, x, y = load(left, a), load(right, b), load(right, b + beside)
                        real, imag = real_part(factor), imag_part(factor)
                        x_real, x_imag = x_real + real * x, x_imag + imag * x
                        y_real, y_imag = y_real + real * y, y_imag + imag * y
                        a, b = a + stride, b + columns * stride
                    store(row, j * run + f, x_real + times_i(x_imag))
                    store(row, (j + 1) * run + f, y_real + times_i(y_imag))
            for j in range(columns):
                for vector in range(vectors):
                    f = vector * WIDTH
                    store(out, (i * columns + j) * stride + start + f, load(row, j * run + f))
        start += run
