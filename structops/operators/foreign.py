"""Other libraries' operators and matrices. PyLops is recognised without being imported."""

import sys
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from structops.support.arrays import Array, Shape
from structops.support.inputs import check_finite, floating_type, frozen_copy


def is_pylops(value: Any, *names: str) -> bool:
    """Whether `value` is a PyLops operator or, given `names`, one of exactly those classes."""
    base = getattr(sys.modules.get("pylops"), "LinearOperator", None)
    if base is None or not isinstance(value, base):
        return False
    kind = type(value)
    return not names or (kind.__name__ in names and kind.__module__.startswith("pylops."))


def is_operator(value: Any) -> bool:
    return isinstance(value, LinearOperator) or scipy.sparse.issparse(value) or is_pylops(value)


def is_scalar(value: Any) -> bool:
    return isinstance(value, Number | np.bool_) or (
        isinstance(value, np.ndarray) and not value.ndim
    )


def adopt(value: Any, name: str) -> tuple[Any, np.dtype, Shape, Shape]:
    """The operator itself or a checked copy of the matrix, with its type, `dims` and `dimsd`."""
    if scipy.sparse.issparse(value):
        value = scipy.sparse.csr_array(value, dtype=floating_type(value.dtype), copy=True)
        check_finite(value.data, f"{name}.data")
    elif not is_operator(value):
        value = frozen_copy(value, name)
    if len(value.shape) != 2:
        raise ValueError(f"{name} must be an operator or a 2-D matrix; got shape {value.shape}")
    m, n = map(int, value.shape)
    dims, dimsd = (
        tuple(map(int, getattr(value, key, (size,)))) for key, size in (("dims", n), ("dimsd", m))
    )
    return value, floating_type(np.dtype(value.dtype)), dims, dimsd


def times_matrix(matrix: Any, x: Array, adjoint: bool) -> Array:
    return (matrix.T @ x.conj().T).T.conj() if adjoint else (matrix @ x.T).T


def times_operator(operator: Any, x: Array, adjoint: bool) -> Array:
    """It gets copies, which it may overwrite or return, and its results are copied in turn."""
    multiply = operator.rmatvec if adjoint else operator.matvec
    out = np.empty((len(x), operator.shape[adjoint]), x.dtype)
    for row, result in zip(x, out):
        y = np.asarray(multiply(row.copy())).reshape(-1)
        if y.dtype.kind == "c" and x.dtype.kind != "c":
            if y.imag.any():
                raise TypeError(f"{operator!r} returns complex values; give it a complex dtype")
            y = y.real
        result[:] = y
    return out


def has_adjoint(operator: Any) -> bool:
    try:
        operator.rmatvec(np.zeros(operator.shape[0], floating_type(np.dtype(operator.dtype))))
    except NotImplementedError:
        return False
    return True


def multiple_of_identity(value: Any, dtype: np.dtype) -> Any:
    """The number s, if `value` is a matrix or a PyLops operator that plainly equals s I."""
    if value.shape[0] != value.shape[1]:
        return None
    if is_pylops(value, "Identity"):
        return dtype.type(1)
    if is_pylops(value, "_ScaledLinearOperator"):
        inner = multiple_of_identity(value.args[0], dtype)
        return inner and dtype.type(inner * value.args[1])
    if not (isinstance(value, np.ndarray) or scipy.sparse.issparse(value)):
        return None
    diagonal = value.diagonal()
    count = np.count_nonzero(value if isinstance(value, np.ndarray) else value.data)
    uniform = count == np.count_nonzero(diagonal) and (diagonal == diagonal[0]).all()
    return diagonal[0] if uniform else None
