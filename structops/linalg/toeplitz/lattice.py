"""The innovations of a series in O(n log^2 n) time, from the reflection coefficients.

Let a_k be the forward predictor of order k of a positive definite Toeplitz matrix T. The innovation
(A y)[k] = (a_k y)[k] is what the samples before y[k] fail to predict. A is unit lower triangular,
and A T A^H is the diagonal matrix D of the pivots, so the Cholesky factor of T is

    L = A^-1 D^(1/2) = T A^H D^(-1/2).

The products a y and zb y obey the recursion of `schur`, which is then called a lattice filter. So
k innovations depend only on a window of k entries of each product, and the window can be advanced
by a transfer matrix. Here all the reflection coefficients are known in advance. So the transfer
matrices form a full binary tree, and all the nodes of one level are transformed together.
"""

from typing import NamedTuple

import numpy as np

from structops.jit.compiler import kernel, subroutine
from structops.jit.planes import Planes, get, join, put, split
from structops.linalg.toeplitz.transfer import (
    COLUMN,
    RETURNING,
    ROW,
    Halving,
    multiply_pairs,
    tree_shape,
)
from structops.support.arrays import Array
from structops.support.threads import for_slices

#: Up to this many steps are taken one by one, because a level of the tree costs more
#: (benchmarks/thresholds.py).
LEAF_STEPS = 256
# A thread takes about this many entries of a level at a time, which stay in its cache.
_SLICE_ENTRIES = 2**14


class _LatticeLevel(NamedTuple):
    """The nodes at one height of the tree."""

    halving: Halving
    first_halves: Array  #: For each node, the spectrum of the top row of the first transfer matrix

    def products(self, nodes: slice, pairs: Array, kind: int, skip: int = 0) -> Array:
        """The first transfer matrices of these nodes times their pairs, from entry `skip` on."""
        half, fourier, delay = self.halving
        spectra = fourier.forward(pairs)
        multiply_pairs(self.first_halves[nodes].ravel(), delay, spectra.ravel(), kind)
        return fourier.inverse(spectra, (2 * half,), skip)


