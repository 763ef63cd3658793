"""The penalty ||L x||^2 of a least-squares problem, and what the routes need to know of it."""

import math
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse

from structops.algorithms import costs
from structops.fft.stencil import Stencil
from structops.operators.base import Foreign, Mapped, Operator
from structops.operators.stationary import Stationary
from structops.solvers.recognise import recognised
from structops.support.arrays import Array, Shape, balancing_scale, squared
from structops.support.caching import cached
from structops.support.errors import check_option

NAMES = ("gradient", "laplacian")


class Penalty:
    """L = I, and the defaults for any other."""

    is_identity = True
    #: The penalty that is meant is this one over scale^2.
    scale = 1.0
    #: The number of diagonals of L^H L on either side of the main one, if it is known.
    reach: int | None = 0

    def __init__(self, dims: Shape, dtype: np.dtype) -> None:
        self.dims, self.dtype = dims, dtype

    @cached
    def gram(self) -> Operator:
        """L^H L."""
        return Mapped(self._apply_gram, self.dtype, self.dims, self.dims)

    def _apply_gram(self, x: Array, adjoint: bool = False) -> Array:
        return x.copy()

    @property
    def gram_norm(self) -> float:
        return 1.0

    @cached
    def stencil(self) -> Stencil | None:
        """That of L^H L away from the edges, if it has one."""
        return Stencil(np.ones((1,) * len(self.dims), self.dtype), (0,) * len(self.dims))

    def product_cost(self) -> float:
        return costs.sweep(self.dtype, 2 * math.prod(self.dims))

    def matrix(self) -> Array:
        return np.eye(math.prod(self.dims))

    def commutes_with(self, A: Stationary) -> bool:
        """Whether the transform that diagonalises A does the same for L^H L."""
        return True

    def powers(self, A: Any) -> Array | float:
        """If so, its eigenvalues, arranged like those of A. The zeros among them are exact."""
        return 1.0

    def resized(self, n: int) -> "Penalty | None":
        """The same penalty on a signal of another length."""
        return Penalty((n,), self.dtype)


class Roughness(Penalty):
    """L = D, the differences between neighbours along every axis, or with `order` 2, L = D^H D."""

    is_identity = False

    def __init__(self, dims: Shape, dtype: np.dtype, order: int, periodic: bool) -> None:
        super().__init__(dims, dtype)
        self.order, self.periodic = order, periodic
        self.reach = order if len(dims) == 1 and not periodic else None

    def _differences(self, x: Array, axis: int) -> Array:
        return np.roll(x, -1, axis) - x if self.periodic else np.diff(x, axis=axis)

    def _laplacian(self, rows: Array) -> Array:
        x = rows.reshape(len(rows), *self.dims)
        out = np.zeros_like(x)
        for axis in range(1, x.ndim):
            d, target = self._differences(x, axis).swapaxes(0, axis), out.swapaxes(0, axis)
            target[: len(d)] -= d
            target[1:] += d[: len(target) - 1]
            if self.periodic:
                target[0] += d[-1]
        return out.reshape(rows.shape)

    def _apply_gram(self, x: Array, adjoint: bool = False) -> Array:
        return self._laplacian(x if self.order == 1 else self._laplacian(x))

    @property
    def gram_norm(self) -> float:
        return float(4 * len(self.dims)) ** self.order

    @cached
    def stencil(self) -> Stencil:
        ndim = len(self.dims)
        taps = np.zeros((3,) * ndim, self.dtype)
        central_line = (slice(None),) + (1,) * (ndim - 1)
        for axis, n in enumerate(self.dims):
            if n > 1:
                taps.swapaxes(0, axis)[central_line] += [-1, 2, -1]
        laplacian = Stencil(taps, (1,) * ndim)
        return laplacian if self.order == 1 else laplacian.autocorrelation()

    def product_cost(self) -> float:
        return 3 * self.order * len(self.dims) * super().product_cost()

    def matrix(self) -> Array:
        units = super().matrix()
        if self.order == 2:
            return self._laplacian(units)
        arrays = units.reshape(len(units), *self.dims)
        blocks = (self._differences(arrays, axis) for axis in range(1, arrays.ndim))
        return np.hstack([block.reshape(len(units), -1) for block in blocks]).T

    def commutes_with(self, A: Stationary) -> bool:
        return A._boundary == ("wrap" if self.periodic else "reflect")

    def powers(self, A: Any) -> Array:
        frequencies = A._diagonalised.frequencies()
        waves = (4 * np.sin(np.pi * (f - np.round(f))) ** 2 for f in frequencies)
        return reduce(np.add, waves) ** self.order

    def resized(self, n: int) -> Penalty | None:
        return None if self.periodic else Roughness((n,), self.dtype, self.order, False)


