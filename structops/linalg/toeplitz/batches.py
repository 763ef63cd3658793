"""Many small Toeplitz systems at once, one in each lane of the vector registers.

A short recursion is too short to vectorise along its own entries, as `levinson` does. But every
system takes the same steps, so a *group* of them can go together. Entry j of a vector of the group
is then the `width` numbers from `j * width` on, one for each lane. The rows "`solve_toeplitz`, ...
systems" of benchmarks/covariances.py need this second form of the recursion.

Nothing here pivots. Each solution comes with a test of its backward error and a bound on the
condition number, and the caller solves the systems that fail by a more stable method.
"""

import math
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from structops.fft.scrambled import padded_transform
from structops.jit.compiler import kernel, read_only, subroutine
from structops.jit.lanes import REAL_WIDTH, conj, inverted, load, magnitude, store, width
from structops.jit.planes import get, put
from structops.linalg.condition import LEAST_OVERLAP
from structops.linalg.system import ACCEPTED
from structops.linalg.toeplitz.levinson import GREATEST_SQUARE, LEAST_SQUARE, error_scale
from structops.support.arrays import EPS, Array, ceil_divide, norms, probes
from structops.support.memory import aligned_copy
from structops.support.threads import for_slices

# A group is solved, and then refined, in at most this many passes. A recursion that keeps a quarter
# of the digits needs no more.
_PASSES = 4
# A thread takes about this much work at a time, which is half a millisecond's.
_SLICE_WORK = 2**20
# Per unknown, moving a system into its lane and out is as much work as this many more unknowns.
_MOVING_WORK = 24

# A group's `report` is one more vector, with these entries for each lane.
_RESIDUAL = 0  # The squared norm of y - T x
_SOLUTION = 1  # The squared norm of x
_DATA = 2  # The squared norm of y
_COLUMN = 3  # The squared norm of the first column of T
_RAYLEIGH = 4  # The size of the Rayleigh quotient of T for a constant vector
_BOUND = 5  # An upper bound on the condition number
_GROWTH = 6  # Not zero if a reflection coefficient is above 1, which voids that bound
_FINISHED = 7  # Not zero once the lane has been written out
_REPORT_LENGTH = 8


class Recursions(NamedTuple):
    """The results of Durbin's recursion, with a first axis for the covariances."""

    forward: Array  #: The prediction error filter, whose first entry is 1
    reflection: Array  #: The reflection coefficient of each order from 1 up
    pivots: Array  #: The prediction error of each order


def solve_many(c: Array, r: Array, y: Array) -> tuple[Array, Array, Array]:
    """Solve with the matrix whose first column and row are c[i] and r[i], for the rows of y[i].

    c, r and y are of one type, in double precision. Return x, a mask of the matrices whose
    solutions all have a backward error near eps, and a bound on each condition number or infinity.
    """
    count, columns, n = y.shape
    c, r, rows = (read_only(array) for array in (c, r, y))
    x = np.empty(y.shape, y.dtype)
    accurate = np.empty((count, columns), bool)
    condition = np.empty((count, columns))
    results = x.ravel(), accurate.ravel(), condition.ravel()

    def solve(part: slice) -> None:
        # For t, y, x, the correction, both predictors, the residual and the report
        workspace = _workspace(y.dtype, 2 * n, n, n, n, 2 * n, n, _REPORT_LENGTH)
        _solve_groups(c, r, rows, *results, n, columns, part.start, part.stop, *workspace)

    _in_slices(solve, count * columns, n)
    return x, np.asarray(accurate.all(axis=1)), condition[:, 0]


