"""Schur doubling for a Hermitian Toeplitz matrix, at half the cost of the general case in `schur`.

One side of the window and the top row of each transfer matrix determine the rest, so a doubling
takes 10 transforms. Both are *pairs* of sequences, and k steps turn a window of k entries into a
top row of k coefficients. So each level of the recursion has one array that holds now the one and
now the other.

A node of a thousand steps takes less time than Python needs to start its transforms. So each
*subtree* of the lower levels is walked in one compiled call, with the same work at each node. Its
levels share flat arrays: their sizes double, so a level that needs m entries has those from m
up to 2m.
"""

from typing import NamedTuple

import numpy as np

from structops.fft.butterflies import run_passes
from structops.fft.packing import fold, unfold
from structops.jit.compiler import kernel, read_only
from structops.jit.planes import Planes, get, put, split
from structops.linalg.toeplitz.predictors import Predictors
from structops.linalg.toeplitz.transfer import (
    COLUMN,
    ROW,
    Halving,
    multiply_frequencies,
    multiply_pairs,
    tree_shape,
)
from structops.support import progress
from structops.support.arrays import Array, ceil_divide
from structops.support.caching import MEBIBYTE, BoundedCache
from structops.support.memory import LINE, aligned_empty
from structops.support.threads import alongside

# Leaves of at most this many steps are the fastest: one more level costs what it saves
# (benchmarks/thresholds.py).
_SHORT_LEAF_STEPS = 160
# A transfer matrix can grow like the exponential of the sum of its |alpha|, and the rounding errors
# of doubling grow with it. If that sum over the first steps is larger than this, long leaves are up
# to twenty times as accurate as short ones.
_MILD_GROWTH = 8.0
_TRIAL_STEPS = 96
# Nodes of up to this many steps are compiled whole. Larger ones take long enough for Python.
_SUBTREE_STEPS = 2**14
# The tables of one subtree take up to 1 MiB.
_KEPT_TABLE_BYTES = 4 * MEBIBYTE


def hermitian_schur(c: Array, leaf_steps: int) -> Predictors:
    """The predictors of the matrix with the first column c. Leaves have up to `leaf_steps`."""
    k = len(c) - 1
    if k > leaf_steps > _SHORT_LEAF_STEPS and _starts_mildly(c):
        leaf_steps = _SHORT_LEAF_STEPS
    doubling = _HermitianDoubling(c, leaf_steps)
    u, v = doubling.run()[:, :k]
    a = np.zeros_like(c)
    a[:k] = u
    a[1:] += v
    a[0] = 1
    pivots = doubling.pivots
    return Predictors(
        a, a[::-1].conj(), doubling.reflection, pivots, pivots[-1], stable_pivots=True
    )


def _starts_mildly(c: Array) -> bool:
    """Whether the first reflection coefficients are small enough for short leaves."""
    trial = _HermitianDoubling(c[: _TRIAL_STEPS + 1], leaf_steps=_TRIAL_STEPS)
    trial.run()
    return bool(np.abs(trial.reflection).sum() <= _MILD_GROWTH)


