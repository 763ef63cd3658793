"""The Levinson recursion: O(n^2) time, O(n) memory.

N. Levinson, "The Wiener RMS error criterion in filter design and prediction", J. Math. Phys. 25
(1947); S. Zohar, "Toeplitz matrix inversion: the algorithm of W. F. Trench", J. ACM 16 (1969).

With T[i, j] = t[i - j], the predictors of order m solve the leading system of size m + 1:

    T a = (e, 0, ..., 0),  a[0] = 1;        T b = (0, ..., 0, e),  b[m] = 1.

Padded to a and zb = (0, b), they miss the next system by one number each, delta and gamma. Then

    a <- a - (delta / e) zb,        b <- zb - (gamma / e) a,        e <- e - delta gamma / e.

A solution x of T x = y can be carried along. Each order adds mu b to it, where mu e is the part of
the next entry of y that the shorter x has not *predicted*.

If T is Hermitian, b is a reversed and conjugated, so only the front half of each is updated.

Below a thousand or so unknowns, setting up transforms costs more than the arithmetic. So a small
system is solved in *one pass* that carries x along, and its residual is summed directly.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from structops.jit.compiler import kernel, reciprocal, squared_size, subroutine
from structops.jit.planes import Planes, get, join, put, split
from structops.linalg.condition import WELL_CONDITIONED
from structops.linalg.system import ACCEPTED
from structops.linalg.toeplitz.predictors import Predictors, block_quotient
from structops.support import progress
from structops.support.arrays import EPS, Array

# The kernel returns to Python, where Ctrl-C is seen, after about this many multiplications.
_WORK_PER_CALL = 2**28
#: Up to this many real unknowns, or half as many complex ones, one pass beats a factorisation
#: (benchmarks/thresholds.py).
LARGEST = 1400
#: Squares between these can be summed and multiplied without leaving the range of a double.
LEAST_SQUARE, GREATEST_SQUARE = 1e-200, 1e200


def levinson(diagonals: Array, hermitian: bool) -> Predictors:
    """The predictors of the Toeplitz matrix with entries t[1 - n], ..., t[n - 1]."""
    n = (len(diagonals) + 1) // 2
    t, ab = split(diagonals[::-1]), split(np.zeros(2 * n, diagonals.dtype))
    record = np.zeros(3 * n, diagonals.dtype)
    step = max(1, _WORK_PER_CALL // n)
    for start in range(0, n, step):
        stop = min(start + step, n)
        raise_order(t, ab, record, hermitian or None, start, stop, None, None)
        progress.current().reach(stop**2, n**2)
    forward, backward = join(ab).reshape(2, n)
    alphas, _, pivots = record.reshape(3, n)
    return Predictors(forward, backward, alphas[1:], pivots, pivots[-1], stable_pivots=False)


@kernel
def raise_order(
    t: Planes,
    ab: Planes,
    record: Array,
    hermitian: bool | None,
    start: int,
    stop: int,
    y: Planes | None,
    x: Planes | None,
) -> None:
    """Form the predictors of the orders from `start` to `stop` - 1, in arrays that begin as zeros.

    t[k] is at n - 1 - k, so that all loops run forward. `ab` holds a from its start and b up to
    its end, so the shift zb is free. `record` gets n of alpha = delta / e, then n of
    beta = gamma / e, and then n of e.

    Given y and x, the kernel also solves T x = y, from order 0. It then gives up, leaving the last
    e zero, once alpha or beta reaches 1 in size, because the pivots might grow or vanish. If T is
    Hermitian, the back half of x is kept reversed, at the places of b.

    `hermitian` is True or None. Numba compiles no code for an argument that is None, so each of the
    four uses gets a loop of its own.
    """
    n = len(record) // 3
    if start == 0:
        put(ab, 0, 1.0)
        put(ab, 2 * n - 1, 1.0)
        put(record, 2 * n, get(t, n - 1))
    alpha, beta, e = get(record, start), get(record, n + start), get(record, 2 * n + start)
    predicted = mu = zero = get(record, 0)
    for m in range(start, stop):
        inverse = reciprocal(e) if hermitian is None else 1 / e.real
        if x is not None:
            mu = (get(y, m) - predicted) * inverse
        first = 2 * n - 1 - m  # Where b starts
        is_last = m == n - 1  # The sums of the last order go unused, but must stay in range.
        below, above = n - 2 - m + is_last, n - is_last
        last = m
        if hermitian is not None:
            last = m // 2
            if m % 2 == 0:
                put(ab, last, get(ab, first + last).conjugate())
                if x is not None:
                    put(x, last, get(x, first + last))

        delta = gamma = predicted = zero
        for j in range(last + 1):
            a_j, zb_j = get(ab, j), get(ab, first + j)
            a_j, b_j = a_j - alpha * zb_j, zb_j - beta * a_j
            t_below, t_above = get(t, below + j), get(t, above + j)
            put(ab, j, a_j)
            put(ab, first + j, b_j)
            delta += a_j * t_below
            if hermitian is None:
                gamma += b_j * t_above
            else:
                delta += (b_j * t_above).conjugate()
            if x is not None:
                x_j = get(x, j) + mu * b_j
                put(x, j, x_j)
                predicted += x_j * t_below
                if hermitian is not None:
                    x_j = get(x, first + j) + mu * a_j.conjugate()
                    put(x, first + j, x_j)
                    predicted += x_j * t_above.conjugate()
        if is_last:
            break

        if hermitian is not None:
            if m % 2 == 0:  # Both halves have counted the middle entry.
                delta -= get(ab, last) * get(t, below + last)
                if x is not None:
                    predicted -= get(x, last) * get(t, below + last)
            gamma = delta.conjugate()
        alpha, beta = delta * inverse, gamma * inverse
        if x is not None and not (squared_size(alpha) < 1) & (squared_size(beta) < 1):
            return
        e -= alpha * gamma
        if hermitian is not None:
            e = zero + e.real
        put(record, m + 1, alpha)
        put(record, n + m + 1, beta)
        put(record, 2 * n + m + 1, e)

    if hermitian is not None and stop == n:  # Fill in the back halves.
        for j in range(n // 2):
            put(ab, n - 1 - j, get(ab, n + j).conjugate())
            put(ab, 2 * n - 1 - j, get(ab, j).conjugate())
            if x is not None:
                put(x, n - 1 - j, get(x, n + j))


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
    residual, x_squares, y_squares, column, rayleigh, condition = _check(t, data, x, ab, n, pivot)
    # In Python this takes a microsecond, and spares the first call a tenth of its compiling.
    error = residual / error_scale(x_squares, y_squares, column, rayleigh)
    if error <= ACCEPTED * EPS and condition < WELL_CONDITIONED:
        return OnePass(join(x)[:n], residual, error)
    return None


@kernel
def _check(t: Planes, y: Planes, x: Planes, ab: Planes, n: int, pivot: float) -> tuple[float, ...]:
    """The residual's norm, the arguments of `error_scale`, and a bound on the condition number.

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
    condition = 2 * t_sum * a_sum * b_sum / pivot
    rayleigh_size = math.sqrt(squared_size(rayleigh))
    return math.sqrt(misfit), x_squares, y_squares, column, rayleigh_size, condition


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


