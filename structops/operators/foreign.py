"""Other libraries' operators and matrices: wrapping them, and finding their structure."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from structops.linalg import costs
from structops.operators.arithmetic import is_operator, is_pylops
from structops.operators.base import Operator, lazy
from structops.operators.convolution import Convolution
from structops.operators.indexing import as_slice
from structops.support.arrays import (
    Array,
    Shape,
    eps_of,
    in_precision,
    matrix_product,
    probes,
    safe_norms,
)
from structops.support.caching import cached
from structops.support.inputs import check_finite, floating_type, frozen_copy
from structops.support.types import MatrixLike, Scalar

# Two products are the same if they differ by no more than this many rounding errors.
_AGREEMENT = 100


class Foreign(Operator):
    """A dense or sparse matrix, or an operator of SciPy or PyLops, with our interface.

    A matrix is checked and copied. `name` is that of the argument, for error messages.
    """

    _converges_quickly = False

    def __init__(self, value: Any, name: str) -> None:
        if scipy.sparse.issparse(value):
            source = scipy.sparse.csr_array(value, dtype=floating_type(value.dtype), copy=True)
            check_finite(source.data, f"{name}.data")
        else:
            source = value if is_operator(value) else frozen_copy(value, name)
        if len(source.shape) != 2:
            raise ValueError(
                f"{name} must be an operator or a 2-D matrix; got shape {source.shape}"
            )
        m, n = source.shape
        super().__init__(
            floating_type(np.dtype(source.dtype)),
            dims=_as_shape(getattr(source, "dims", (n,))),
            dimsd=_as_shape(getattr(source, "dimsd", (m,))),
        )
        self._source = source
        self._is_matrix = isinstance(source, np.ndarray) or scipy.sparse.issparse(source)
        self._has_exact_entries = self._is_matrix
        self.clinear = getattr(value, "clinear", True)

    def _apply(self, x: Array, adjoint: bool) -> Array:
        return (matrix_product if self._is_matrix else _times_operator)(self._source, x, adjoint)

    def _as_stored(self) -> Array | scipy.sparse.csr_array | None:
        return self._source if self._is_matrix else None

    def _dense(self) -> Array:
        if not self._is_matrix:
            return super()._dense()
        source = self._source
        return source.toarray() if scipy.sparse.issparse(source) else source.copy()

    def _product_cost(self) -> float:
        if not self._is_matrix:
            return super()._product_cost()
        return costs.sweep(self.dtype, self._source.size)

    def _dense_cost(self) -> float:
        if not self._is_matrix:
            return super()._dense_cost()
        return costs.sweep(self.dtype, self.shape[0] * self.shape[1])

    @cached
    def _has_adjoint(self) -> bool:
        if self._is_matrix:
            return True
        try:
            _times_adjoint(self._source, np.zeros(self.shape[0], self.dtype))
        except NotImplementedError:
            return False
        return True

    def _multiple_of_identity(self) -> Scalar | None:
        if self.shape[0] != self.shape[1]:
            return None
        if not self._is_matrix:
            return _multiple_of_pylops_identity(self._source, self.dtype)
        diagonal = self._plain_diagonal()
        return diagonal[0] if diagonal is not None and (diagonal == diagonal[0]).all() else None

    def _plain_diagonal(self) -> Array | None:
        if self.shape[0] != self.shape[1]:
            return None
        if not self._is_matrix:
            ones = np.ones((1, self.shape[1]), self.dtype)
            return self._product(ones)[0] if _is_pylops_diagonal(self._source) else None
        diagonal = self._source.diagonal()
        entries = self._source.data if scipy.sparse.issparse(self._source) else self._source
        return diagonal if np.count_nonzero(entries) == np.count_nonzero(diagonal) else None

    def _submatrix(self, rows: range, columns: range) -> Operator | None:
        if not self._is_matrix:
            return None
        return Foreign(self._source[as_slice(rows), as_slice(columns)], "A")

    def _scaled(self, scalar: Scalar) -> Operator:
        if self._is_matrix:
            return Foreign(self._source.astype(np.result_type(self.dtype, scalar)) * scalar, "A")
        scaled = super()._scaled(scalar)
        scaled.clinear = self.clinear
        return scaled


def _as_shape(sizes: Shape) -> Shape:
    """Another library's shape in Python's integers, where it may have held NumPy's."""
    return tuple(map(int, sizes))


