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
"""

import numpy as np

from structops.jit.compiler import kernel, reciprocal, squared_size
from structops.jit.planes import Planes, get, join, put, split
from structops.linalg.toeplitz.predictors import Predictors
from structops.support import progress
from structops.support.arrays import Array

# The kernel returns to Python, where Ctrl-C is seen, after about this many multiplications.
_WORK_PER_CALL = 2**28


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
    return Predictors(forward, backward, alphas[1:], pivots, stable_pivots=False)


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
