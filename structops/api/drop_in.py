"""The Toeplitz and circulant functions of `scipy.linalg`, with their call forms and batch rules."""

import math
import operator
import os
from contextlib import nullcontext
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from structops.api.toeplitz_batch import WARNING_LIMIT, ToeplitzSystems, multiply_many, solve_batch
from structops.fft.scrambled import periodic_transform
from structops.support import inputs
from structops.support.arrays import EPS, Array, Shape
from structops.support.errors import (
    SingularMatrixError,
    check_option,
    ignoring_underflow,
    named,
    warn_about_items,
)
from structops.support.threads import set_workers

#: The first column, or a tuple of the first column and the first row.
ColumnAndRow = ArrayLike | tuple[ArrayLike, ArrayLike]

_ILL_CONDITIONED = (
    "the matrix is ill-conditioned{where}, so few digits of the result can be trusted, if any"
)
_SINGULAR = (
    "the matrix is singular to working precision{where}, so the result is NaN or, if elimination "
    "with pivoting found a solution, is one of many"
)


@ignoring_underflow
def solve_toeplitz(
    c_or_cr: ColumnAndRow,
    b: ArrayLike,
    check_finite: bool = True,
    *,
    singular: Literal["raise", "warn", "lstsq"] = "raise",
) -> Array:
    """Solve ``toeplitz(c, r) @ x = b``, or a batch of such systems, as SciPy's function does.

    Every system is solved to a backward error of at most 50 eps, even if a leading minor is
    singular. Small systems take O(n^2) time, several at once in the vector lanes of every core.
    Large ones take O(n log^2 n).

    Parameters
    ----------
    c_or_cr : array_like or tuple of two array_like, shape (..., n)
        The first column c, or the tuple ``(c, r)`` with the first row. ``r[0]`` is ignored, and by
        default r is the conjugate of c.
    b : array_like, shape (n,) or (..., n, k)
        The right-hand sides. The leading axes of c, r and b broadcast. With two axes, b is always
        a matrix of columns, so give one vector for each matrix as ``b[..., None]``.
    check_finite : bool
        If false, NaN or infinity is no error, and gives NaN in the systems that it is part of.
    singular : {"raise", "warn", "lstsq"}
        What to do with each matrix that is singular to working precision. "warn" gives NaN, unless
        elimination with pivoting finds a solution, and one warning that names them all. "lstsq"
        gives the least-squares solution of least norm.

    Returns
    -------
    x : ndarray, shape (..., n) or (..., n, k)
        In double precision, as from SciPy.

    Raises
    ------
    SingularMatrixError
        If a matrix is singular. It is a `numpy.linalg.LinAlgError`, and names the item.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If any matrix is so ill-conditioned that few digits of x hold.

    Examples
    --------
    >>> from structops import solve_toeplitz
    >>> solve_toeplitz([[2, 1], [0, 1]], [3, 6])
    array([[0., 3.],
           [6., 3.]])
    """
    check_option(singular, "singular", ("raise", "warn", "lstsq"))
    arguments = _Arguments(c_or_cr, b, "b", check_finite=check_finite, square=True)
    if not arguments.batch.y.size:
        return arguments.zeros()
    x, condition = solve_batch(arguments.batch, singular, arguments.item_of)
    if condition.max() > WARNING_LIMIT:
        condition = condition.reshape(arguments.matrix_shape)
        is_singular = condition == math.inf
        is_doubtful = (condition > WARNING_LIMIT) & ~is_singular
        warn_about_items(
            {_SINGULAR: is_singular, _ILL_CONDITIONED: is_doubtful}, arguments.batch_shape
        )
    return arguments.result(x)


@ignoring_underflow
def matmul_toeplitz(
    c_or_cr: ColumnAndRow, x: ArrayLike, check_finite: bool = False, workers: int | None = None
) -> Array:
    """The product ``toeplitz(c, r) @ x``, or a batch of them, as from SciPy's function.

    It takes O((m + n) log(m + n)) time a column. To use one matrix again and again, `Toeplitz`
    keeps its spectrum.

    Parameters
    ----------
    c_or_cr : array_like or tuple of two array_like, shapes (..., m) and (..., n)
        As for `solve_toeplitz`, but the matrix need not be square.
    x : array_like, shape (n,) or (..., n, k)
        The leading axes of c, r and x broadcast.
    check_finite : bool
        Whether NaN or infinity is an error.
    workers : int, optional
        The most threads to use, where -1 means all cores. By default, as `set_workers` says.

    Returns
    -------
    y : ndarray, shape (..., m) or (..., m, k)
        In double precision, as from SciPy.

    Examples
    --------
    >>> from structops import matmul_toeplitz
    >>> matmul_toeplitz(([1, 2, 3], [1, 4]), [1, 1]).round(12)
    array([5., 3., 5.])
    """
    limit = nullcontext() if workers is None else set_workers(_thread_count(workers))
    arguments = _Arguments(c_or_cr, x, "x", check_finite=check_finite, square=False)
    if not (arguments.batch.y.size and arguments.batch.c.size):
        return arguments.zeros()
    with limit, np.errstate(invalid="ignore"):
        return arguments.result(multiply_many(*arguments.batch))


