"""A stack of 1-D convolutions with zero edges, whose normal equations are banded."""

from collections.abc import Iterator
from functools import partial
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from structops.fft.stencil import Stencil
from structops.inverse.least_squares.stacks.route import StackInverse, StackRequest, StackRoute
from structops.inverse.penalties.operators import Identity, PenaltyOperator
from structops.linalg import costs
from structops.linalg.banded.band import probe_band
from structops.linalg.banded.stacks import solve_by_cholesky, solve_by_generators
from structops.structure.convolution import KernelStack
from structops.support import memory
from structops.support.arrays import Array, by_parts
from structops.support.caching import cached

# The rotations of each generator cost about this many passes over the band.
_PASSES = 0.5
# The square root and the divisions in a rotation cost as much as this many more entries.
_ROW_OVERHEAD = 60


class BandedStack(StackRoute):
    """The base of the routes that find a banded Cholesky factor of each item's normal matrix N."""

    name = "banded"

    def __init__(self, request: StackRequest, penalty: PenaltyOperator, n: int, width: int) -> None:
        self._penalty, self._n = penalty, n
        #: The number of diagonals on and below the main one.
        self._width = width
        super().__init__(request, self._factoring_cost(request.stack))

    @classmethod
    def offers(cls, request: StackRequest) -> Iterator[Self]:
        stack = request.stack
        if stack.boundary != "zero" or len(stack.dims) > 1:
            return
        (n,) = stack.dimsd if cls.has_dual and request.is_dual else stack.dims
        penalty = Identity((n,), np.dtype(float)) if request.is_plain_penalty else request.penalty
        if penalty.bandwidth is None or not cls._takes(request, n):
            return
        width = min(max(stack.taps.shape[2], penalty.bandwidth + 1), n)
        if memory.fits((n, 3 * width), np.result_type(stack.dtype, float)):
            yield cls(request, penalty, n, width)

    @classmethod
    def _takes(cls, request: StackRequest, n: int) -> bool:
        return True

    def _factoring_cost(self, stack: KernelStack) -> float:
        raise NotImplementedError

    @cached
    def _penalty_band(self) -> Array:
        """The band of L^H L, from the diagonal down. It may be narrower than that of N."""
        reach = min(self._penalty.bandwidth or 0, self._n - 1)
        band = probe_band(self._penalty.apply_gram, self._n, reach, reach, np.dtype(float))
        return band[:, reach:]