def estimate_conditions(c: Array, r: Array, limit: float) -> Array:
    """The condition number of each matrix, or infinity where the recursion cannot find it.

    As in `linalg.condition`, a value below `limit` may be only a bound, from one solve for a
    random vector. A larger one is measured by a second solve, with the adjoint.
    """
    count, n = c.shape
    diagonals = np.concatenate([r[:, :0:-1], c], axis=1)
    symbols = padded_transform((2 * n,), c.dtype).forward(diagonals)
    sizes = np.abs(symbols).reshape(count, -1).max(axis=1)

    probe = np.broadcast_to(probes(1, n).astype(c.dtype), (count, 1, n))
    x, accurate, _ = solve_many(c, r, probe)
    lengths = norms(x[:, 0])
    conditions = np.where(accurate, sizes * lengths / LEAST_OVERLAP, math.inf)

    large = np.flatnonzero(accurate & (conditions > limit))
    if len(large):
        # The adjoint of a Toeplitz matrix is its conjugate, with both rows and columns reversed.
        directions = x[large, :, ::-1].conj() / lengths[large, None, None]
        x, accurate, _ = solve_many(c[large], r[large], directions)
        conditions[large] = np.where(accurate, sizes[large] * norms(x[:, 0]), math.inf)
    return conditions


def durbin_many(acov: Array) -> Recursions:
    """The predictors of the Hermitian matrices whose first columns are the rows of `acov`.

    Durbin's recursion has a kernel of its own because it needs only one of the three vectors that
    `_levinson` updates. benchmarks/thresholds.py compares the two.
    """
    count, n = acov.shape
    flat = read_only(acov)
    forward, reflection, pivots = np.empty((3, count, n), acov.dtype)
    results = forward.ravel(), reflection.ravel(), pivots.ravel()

    def recur(part: slice) -> None:
        workspace = _workspace(acov.dtype, n, n, n, n)  # For t, a, the reflections and the pivots
        _durbin_groups(flat, *results, n, part.start, part.stop, *workspace)

    _in_slices(recur, count, n)
    return Recursions(forward, reflection[:, 1:], pivots)


def _workspace(dtype: np.dtype, *lengths: int) -> list[Array]:
    """Zeroed vectors of a group, with these numbers of entries."""
    whole = aligned_copy(np.zeros(REAL_WIDTH * sum(lengths))).view(dtype)
    lanes = width(whole)
    ends = accumulate(lengths, initial=0)
    return [whole[start * lanes : stop * lanes] for start, stop in pairwise(ends)]


def _in_slices(work: Callable[[slice], None], count: int, n: int) -> None:
    """Share `count` systems of n unknowns among the threads, in whole groups."""
    groups = ceil_divide(_SLICE_WORK, REAL_WIDTH * n * (n + _MOVING_WORK))
    for_slices(work, count, step=groups * REAL_WIDTH)


@kernel
def _solve_groups(
    c: Array,
    r: Array,
    rows: Array,
    solutions: Array,
    accurate: Array,
    condition: Array,
    n: int,
    columns: int,
    start: int,
    stop: int,
    t: Array,
    y: Array,
    x: Array,
    correction: Array,
    predictors: Array,
    residual: Array,
    report: Array,
) -> None:
    """Solve for the `rows` from `start` to `stop`. Each matrix serves `columns` of them in turn.

    A lane is written out as soon as it passes, so its result does not depend on its neighbours.
    The refinement is compiled here, not left to `linalg.refinement`, because each system has its
    own matrix, and a group must be corrected while it is still in the lanes and in cache.
    """
    lanes = width(x)
    for first in range(start, stop, lanes):
        for lane in range(lanes):
            row = min(first + lane, stop - 1)  # Spare lanes repeat the last system.
            matrix = row // columns * n
            for j in range(n):  # t[k] goes to entry n - 1 - k, so that all loops run forward.
                put(t, (n - 1 + j) * lanes + lane, get(r, matrix + j))
                put(t, (n - 1 - j) * lanes + lane, get(c, matrix + j))
                put(y, j * lanes + lane, get(rows, row * n + j))
            put(report, _FINISHED * lanes + lane, 0.0)
        for j in range(0, n * lanes, lanes):
            store(x, j, 0.0 * load(y, j))
            store(residual, j, load(y, j))

        unfinished = lanes
        for done in range(1, _PASSES + 1):  # The first pass solves, and the others refine.
            _levinson(t, residual, correction, predictors, report, n)
            for j in range(0, n * lanes, lanes):
                store(x, j, load(x, j) + load(correction, j))
            _subtract_product(t, y, x, residual, n)
            _measure(t, y, x, residual, predictors, report, n)

            for lane in range(lanes):
                is_accurate = _is_accurate(report, lane, y, n)
                is_written = get(report, _FINISHED * lanes + lane) != 0
                if is_written or not (is_accurate or done == _PASSES):
                    continue
                put(report, _FINISHED * lanes + lane, 1.0)
                unfinished -= 1
                row = min(first + lane, stop - 1)
                accurate[row] = is_accurate
                has_grown = get(report, _GROWTH * lanes + lane).real != 0
                condition[row] = math.inf if has_grown else get(report, _BOUND * lanes + lane).real
                for j in range(n):
                    put(solutions, row * n + j, get(x, j * lanes + lane))
            if unfinished == 0:
                break


