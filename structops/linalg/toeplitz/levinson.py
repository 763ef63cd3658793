"""The Levinson recursion: O(n^2) time, O(n) memory.

N. Levinson, "The Wiener RMS error criterion in filter design and prediction", J. Math. Phys. 25
(1947); S. Zohar, "Toeplitz matrix inversion: the algorithm of W. F. Trench", J. ACM 16 (1969).

With T[i, j] = t[i - j], the predictors of order m solve the leading system of size m + 1:

    T a = (e, 0, ..., 0),  a[0] = 1;        T b = (0, ..., 0, e),  b[m] = 1.

Padded to a and zb = (0, b), they miss the next system by one number each, delta and gamma. Then

    a <- a - (delta / e) zb,        b <- zb - (gamma / e) a,        e <- e - delta gamma / e.
"""

import numpy as np

from structops.jit.compiler import kernel, reciprocal
from structops.jit.planes import Planes, get, join, put, split
from structops.linalg.toeplitz.predictors import Predictors
from structops.support import progress
from structops.support.arrays import Array

# The kernel returns to Python, where Ctrl-C is seen, after about this many multiplications.
_WORK_PER_CALL = 2**28


def levinson(diagonals: Array, hermitian: bool) -> Predictors:
    """The predictors of the Toeplitz matrix with entries t[1 - n], ..., t[n - 1]."""
    n = (len(diagonals) + 1) // 2
    t = np.zeros(2 * n + 1, diagonals.dtype)  # t[k] is at n - k, so that all loops run forward.
    t[1:-1] = diagonals[::-1]
    start = np.zeros(n, t.dtype)
    start[0] = 1
    t_planes, a, b = split(t), split(start), split(start[::-1])
    reflection, pivots = np.empty(n - 1, t.dtype), np.empty(n, t.dtype)
    pivots[0] = t[n]
    misses = t[n - 1], t[n + 1]
    step = max(1, _WORK_PER_CALL // n)
    for order in range(1, n, step):
        stop = min(order + step, n)
        misses = _raise_order(t_planes, a, b, reflection, pivots, *misses, order, stop, hermitian)
        progress.current().reach(stop**2, n**2)
    forward, backward = join(a), join(b)
    if hermitian:
        forward[(n + 1) // 2 :] = backward[: n // 2][::-1].conj()
        backward = forward[::-1].conj()
    return Predictors(forward, backward, reflection, pivots, stable_pivots=False)


@kernel
def _raise_order(
    t: Planes,
    a: Planes,
    b: Planes,
    reflection: Array,
    pivots: Array,
    delta: complex,
    gamma: complex,
    start: int,
    stop: int,
    hermitian: bool,
) -> tuple[complex, complex]:
    """Form the predictors of orders `start` to `stop` - 1, and return the last pair of misses.

    b ends at the end of its buffer, so the shift zb is free. If T is Hermitian, b is a reversed
    and conjugated, and only the first half of each is kept.
    """
    n = len(pivots)
    for m in range(start, stop):
        e = pivots[m - 1]
        inverse = reciprocal(e)
        alpha, beta = delta * inverse, gamma * inverse
        reflection[m - 1] = alpha
        pivots[m] = e - alpha * gamma

        first = n - 1 - m
        count = m // 2 + 1 if hermitian else m + 1
        has_middle = hermitian and m % 2 == 0
        if has_middle:
            put(a, count - 1, get(b, first + count - 1).conjugate())
        delta = gamma = e - e
        for j in range(count):
            a_j, zb_j = get(a, j), get(b, first + j)
            a_j, b_j = a_j - alpha * zb_j, zb_j - beta * a_j
            put(a, j, a_j)
            put(b, first + j, b_j)
            delta += a_j * get(t, first + j)
            gamma += b_j * get(t, n + 1 + j)
        if hermitian:
            pivots[m] = pivots[m].real
            delta += gamma.conjugate()
            if has_middle:
                delta -= get(a, count - 1) * get(t, first + count - 1)
            gamma = delta.conjugate()
    return delta, gamma