class SchurStack(BandedStack):
    """The generalised Schur algorithm, for items without weights.

    Down a diagonal, A^H A gains a term from the first row of A, and loses one from the last.
    So each frame gives two generators, and the ends of the penalty a few more.
    """

    explanation = (
        "Every item's normal equations are banded and of low displacement rank, so the Schur "
        "algorithm finds their Cholesky factors"
    )
    has_dual = True

    @classmethod
    def _takes(cls, request: StackRequest, n: int) -> bool:
        if request.problem.weights is not None:
            return False
        penalty = request.penalty
        has_two_ends = penalty.resized(n) is not None and n > 4 * (penalty.bandwidth or 0)
        return request.is_plain_penalty or has_two_ends

    def _factoring_cost(self, stack: KernelStack) -> float:
        entries = self._n * (self._width + _ROW_OVERHEAD)
        return costs.sweep(stack.dtype, _PASSES * (3 + stack.frame_count) * entries)

    @cached
    def _penalty_generators(self) -> tuple[Array, Array]:
        """The generators of the two corners in which L^H L is not Toeplitz, and their signs."""
        n, order = self._n, self._penalty.bandwidth or 0
        generators, signs = np.zeros((2 * order, n + self._width)), np.zeros(2 * order)
        if order:
            model = self._penalty.resized(4 * order + 1)
            assert model is not None
            gram = model.dense_gram()
            displacement = gram[1:, 1:] - gram[:-1, :-1]
            corners = [  # The generators of each, its first row in N, and its entries
                (slice(order), 1, displacement[:order, :order]),
                (slice(order, None), n - order, displacement[-order:, -order:]),
            ]
            for rows, start, corner in corners:
                values, vectors = np.linalg.eigh(corner)
                generators[rows, start : start + order] = (vectors * np.sqrt(np.abs(values))).T
                signs[rows] = np.sign(values)
        return generators, signs

    def inverse(self, stack: KernelStack, weights: Array | None, regs: Array) -> StackInverse:
        (n,), (m,) = stack.dims, stack.dimsd
        width = self._width

        # The first column of N is the adjoint of a corner of A, times the first column of A.
        rows = min(m, max(stack.first.stencil.last[0], 0) + 1)  # The rows in the first column
        corner = KernelStack(stack.taps, stack.origin, "zero", dims=(width,), dimsd=(rows,))
        first_column = stack.lags((0,), (rows - 1,)).reshape(1, stack.item_count, -1)
        columns = np.array(corner.product(first_column, adjoint=True)[0], order="C")
        columns[:, : self._penalty_band.shape[1]] += regs[:, None] * self._penalty_band[0]

        # The other generators: the first row of A, the row after its last, and the penalty's.
        gained = stack.lags((1 - n - width,), (0,))[..., ::-1].conj()
        lost = stack.lags((m + 1 - n - width,), (m,))[..., ::-1].conj()
        of_penalty, penalty_signs = self._penalty_generators
        of_penalty = np.sqrt(regs)[:, None, None] * of_penalty
        is_positive = penalty_signs > 0
        positive = np.concatenate([gained, of_penalty[:, is_positive]], axis=1)
        generators = np.concatenate([positive, lost, of_penalty[:, ~is_positive]], axis=1)
        generators = np.ascontiguousarray(generators)
        signs = np.where(np.arange(generators.shape[1]) < positive.shape[1], 1, -1)
        solve = partial(solve_by_generators, columns, generators, signs)
        return partial(by_parts, solve) if stack.dtype.kind == "f" else solve


class CholeskyStack(BandedStack):
    """Cholesky's method on the band itself, for any weights.

    With taps t, N[j + d, j] is the sum over the lags l of weights[j + l] conj(t[l - d]) t[l].
    That is one matrix product for each frame.
    """

    explanation = "Every item's normal equations are banded, so Cholesky takes linear time"

    def _factoring_cost(self, stack: KernelStack) -> float:
        dtype, n, width = stack.dtype, self._n, self._width
        forming = stack.frame_count * costs.matmul(dtype, n, stack.taps.shape[2], width)
        return forming + costs.banded(dtype, n, width, width) + costs.banded_solve(dtype, n, width)

    def inverse(self, stack: KernelStack, weights: Array | None, regs: Array) -> StackInverse:
        count = stack.taps.shape[2]
        stencil = stack.first.stencil
        # windows[item, frame, j, l] is the weight of the sample that column j meets at tap l.
        shape = stack.item_count, stack.frame_count, *stack.dimsd
        given = Stencil(np.ones(shape) if weights is None else weights.reshape(shape), (0, 0, 0))
        met = given.window((0, 0, *stencil.first), (*given.last[:2], self._n - 1 + stencil.last[0]))
        windows = sliding_window_view(met.taps, count, axis=2)
        # delayed[item, frame, l, d] is conj(t[l - d]).
        earlier = stack.lags((stencil.first[0] + 1 - self._width,), stencil.last).conj()
        delayed = sliding_window_view(earlier, self._width, axis=2)[..., ::-1]

        def solve_item(item: int, b: Array) -> Array:
            products = stack.taps[item, :, :, None] * delayed[item]
            band = np.hstack(windows[item]) @ products.reshape(-1, self._width)
            band[:, : self._penalty_band.shape[1]] += regs[item] * self._penalty_band
            return solve_by_cholesky(band, b)

        def solve(b: Array) -> Array:
            return np.stack([solve_item(item, b[:, item]) for item in range(b.shape[1])], axis=1)

        return partial(by_parts, solve) if stack.dtype.kind == "f" else solve