class _HermitianDoubling:
    """The recursion on the first column c. `run` fills in `reflection` and `pivots`."""

    def __init__(self, c: Array, leaf_steps: int) -> None:
        self.steps = len(c) - 1
        self.reflection = np.empty(self.steps, c.dtype)
        self.pivots = np.empty_like(c)
        self.pivots[0] = c[0]

        leaf, depth = tree_shape(self.steps, leaf_steps)
        leaf += leaf % 2  # A leaf takes two steps at a time.
        tape = np.zeros(ceil_divide(leaf + 2, LINE) * LINE + LINE, c.dtype)
        self._tapes = split(tape), split(tape)
        compiled_depth = sum(leaf << height < _SUBTREE_STEPS for height in range(depth))
        self._tables = _kept_tables.get(leaf, compiled_depth, c.dtype) if compiled_depth else None
        self._subtree = np.empty(4 * leaf << compiled_depth, c.dtype)
        # The pair of each height from a subtree's root up, and the halving of each above that root
        self._pairs = [self._subtree.reshape(2, 2, -1)[1]]
        self._halvings = [Halving.of(leaf << h, c.dtype) for h in range(compiled_depth, depth)]
        self._pairs += [np.empty((2, 2 * each.half), c.dtype) for each in self._halvings]
        # The spectra of a first child's transfer matrix, and of what that multiplies
        self._spectra = [aligned_empty((2, 2 * len(each.delay))) for each in self._halvings]
        self._pairs[-1][:, : self.steps] = c[1:], c[:-1]
        self._pairs[-1][:, self.steps :] = 0

    def run(self) -> Array:
        """The top row of the transfer matrix of all the steps."""
        self._take_steps(len(self._halvings), done=0)
        return self._pairs[-1]

    def _take_steps(self, height: int, done: int) -> None:
        """Turn the window in the pair at this height, `done` steps in, into its transfer matrix."""
        if not height:
            leaves = *self._tapes, self.reflection, self.pivots, done
            if self._tables is None:
                _take_leaf(self._pairs[0].ravel(), *leaves)
            else:
                spectra = aligned_empty((2, 2 * len(self._tables.delays)))
                _walk(self._subtree, read_only(self._subtree), spectra, *self._tables, *leaves)
            progress.current().reach(done, self.steps)
            return
        child, pair = self._pairs[height - 1 : height + 1]
        first, other = self._spectra[height - 1]
        half, fourier, delay = self._halvings[height - 1]

        child[...] = pair[:, :half]
        left = self.steps - done - half
        if left <= 0:
            self._take_steps(height - 1, done)
            pair[:, :half] = child
            pair[:, half:] = 0
            return
        # Only the window's transform does not have to wait for the steps before it.
        with alongside(lambda: fourier.forward_into(pair, other)):
            self._take_steps(height - 1, done)

        fourier.forward_into(child, first)
        multiply_pairs(first, delay, other, COLUMN)
        fourier.inverse_into(other, child.ravel(), half)
        if left < half:  # What lies past the last lag is large, and would add to the rounding.
            child[:, left:] = 0
        self._take_steps(height - 1, done + half)

        fourier.forward_into(child, other)
        multiply_pairs(first, delay, other, ROW)
        fourier.inverse_into(other, pair.ravel(), 0)


class _Tables(NamedTuple):
    """The `Halving` of each level, from the one above the leaves up, in a form for a kernel."""

    starts: Array  #: Where the two spectra of a pair begin: at 0, and at the size of one
    schedules: Array  #: The schedules of the transforms, padded to one length
    schedule_lengths: Array
    twiddles: Array
    delays: Array


def _tabulate(leaf: int, depth: int, dtype: np.dtype) -> _Tables:
    halvings = [Halving.of(leaf << level, dtype) for level in range(depth)]
    axes = [halving.fourier.axis for halving in halvings]
    lengths = np.array([len(axis.schedule) for axis in axes])
    schedules = np.zeros((depth, lengths.max(), axes[0].schedule.shape[1]), np.int64)
    twiddles, delays = np.zeros((2, 2 * axes[-1].size), complex)
    for level, axis in enumerate(axes):
        schedules[level, : lengths[level]] = axis.schedule
        twiddles[axis.size : axis.size + len(axis.twiddles)] = axis.twiddles
        delays[axis.size : 2 * axis.size] = halvings[level].delay
    starts = np.array([[0, axis.size] for axis in axes])
    return _Tables(starts, schedules, lengths, twiddles, delays)


_kept_tables = BoundedCache(_tabulate, _KEPT_TABLE_BYTES)


