"""An operator whose input is given another shape."""

from structops.operators.base import Operator
from structops.support.arrays import Array, Shape
from structops.support.types import Scalar


class Reshaped(Operator):
    """The matrix of `parent`, for an x of the shape `dims`. Its forms do not carry over."""

    def __init__(self, parent: Operator, dims: Shape) -> None:
        super().__init__(parent.dtype, dims, parent.dimsd)
        self._parent = parent
        self.clinear = parent.clinear

    def _apply(self, x: Array, adjoint: bool) -> Array:
        return self._parent._product(x, adjoint)

    def _dense(self) -> Array:
        return self._parent._dense()

    def _scaled(self, scalar: Scalar) -> Operator:
        return Reshaped(self._parent._scaled(scalar), self.dims)

    def _product_cost(self) -> float:
        return self._parent._product_cost()

    def _dense_cost(self) -> float:
        return self._parent._dense_cost()
