"""Gaussian elimination with pivoting on generators: O(r n^2) time, O(r n) memory.

I. Gohberg, T. Kailath and V. Olshevsky, "Fast Gaussian elimination with partial pivoting for
matrices with displacement structure", Math. Comp. 64 (1995); M. Gu, "Stable and efficient
algorithms for structured systems of linear equations", SIAM J. Matrix Anal. Appl. 19 (1998).

The matrix K of `cauchy` keeps its form under the exchange of rows and columns. A step of
elimination keeps it too, with

    g_i <- g_i - K[i, k] g_k / K[k, k],        h_j <- h_j - K[k, j] h_k / K[k, k].

Rows and columns are treated alike, and a *line* is either. L and U are never stored. Row i of L
depends only on g_i and the pivots' generators, and column j of U on h_j likewise. So a solve
*replays* the elimination on a *panel* of a few lines at a time.
"""

import numpy as np

from structops.jit.compiler import kernel, subroutine
from structops.jit.planes import Planes, get, put
from structops.linalg.displacement.generators import Generators
from structops.linalg.factors import Factors, permutation_sign, zero_pivot
from structops.linalg.pivoting.cauchy import COLUMNS, ROWS, CauchyFactors, quickest_form
from structops.support import progress
from structops.support.arrays import EPS, Array, ceil_divide

# Once in this many steps, G is made orthonormal and a pivot column is chosen. That keeps the
# generators from growing (Gu, 1998).
PERIOD = 8
# Lines are replayed this many at a time: enough for vector loops, few enough for the cache
# (benchmarks/thresholds.py).
PANEL = 64
# Each step records two sets of weights for each side: those for `_entries` and those for `_update`.
_FOR_ENTRIES, _FOR_UPDATE = range(2)


def pivoted(matrix: Generators) -> Factors:
    """The factors of the matrix with these generators."""
    return quickest_form(matrix, CauchyLU(matrix))


class CauchyLU(CauchyFactors):
    """The record of an elimination on K, from which any part of L or U can be made again."""

    def __init__(self, matrix: Generators) -> None:
        super().__init__(matrix)
        n = matrix.blocks
        _, rank, size = self.generators.shape

        # Node m is w^m, w = exp(-i pi / n), and 1 / (w^m - w^k) = table[2n + m - k] roots[k].
        angles = np.pi * ((np.arange(4 * n) + n) % (2 * n) - n) / (2 * n)
        self.table = -0.5 + 0.5j / np.tan(np.where(angles == 0, 1, angles))
        self.roots = np.exp(1j * np.pi * np.arange(2 * n) / n)

        #: For each side and step, the line that was exchanged with that of the pivot.
        self.swaps = np.tile(np.arange(size), (2, 1))
        self.pivots = np.empty(size, complex)
        #: For each side and step, the two sets of weights.
        self.steps = np.empty((2, size, 2, rank), complex)
        #: For each side and period, the change of basis of the generators.
        self.changes = np.empty((2, ceil_divide(size, PERIOD), rank, rank), complex)
        self._eliminate()

        row_sign, column_sign = (permutation_sign(swaps).sign for swaps in self.swaps)
        self.sign = row_sign * column_sign
        #: For each side, the lines in the order in which they were eliminated.
        self.order = np.array([_order_after(swaps) for swaps in self.swaps])
        self.generators = np.take_along_axis(self.generators, self.order[:, None], axis=2)

    def _eliminate(self) -> None:
        """Fill in the record. The generators stay as they are, but the nodes are reordered."""
        _, rank, size = self.generators.shape
        lines = self.generators.real.flatten(), self.generators.imag.flatten()
        entries = _empty_planes(size)
        scratch = _empty_planes(rank * size)
        gram = np.empty((rank, rank), complex)
        for period, start in enumerate(range(0, size, PERIOD)):
            # This change of basis makes G orthonormal, and its inverse goes into H.
            _gram(lines, start, size, gram)
            values, vectors = np.linalg.eigh(gram)
            if not values[-1] > 0:
                raise zero_pivot()
            root = np.sqrt(np.maximum(values, EPS * values[-1]))
            self.changes[ROWS, period] = (vectors / root).T
            self.changes[COLUMNS, period] = (vectors.conj() * root).T

            stop = min(start + PERIOD, size)
            changes = self.changes[:, period].copy()
            record = self.nodes, self.table, self.roots, self.swaps, self.pivots, self.steps
            _take_steps(lines, entries, scratch, changes, *record, start, stop)
            if not np.abs(self.pivots[start:stop]).min() > 0:
                raise zero_pivot()
            progress.current().reach(size**2 - (size - stop) ** 2, size**2)

    def _panel(self, side: int, start: int, stop: int) -> Array:
        """Columns `start` to `stop` of U, or of (L diag(U))^T, down to the diagonal."""
        generators = self.generators[side, :, start:stop]
        lines = generators.real.flatten(), generators.imag.flatten()
        entries = _empty_planes(stop - start)
        scratch = _empty_planes(generators.size)
        nodes = self.nodes[side, start:stop]
        pivot_nodes = self.nodes[1 - side]
        steps, changes = self.steps[side], self.changes[side]
        out = np.empty((stop, stop - start), complex)
        _replay(lines, entries, scratch, nodes, pivot_nodes, self.table, steps, changes, out)
        np.fill_diagonal(out[start:], self.pivots[start:stop])
        return out

    def _solve_cauchy(self, b: Array, transposed: bool) -> Array:
        # K = T0^T diag(U)^-1 T1, where T0 and T1 are the upper triangles that the panels of the
        # rows and of the columns make up. Its transpose swaps the sides.
        first, second = (COLUMNS, ROWS) if transposed else (ROWS, COLUMNS)
        x = b[:, self.order[first]]
        size = x.shape[1]
        spans = [(start, min(start + PANEL, size)) for start in range(0, size, PANEL)]
        for start, stop in spans:  # Forward substitution
            panel = self._panel(first, start, stop)
            rest = x[:, start:stop] - x[:, :start] @ panel[:start]
            # Reversing the equations and the unknowns turns a lower triangle into an upper one.
            x[:, start:stop] = _substitute(panel[start:][::-1, ::-1].T, rest[:, ::-1])[:, ::-1]
            progress.current().reach(stop**2, 2 * size**2)
        x *= self.pivots
        for start, stop in reversed(spans):  # Back substitution
            panel = self._panel(second, start, stop)
            x[:, start:stop] = _substitute(panel[start:], x[:, start:stop])
            x[:, :start] -= x[:, start:stop] @ panel[:start].T
            progress.current().reach(2 * size**2 - start**2, 2 * size**2)
        x[:, self.order[second]] = x.copy()
        return x