@kernel
def _walk(
    pairs: Array,
    sources: Array,
    spectra: Array,
    starts: Array,
    schedules: Array,
    schedule_lengths: Array,
    twiddles: Array,
    delays: Array,
    top: Planes,
    bottom: Planes,
    reflection: Array,
    pivots: Array,
    done: int,
) -> None:
    """Take the steps of every leaf in turn, and do the work of each node as its children end.

    A node of k steps has the entries of `pairs` from 2k up to 4k. `sources` is a read-only view.
    """
    depth = len(starts)
    leaf = len(pairs) // 4 >> depth
    height = depth
    for finished in range(1, 2**depth + 1):
        # Go down to the next leaf. A first child has the start of its parent's window.
        for level in range(height - 1, -1, -1):
            half = leaf << level
            for m in range(half):
                put(pairs, 2 * half + m, get(pairs, 4 * half + m))
                put(pairs, 3 * half + m, get(pairs, 6 * half + m))
        _take_leaf(pairs[2 * leaf : 4 * leaf], top, bottom, reflection, pivots, done)
        done += leaf

        # Go up, through every node that this leaf ends, to the first that has a child to come.
        for height in range(depth):
            half, lines = leaf << height, starts[height]
            size = lines[1]
            schedule = schedules[height, : schedule_lengths[height]]
            roots, delay = twiddles[size:], delays[size : 2 * size]
            first, other = spectra[0, 2 * size : 4 * size], spectra[1, 2 * size : 4 * size]
            child = slice(2 * half, 4 * half)
            node = slice(4 * half, 8 * half)
            is_halfway = finished >> height & 1
            if is_halfway:  # The node's window is advanced, and becomes that of its second child.
                fold(sources[child], first, lines, size)
                run_passes(first, lines, schedule, roots, False)
                kind, source, target, skip = COLUMN, node, child, half
            else:  # The product of the two transfer matrices becomes that of the node.
                kind, source, target, skip = ROW, child, node, 0
            fold(sources[source], other, lines, size)
            run_passes(other, lines, schedule, roots, False)
            multiply_frequencies(first, delay, other, kind, 0, size)
            run_passes(other, lines, schedule, roots, True)
            unfold(other, pairs[target], lines, size, skip, 1 / size)
            if not is_halfway:
                continue

            # What lies past the last lag is large, and would add to the rounding.
            for m in range(max(len(reflection) - done, 0), half):
                put(pairs, 2 * half + m, 0.0)
                put(pairs, 3 * half + m, 0.0)
            break


@kernel
def _take_leaf(
    pair: Array, top: Planes, bottom: Planes, reflection: Array, pivots: Array, done: int
) -> None:
    """Take the steps of a leaf on the tapes that `schur` describes, two in each pass over them.

    Pairing them halves the stores, which bound the speed. Steps past the last have a coefficient of
    zero, which leaves the top row as it is.
    """
    k = len(pair) // 2
    count = len(reflection) - done
    length = (k + 1 + LINE) // LINE * LINE
    for m in range(length + 2):
        put(top, m, 0.0)
        put(bottom, m, 0.0)
    for m in range(k):
        put(top, m + 1, get(pair, m))
        put(bottom, m, get(pair, k + m))
    put(top, k + 1, 1.0)

    zero = 0 * get(top, 0)
    for s in range(0, k, 2):
        alpha = get(top, 1) * (1 / get(bottom, 0).real) if s < count else zero
        beta = alpha.conjugate()
        pivot = (get(bottom, 0) - beta * get(top, 1)).real
        miss = get(top, 2) - alpha * get(bottom, 1)
        next_alpha = miss * (1 / pivot) if s + 1 < count else zero
        next_beta = next_alpha.conjugate()

        last = k - 1 - s
        beside_last = get(top, last + 2) - alpha * get(bottom, last + 1)
        for m in range(length):
            upper = get(top, m + 2) - alpha * get(bottom, m + 1)
            lower = get(bottom, m) - beta * get(top, m + 1)
            put(top, m, upper - next_alpha * lower)
            put(bottom, m, lower - next_beta * upper)
        if s < count:
            reflection[done + s], pivots[done + s + 1] = alpha, pivot
        if s + 1 < count:
            reflection[done + s + 1], pivots[done + s + 2] = next_alpha, get(bottom, 0).real
        # With each step an entry passes from window to column, where it starts from zero.
        put(top, last, beside_last)
        put(bottom, last, -next_beta * beside_last)
        put(bottom, last - 1, 0.0)

    for m in range(k):
        put(pair, m, get(top, m + 1))
        put(pair, k + m, get(bottom, k - m).conjugate())
