"""Elimination without pivoting on generators, one row at a time: O(r n^2) time, O(r n) memory.

The notation is that of `bitmead_anderson`. With g and h the first rows of G and H, the first column
of R is c = G M h^H and the pivot is d = c[0]. The Schur complement has the generator

    G + (Z c - c) g / d,

and right-hand sides B with the first row b become B - c b / d. The first rows of both are zero.

The same two lines build Y and the solution U of R U = B, if they are applied to Z Y and -U. The
column c is then Z Y M h^H, except for its first block. That is the conjugate of what the other side
has made of the first p columns of the identity, in the pivot's row. So those are eliminated too.

G and B lose a row with each step, and Y and U gain one. So all lie on one *tape* of fixed length:

                    r columns   p columns   p columns
    rows so far        Z Y         -U
    rows to come        G           B        identity
"""

import numpy as np

from structops.jit.compiler import kernel, reciprocal
from structops.jit.lanes import REAL_WIDTH, load, store, width
from structops.jit.planes import get, put
from structops.support.arrays import Array, ceil_divide
from structops.support.memory import aligned_zeros

# The loops take four vectors at a time, to hide the latency of their sums: up to this many numbers.
_CHUNK = 4 * REAL_WIDTH


def eliminate(window: Array, signs: Array) -> tuple[Array, Array, Array]:
    """Eliminate on the window [G, B] of each side. Return its [z Y, -U] and D, and the pivots."""
    sides, p, columns, n = window.shape
    rank, size, dtype = len(signs), n * p, window.dtype
    # With an odd number of cache lines each, the columns do not evict each other.
    length = _CHUNK * ceil_divide(p + size, _CHUNK) + REAL_WIDTH
    tapes = aligned_zeros((sides, columns + p, length), dtype)
    # The first block of a tape is that of Z Y and U alone.
    polynomials = tapes[:, :, : p + size].reshape(sides, -1, n + 1, p).transpose(0, 3, 1, 2)
    polynomials[:, :, :columns, 1:] = window
    polynomials[:, :, columns:, 1] = np.eye(p)
    links = np.array([np.eye(rank, dtype=dtype)] * sides)
    pivots = np.empty(size, dtype)
    # Z c is read from the same array as c, so that has zeros in front.
    column = aligned_zeros((REAL_WIDTH * p + length,), dtype)
    rows, weights = np.empty(sides * (columns + p), dtype), np.empty(columns + p, dtype)
    _take_steps(
        tapes.ravel(), signs, links.ravel(), pivots, column, rows, weights, sides, p, length
    )
    return polynomials[:, :, :columns], links, pivots


@kernel
def _take_steps(
    tapes: Array,
    signs: Array,
    links: Array,
    pivots: Array,
    column: Array,
    rows: Array,
    weights: Array,
    sides: int,
    p: int,
    length: int,
) -> None:
    """Eliminate on the flattened tapes. `column` is room for c, and `rows` for the pivot rows."""
    rank, columns, w = len(signs), len(weights), width(tapes)
    c = len(column) - length  # Where c starts in `column`
    for k in range(p, p + len(pivots)):  # The pivot's row on the tape
        for j in range(sides * columns):
            put(rows, j, get(tapes, j * length + k))
        for side in range(sides):
            own, other = side * columns, (sides - 1 - side) * columns
            tape = own * length

            # c = G M h^H
            for j in range(rank):
                put(weights, j, get(signs, j) * get(rows, other + j).conjugate())
            i = 0
            while i < length - REAL_WIDTH:
                c0 = c1 = c2 = c3 = load(column, 0)  # Zeros
                for j in range(rank):
                    at, weight = tape + j * length + i, get(weights, j)
                    c0 = c0 + weight * load(tapes, at)
                    c1 = c1 + weight * load(tapes, at + w)
                    c2 = c2 + weight * load(tapes, at + 2 * w)
                    c3 = c3 + weight * load(tapes, at + 3 * w)
                store(column, c + i, c0)
                store(column, c + i + w, c1)
                store(column, c + i + 2 * w, c2)
                store(column, c + i + 3 * w, c3)
                i += 4 * w

            # On the rows so far, c is a predictor. It ends with 1, and zeros follow.
            for j in range(p):
                put(column, c + j, get(rows, other + rank + p + j).conjugate())
            for j in range(p):
                put(column, c + k - p + j, 1.0 if j == 0 else 0.0)
            pivot = get(column, c + k)
            if side == 0:
                put(pivots, k - p, pivot)
            inverse = reciprocal(pivot)

            # D takes the same step, without the shift.
            for row in range(side * rank, (side + 1) * rank):
                total = 0 * pivot
                for j in range(rank):
                    total += get(links, row * rank + j) * get(weights, j)
                for j in range(rank):
                    change = total * inverse * get(rows, own + j)
                    put(links, row * rank + j, get(links, row * rank + j) - change)

            for j in range(columns):
                put(weights, j, get(rows, own + j) * inverse)
            i = 0
            while i < length - REAL_WIDTH:
                at = c + i
                c0, c1 = load(column, at), load(column, at + w)
                c2, c3 = load(column, at + 2 * w), load(column, at + 3 * w)
                # Only the rows to come have an identity.
                j = columns if i + 4 * w > k else rank + p
                while j > 0:
                    if j == rank:  # The generators come next, and take c - Z c for c.
                        at = c + i - p
                        c0, c1 = c0 - load(column, at), c1 - load(column, at + w)
                        c2, c3 = c2 - load(column, at + 2 * w), c3 - load(column, at + 3 * w)
                    j -= 1
                    at, weight = tape + j * length + i, get(weights, j)
                    store(tapes, at, load(tapes, at) - weight * c0)
                    store(tapes, at + w, load(tapes, at + w) - weight * c1)
                    store(tapes, at + 2 * w, load(tapes, at + 2 * w) - weight * c2)
                    store(tapes, at + 3 * w, load(tapes, at + 3 * w) - weight * c3)
                i += 4 * w

            # The pivot's row passes to Z Y and U, and the first block of Z Y stays zero.
            for j in range(rank):
                put(tapes, tape + j * length + k, get(weights, j))
                for row in range(p):
                    put(tapes, tape + j * length + row, 0.0)
            for j in range(rank, rank + p):
                put(tapes, tape + j * length + k, 0.0)
