"""Between the caller's arrays and the rows that the solvers work on."""

from typing import Any

import numpy as np

from structops.operators.base import Operator
from structops.operators.batched import Batched
from structops.operators.convolution import Convolution
from structops.operators.hankel import Hankel
from structops.support.arrays import Array, Shape
from structops.support.inputs import as_finite


class Frame:
    """Data is a vector, a matrix of columns or an array of shape `dimsd`, and x takes after it."""

    def __init__(self, operator: Operator, shape: Shape, name: str) -> None:
        (m, n), dims, dimsd = operator.shape, operator.dims, operator.dimsd
        if shape == dimsd:
            self.count, self.shape = 1, dims
        elif shape[:1] == (m,) and len(shape) <= 2:
            self.count, self.shape = (*shape, 1)[1], (n, *shape[1:])
        elif shape[:-1] == dimsd:
            self.count, self.shape = shape[-1], (*dims, shape[-1])
        else:
            shapes = f"({m},) or ({m}, k)" + f" or {dimsd}" * (len(dimsd) > 1)
            raise ValueError(
                f"{name} has shape {shape}, but A of shape {operator.shape} needs {shapes}"
            )
        self.sizes = m, n

    def data_rows(self, y: Array) -> Array:
        return np.ascontiguousarray(y.reshape(self.sizes[0], self.count).T)

    def start_rows(self, x0: Any, dtype: np.dtype) -> Array | None:
        if x0 is None:
            return None
        x0 = as_finite(x0, "x0")
        flat = (self.sizes[1],) if self.count == 1 else (self.sizes[1], self.count)
        if x0.shape not in (self.shape, flat):
            raise ValueError(f"x0 must have the shape of x, {self.shape}; got {x0.shape}")
        if x0.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError("x0 is complex, but the problem is real")
        return x0.reshape(self.sizes[1], self.count).T.astype(dtype, order="C")

    def unknowns(self, rows: Array) -> Array:
        return np.ascontiguousarray(rows.T).reshape(self.shape)


class Unfolding:
    """A least-squares problem as many for a plainer `core`, with the same norms throughout.

    A batch becomes rows, unless a penalty ties its items together. A Hankel matrix becomes a
    Toeplitz one, by reversing the data.
    """

    def __init__(self, A: Operator, penalty: Operator | str | None) -> None:
        self.core, self.count, self._flip = A, 1, isinstance(A, Hankel)
        self._batch: Batched | None = None
        if isinstance(A, Convolution) and penalty is not None:
            A = A._on_all_axes()
        if isinstance(A, Hankel):
            self.core = A._flipped
        elif isinstance(A, Batched):
            whole = isinstance(penalty, Operator) and penalty.shape[1] != A._core.shape[1]
            if not whole:
                self.core, self.count, self._batch = A._core, A._inputs.count, A

    def data(self, rows: Array) -> Array:
        if self._flip:
            return rows[:, ::-1]
        return self._batch._outputs.to_items(rows) if self._batch else rows

    def unknowns(self, rows: Array) -> Array:
        return self._batch._inputs.to_items(rows) if self._batch else rows

    def restored(self, items: Array) -> Array:
        """The inverse of `unknowns`."""
        return self._batch._inputs.from_items(items) if self._batch else items