class Custom(Penalty):
    """L is any operator."""

    is_identity = False

    def __init__(self, L: Operator, dims: Shape, dtype: np.dtype) -> None:
        super().__init__(dims, np.promote_types(L.dtype, dtype))
        self.scale = balancing_scale(L._magnitude, self.dtype)
        plain = L._plain()
        fits = self.scale == 1 and L.dtype == self.dtype
        self.operator = plain if fits else plain._scaled(self.dtype.type(self.scale))
        self.reach = _gram_reach(self.operator)

    def _apply_gram(self, x: Array, adjoint: bool = False) -> Array:
        return self.operator._product(self.operator._product(x), True)

    @property
    def gram_norm(self) -> float:
        return self.operator._norm**2

    @cached
    def stencil(self) -> Stencil | None:
        L = self.operator
        known = isinstance(L, Stationary) and L.dims == self.dims
        return L._stencil.autocorrelation() if known else None

    def product_cost(self) -> float:
        return 2 * self.operator._product_cost()

    def matrix(self) -> Array:
        return self.operator._in_double().todense()

    def commutes_with(self, A: Stationary) -> bool:
        L = self.operator
        alike = isinstance(L, Stationary) and (L._boundary, L.dims) == (A._boundary, A.dims)
        return alike and L.dtype.kind == A.dtype.kind and L._is_normal()

    def powers(self, A: Any) -> Array:
        sizes = self.operator._diagonalised.sizes
        return squared(np.where(sizes > 8 * np.spacing(sizes.max()), sizes, 0))

    def resized(self, n: int) -> None:
        return None


def _gram_reach(L: Operator) -> int | None:
    """The widest row of L sets the bandwidth of L^H L."""
    if isinstance(L, Stationary) and len(L.dims) == 1 and L._boundary != "wrap":
        return max(len(L._stencil.taps) - 1, 2 * L._stencil.reach[0] * (L._boundary == "reflect"))
    if isinstance(L, Foreign) and scipy.sparse.issparse(L.source) and L.source.nnz:
        columns, starts = L.source.indices, np.unique(L.source.indptr)[:-1]
        widths = np.maximum.reduceat(columns, starts) - np.minimum.reduceat(columns, starts)
        return int(widths.max())
    return None


def as_penalty_operator(penalty: Any) -> Operator | str | None:
    if penalty is None:
        return None
    if isinstance(penalty, str):
        check_option(penalty, "penalty", NAMES)
        return penalty
    return recognised(penalty, "penalty")


def make_penalty(penalty: Operator | str | None, A: Operator, dtype: np.dtype) -> Penalty:
    """The penalty on the inputs of A, in the precision of `dtype`."""
    real = np.finfo(dtype).dtype
    if penalty is None:
        return Penalty(A.dims, real)
    if isinstance(penalty, str):
        periodic = getattr(A, "_boundary", None) == "wrap"
        return Roughness(A.dims, real, 1 + NAMES.index(penalty), periodic)
    if penalty.shape[1] != A.shape[1]:
        raise ValueError(
            f"penalty must have one column for each of the {A.shape[1]} unknowns; "
            f"got shape {penalty.shape}"
        )
    return Custom(penalty, A.dims, real)
