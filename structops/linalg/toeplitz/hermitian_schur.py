"""Schur doubling for a Hermitian Toeplitz matrix, at half the cost of the general case in `schur`.

One side of the window and the top row of each transfer matrix determine the rest, so a doubling
takes 10 transforms. Both are *pairs* of sequences, and k steps turn a window of k entries into a
top row of k coefficients. So each level of the recursion has one array that holds now the one and
now the other. The lower levels run in `schur_subtree`.
"""

import numpy as np

from structops.linalg.toeplitz.predictors import Predictors
from structops.linalg.toeplitz.schur_subtree import Subtree
from structops.linalg.toeplitz.transfer import COLUMN, ROW, Halving, multiply_pairs, tree_shape
from structops.support import progress
from structops.support.arrays import Array
from structops.support.memory import aligned_empty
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
    return Predictors(a, a[::-1].conj(), doubling.reflection, doubling.pivots, stable_pivots=True)


def _starts_mildly(c: Array) -> bool:
    """Whether the first reflection coefficients are small enough for short leaves."""
    trial = _HermitianDoubling(c[: _TRIAL_STEPS + 1], leaf_steps=_TRIAL_STEPS)
    trial.run()
    return bool(np.abs(trial.reflection).sum() <= _MILD_GROWTH)


class _DoublingLevel:
    """The working arrays of the nodes whose two children use the pair `child` in turn."""

    def __init__(self, child: Array) -> None:
        half = child.shape[1]
        self.child = child
        self.pair = np.empty((2, 2 * half), child.dtype)
        self.halving = Halving.of(half, child.dtype)
        #: The spectra of the first child's transfer matrix, and of what that multiplies.
        self.first, self.other = aligned_empty((2, 2 * len(self.halving.delay)))


class _HermitianDoubling:
    """The recursion on the first column c. `run` fills in `reflection` and `pivots`."""

    def __init__(self, c: Array, leaf_steps: int) -> None:
        self.steps = len(c) - 1
        self.reflection = np.empty(self.steps, c.dtype)
        self.pivots = np.empty_like(c)
        self.pivots[0] = c[0]

        leaf, depth = tree_shape(self.steps, leaf_steps)
        leaf += leaf % 2  # A leaf takes two steps at a time.
        compiled_depth = sum(leaf << height < _SUBTREE_STEPS for height in range(depth))
        self._subtree = Subtree(leaf, compiled_depth, c.dtype)
        self._root = self._subtree.rows
        self._levels: list[_DoublingLevel] = []  # From the subtrees up
        for _ in range(depth - compiled_depth):
            self._levels.append(_DoublingLevel(self._root))
            self._root = self._levels[-1].pair
        self._root[:, : self.steps] = c[1:], c[:-1]
        self._root[:, self.steps :] = 0

    def run(self) -> Array:
        """The top row of the transfer matrix of all the steps."""
        self._take_steps(len(self._levels), done=0)
        return self._root

    def _take_steps(self, height: int, done: int) -> None:
        """Turn the window in the pair at this height, `done` steps in, into its transfer matrix."""
        if not height:
            self._subtree.take_steps(self.reflection, self.pivots, done)
            progress.current().reach(done, self.steps)
            return
        level = self._levels[height - 1]
        pair, child, first, other = level.pair, level.child, level.first, level.other
        half, fourier, delay = level.halving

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