def _thread_count(workers: int) -> int:
    cores = os.cpu_count() or 1
    count = operator.index(workers)
    if count == 0 or count < -cores:
        raise ValueError(f"workers must be positive, or from -1 down to {-cores}; got {workers}")
    return count if count > 0 else cores + 1 + count


class _Arguments:
    """SciPy's arguments as `ToeplitzSystems`: the distinct matrices, each with all its vectors.

    So a matrix that broadcasts against many right-hand sides is factored or transformed once.
    """

    def __init__(
        self, c_or_cr: ColumnAndRow, data: ArrayLike, name: str, *, check_finite: bool, square: bool
    ) -> None:
        c, r, y = _as_arrays(c_or_cr, data, name, check_finite)
        self._is_vector = y.ndim == 1
        rows = y[None] if self._is_vector else y.mT
        m, n = c.shape[-1], r.shape[-1]
        if rows.shape[-1] != n or (square and m != n):
            hint = ""
            if y.ndim > 1 and y.shape[-1] == n and (m == n or not square):
                hint = f"; for a batch of vectors, pass {name}[..., None]"
            raise ValueError(
                f"Incompatible dimensions: the matrix is {m} x {n}, and {name} has shape "
                f"{y.shape}{hint}"
            )
        try:
            self.batch_shape = _broadcast(c.shape[:-1], r.shape[:-1], rows.shape[:-2])
        except ValueError:
            raise ValueError(
                f"the batch shapes of c, r and {name} do not broadcast; they are {c.shape[:-1]}, "
                f"{r.shape[:-1]} and {rows.shape[:-2]}"
            ) from None
        depth = len(self.batch_shape)
        #: The shape of the batch, with 1 on the axes along which the matrix stays the same.
        self.matrix_shape = _broadcast(c.shape[:-1], r.shape[:-1], (1,) * depth)
        count = math.prod(self.matrix_shape)

        # Move those axes to the end of the batch, where they join the columns.
        self._order = sorted(range(depth), key=lambda axis: self.matrix_shape[axis] == 1)
        self._columns = rows.shape[-2]
        rows = _expanded(rows, (*self.batch_shape, self._columns, n))
        vectors = self._columns * math.prod(self.batch_shape) // max(count, 1)
        self.batch = ToeplitzSystems(
            c=_expanded(c, (*self.matrix_shape, m)).reshape(count, m),
            r=_expanded(r, (*self.matrix_shape, n)).reshape(count, n),
            y=rows.transpose(*self._order, depth, depth + 1).reshape(count, vectors, n),
        )

    def result(self, rows: Array) -> Array:
        """The results in the shape that SciPy returns, from a row for each vector of the batch."""
        depth = len(self._order)
        sorted_shape = [self.batch_shape[axis] for axis in self._order]
        rows = rows.reshape(*sorted_shape, self._columns, rows.shape[-1])
        columns = rows.transpose(*map(self._order.index, range(depth)), depth + 1, depth)
        return np.ascontiguousarray(columns[..., 0] if self._is_vector else columns)

    def zeros(self) -> Array:
        c, _, y = self.batch
        return self.result(np.zeros((*y.shape[:2], c.shape[1]), y.dtype))

    def item_of(self, place: int) -> str:
        """Name the first item of the batch that has the matrix at `place`, if there is a batch."""
        if not self.batch_shape:
            return ""
        index = np.unravel_index(place, self.matrix_shape)
        return named(np.array([np.ravel_multi_index(index, self.batch_shape)]), self.batch_shape)


def _as_arrays(
    c_or_cr: ColumnAndRow, data: ArrayLike, name: str, check_finite: bool
) -> tuple[Array, Array, Array]:
    """Check c, r and the data, and convert them to one type of double precision."""
    given = {name: data}
    if not isinstance(c_or_cr, tuple):
        given["c"] = c_or_cr
    elif len(c_or_cr) == 2:
        given["c"], given["r"] = c_or_cr
    else:
        raise ValueError(
            f"a tuple stands for (c, r), but this one has {len(c_or_cr)} entries; pass c alone as "
            "a list or an array"
        )
    convert = inputs.as_finite if check_finite else inputs.as_floating
    arrays = {key: convert(value, key) for key, value in given.items()}
    dtype = np.result_type(*arrays.values(), np.float64)
    for key, array in arrays.items():
        if not array.ndim:
            raise ValueError(f"{key} must have at least one axis; got the number {array}")
        arrays[key] = array.astype(dtype, copy=False)
    c = arrays["c"]
    return c, arrays["r"] if "r" in arrays else c.conj(), arrays[name]