@subroutine
def _levinson(t: Array, y: Array, x: Array, predictors: Array, report: Array, n: int) -> None:
    """Solve T x = y by Levinson's recursion, in the notation of `levinson`.

    `predictors` holds a from its start and b up to its end.

    The report gets 1 / |e| in place of the bound, which `_measure` completes. The lanes cannot
    branch, so the growth sums |margin| - margin, which is zero unless margin = 1 - |alpha| < 0.
    """
    lanes = width(x)
    for lane in range(lanes):
        put(predictors, lane, 1.0)
        put(predictors, (2 * n - 1) * lanes + lane, 1.0)
    one = load(predictors, 0)
    zero = alpha = beta = growth = one - one
    e = load(t, (n - 1) * lanes)
    inverse = inverted(e)
    mu = load(y, 0) * inverse
    for m in range(n):
        first = (2 * n - 1 - m) * lanes
        below = max(n - 2 - m, 0) * lanes
        above = min(n, 2 * n - 2 - m) * lanes  # The last order's sums are unused, but in range.
        store(x, m * lanes, zero)
        if m > 0:
            store(predictors, m * lanes, zero)
            store(predictors, first, zero)
        delta = gamma = predicted = zero
        # Each sweep turns back where the last one ended, which is still in the fastest cache.
        start, step = (0, lanes) if m % 2 else (m * lanes, -lanes)
        for count in range(m + 1):
            j = start + count * step
            a_j, zb_j = load(predictors, j), load(predictors, first + j)
            a_j, b_j = a_j - alpha * zb_j, zb_j - beta * a_j
            x_j = load(x, j) + mu * b_j
            store(predictors, j, a_j)
            store(predictors, first + j, b_j)
            store(x, j, x_j)
            t_j = load(t, below + j)
            delta = delta + a_j * t_j
            predicted = predicted + x_j * t_j
            gamma = gamma + b_j * load(t, above + j)
        if m + 1 < n:
            alpha, beta = delta * inverse, gamma * inverse
            for margin in (one - magnitude(alpha), one - magnitude(beta)):
                growth = growth + magnitude(magnitude(margin) - margin)
            e = e - alpha * gamma
            inverse = inverted(e)
            mu = (load(y, (m + 1) * lanes) - predicted) * inverse
    store(report, _BOUND * lanes, magnitude(inverse))
    store(report, _GROWTH * lanes, growth)


@subroutine
def _subtract_product(t: Array, y: Array, x: Array, residual: Array, n: int) -> None:
    """Store y - T x. Four rows at a time share their loads of x; the last may be repeated."""
    lanes = width(x)
    last = (n - 1) * lanes
    for i0 in range(0, n * lanes, 4 * lanes):
        i1, i2, i3 = min(i0 + lanes, last), min(i0 + 2 * lanes, last), min(i0 + 3 * lanes, last)
        r0, r1, r2, r3 = load(y, i0), load(y, i1), load(y, i2), load(y, i3)
        start, step = (0, lanes) if i0 % (8 * lanes) else (last, -lanes)  # As in `_levinson`
        for count in range(n):
            j = start + count * step
            x_j = load(x, j)
            r0 = r0 - load(t, last - i0 + j) * x_j
            r1 = r1 - load(t, last - i1 + j) * x_j
            r2 = r2 - load(t, last - i2 + j) * x_j
            r3 = r3 - load(t, last - i3 + j) * x_j
        store(residual, i0, r0)
        store(residual, i1, r1)
        store(residual, i2, r2)
        store(residual, i3, r3)