def _order_after(swaps: Array) -> Array:
    """The permutation that exchanging line k with line swaps[k], for each k in turn, makes."""
    order = np.arange(len(swaps))
    for k in np.flatnonzero(swaps != order):
        order[[k, swaps[k]]] = order[[swaps[k], k]]
    return order


def _empty_planes(size: int) -> Planes:
    return np.empty(size), np.empty(size)


def _substitute(triangle: Array, b: Array) -> Array:
    """Solve with the upper triangle, for each row of b.

    SciPy's routine for this would wake a second pool of BLAS threads, which then compete with
    NumPy's for the cores and make the whole solve ten times slower.
    """
    return np.linalg.solve(np.triu(triangle), b.T).T


# Below, generator c of line i is at `base + c * stride + i`, and loops cover `count` lines.


@kernel
def _gram(lines: Planes, start: int, size: int, out: Array) -> None:
    """Set the lower triangle of `out` to G^H G, over the rows from `start` on."""
    for a in range(len(out)):
        for b in range(a + 1):
            total = 0j
            for i in range(start, size):
                total += get(lines, a * size + i).conjugate() * get(lines, b * size + i)
            out[a, b] = total


@kernel
def _take_steps(
    lines: Planes,
    entries: Planes,
    scratch: Planes,
    changes: Array,
    nodes: Array,
    table: Array,
    roots: Array,
    swaps: Array,
    pivots: Array,
    steps: Array,
    start: int,
    stop: int,
) -> None:
    """Take the steps of one period, and record their `swaps`, `pivots` and weights."""
    size = len(pivots)
    rank = steps.shape[3]
    for side in range(2):
        _change_basis(lines, side * rank * size + start, size, size - start, changes[side], scratch)

    # Choose the pivot column. With G orthonormal, the longest h has about the longest column.
    column, most = start, -1.0
    for j in range(start, size):
        length = 0.0
        for c in range(rank):
            h = get(lines, (rank + c) * size + j)
            length += h.real**2 + h.imag**2
        if length > most:
            column, most = j, length
    swaps[COLUMNS, start] = column
    _swap(lines, rank * size, size, rank, nodes[COLUMNS], start, column)

    for k in range(start, stop):
        count = size - k
        for side in range(2):
            own = side * rank * size
            other = (1 - side) * rank * size
            node = nodes[1 - side, k]
            sign = 1 - 2 * side  # The columns see the difference of the nodes reversed.

            # Find column k of what is left of K or, for the other side, its row k.
            weights = steps[side, k, _FOR_ENTRIES]
            for c in range(rank):
                weights[c] = sign * roots[node] * get(lines, other + c * size + k)
            _entries(lines, own + k, size, nodes[side, k:], node, table, weights, entries)
            if side == ROWS:  # The largest entry of the column becomes the pivot.
                row = 0
                most = -1.0
                for i in range(count):
                    length = entries[0][i] ** 2 + entries[1][i] ** 2
                    if length > most:
                        row, most = i, length
                pivots[k] = get(entries, row)
                swaps[ROWS, k] = k + row
                put(entries, row, get(entries, 0))
                _swap(lines, 0, size, rank, nodes[ROWS], k, k + row)

            # Subtract multiples of the pivot's generators from those of the other lines.
            inverse = pivots[k].conjugate() * (1 / most)
            weights = steps[side, k, _FOR_UPDATE]
            for c in range(rank):
                weights[c] = get(lines, own + c * size + k) * inverse
            put(entries, 0, 0j)  # The pivot's own generators are still needed.
            _update(lines, own + k, size, count, weights, entries)


