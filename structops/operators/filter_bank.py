"""A batch whose items have kernels of their own: a block diagonal matrix of convolutions."""

from functools import partial

import numpy as np

from structops.operators.base import Mapped, Operator
from structops.operators.frames import operator_of_item
from structops.structure.declarations import ItemsForm
from structops.structure.forms import BandForm
from structops.structure.rearrangement import BatchOrder
from structops.structure.stack import KernelStack
from structops.support.arrays import Array, RowMap
from structops.support.caching import cached
from structops.support.types import CirculantKind, Scalar


class FilterBank(Operator):
    """The operator that convolves item i of a batch with kernel `numbers[i]` of the stack."""

    def __init__(self, stack: KernelStack, numbers: Array, order: BatchOrder) -> None:
        super().__init__(stack.dtype, order.inputs.dims, order.outputs.dims)
        self._stack = stack
        self._numbers = numbers
        self._order = order

    def _with_taps(self, taps: Array) -> Operator:
        return FilterBank(self._stack.with_taps(taps), self._numbers, self._order)

    def _core(self, number: int) -> Operator:
        return operator_of_item(self._stack.with_taps(self._stack.taps[number : number + 1]))

    def _as_items(self) -> ItemsForm:
        return ItemsForm(self._stack, self._numbers, self._order, self._core)

    @cached
    def _by_kernel(self) -> Array:
        """A table of the items, with a column for those of each kernel."""
        return np.argsort(self._numbers, kind="stable").reshape(self._stack.item_count, -1).T

    def _apply(self, x: Array, adjoint: bool) -> Array:
        return self._on_items(partial(self._stack.product, adjoint=adjoint), x, adjoint)

    def _on_items(self, apply: RowMap, x: Array, adjoint: bool) -> Array:
        """Group the items of x by their kernels, `apply` a map to them, and put them back.

        The map takes and gives arrays of the shape (rows, kernels, samples).
        """
        source, target = self._order.inputs, self._order.outputs
        if adjoint:
            source, target = target, source
        items = source.to_items(x).reshape(len(x), source.count, -1)[:, self._by_kernel]
        results = apply(items.reshape(-1, *items.shape[2:]))
        in_order = np.empty((len(x), source.count, results.shape[2]), x.dtype)
        in_order[:, self._by_kernel] = results.reshape(*items.shape[:3], -1)
        return target.from_items(in_order.reshape(-1, results.shape[2]))

    def _scaled(self, scalar: Scalar) -> Operator:
        return self._with_taps(self._stack.taps * scalar)

    def _conjugate(self) -> Operator:
        return self._with_taps(self._stack.taps.conj())

    def _adjoint(self) -> Operator:
        if self._stack.frame_count > 1 or self._stack.boundary == "reflect":
            return super()._adjoint()
        order = BatchOrder(self._order.outputs, self._order.inputs)
        return FilterBank(self._stack.adjoint(), self._numbers, order)

    def _as_banded(self) -> BandForm | None:
        """The matrix as a band, if the items are records that follow one another in the array."""
        is_square = self.dims == self.dimsd
        if not is_square or self._order.inputs.axes != (len(self.dims) - 1,):
            return None
        length = self.dims[-1]
        if self._stack.boundary == "wrap":
            return self._probed_band(reach=length - 1)
        return self._probed_band(reach=min(self._stack.first.stencil.reach[0], length - 1))

    def _preconditioner(self, kind: CirculantKind) -> Operator | None:
        """The block diagonal preconditioner that has each item's own as a block."""
        if self.dims != self.dimsd:
            return None
        inverses = [self._core(k).preconditioner(kind) for k in range(self._stack.item_count)]
        return Mapped(partial(self._each, inverses), self.dtype, self.dims, self.dims)

    def _each(self, operators: list[Operator], x: Array, adjoint: bool) -> Array:
        def apply(items: Array) -> Array:
            return np.stack([A._product(items[:, k], adjoint) for k, A in enumerate(operators)], 1)

        return self._on_items(apply, x, adjoint)

    def _product_cost(self) -> float:
        return len(self._numbers) * self._stack.product_cost()

    @cached
    def _norm(self) -> float:
        return float(self._stack.norms().max())
