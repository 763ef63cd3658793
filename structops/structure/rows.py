"""Between the caller's arrays and the rows that the routes work on."""

import numpy as np
from numpy.typing import ArrayLike

from structops.structure.declarations import Structured
from structops.structure.rearrangement import BatchOrder, Rearrangement
from structops.support.arrays import Array, Shape
from structops.support.inputs import accepted_shapes, as_finite
from structops.support.types import Scalar

_UNCHANGED = Rearrangement()


class Rows:
    """The conversions for data of one `shape`, which is called `name` in error messages.

    Data is a vector, a matrix of columns or an array of shape `dimsd`, and x takes after it. With
    `order`, the rows are those for the operator's core.
    """

    def __init__(
        self, A: Structured, shape: Shape, name: str, order: Rearrangement = _UNCHANGED
    ) -> None:
        self._order = order
        self._data_length, self._x_length = m, n = A.shape
        self._has_columns = shape not in (A.dimsd, (m,))
        if shape == A.dimsd:
            self.columns = 1
            self.x_shape = A.dims
        elif shape == (m,):
            self.columns = 1
            self.x_shape = (n,)
        elif shape[:-1] in ((m,), A.dimsd):
            self.columns = shape[-1]
            self.x_shape = (n, self.columns) if len(shape) == 2 else (*A.dims, self.columns)
        else:
            raise ValueError(
                f"{name} has shape {shape}, but A of shape {A.shape} needs "
                f"{accepted_shapes(A.dimsd)}"
            )

    def of_data(self, y: Array) -> Array:
        """The rows of an array in the shape of the data."""
        rows = np.ascontiguousarray(y.reshape(self._data_length, self.columns).T)
        return self._order.data_to_core(rows)

    def of_start(self, x0: ArrayLike | None, dtype: np.dtype) -> Array | None:
        """The rows of the caller's `x0`, which is checked."""
        if x0 is None:
            return None
        x0 = as_finite(x0, "x0")
        flat = (self._x_length,) if self.columns == 1 else (self._x_length, self.columns)
        if x0.shape not in (self.x_shape, flat):
            raise ValueError(f"x0 must have the shape of x, {self.x_shape}; got {x0.shape}")
        if x0.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError("x0 is complex, but the problem is real")
        return self.of_unknowns(x0.astype(dtype))

    def of_unknowns(self, x: Array) -> Array:
        """The rows of an array in the shape of x."""
        rows = np.ascontiguousarray(x.reshape(self._x_length, self.columns).T)
        return self._order.unknowns_to_core(rows)

    def to_batch(self, values: Array) -> Array | Scalar:
        """One value for each row, in the shape of the batch. Without a batch it is a number."""
        batch = self._order.outputs.batch if isinstance(self._order, BatchOrder) else ()
        columns = (self.columns,) if self._has_columns else ()
        arranged = values.reshape(self.columns, -1).T.reshape(batch + columns)
        return arranged if arranged.ndim else arranged.item()

    def to_x(self, rows: Array) -> Array:
        """x in the caller's shape, from its rows."""
        return np.ascontiguousarray(self._order.unknowns_from_core(rows).T).reshape(self.x_shape)
