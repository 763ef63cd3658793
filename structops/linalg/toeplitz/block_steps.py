"""The steps of the Schur recursion on blocks of p x p, one by one.

The *tapes* `top` and `bottom` are those of `schur`: each holds one half of the window, followed by
that half of the transfer matrix. An entry is 2 p x p, a block of the positive side above one of the
negative side. Step s takes `top` from entry s on, and makes

    top <- top - bottom alpha,    bottom <- bottom - top beta.

Each of the p columns of a tape is stored in one piece.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs

from structops.jit.compiler import kernel, reciprocal, subroutine
from structops.jit.lanes import REAL_WIDTH, load, store, width
from structops.jit.planes import get, put
from structops.linalg.toeplitz.predictors import block_quotient, singular_minor
from structops.support.arrays import Array, ceil_divide
from structops.support.memory import aligned_zeros

# With larger blocks than this, BLAS gains more on the products than its calls from Python cost
# (benchmarks/thresholds.py).
LARGEST_COMPILED = 24
# Fewer steps than these are not worth loading the compiler for.
FEWEST_COMPILED = 32
# The compiled loop takes two vectors from each column at a time, so at most this many numbers.
_CHUNK = 2 * REAL_WIDTH


def take_block_steps(
    window: Array, reflection: Array, pivots: Array, backward_pivot: Array
) -> Array:
    """Return a window's transfer matrix. Record alpha and E of each step, and F of the last."""
    entry, _, k = window.shape
    p, used = entry // 2, (2 * k + 1) * entry
    # An odd number of cache lines keeps the columns from evicting each other.
    length = _CHUNK * (ceil_divide(used, _CHUNK) + 1) + REAL_WIDTH
    tapes = aligned_zeros((2, p, length), window.dtype)
    polynomials = tapes[..., :used].reshape(entry, -1, entry).transpose(2, 0, 1)
    polynomials[..., :k] = window
    polynomials[..., k] = np.eye(entry)

    if p > LARGEST_COMPILED or k < FEWEST_COMPILED:
        _by_blas(tapes, reflection, pivots, backward_pivot)
    else:
        systems = np.empty(2 * p * entry, tapes.dtype)
        old = aligned_zeros((entry * _CHUNK,), tapes.dtype)
        flat = tapes.ravel(), reflection.ravel(), pivots.ravel(), backward_pivot.ravel()
        if not _take_steps(*flat, systems, old, k, p, length):
            raise singular_minor()
    transfer = np.empty((entry, entry, k + 1), tapes.dtype)
    transfer[:, :p] = polynomials[:, :p, k:]
    transfer[:, p:] = polynomials[:, p:, : k + 1]
    return transfer


def _by_blas(tapes: Array, reflection: Array, pivots: Array, backward_pivot: Array) -> None:
    """Take the steps on the tapes with one call of LAPACK or BLAS for each operation."""
    k, p, _ = reflection.shape
    gesv = get_lapack_funcs("gesv", (tapes,))
    entry = 2 * p
    lower = tapes[1, :, : (k + 1) * entry]
    for s in range(k):
        upper = tapes[0, :, s * entry :][:, : (k + 1) * entry]
        end = (k - s) * entry  # Where the window ends
        pivot, gamma = upper[:, end - p : end].T, lower[:, end - p : end].T
        alpha = reflection[s] = block_quotient(lower[:, :p].T, upper[:, :p].T, gesv)
        beta = block_quotient(pivot, gamma, gesv)
        change = alpha.T @ lower
        lower -= beta.T @ upper
        upper -= change
        pivots[s] = pivot
        backward_pivot[:] = lower[:, :p].T
        lower[:, end - entry : end] = 0  # This entry passes from window to transfer matrix.


