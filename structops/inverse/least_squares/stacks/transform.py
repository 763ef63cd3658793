"""A stack of periodic or of evenly reflecting convolutions, all diagonalised by one transform."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Self

import numpy as np

from structops.inverse.least_squares.stacks.route import StackInverse, StackRequest, StackRoute
from structops.linalg.spectral.diagonalised import CosineDiagonal, FourierDiagonal
from structops.structure.stack import KernelStack
from structops.support.arrays import Array, by_parts, squared
from structops.support.caching import cached


class TransformStack(StackRoute):
    """Division by each item's eigenvalues, in the Fourier or the cosine basis."""

    def __init__(self, request: StackRequest) -> None:
        form = request.stack.first.diagonal_form()
        assert form is not None
        super().__init__(request, factoring=(2 + request.stack.frame_count) * form.transform_cost)
        self.name = form.transform
        self.explanation = f"The {self.name.upper()} diagonalises every item's convolution"
        self._decompose = form.decompose

    @classmethod
    def offers(cls, request: StackRequest) -> Iterator[Self]:
        is_custom = bool(request.reg) and request.penalty.order is None
        if request.stack.is_diagonalised and request.problem.weights is None and not is_custom:
            yield cls(request)

    @cached
    def _basis(self) -> FourierDiagonal | CosineDiagonal:
        return self._decompose()

    @cached
    def _penalty_eigenvalues(self) -> Array | float:
        return self.request.penalty.eigenvalues(self._basis) if self.request.reg else 0.0

    def inverse(self, stack: KernelStack, weights: Array | None, regs: Array) -> StackInverse:
        basis, n = self._basis, math.prod(stack.dims)
        # The eigenvalues are the coefficients of a first column, over those of the impulse.
        impulse = np.eye(1, n, dtype=stack.dtype)
        columns = stack.product(np.broadcast_to(impulse, (1, stack.item_count, n)))
        powers = squared(basis.analyse(columns.reshape(-1, n))) / squared(basis.analyse(impulse))
        normal = powers.reshape(stack.item_count, -1, *powers.shape[1:]).sum(axis=1)
        normal += regs.reshape(-1, *[1] * (normal.ndim - 1)) * self._penalty_eigenvalues
        gain = 1 / normal

        def filtered(b: Array) -> Array:
            coefficients = basis.analyse(b.reshape(-1, n))
            by_row = coefficients.reshape(len(b), *gain.shape) * gain
            return basis.synthesise(by_row.reshape(coefficients.shape)).reshape(b.shape)

        return partial(by_parts, filtered) if basis.real else filtered
