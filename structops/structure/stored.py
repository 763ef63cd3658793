"""A dense array as a structure, for a route that has formed the matrix of an operator."""

from structops.linalg import costs
from structops.structure.declarations import Structured
from structops.structure.queries import widened
from structops.support.arrays import Array, matrix_product
from structops.support.types import Scalar


class StoredMatrix(Structured):
    """The matrix of `source` in double precision. It is no more exact than the source is."""

    def __init__(self, source: Structured) -> None:
        self.source = source
        self.matrix = widened(source).todense()
        self.dtype = self.matrix.dtype
        self.shape = source.shape
        self.dims = source.dims
        self.dimsd = source.dimsd

    def _product(self, x: Array, adjoint: bool = False) -> Array:
        return matrix_product(self.matrix, x, adjoint)

    def todense(self) -> Array:
        return self.matrix.copy()

    def _scaled(self, scalar: Scalar) -> Structured:
        return StoredMatrix(self.source._scaled(scalar))

    def _as_stored(self) -> Array:
        return self.matrix

    def _entries(self) -> tuple[Array, Array] | None:
        return self.source._entries()

    @property
    def _magnitude(self) -> float:
        return self._norm if self.source._gram_error else max(self._norm, self.source._magnitude)

    def _product_cost(self) -> float:
        return costs.sweep(self.dtype, self.matrix.size)

    _dense_cost = _product_cost
