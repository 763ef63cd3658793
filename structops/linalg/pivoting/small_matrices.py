"""Products and elimination for complex matrices of a few hundred rows, on one core each.

BLAS would share each of them among its threads, which gains nothing at this size and keeps the
cores from working on several at once. All arrays here are contiguous.
"""

from typing import NamedTuple

import numpy as np

from structops.jit.compiler import kernel, reciprocal, squared_size, subroutine
from structops.jit.lanes import WIDTH, Lanes, conj, load, store, times_i
from structops.jit.planes import get
from structops.support.arrays import Array, ceil_divide

# A product keeps this many rows of its result in registers.
_TILE = 4


def add_product(c: Array, a: Array, b: Array, sign: float = 1.0) -> Array:
    """Add sign a b to c, in place, and return c. `a` may also be a transposed array."""
    if c.size and b.size:
        down, across = (stride // a.itemsize for stride in a.strides)
        _add_product(c, a.ravel(order="K"), down, across, b, sign)
    return c


class Echelon(NamedTuple):
    """The reduced row echelon form of a matrix, and the steps that led to it.

    Step k divides the row `rows[k]` by its entry in the column `columns[k]`, and subtracts
    multiples of it from all the other rows.
    """

    rows: Array
    columns: Array  #: The columns of the pivots, and then the others
    others: Array  #: The entries of the pivot rows in those other columns
    multiples: Array  #: For each step, the multiple for every row. The pivot row has its pivot
    row_sign: float  #: The determinant of the permutation of the rows
    column_sign: float

    @property
    def pivots(self) -> Array:
        return self.multiples[np.arange(len(self.rows)), self.rows]

    def solve(self, b: Array) -> Array:
        """Repeat the steps on the columns of b, overwriting it. The matrix has full row rank."""
        _replay(b, self.rows, self.multiples, False)
        return b[self.rows]

    def solve_transposed(self, b: Array) -> Array:
        x = np.empty_like(b)
        x[self.rows] = b
        _replay(x, self.rows, self.multiples, True)
        return x


def echelon(matrix: Array, tolerance: float) -> Echelon:
    """Gauss-Jordan elimination, until no row has more than `tolerance` of its length left.

    The row with the most left goes next, and pivots on its largest entry. So `others` is modest,
    and elimination stops before it pivots on rounding errors.
    """
    count, length = matrix.shape
    padded = np.empty((count + 2, WIDTH * ceil_divide(length, WIDTH)), complex)
    padded[:count, :length] = matrix
    padded[:, length:] = 0
    rows, columns = np.arange(count), np.arange(length)
    multiples = np.empty((min(count, length), count), complex)
    rank, *signs = _eliminate(padded, np.empty((2, count)), tolerance, rows, columns, multiples)
    rows = rows[:rank]
    return Echelon(rows, columns, padded[rows, rank:length], multiples[:rank], *signs)


@subroutine
def _plus_multiple(total: Lanes, factor: complex, x: Lanes, i_times_x: Lanes) -> Lanes:
    return total + factor.real * x + factor.imag * i_times_x


@kernel
def _add_product(c: Array, a: Array, down: int, across: int, b: Array, sign: float) -> None:
    """Add sign a b to c, where entry (i, k) of the left factor is a[i * down + k * across]."""
    count, width = c.shape
    whole = width - width % WIDTH
    for i0 in range(0, count, _TILE):
        # In the last tile, rows may coincide. They then store the same result.
        i1, i2, i3 = min(i0 + 1, count - 1), min(i0 + 2, count - 1), min(i0 + 3, count - 1)
        for j in range(0, whole, WIDTH):
            c0, c1 = load(c, i0 * width + j), load(c, i1 * width + j)
            c2, c3 = load(c, i2 * width + j), load(c, i3 * width + j)
            for k in range(len(b)):
                x = sign * load(b, k * width + j)
                ix = times_i(x)
                c0 = _plus_multiple(c0, get(a, i0 * down + k * across), x, ix)
                c1 = _plus_multiple(c1, get(a, i1 * down + k * across), x, ix)
                c2 = _plus_multiple(c2, get(a, i2 * down + k * across), x, ix)
                c3 = _plus_multiple(c3, get(a, i3 * down + k * across), x, ix)
            store(c, i0 * width + j, c0)
            store(c, i1 * width + j, c1)
            store(c, i2 * width + j, c2)
            store(c, i3 * width + j, c3)
    for i in range(count):
        for j in range(whole, width):
            total = 0j
            for k in range(len(b)):
                total += get(a, i * down + k * across) * b[k, j]
            c[i, j] += sign * total


@kernel
def _eliminate(
    matrix: Array, squares: Array, tolerance: float, rows: Array, columns: Array, multiples: Array
) -> tuple[int, float, float]:
    """Eliminate in place, and return the rank and both signs. Rows are exchanged only in `rows`.

    The last two rows of the matrix are scratch space. `squares` is for the squared length of each
    row, as it is given and as it is left.
    """
    count, stride = len(rows), matrix.shape[1]
    given, left = squares[0], squares[1]
    for i in range(count):
        total = 0.0
        for j in range(stride):
            total += squared_size(matrix[i, j])
        given[i] = left[i] = total
    negligible = tolerance * tolerance
    row_sign = column_sign = 1.0
    for k in range(len(multiples)):
        place, most = -1, negligible
        for p in range(k, count):
            if left[rows[p]] > most * given[rows[p]]:
                place, most = p, left[rows[p]] / given[rows[p]]
        if place < 0:
            return k, row_sign, column_sign
        row = rows[place]
        column, most = k, 0.0
        for j in range(k, len(columns)):
            if squared_size(matrix[row, j]) > most:
                column, most = j, squared_size(matrix[row, j])

        rows[place], rows[k] = rows[k], row
        columns[column], columns[k] = columns[k], columns[column]
        row_sign = row_sign if place == k else -row_sign
        column_sign = column_sign if column == k else -column_sign
        for i in range(count):
            multiples[k, i] = matrix[i, column]
            matrix[i, column] = matrix[i, k]
            matrix[i, k] = 0
        # The columns of the pivots now hold zeros, so the loops may start among them.
        first = k - k % WIDTH
        inverse = reciprocal(multiples[k, row])
        for j in range(first, stride):
            matrix[row, j] *= inverse
            matrix[count, j] = 1j * matrix[row, j]

        for p in range(count):
            i = rows[p]
            factor = -multiples[k, i]
            if p < k:
                for j in range(first, stride, WIDTH):
                    x, ix = load(matrix, row * stride + j), load(matrix, count * stride + j)
                    entries = _plus_multiple(load(matrix, i * stride + j), factor, x, ix)
                    store(matrix, i * stride + j, entries)
            elif p > k and left[i] > negligible * given[i]:
                sums = 0.0 * load(matrix, row * stride)
                for j in range(first, stride, WIDTH):
                    x, ix = load(matrix, row * stride + j), load(matrix, count * stride + j)
                    entries = _plus_multiple(load(matrix, i * stride + j), factor, x, ix)
                    store(matrix, i * stride + j, entries)
                    sums = sums + entries * conj(entries)
                store(matrix, (count + 1) * stride, sums)
                total = 0.0
                for j in range(WIDTH):
                    total += matrix[count + 1, j].real
                left[i] = total
    return len(multiples), row_sign, column_sign


@kernel
def _replay(b: Array, rows: Array, multiples: Array, transposed: bool) -> None:
    """Apply the recorded steps to each column of b or, in reverse order, their transposes."""
    count, width = b.shape
    for step in range(count):
        k = count - 1 - step if transposed else step
        row = rows[k]
        inverse = reciprocal(multiples[k, row])
        for j in range(width):
            value = b[row, j]
            b[row, j] = 0
            if transposed:
                for i in range(count):
                    value -= multiples[k, i] * b[i, j]
            else:
                for i in range(count):
                    b[i, j] -= multiples[k, i] * (value * inverse)
            b[row, j] = value * inverse