def _broadcast(*shapes: Shape) -> Shape:
    """Broadcast the shapes. Equal ones skip NumPy's function, which costs as much as a solve."""
    return shapes[0] if len(set(shapes)) == 1 else np.broadcast_shapes(*shapes)


def _expanded(array: Array, shape: Shape) -> Array:
    return array if array.shape == shape else np.broadcast_to(array, shape)


@ignoring_underflow
def solve_circulant(
    c: ArrayLike,
    b: ArrayLike,
    singular: Literal["raise", "lstsq"] = "raise",
    tol: ArrayLike | None = None,
    caxis: int = -1,
    baxis: int = 0,
    outaxis: int = 0,
) -> Array:
    """Solve ``circulant(c) @ x = b``, or a batch of such systems, as SciPy's function does.

    x is ``ifft(fft(b) / fft(c))``, in O(n log n) time. The work is in double precision, and x has
    NumPy's result type.

    Parameters
    ----------
    c, b : array_like
        The first columns, along `caxis`, and the right-hand sides, along `baxis`. Their other
        axes broadcast.
    singular : {"raise", "lstsq"}
        With "lstsq", a singular matrix gives the least-squares solution of least norm.
    tol : float, optional
        An eigenvalue of at most this magnitude counts as zero. By default it is n eps times the
        largest.
    caxis, baxis, outaxis : int
        The axes of c, b and x along which their vectors lie.

    Raises
    ------
    SingularMatrixError
        If a matrix is singular. It is a `numpy.linalg.LinAlgError`, and names the item.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If `singular` and `tol` have their defaults, and a matrix is so ill-conditioned that few
        digits of x hold.

    Examples
    --------
    >>> from structops import solve_circulant
    >>> solve_circulant([2, 1, 0], [5, 5, 8])
    array([1., 2., 3.])
    """
    check_option(singular, "singular", ("raise", "lstsq"))
    c, b = _vectors_last(c, "c", caxis), _vectors_last(b, "b", baxis)
    n = c.shape[-1]
    if b.shape[-1] != n:
        raise ValueError(
            f"c and b are incompatible: c has {n} entries along caxis={caxis}, and b has "
            f"{b.shape[-1]} along baxis={baxis}"
        )
    dtype = np.result_type(c, b)
    if not b.size:  # SciPy keeps its shape, whatever `outaxis` says.
        return np.moveaxis(np.empty(b.shape, dtype), -1, baxis)
    batch = _broadcast(c.shape[:-1], b.shape[:-1])
    if not c.size:
        return np.moveaxis(np.empty((*batch, n), dtype), -1, outaxis)

    wide = np.result_type(dtype, np.float64)
    fourier = periodic_transform((n,), wide)
    with np.errstate(invalid="ignore", divide="ignore"):
        eigenvalues = fourier.forward(c.astype(wide, copy=False))
        is_zero = _zero_eigenvalues(eigenvalues, c.shape, batch, tol, singular)
        eigenvalues[is_zero] = math.inf
        spectra = fourier.forward(b.astype(wide, copy=False)) / eigenvalues
    x = fourier.inverse(np.ascontiguousarray(spectra), (n,))
    return np.moveaxis(x.astype(dtype, copy=False), -1, outaxis)


def _vectors_last(value: ArrayLike, name: str, axis: int) -> Array:
    array = np.atleast_1d(inputs.as_floating(value, name))
    if not -array.ndim <= axis < array.ndim:
        raise ValueError(f"{name}axis={axis} is out of bounds for {name} of shape {array.shape}")
    return array if axis in (-1, array.ndim - 1) else np.moveaxis(array, axis, -1)


def _zero_eigenvalues(
    eigenvalues: Array, c_shape: Shape, batch: Shape, tol: ArrayLike | None, singular: str
) -> Array:
    """A mask of the eigenvalues that count as zero.

    With `singular="raise"` a zero eigenvalue is an error, and a nearly zero one gets a warning.
    """
    sizes = np.abs(eigenvalues).reshape(*c_shape[:-1], -1)
    peaks = sizes.max(axis=-1, keepdims=True)
    limits = peaks * c_shape[-1] * EPS if tol is None else inputs.as_floating(tol, "tol")
    if limits.shape[-1:] not in ((), (1,)):
        raise ValueError(f"tol must be a number, or have shape (..., 1); got shape {limits.shape}")
    is_zero = sizes <= limits
    if singular == "raise" and is_zero.any():
        first = np.flatnonzero(np.broadcast_to(is_zero.any(axis=-1), batch))[:1]
        where = f" in {named(first, batch)}" if batch else ""
        raise SingularMatrixError(
            f"near singular circulant matrix{where}; singular='lstsq' gives the least-squares "
            "solution of least norm"
        )
    if singular == "raise" and tol is None:
        warn_about_items({_ILL_CONDITIONED: (sizes < peaks / WARNING_LIMIT).any(axis=-1)}, batch)
    return is_zero.reshape(eigenvalues.shape)
