"""Elimination with pivoting on a compressed Cauchy-like transform, in near-linear time and memory.

J. Xia, Y. Xi and M. Gu, "A superfast structured solver for Toeplitz linear systems via randomized
sampling", SIAM J. Matrix Anal. Appl. 33 (2012). Here the compression follows from the Cauchy kernel
instead of from random samples, and elimination takes the place of orthogonal transforms.

The rows and columns of K whose nodes lie on an arc of the circle meet all the others in blocks of
low rank: r k, for r generators and the k proxies of `arcs`. So the circle is halved again and
again. Each of the shortest arcs is reduced to r k equations and unknowns, as `reduction` describes.
What is left of two halves is then joined, and reduced in turn, until nothing is left of the whole
circle.

Below the equations of an arc stand r k more rows, its far *field*, as in the multipole method: the
sums of h_j x_j / S(z - b_j) over its unknowns, at each proxy z and for each generator.
Interpolated, the field gives all that these unknowns contribute to any equation outside.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from structops.linalg.displacement.generators import Generators
from structops.linalg.factors import Factors
from structops.linalg.pivoting.arcs import Circle
from structops.linalg.pivoting.cauchy import ROWS, CauchyFactors, quickest_form
from structops.linalg.pivoting.reduction import Reduction, reduce_block
from structops.linalg.pivoting.small_matrices import add_product
from structops.support import progress
from structops.support.arrays import Array
from structops.support.threads import for_slices

# An arc is halved only if it has this many times as many rows as the field of a half. A shorter one
# would have too few redundant equations to gain from it.
LEAF_RATIO = 3.0
# An arc that is halved must also have more rows than this, or Python takes longer than the
# arithmetic. benchmarks/thresholds.py times both limits.
LEAF_ROWS = 140
# The arcs of up to this many rows for each generator are the *branches*. Each is the work of one
# thread, and gives up its factors if memory is short. The longer arcs hold a tenth of the work.
BRANCH_ROWS = 2048
#: The factors take up to this many bytes for each row and generator.
BYTES_PER_ENTRY = 3500


def hierarchical(matrix: Generators, allowed_bytes: float) -> Factors:
    """The factors of the matrix with these generators.

    Factors that do not fit in `allowed_bytes` are dropped, and computed again twice in each solve.
    """
    return quickest_form(matrix, HierarchicalLU(matrix, allowed_bytes))


class _Span(NamedTuple):
    """The arc of the blocks from `start` to before `stop`."""

    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start

    def halves(self) -> tuple["_Span", "_Span"]:
        middle = (self.start + self.stop) // 2
        return _Span(self.start, middle), _Span(middle, self.stop)


class _Coupling(NamedTuple):
    """How what is left of one half enters the equations and the field of the whole arc."""

    own: slice  #: The places of this half's equations among those of the whole
    other: slice  #: The places of the other half's equations
    generators: Array  #: The generator g of each equation of the other half
    interpolation: Array  #: From this half's proxies to the other's equations and the whole's field

    def lift(self, rows: Array, out: Array) -> None:
        """Add the equations and the field of this half to those of the whole arc, in `out`."""
        others, rank = self.generators.shape
        width = rows.shape[1]
        count = self.own.stop - self.own.start
        values = np.zeros((len(self.interpolation), rank * width), complex)
        add_product(values, self.interpolation, rows[count:].reshape(-1, rank * width))
        values = values.reshape(-1, rank, width)
        out[self.own] += rows[:count]
        out[self.other] += np.einsum("ic,icj->ij", self.generators, values[:others])
        out[count + others :] += values[others:].reshape(-1, width)

    def lift_transposed(self, rows: Array) -> Array:
        """The transpose of `lift`, from rows of the whole to those of the half."""
        others, rank = self.generators.shape
        width = rows.shape[1]
        own = rows[self.own]
        at_others = self.generators[:, :, None] * rows[self.other, None]
        values = np.concatenate([at_others.reshape(-1, width), rows[len(own) + others :]])
        field = np.zeros((self.interpolation.shape[1], rank * width), complex)
        add_product(field, self.interpolation.T, values.reshape(-1, rank * width))
        return np.concatenate([own, field.reshape(-1, width)])


class _Tree(NamedTuple):
    """The factors of an arc. A half that is only a `_Span` has given up its own."""

    span: _Span
    halves: list["_Tree | _Span"]
    couplings: list[_Coupling]
    reduction: Reduction


class _ReducedArc(NamedTuple):
    """An arc with its factors, and what is left of it."""

    tree: _Tree | _Span
    skeleton: Array  #: The rows of K whose equations are left
    matrix: Array  #: The skeleton's equations and the field, in the unknowns that are left
    pivots: Array  #: The pivots of every elimination within the arc
    sign: float  #: The determinant of all the exchanges on the way
    nbytes: int  #: The memory that the factors take


class HierarchicalLU(CauchyFactors):
    """The reductions of all arcs, as a binary tree whose root is the whole circle."""

    def __init__(self, matrix: Generators, allowed_bytes: float) -> None:
        super().__init__(matrix)
        n = matrix.blocks
        self.circle = Circle(n)
        # w^a - w^b = -2i S(a - b) w^(a / 2) w^(b / 2), and the generators take up all but S.
        self.generators *= np.exp(0.5j * np.pi / n * self.nodes)[:, None]
        self.generators[ROWS] *= 0.5j
        self.rank = self.generators.shape[1]
        whole = self._reduce(_Span(0, n), self._reduce_branches(allowed_bytes))
        self.tree = whole.tree
        self.pivots = whole.pivots
        self.sign = whole.sign

    def _branches(self, span: _Span) -> Iterator[_Span]:
        if span.length * self.block <= BRANCH_ROWS * self.rank or self._is_leaf(span):
            yield span
        else:
            for half in span.halves():
                yield from self._branches(half)

    def _is_leaf(self, span: _Span) -> bool:
        if span.length == 1:
            return True
        field_rows = self.rank * len(self._proxies(span.halves()[0]))
        return span.length * self.block <= max(LEAF_RATIO * field_rows, LEAF_ROWS)

    def _reduce_branches(self, allowed_bytes: float) -> dict[_Span, _ReducedArc]:
        """Reduce the branches on all threads, and keep as many of their factors as fit."""
        spans = list(self._branches(_Span(0, self.circle.n)))
        done: dict[_Span, _ReducedArc] = {}

        def work(part: slice) -> None:
            nonlocal allowed_bytes
            for span in spans[part]:
                branch = self._reduce(span, {})
                allowed_bytes -= branch.nbytes
                done[span] = branch if allowed_bytes >= 0 else branch._replace(tree=span)
                progress.current().reach(len(done), len(spans))

        for_slices(work, len(spans), step=1)
        return done

    def _reduce(self, span: _Span, done: dict[_Span, _ReducedArc]) -> _ReducedArc:
        """Reduce an arc and all within it, except those that are `done` already."""
        if span in done:
            return done.pop(span)
        if self._is_leaf(span):
            halves, couplings = [], []
            rows = np.arange(span.start * self.block, span.stop * self.block)
            matrix = self._entries(span)
        else:
            halves = [self._reduce(half, done) for half in span.halves()]
            rows = np.concatenate([half.skeleton for half in halves])
            couplings = self._couplings(span, rows, cut=len(halves[0].skeleton))
            field_rows = self.rank * len(self._proxies(span))
            matrix = np.zeros((len(rows) + field_rows, len(rows)), complex)
            for half, coupling in zip(halves, couplings):
                coupling.lift(half.matrix, out=matrix[:, coupling.own])

        reduction, left = reduce_block(matrix, self._outside(span, rows))
        pivots = np.concatenate([reduction.elimination.pivots, *(half.pivots for half in halves)])
        sign = reduction.sign * math.prod(half.sign for half in halves)
        nbytes = reduction.nbytes + sum(half.nbytes for half in halves)
        nbytes += sum(coupling.interpolation.nbytes for coupling in couplings)
        tree = _Tree(span, [half.tree for half in halves], couplings, reduction)
        skeleton = rows[reduction.carried[: reduction.multiples.shape[1]]]
        return _ReducedArc(tree, skeleton, left, pivots, sign, nbytes)

    def _proxies(self, span: _Span) -> Array:
        return 2 * span.start + self.circle.arc(span.length).proxies

    def _rows(self, span: _Span) -> slice:
        return slice(span.start * self.block, span.stop * self.block)

    def _entries(self, span: _Span) -> Array:
        """The block of K on an arc, above its field."""
        g, h = self.generators[..., self._rows(span)]
        a, b = self.nodes[:, self._rows(span)]
        proxies = self._proxies(span)
        matrix = np.zeros((len(a) + len(proxies) * self.rank, len(b)), complex)
        block, field = matrix[: len(a)], matrix[len(a) :]
        add_product(block, g.T.copy(), h.copy())
        field.reshape(len(proxies), *h.shape)[:] = h
        return self.circle.divide(matrix, np.concatenate([a, proxies.repeat(self.rank)]), b)

    def _outside(self, span: _Span, rows: Array) -> Array:
        """Vectors that span the columns of K outside the arc, in some of its rows.

        Reflected in the middle of the arc, the proxies for rows become those for columns.
        """
        proxies = 2 * (span.start + span.stop) - 1 - self._proxies(span)
        vectors = np.tile(self.generators[ROWS].take(rows, axis=1), (len(proxies), 1))
        return self.circle.divide(vectors, proxies.repeat(self.rank), self.nodes[ROWS, rows])

    def _couplings(self, span: _Span, rows: Array, cut: int) -> list[_Coupling]:
        """The couplings of both halves, whose equations are the `rows` before and after `cut`."""
        first, second = slice(0, cut), slice(cut, len(rows))
        couplings = []
        for half, own, other in zip(span.halves(), (first, second), (second, first)):
            positions = np.concatenate([self.nodes[ROWS, rows[other]], self._proxies(span)])
            arc = self.circle.arc(half.length)
            interpolation = self.circle.interpolation(arc, positions - 2 * half.start)
            generators = self.generators[ROWS].T[rows[other]]
            couplings.append(_Coupling(own, other, generators, interpolation))
        return couplings

    def _solve_cauchy(self, b: Array, transposed: bool) -> Array:
        x = np.array(b.T, order="C")
        partials: list[Array] = []
        nothing_left = self._ascend(self.tree, x, partials, transposed)
        self._descend(self.tree, nothing_left, x, partials, transposed)
        return x.T

    def _ascend(
        self, arc: _Tree | _Span, b: Array, partials: list[Array], transposed: bool
    ) -> Array:
        """Reduce b on the arc, and return what is left. `partials` collects for `_descend`."""
        span, halves, couplings, reduction = self._factors_of(arc)
        parts = [self._ascend(half, b, partials, transposed) for half in halves]
        if not halves:
            parts = [b[self._rows(span)]]
            progress.current().reach(span.stop, 2 * self.circle.n)
        if transposed:
            left, partial = reduction.backward_transposed(np.concatenate(parts))
        else:
            count = len(reduction.carried) + len(reduction.redundant)
            rows = np.zeros((count, b.shape[1]), complex)
            for part, coupling in zip(parts, couplings):
                coupling.lift(part, out=rows)
            if not halves:
                rows[: len(parts[0])] = parts[0]
            left, partial = reduction.forward(rows)
        partials.append(partial)
        return left

    def _descend(
        self, arc: _Tree | _Span, left: Array, x: Array, partials: list[Array], transposed: bool
    ) -> None:
        """Fill in x on the arc, given the solution for what was left of it."""
        span, halves, couplings, reduction = self._factors_of(arc)
        extend = reduction.forward_transposed if transposed else reduction.backward
        values = extend(left, partials.pop())
        if not halves:
            x[self._rows(span)] = values[: span.length * self.block]
            progress.current().reach(2 * self.circle.n - span.start, 2 * self.circle.n)
        for half, coupling in zip(halves[::-1], couplings[::-1]):
            part = coupling.lift_transposed(values) if transposed else values[coupling.own]
            self._descend(half, part, x, partials, transposed)

    def _factors_of(self, arc: _Tree | _Span) -> _Tree:
        """The factors of an arc, which are computed again if they were dropped."""
        if isinstance(arc, _Tree):
            return arc
        tree = self._reduce(arc, done={}).tree
        assert isinstance(tree, _Tree)
        return tree
