"""A small Toeplitz system, solved and checked in one compiled pass.

Below a thousand or so unknowns, setting up transforms costs more than the arithmetic. This is
Levinson's recursion in its classical form, which carries the solution along: with the predictors
of `levinson`, each order adds to x the multiple of b that satisfies one more equation.

It serves only matrices on which the recursion is plainly safe, and declines the others.
"""

import math
from typing import NamedTuple

import numpy as np

from structops.jit.compiler import kernel, reciprocal, subroutine
from structops.jit.planes import Planes, get, join, put, split
from structops.linalg.condition import WELL_CONDITIONED
from structops.linalg.system import ACCEPTED
from structops.support.arrays import EPS, Array

#: Up to this many real unknowns, or half as many complex ones, it beats a factorisation.
LARGEST = 1400


class OnePass(NamedTuple):
    x: Array
    residual_norm: float
    backward_error: float  #: An upper bound on it


def solve_in_one_pass(t: Array, y: Array, hermitian: bool) -> OnePass | None:
    """The checked solution, or None if there is any doubt.

    The matrix has the entries t[1 - n], ..., t[n - 1].
    """
    n = len(y)
    if n == 1 or not abs(t[n]) < abs(t[n - 1]):  # It would fail at once, so is not worth compiling.
        return None
    x = split(np.zeros(2 * n, y.dtype))
    work = split(np.zeros(2 * n, y.dtype))
    arguments = split(t[::-1]), split(y), x, work, n
    recursion = _recur_by_halves if hermitian else _recur
    pivot = recursion(*arguments)
    if not pivot:
        return None
    residual, error, condition = _check(*arguments, pivot)
    if error <= ACCEPTED * EPS and condition < WELL_CONDITIONED:
        return OnePass(join(x)[:n], residual, error)
    return None


# Below, t[k] is at n - 1 - k, and `work` holds a from its start and b up to its end. A recursion
# returns the size of its last pivot, or 0 if the pivots might grow or vanish.


@kernel
def _recur(t: Planes, y: Planes, x: Planes, work: Planes, n: int) -> float:
    e = get(t, n - 1)
    put(work, 0, 1.0)
    put(work, 2 * n - 1, 1.0)
    alpha = beta = reached = e - e
    mu = get(y, 0) * reciprocal(e)
    for m in range(n):
        first = 2 * n - 1 - m
        below = max(n - 2 - m, 0)
        above = min(n, 2 * n - 2 - m)  # In the last order the sums go unused, but stay in range.
        delta = gamma = reached = e - e
        for j in range(m + 1):
            a_j, zb_j = get(work, j), get(work, first + j)
            a_j, b_j = a_j - alpha * zb_j, zb_j - beta * a_j
            x_j = get(x, j) + mu * b_j
            t_j = get(t, below + j)
            put(work, j, a_j)
            put(work, first + j, b_j)
            put(x, j, x_j)
            delta += a_j * t_j
            reached += x_j * t_j
            gamma += b_j * get(t, above + j)
        if m + 1 < n:
            alpha, beta = delta * reciprocal(e), gamma * reciprocal(e)
            if not max(_square(alpha), _square(beta)) < 1:
                return 0.0
            e -= alpha * gamma
            mu = (get(y, m + 1) - reached) * reciprocal(e)
    return math.sqrt(_square(e))


@kernel
def _recur_by_halves(t: Planes, y: Planes, x: Planes, work: Planes, n: int) -> float:
    """The back half of a is the front half of b, reversed and conjugated, and the other way round.

    So only the front halves are kept. The back half of x is kept reversed, to go with that of b.
    """
    e = get(t, n - 1).real
    put(work, 0, 1.0)
    put(work, 2 * n - 1, 1.0)
    mu = get(y, 0) * (1 / e)
    alpha = zero = mu - mu
    for m in range(n):
        first = 2 * n - 1 - m
        below = max(n - 2 - m, 0)
        middle = m // 2
        if m > 0 and m % 2 == 0:
            put(work, middle, get(work, first + middle).conjugate())
            put(x, middle, get(x, first + middle))
        delta = zero
        reached = zero
        beta = alpha.conjugate()
        for j in range(middle + 1):
            a_j, zb_j = get(work, j), get(work, first + j)
            a_j, b_j = a_j - alpha * zb_j, zb_j - beta * a_j
            front, back = get(x, j) + mu * b_j, get(x, first + j) + mu * a_j.conjugate()
            put(work, j, a_j)
            put(work, first + j, b_j)
            put(x, j, front)
            put(x, first + j, back)
            far = get(t, below + j)
            near = get(t, n + j).conjugate()
            delta += a_j * far + b_j.conjugate() * near
            reached += front * far + back * near
        if m % 2 == 0:  # The middle has been counted twice.
            delta -= get(work, middle) * get(t, below + middle)
            reached -= get(x, middle) * get(t, below + middle)
        if m + 1 < n:
            alpha = delta * (1 / e)
            if not _square(alpha) < 1:
                return 0.0
            e -= (alpha * delta.conjugate()).real
            mu = (get(y, m + 1) - reached) * (1 / e)
    for j in range(n // 2):
        put(x, n - 1 - j, get(x, n + j))
        put(work, n - 1 - j, get(work, n + j).conjugate())
        put(work, 2 * n - 1 - j, get(work, j).conjugate())
    return abs(e)


@kernel
def _check(
    t: Planes, y: Planes, x: Planes, work: Planes, n: int, pivot: float
) -> tuple[float, float, float]:
    """The norm of the residual, and bounds on the backward error and the condition number."""
    misfit = x_size = y_size = t_size = a_size = b_size = column = 0.0
    total = 0 * get(t, 0)
    for i in range(0, n, 4):  # Four rows at a time share their loads of x.
        rows = i, min(i + 1, n - 1), min(i + 2, n - 1), min(i + 3, n - 1)
        r0, r1, r2, r3 = get(y, rows[0]), get(y, rows[1]), get(y, rows[2]), get(y, rows[3])
        for j in range(n):
            x_j = get(x, j)
            r0 -= get(t, n - 1 - rows[0] + j) * x_j
            r1 -= get(t, n - 1 - rows[1] + j) * x_j
            r2 -= get(t, n - 1 - rows[2] + j) * x_j
            r3 -= get(t, n - 1 - rows[3] + j) * x_j
        misfit += _square(r0) + _square(r1) * (i + 1 < n)
        misfit += _square(r2) * (i + 2 < n) + _square(r3) * (i + 3 < n)
    for i in range(n):
        lower, upper = get(t, n - 1 - i), get(t, n - 1 + i)
        x_size, y_size = x_size + _square(get(x, i)), y_size + _square(get(y, i))
        a_size += math.sqrt(_square(get(work, i)))
        b_size += math.sqrt(_square(get(work, n + i)))
        t_size += math.sqrt(_square(lower)) + math.sqrt(_square(upper))
        column, total = column + _square(lower), total + (lower + upper) * (1 - i / n)
    # A column and a Rayleigh quotient bound ||T|| from below. The Gohberg-Semencul formula bounds
    # the inverse from above. Squares that are out of range show as sizes that are.
    norm = math.sqrt(max(column, _square(total - get(t, n - 1))))
    scale = norm * math.sqrt(x_size) + math.sqrt(y_size)
    in_range = min(x_size, y_size, column) > 1e-200 and scale < 1e100
    error = math.sqrt(misfit) / scale if in_range else math.inf
    return math.sqrt(misfit), error, 2 * t_size * a_size * b_size / pivot


@subroutine
def _square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag
