"""The linear step of ADMM, which finds the x that comes closest to all the targets:

    (rho A^H A + sum_k c_k L_k^H L_k) x = rho A^H target + pull.

The L_k are the operators of the bounds and the penalties, and `pull` gathers their targets. The
step is a division where a transform diagonalises all of these (`transform_steps`), and otherwise a
few steps of conjugate gradients (`iterated_step`).
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from structops.inverse.convex.grids import cropped, padded
from structops.inverse.penalties.operators import PenaltyOperator
from structops.support.arrays import Array, Shape, corner

#: The pairs (c_k, L_k).
Grams = Sequence[tuple[float, PenaltyOperator]]


class LinearStep(ABC):
    """A solver of the linear step, for one operator A. All its arrays are flat.

    It works on a `grid` that has x, of shape `dims`, in its corner, and on a `data_grid` that has
    y, of shape `dimsd`, in its own. The rest of a grid is its *margin*.

    `solve` takes and gives *coefficients*: the Fourier or cosine transform of an array, or else the
    array itself. The transforms are separate methods, so that those of A x and of x can run on two
    threads.
    """

    #: If x is embedded in a periodic grid, the sign with which each axis wraps around.
    wraps: Shape | None = None
    #: Whether the margin of x would reach y, and so must be held at zero.
    margin_reaches_data = False
    #: Whether its products may run on two threads at once. A caller's operator may not allow it.
    is_thread_safe = False
    #: The norm of the residual that the last solve left. It is zero for a direct solve.
    residual_norm = 0.0
    #: The norm of A, or an estimate.
    norm: float

    def __init__(self, dims: Shape, dimsd: Shape, dtype: np.dtype) -> None:
        self.dims, self.dimsd, self.dtype = dims, dimsd, dtype
        self.grid, self.data_grid = dims, dimsd

    def factored(self, rho: float, grams: Grams) -> Self:
        """A copy that is ready to solve with these weights. The operators act on the grid."""
        step = copy.copy(self)
        step.factor(rho, grams)
        return step

    @abstractmethod
    def factor(self, rho: float, grams: Grams) -> None:
        """Get ready to solve with these weights. Callers use `factored`, which keeps self."""

    @abstractmethod
    def solve(self, target: Array, pull: Array) -> tuple[Array, Array]:
        """The coefficients of A x and of x. It may overwrite those that it is given."""

    @abstractmethod
    def product(self, x: Array) -> Array:
        """A x, from the grid to the data's grid."""

    def starting_from(self, x: Array) -> Self:
        """The step for a run of ADMM that starts at this x."""
        return self

    def bare_product(self, x: Array) -> Array:
        """A x without the margins, for use now and then."""
        return cropped(self.product(padded(x, self.dims, self.grid)), self.data_grid, self.dimsd)

    def coefficients(self, values: Array) -> Array:
        return values

    def values(self, coefficients: Array) -> Array:
        return coefficients

    def on_grid(self, L: PenaltyOperator) -> PenaltyOperator:
        """The identity or the gradient L, continued over the margin."""
        return L if self.wraps is None else L.on_grid(self.grid, self.wraps)

    def own_entries(self, L: PenaltyOperator) -> Array:
        """Which entries of `on_grid(L)` times x belong to L x, with a row for each component."""
        is_own = np.zeros((L.components, *self.grid), bool)
        for axis, component in enumerate(is_own):
            shape = list(self.dims)
            if not (L.is_identity or L.is_periodic):  # The last sample has no forward difference.
                shape[axis] -= 1
            component[corner(tuple(shape))] = True
        return is_own.reshape(L.components, -1)