class Lattice:
    """The matrix A that maps a series to its innovations, as two spectra for each level."""

    def __init__(self, reflection: Array, leaf_steps: int = LEAF_STEPS) -> None:
        self.size = len(reflection) + 1
        self._leaf, depth = tree_shape(self.size, leaf_steps)
        # A step with a coefficient of zero only delays zb. The first one turns b y into zb y.
        self._reflection = np.zeros((2**depth, self._leaf), reflection.dtype)
        self._reflection.ravel()[1 : self.size] = reflection

        self._levels: list[_LatticeLevel] = []  # From the leaves up
        if depth:
            transfers = self._leaf_transfers()
            while len(transfers) > 1:
                transfers = self._add_level(transfers)

    def apply(self, y: Array, adjoint: bool = False) -> Array:
        """A, or its adjoint, times each row of y, which has the type of the coefficients."""
        padded = np.zeros((len(y), self._reflection.size), y.dtype)
        padded[:, : self.size] = y
        result = self._ascend(padded) if adjoint else self._descend(padded)
        return result[:, : self.size]

    # The windows of a level have the axes (node, row of y, a or zb, entry).

    def _descend(self, y: Array) -> Array:
        """Compute A y: split the root's window down to the leaves, and step through each leaf."""
        windows = np.stack([y, y], axis=1)[None]
        for level in reversed(self._levels):
            windows = _split_windows(level, windows)
        self._step_through_leaves(windows, backwards=False)
        return windows[:, :, 0].swapaxes(0, 1).reshape(y.shape)

    def _ascend(self, z: Array) -> Array:
        """Compute A^H z, by the adjoint of each stage of `_descend` from the last to the first."""
        windows = np.zeros((len(self._reflection), len(z), 2, self._leaf), z.dtype)
        windows[:, :, 0] = z.reshape(len(z), -1, self._leaf).swapaxes(0, 1)
        self._step_through_leaves(windows, backwards=True)
        for level in self._levels:
            windows = _merge_windows(level, windows)
        return windows[0].sum(axis=1)

    def _step_through_leaves(self, windows: Array, backwards: bool) -> None:
        rows = windows.shape[1]

        def step_through(part: slice) -> None:
            planes = split(windows[part].ravel())
            _filter_windows(planes, self._reflection[part], rows, backwards)
            windows[part] = join(planes).reshape(windows[part].shape)

        for_slices(step_through, len(windows), _nodes_in_cache(windows))

    def _leaf_transfers(self) -> Array:
        """The top row of the transfer matrix of each leaf."""
        transfers = np.empty((len(self._reflection), 2, self._leaf), self._reflection.dtype)

        def find(part: slice) -> None:
            columns = np.zeros_like(transfers[part])
            columns[:, 0, 0] = 1
            planes = split(columns.ravel())
            _grow_columns(planes, self._reflection[part])
            columns = join(planes).reshape(columns.shape)
            transfers[part, 0] = columns[:, 0]
            transfers[part, 1] = columns[:, 1, ::-1].conj()

        for_slices(find, len(transfers), _nodes_in_cache(transfers))
        return transfers

    def _add_level(self, children: Array) -> Array:
        """Keep the level above these transfer matrices, and return its own. The root needs none."""
        half = children.shape[2]
        halving = Halving.of(half, children.dtype)
        level = _LatticeLevel(halving, halving.fourier.forward(children[::2]))
        self._levels.append(level)
        parents = np.empty((len(children) // 2, 2, 2 * half), children.dtype)

        def multiply(part: slice) -> None:
            parents[part] = level.products(part, children[1::2][part], ROW)

        if len(parents) > 1:
            for_slices(multiply, len(parents), _nodes_in_cache(parents))
        return parents


def _split_windows(level: _LatticeLevel, windows: Array) -> Array:
    """Give each first child the start of its parent's window, and each second the advanced rest."""
    half = level.halving.half
    children = np.empty((len(windows), 2, *windows.shape[1:-1], half), windows.dtype)

    def advance(part: slice) -> None:
        children[part, 0] = windows[part, ..., :half]
        children[part, 1] = level.products(part, windows[part], COLUMN, skip=half)

    for_slices(advance, len(windows), _nodes_in_cache(windows))
    return children.reshape(-1, *children.shape[2:])


def _merge_windows(level: _LatticeLevel, children: Array) -> Array:
    """The adjoint of `_split_windows`."""
    half = level.halving.half
    windows = np.empty((len(children) // 2, *children.shape[1:-1], 2 * half), children.dtype)

    def bring_back(part: slice) -> None:
        windows[part] = level.products(part, children[1::2][part], RETURNING)
        windows[part, ..., :half] += children[::2][part]

    for_slices(bring_back, len(windows), _nodes_in_cache(windows))
    return windows


def _nodes_in_cache(nodes: Array) -> int:
    return max(1, 2 * _SLICE_ENTRIES // nodes[0].size)


@kernel
def _filter_windows(windows: Planes, reflection: Array, rows: int, backwards: bool) -> None:
    """Take the steps of each leaf on its `rows` windows, which leaves the innovations in a y.

    Each step is Hermitian, so the adjoint is the same steps in the reverse order.
    """
    leaves, k = reflection.shape
    for window in range(leaves * rows):
        top = 2 * k * window
        for count in range(k):
            s = k - 1 - count if backwards else count
            _step(windows, top + s, top + k, k - s, reflection[window // rows, s])


@kernel
def _grow_columns(columns: Planes, reflection: Array) -> None:
    """Turn (1, 0) into the first column of each leaf's transfer matrix, its lower entry over z."""
    leaves, k = reflection.shape
    for leaf in range(leaves):
        top = 2 * k * leaf
        for s in range(k):
            _step(columns, top, top + 2 * k - 1 - s, s + 1, reflection[leaf, s])


@subroutine
def _step(planes: Planes, top: int, bottom: int, length: int, alpha: complex) -> None:
    """One step of the recursion. The caller's choice of `top` and `bottom` makes the delay."""
    beta = alpha.conjugate()
    for j in range(length):
        upper, lower = get(planes, top + j), get(planes, bottom + j)
        put(planes, top + j, upper - alpha * lower)
        put(planes, bottom + j, lower - beta * upper)