@subroutine
def _measure(
    t: Array, y: Array, x: Array, residual: Array, predictors: Array, report: Array, n: int
) -> None:
    """Fill in the report. The Gohberg-Semencul formula bounds the norm of the inverse."""
    lanes = width(x)
    last = (n - 1) * lanes
    zero = 0.0 * load(t, last)
    residual_squares = x_squares = y_squares = column = zero
    t_sum = a_sum = b_sum = zero  # Sums of magnitudes
    rayleigh = zero - load(t, last)  # The loop counts the diagonal twice.
    for j in range(0, n * lanes, lanes):
        lower, upper = load(t, last - j), load(t, last + j)
        residual_squares = residual_squares + load(residual, j) * conj(load(residual, j))
        x_squares = x_squares + load(x, j) * conj(load(x, j))
        y_squares = y_squares + load(y, j) * conj(load(y, j))
        column = column + lower * conj(lower)
        rayleigh = rayleigh + (1 - j * (1 / (n * lanes))) * (lower + upper)
        t_sum = t_sum + magnitude(lower) + magnitude(upper)
        a_sum = a_sum + magnitude(load(predictors, j))
        b_sum = b_sum + magnitude(load(predictors, n * lanes + j))
    store(report, _RESIDUAL * lanes, residual_squares)
    store(report, _SOLUTION * lanes, x_squares)
    store(report, _DATA * lanes, y_squares)
    store(report, _COLUMN * lanes, column)
    store(report, _RAYLEIGH * lanes, magnitude(rayleigh))
    store(report, _BOUND * lanes, 2.0 * t_sum * load(report, _BOUND * lanes) * a_sum * b_sum)


@subroutine
def _is_accurate(report: Array, lane: int, y: Array, n: int) -> bool:
    """Whether the solution in this lane has a backward error near eps."""
    lanes = width(y)
    residual = get(report, _RESIDUAL * lanes + lane).real
    x_squares = get(report, _SOLUTION * lanes + lane).real
    y_squares = get(report, _DATA * lanes + lane).real
    column = get(report, _COLUMN * lanes + lane).real
    rayleigh = get(report, _RAYLEIGH * lanes + lane).real
    if math.sqrt(residual) <= ACCEPTED * EPS * error_scale(x_squares, y_squares, column, rayleigh):
        return True
    # x = 0 for y = 0 is exact, although its squares are out of range.
    is_zero = x_squares == 0 and LEAST_SQUARE < column < GREATEST_SQUARE
    for j in range(n):
        is_zero &= get(y, j * lanes + lane) == 0
    return is_zero


@kernel
def _durbin_groups(
    acov: Array,
    filters: Array,
    reflections: Array,
    errors: Array,
    n: int,
    start: int,
    stop: int,
    t: Array,
    a: Array,
    reflection: Array,
    pivots: Array,
) -> None:
    """Durbin's recursion on the rows of `acov` from `start` to `stop`.

    b is a reversed and conjugated, so a step updates the entries of a in pairs, from both ends.
    """
    lanes = width(a)
    for first in range(start, stop, lanes):
        for lane in range(lanes):
            row = min(first + lane, stop - 1)  # Spare lanes repeat the last sequence.
            for j in range(n):
                put(t, j * lanes + lane, get(acov, row * n + j))
            put(a, lane, 1.0)
        zero = load(a, 0) - load(a, 0)
        e = load(t, 0)
        store(pivots, 0, e)
        for m in range(lanes, n * lanes, lanes):
            delta = zero
            for j in range(0, m, lanes):
                delta = delta + load(a, j) * load(t, m - j)
            alpha = delta * inverted(e)
            for j in range(lanes, m // 2 + 1, lanes):
                front, back = load(a, j), load(a, m - j)
                store(a, j, front - alpha * conj(back))
                store(a, m - j, back - alpha * conj(front))
            store(a, m, zero - alpha)
            e = e - alpha * conj(delta)
            e = 0.5 * (e + conj(e))  # Rounding gives a complex one an imaginary part.
            store(reflection, m, alpha)
            store(pivots, m, e)
        for lane in range(min(lanes, stop - first)):
            for j in range(n):
                entry = (first + lane) * n + j
                put(filters, entry, get(a, j * lanes + lane))
                put(reflections, entry, get(reflection, j * lanes + lane))
                put(errors, entry, get(pivots, j * lanes + lane))
