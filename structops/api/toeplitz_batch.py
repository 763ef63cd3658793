"""Products and solves with a batch of Toeplitz matrices, in which a hard one delays no other.

Small systems go through the vector lanes together. Only those that this leaves in doubt go on, one
by one, to the checked inverse that `Toeplitz.inv` has. Larger ones go one by one from the start.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from structops.api.lstsq import lstsq
from structops.fft.scrambled import padded_transform
from structops.fft.transforms import CACHE_POINTS
from structops.jit.lanes import width
from structops.linalg import costs
from structops.linalg.condition import WELL_CONDITIONED, warning_limit
from structops.linalg.toeplitz.batches import estimate_conditions, solve_many
from structops.linalg.toeplitz.levinson import LARGEST, solve_in_one_pass
from structops.operators.toeplitz import Toeplitz
from structops.solvers.factorisations.catalogue import checked_inverse
from structops.support.arrays import Array, ceil_divide, safe_norms
from structops.support.errors import SingularMatrixError
from structops.support.threads import for_slices

#: Beyond this condition number, a system gets a warning.
WARNING_LIMIT = warning_limit(np.dtype(float))
# What elimination makes of a singular system counts as an answer if it leaves at most this share
# of the right-hand side. If the system has no solution, it leaves about all of it.
_ANSWER_RESIDUAL = 1e-3
# Checking the arguments of one system and choosing its method take this many seconds
# (benchmarks/thresholds.py).
_SET_UP_SECONDS = 3e-4
# From this size on, most of a factorisation is compiled code, which threads can run side by side.
_THREAD_SIZE = 2**12


class ToeplitzSystems(NamedTuple):
    """Matrix i has the first column c[i] and the first row r[i], and the rows of y[i] for data."""

    c: Array
    r: Array
    y: Array


class Solved(NamedTuple):
    """The solutions for `ToeplitzSystems`."""

    x: Array  #: In the shape of y
    #: Each matrix's condition number where that is large, infinity if the matrix is singular, and
    #: NaN while its system is still to be solved
    condition: Array


def solve_batch(batch: ToeplitzSystems, singular: str, item_of: Callable[[int], str]) -> Solved:
    """Solve every system. An item with NaN or infinity in it gets NaN, and no warning.

    `item_of` names the matrix at a place for the error, or gives "" if there is no batch.
    """
    count, _, n = batch.y.shape
    solved = _first_attempt(batch.y)(batch)
    pending = np.isnan(solved.condition).nonzero()[0]
    if not len(pending):
        return solved
    if singular != "raise":  # Silent frames are common, and need no factorisation to be singular.
        is_zero = ~(batch.c[pending].any(axis=1) | batch.r[pending, 1:].any(axis=1))
        solved.x[pending[is_zero]] = np.nan if singular == "warn" else 0
        solved.condition[pending[is_zero]] = math.inf if singular == "warn" else 0
        pending = pending[~is_zero]

    def solve_some(part: slice) -> None:
        for place in pending[part]:
            try:
                solved.x[place], solved.condition[place] = _solve_alone(batch, place, singular)
            except SingularMatrixError as error:
                if not (item := item_of(place)):
                    raise
                advice = "With singular='warn' or 'lstsq', the other items are solved"
                raise SingularMatrixError(f"in {item}, {error}. {advice}") from None

    for_slices(solve_some, len(pending), step=1 if n >= _THREAD_SIZE else count)
    return solved


def _first_attempt(y: Array) -> Callable[[ToeplitzSystems], Solved]:
    """The function that makes the quickest start on a batch with these right-hand sides.

    A recursion is repeated for every right-hand side, and a factorisation is not.
    """
    count, columns, n = y.shape
    in_lanes = ceil_divide(count * columns, width(y)) * costs.lane_group(y.dtype, n)
    entries = columns * n  # The columns are transformed together.
    solves = costs.generator_product(y.dtype, entries, rank=2, block=1)
    checks = costs.fft_filter(y.dtype, 2 * entries)
    factored = count * (_SET_UP_SECONDS + costs.schur(y.dtype, n, 1) + solves + checks)
    in_passes = count * costs.one_pass(y.dtype, n) if columns == 1 and n <= LARGEST else math.inf
    if factored < min(in_lanes, in_passes):
        return _leave_all
    return _solve_in_lanes if in_lanes < in_passes else _solve_in_passes


def _leave_all(batch: ToeplitzSystems) -> Solved:
    return Solved(np.empty_like(batch.y), np.full(len(batch.y), np.nan))


def _solve_in_passes(batch: ToeplitzSystems) -> Solved:
    """Solve and check each system in one compiled pass. Each has one right-hand side."""
    c, r, y = batch
    solved = _leave_all(batch)
    diagonals = np.concatenate([r[:, :0:-1], c], axis=1)
    is_hermitian = (diagonals == diagonals[:, ::-1].conj()).all(axis=1)

    def solve_one(part: slice) -> None:
        place = part.start
        if found := solve_in_one_pass(diagonals[place], y[place, 0], bool(is_hermitian[place])):
            solved.x[place], solved.condition[place] = found.x, 0

    for_slices(solve_one, len(y), step=1)
    return solved


def _solve_in_lanes(batch: ToeplitzSystems) -> Solved:
    """Solve several systems at a time, one in each lane of the vector registers."""
    x, accurate, condition = solve_many(*batch)
    is_plain = accurate & (condition < WELL_CONDITIONED)
    if not is_plain.all():
        doubtful = np.flatnonzero(accurate & ~is_plain)
        if len(doubtful):
            c, r = batch.c[doubtful], batch.r[doubtful]
            with np.errstate(all="ignore"):
                condition[doubtful] = estimate_conditions(c, r, WARNING_LIMIT)
        condition[~(accurate & (condition < WARNING_LIMIT))] = np.nan
    return Solved(x, condition)


def _solve_alone(batch: ToeplitzSystems, place: int, singular: str) -> tuple[Array, float]:
    """Solve with one matrix by its checked inverse. Return x and the condition number."""
    c, r, y = (array[place] for array in batch)
    x = np.full_like(y, np.nan)
    is_finite = np.isfinite(y).all(axis=1)
    if not (np.isfinite(c).all() and np.isfinite(r[1:]).all() and is_finite.any()):
        return x, 0.0
    y = y[is_finite]
    is_real = not (c.imag.any() or r[1:].imag.any())
    matrix = Toeplitz(c.real, r.real) if is_real else Toeplitz(c, r)
    try:
        outcome, verified = checked_inverse(matrix).solve(y)
    except SingularMatrixError:
        if singular == "raise":
            raise
        if singular == "lstsq":
            x[is_finite] = lstsq(matrix, y.T).x.T
            return x, 0.0
        outcome, _ = checked_inverse(matrix).solve_unchecked(y)  # Pivoting may still find x.
        is_answer = outcome.converged & (outcome.residuals <= _ANSWER_RESIDUAL * safe_norms(y))
        x[is_finite] = np.where(is_answer[:, None], outcome.x, np.nan)
        return x, math.inf
    x[is_finite] = outcome.x
    return x, verified.condition


def multiply_many(c: Array, r: Array, x: Array) -> Array:
    """The matrix whose first column and row are c[i] and r[i], times each row of x[i].

    The matrices need not be square.
    """
    count, columns, n = x.shape
    length = c.shape[1] + n - 1
    fourier = padded_transform((length,), x.dtype)  # What wraps around is skipped.
    y = np.empty((count, columns, c.shape[1]), x.dtype)
    rows_in_cache = max(1, CACHE_POINTS // length)

    def multiply_items(items: slice) -> None:
        gains = fourier.forward(np.concatenate([r[items, :0:-1], c[items]], axis=1))[:, None]

        def multiply_columns(part: slice) -> None:
            spectra = fourier.forward(x[items, part])
            spectra *= gains
            y[items, part] = fourier.inverse(spectra, (length,), skip=n - 1)

        for_slices(multiply_columns, columns, step=rows_in_cache)

    for_slices(multiply_items, count, step=max(1, rows_in_cache // columns))
    return y