@kernel
def _replay(
    lines: Planes,
    entries: Planes,
    scratch: Planes,
    nodes: Array,
    pivot_nodes: Array,
    table: Array,
    steps: Array,
    changes: Array,
    out: Array,
) -> None:
    """Repeat the recorded steps on a panel. out[k] gets the entries that step k met in it."""
    count = len(nodes)
    for k in range(len(out)):
        if k % PERIOD == 0:
            _change_basis(lines, 0, count, count, changes[k // PERIOD], scratch)
        _entries(lines, 0, count, nodes, pivot_nodes[k], table, steps[k, _FOR_ENTRIES], entries)
        _update(lines, 0, count, count, steps[k, _FOR_UPDATE], entries)
        for i in range(count):
            out[k, i] = get(entries, i)


@subroutine
def _entries(
    lines: Planes,
    base: int,
    stride: int,
    nodes: Array,
    node: int,
    table: Array,
    weights: Array,
    out: Planes,
) -> None:
    """Set `out` to the entries of K in which the lines cross a pivot's line."""
    for i in range(len(nodes)):
        put(out, i, 0j)
    for c in range(len(weights)):
        weight = weights[c]
        for i in range(len(nodes)):
            put(out, i, get(out, i) + weight * get(lines, base + c * stride + i))
    offset = len(table) // 2 - node
    for i in range(len(nodes)):
        put(out, i, get(out, i) * get(table, offset + get(nodes, i)))


@subroutine
def _update(
    lines: Planes, base: int, stride: int, count: int, weights: Array, entries: Planes
) -> None:
    """Subtract from generator c of each line that line's entry times weights[c]."""
    for c in range(len(weights)):
        weight = weights[c]
        first = base + c * stride
        for i in range(count):
            put(lines, first + i, get(lines, first + i) - weight * get(entries, i))


@subroutine
def _change_basis(
    lines: Planes, base: int, stride: int, count: int, change: Array, scratch: Planes
) -> None:
    """Multiply the generators of each line by the matrix `change`."""
    for a in range(len(change)):
        for i in range(count):
            put(scratch, a * count + i, get(lines, base + a * stride + i))
            put(lines, base + a * stride + i, 0j)
    for a in range(len(change)):
        for b in range(len(change)):
            weight = change[a, b]
            first = base + a * stride
            for i in range(count):
                put(lines, first + i, get(lines, first + i) + weight * get(scratch, b * count + i))


@subroutine
def _swap(lines: Planes, base: int, stride: int, rank: int, nodes: Array, i: int, j: int) -> None:
    """Exchange lines i and j."""
    nodes[i], nodes[j] = nodes[j], nodes[i]
    for first in range(base, base + rank * stride, stride):
        value = get(lines, first + i)
        put(lines, first + i, get(lines, first + j))
        put(lines, first + j, value)