def _times_operator(operator: LinearOperator, x: Array, adjoint: bool) -> Array:
    """Multiply each row by a foreign operator. It gets copies, which it may overwrite or return."""
    multiply = partial(_times_adjoint, operator) if adjoint else operator.matvec
    out = np.empty((len(x), operator.shape[1 if adjoint else 0]), x.dtype)
    for row, result in zip(x, out):
        y = np.asarray(multiply(row.copy())).reshape(-1)
        if y.dtype.kind == "c" and x.dtype.kind != "c":
            if y.imag.any():
                raise TypeError(f"{operator!r} returns complex values; give it a complex dtype")
            y = y.real
        result[:] = y
    return out


def _times_adjoint(operator: LinearOperator, y: Array) -> Array:
    """Multiply by the adjoint, or raise `NotImplementedError` as SciPy does if there is none."""
    try:
        return operator.rmatvec(y)
    except AttributeError as error:
        # Without an `_rmatvec` of its own, one of PyLops looks for an operator `Op` that it wraps.
        if error.name == "Op" and is_pylops(error.obj):
            raise NotImplementedError(f"{error.obj!r} has no adjoint; define _rmatvec") from error
        raise


def _is_pylops_diagonal(operator: Any) -> bool:
    if is_pylops(operator, "_ScaledLinearOperator"):
        return _is_pylops_diagonal(operator.args[0])
    return is_pylops(operator, "Diagonal", "Identity")


def _multiple_of_pylops_identity(operator: Any, dtype: np.dtype) -> Scalar | None:
    if is_pylops(operator, "Identity"):
        return dtype.type(1)
    if is_pylops(operator, "_ScaledLinearOperator"):
        inner, factor = operator.args
        scalar = _multiple_of_pylops_identity(inner, dtype)
        return None if scalar is None else dtype.type(scalar * factor)
    return None


def recognised(value: MatrixLike, name: str) -> Operator:
    """`value` as an operator of ours, with its structure if it has one that we know.

    Attributes of PyLops' classes only suggest a structure. A product must then confirm it.
    """
    if isinstance(value, Operator):
        return value
    opaque = Foreign(value, name)
    try:
        guess = _guess(value)
    except (AttributeError, TypeError, ValueError):
        guess = None
    return guess if guess is not None and _agree(guess, opaque) else opaque


def _guess(value: Any) -> Operator | None:
    """The operator of ours that the attributes of a PyLops convolution describe."""
    if isinstance(value, Operator):
        return value
    if is_pylops(value, "LinearOperator"):  # What `pylops.aslinearoperator` returns.
        return _guess(value.Op)
    if is_pylops(value, "_ScaledLinearOperator"):
        inner = _guess(value.args[0])
        return None if inner is None else inner * value.args[1]
    if is_pylops(value, "Convolve1D"):
        # PyLops pads the kernel with zeros, so that its `offset` becomes the middle.
        kernel = np.asarray(value.Op.h)
        axes = [value.Op.axis]
    elif is_pylops(value, "Convolve2D", "ConvolveND"):
        kernel = np.asarray(value.h)
        axes = sorted(int(axis) % len(value.dims) for axis in value.axes)
        if len(value.nh) == len(value.dims):  # PyLops then ignores its `axes`.
            axes = list(range(kernel.ndim))
    else:
        return None
    if kernel.ndim > len(axes):
        kernel = kernel.reshape([kernel.shape[axis] for axis in axes])
    dtype = floating_type(value.dtype)
    kernel = in_precision(kernel.astype(np.result_type(kernel, dtype)), dtype)
    return Convolution(kernel, value.dims, "same", axes=axes)


def _agree(guess: Operator, opaque: Operator) -> bool:
    """Whether the two have the same shapes, and the same product with a random vector."""
    if (guess.dims, guess.dimsd) != (opaque.dims, opaque.dimsd):
        return False
    x = probes(1, guess.shape[1]).astype(guess.dtype)
    ours = guess._product(x)
    miss = safe_norms(ours - opaque._product(x))[0]
    return bool(miss <= _AGREEMENT * eps_of(guess.dtype) * safe_norms(ours)[0])


lazy.foreign = Foreign
