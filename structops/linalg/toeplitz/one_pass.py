"""A small Toeplitz system, solved and checked in one compiled pass.

Below a thousand or so unknowns, setting up transforms costs more than the arithmetic. So the
recursion of `levinson` carries the solution along, and the residual is summed directly. The pass
declines any matrix on which that is not plainly safe.
"""

import math
from typing import NamedTuple

import numpy as np

from structops.jit.compiler import kernel, squared_size, subroutine
from structops.jit.planes import Planes, get, join, split
from structops.linalg.condition import WELL_CONDITIONED
from structops.linalg.system import ACCEPTED
from structops.linalg.toeplitz.levinson import raise_order
from structops.support.arrays import EPS, Array

#: Up to this many real unknowns, or half as many complex ones, one pass beats a factorisation
#: (benchmarks/thresholds.py).
LARGEST = 1400
#: Squares between these can be summed and multiplied without leaving the range of a double.
LEAST_SQUARE, GREATEST_SQUARE = 1e-200, 1e200


class OnePass(NamedTuple):
    """A solution that has passed its check."""

    x: Array
    residual_norm: float
    backward_error: float  #: An upper bound on the backward error


def solve_in_one_pass(diagonals: Array, y: Array, hermitian: bool) -> OnePass | None:
    """Solve with the matrix of entries t[1 - n], ..., t[n - 1], or return None if in any doubt."""
    n = len(y)
    if n == 1 or not abs(diagonals[n]) < abs(diagonals[n - 1]):
        return None  # The recursion would give up at once, so it is not worth compiling.
    t, data, record = split(diagonals[::-1]), split(y), np.zeros(3 * n, y.dtype)
    x, ab = split(record[n:]), split(record[n:])  # 2 n zeros each
    raise_order(t, ab, record, hermitian or None, 0, n, data, x)
    pivot = abs(record.item(-1))
    if not pivot:
        return None
    residual, error, condition = _check(t, data, x, ab, n, pivot)
    if error <= ACCEPTED * EPS and condition < WELL_CONDITIONED:
        return OnePass(join(x)[:n], residual, error)
    return None


@kernel
def _check(
    t: Planes, y: Planes, x: Planes, ab: Planes, n: int, pivot: float
) -> tuple[float, float, float]:
    """The norm of the residual, and bounds on the backward error and the condition number.

    The arrays are those of `raise_order`. The Gohberg-Semencul formula bounds the inverse.
    """
    misfit = x_squares = y_squares = column = t_sum = a_sum = b_sum = 0.0
    for i in range(0, n, 4):  # Four rows at a time share their loads of x.
        i1, i2, i3 = i + (i + 1 < n), i + 2 * (i + 2 < n), i + 3 * (i + 3 < n)  # Or i, past the end
        r0, r1, r2, r3 = get(y, i), get(y, i1), get(y, i2), get(y, i3)
        for j in range(n):
            x_j, place = get(x, j), n - 1 + j
            r0 -= get(t, place - i) * x_j
            r1 -= get(t, place - i1) * x_j
            r2 -= get(t, place - i2) * x_j
            r3 -= get(t, place - i3) * x_j
        misfit += squared_size(r0) + squared_size(r1) * (i1 > i)
        misfit += squared_size(r2) * (i2 > i) + squared_size(r3) * (i3 > i)
    rayleigh = -get(t, n - 1)  # The loop counts the diagonal twice.
    for i in range(n):
        lower, upper = get(t, n - 1 - i), get(t, n - 1 + i)
        x_squares += squared_size(get(x, i))
        y_squares += squared_size(get(y, i))
        column += squared_size(lower)
        rayleigh += (lower + upper) * (1 - i / n)
        t_sum += math.sqrt(squared_size(lower)) + math.sqrt(squared_size(upper))
        a_sum += math.sqrt(squared_size(get(ab, i)))
        b_sum += math.sqrt(squared_size(get(ab, n + i)))
    scale = error_scale(x_squares, y_squares, column, math.sqrt(squared_size(rayleigh)))
    return math.sqrt(misfit), math.sqrt(misfit) / scale, 2 * t_sum * a_sum * b_sum / pivot


@subroutine
def error_scale(x: float, y: float, column: float, rayleigh: float) -> float:
    """A lower bound on ||T|| ||x|| + ||y||, or NaN if the squares are out of range.

    The first three arguments are squared norms. The first column of T bounds ||T|| from below, and
    so does `rayleigh`, the size of the Rayleigh quotient for a constant vector.
    """
    is_large_enough = (x > LEAST_SQUARE) & (y > LEAST_SQUARE) & (column > LEAST_SQUARE)
    is_in_range = is_large_enough & (x + y + column < GREATEST_SQUARE)
    norm = math.sqrt(column) if column > rayleigh * rayleigh else rayleigh
    return norm * math.sqrt(x) + math.sqrt(y) if is_in_range else math.nan