@kernel
def _take_steps(
    tapes: Array,
    reflection: Array,
    pivots: Array,
    backward_pivot: Array,
    systems: Array,
    old: Array,
    k: int,
    p: int,
    length: int,
) -> bool:
    """Take k steps on the flattened tapes. Return False if a pivot is singular.

    `systems` is room for the two augmented matrices of p x 2 p that give alpha and beta, and `old`
    for the rows of both tapes that are being replaced.
    """
    entry, w = 2 * p, width(tapes)
    bottom, second = p * length, p * entry  # Where that tape starts, and the system for beta
    for s in range(k):
        top, end = s * entry, (k - s) * entry
        for j in range(p):
            upper, lower = top + j * length, bottom + j * length
            for i in range(p):
                put(systems, i * entry + j, get(tapes, lower + i))
                put(systems, i * entry + p + j, get(tapes, upper + i))
                put(systems, second + i * entry + j, get(tapes, upper + end - p + i))
                put(systems, second + i * entry + p + j, get(tapes, lower + end - p + i))
        for system in range(2):
            if not _divide(systems, system * second, p):
                return False

        row = 0
        while row < (k + 1) * entry:
            for j in range(p):
                upper, lower, at = top + j * length + row, bottom + j * length + row, 4 * w * j
                store(old, at, load(tapes, upper))
                store(old, at + w, load(tapes, upper + w))
                store(old, at + 2 * w, load(tapes, lower))
                store(old, at + 3 * w, load(tapes, lower + w))
            for j in range(p):
                upper, lower = top + j * length + row, bottom + j * length + row
                t0, t1 = load(tapes, upper), load(tapes, upper + w)
                b0, b1 = load(tapes, lower), load(tapes, lower + w)
                for i in range(p):
                    at, place = 4 * w * i, i * entry + p + j
                    alpha, beta = get(systems, place), get(systems, second + place)
                    t0, t1 = t0 - alpha * load(old, at + 2 * w), t1 - alpha * load(old, at + 3 * w)
                    b0, b1 = b0 - beta * load(old, at), b1 - beta * load(old, at + w)
                store(tapes, upper, t0)
                store(tapes, upper + w, t1)
                store(tapes, lower, b0)
                store(tapes, lower + w, b1)
            row += 2 * w

        for j in range(p):
            upper, lower = top + j * length, bottom + j * length
            for i in range(p):
                put(reflection, (s * p + i) * p + j, get(systems, i * entry + p + j))
                put(pivots, (s * p + i) * p + j, get(tapes, upper + end - p + i))
                put(backward_pivot, i * p + j, get(tapes, lower + i))
                put(tapes, lower + end - entry + i, 0.0)
                put(tapes, lower + end - p + i, 0.0)
    return True


@subroutine
def _divide(systems: Array, start: int, p: int) -> bool:
    """Turn B in [A, B] into A^-1 B, by elimination with pivoting. False if A is singular."""
    for k in range(p):
        own = start + 2 * p * k  # Where row k starts
        chosen, largest = own, 0.0
        for i in range(k, p):
            row = start + 2 * p * i
            candidate = get(systems, row + k)
            size = abs(candidate.real) + abs(candidate.imag)
            if not size <= largest:
                chosen, largest = row, size
        if largest == 0:
            return False
        inverse = reciprocal(get(systems, chosen + k))
        for j in range(k, 2 * p):
            value = get(systems, chosen + j)
            put(systems, chosen + j, get(systems, own + j))
            put(systems, own + j, value * inverse)
        for i in range(k + 1, p):
            _subtract_row(systems, start + 2 * p * i, own, k, k + 1, 2 * p)
    for done in range(1, p):
        k = p - done
        for i in range(k):
            _subtract_row(systems, start + 2 * p * i, start + 2 * p * k, k, p, 2 * p)
    return True


@subroutine
def _subtract_row(systems: Array, row: int, pivot_row: int, k: int, start: int, stop: int) -> None:
    """Subtract the multiple of the pivot row that clears entry k, in columns `start` to `stop`."""
    factor = get(systems, row + k)
    for j in range(start, stop):
        put(systems, row + j, get(systems, row + j) - factor * get(systems, pivot_row + j))