def block_levinson(diagonals: Array) -> Predictors:
    """The predictors of the matrix with blocks t[1 - n], ..., t[n - 1], in O(n^2 p^3) time.

    P. Whittle, "On the fitting of multivariate autoregressions", Biometrika 50 (1963); H. Akaike,
    "Block Toeplitz matrix inversion", SIAM J. Appl. Math. 24 (1973). Blocks do not commute, so the
    pivots E and F differ: a <- a - zb F^-1 delta, and b <- zb - a E^-1 gamma.
    """
    n = (len(diagonals) + 1) // 2
    p = diagonals.shape[1]
    gesv = get_lapack_funcs("gesv", (diagonals,))
    below = np.hstack(list(diagonals[: n - 1 : -1] if n > 1 else diagonals))  # t[n-1], ..., t[1]
    above = np.hstack(list(diagonals[n - 2 :: -1]))  # t[-1], ..., t[1-n]
    a, b = np.zeros((2, n * p, p), diagonals.dtype)
    a[:p] = b[-p:] = np.eye(p)
    reflection, pivots = np.empty((n - 1, p, p), a.dtype), np.empty((n, p, p), a.dtype)
    pivots[0] = backward_pivot = diagonals[n - 1]
    for m in range(1, n):
        size = m * p
        delta, gamma = below[:, -size:] @ a[:size], above[:, :size] @ b[-size:]
        alpha = reflection[m - 1] = block_quotient(backward_pivot, delta, gesv)
        beta = block_quotient(pivots[m - 1], gamma, gesv)
        padded, zb = a[: size + p], b[-size - p :]
        change = zb @ alpha
        zb -= padded @ beta
        padded -= change
        pivots[m] = pivots[m - 1] - gamma @ alpha
        backward_pivot = backward_pivot - delta @ beta
        progress.current().reach(m**2, n**2)
    forward, backward = a.reshape(n, p, p), b.reshape(n, p, p)
    return Predictors(forward, backward, reflection, pivots, backward_pivot, stable_pivots=False)
