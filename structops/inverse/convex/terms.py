"""The terms g(K x) of a convex objective, each with its half of a step of ADMM.

A term keeps one array, its *state* s. That holds both its copy z of K x and the multiplier of the
constraint z = K x:

    z = prox(s) = argmin g(z) + rho / 2 |z - s|^2,        multiplier = rho (s - z).

Given a new K x, `advance` moves the state and finds the next *target* of the linear step, in one
compiled pass:

    s <- s + relaxation (K x - z),        target = 2 prox(s) - s.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from structops.jit.compiler import kernel
from structops.support.arrays import Array


class Term(ABC):
    """One term of the objective. All its arrays are flat."""

    #: The weight of the constraint z = K x in the augmented Lagrangian.
    rho: float
    state: Array

    def apply(self, argument: Array) -> Array:
        """K x. The argument is x, except that a misfit is given A x, which is its K x already."""
        return argument

    @abstractmethod
    def value(self, z: Array) -> float:
        """g(z)."""

    @abstractmethod
    def proximal(self) -> Array:
        """z, as a new array."""

    def begin(self, z: Array, rho: float) -> None:
        """Start from this z, with a multiplier of zero."""
        self.state = np.empty_like(z)
        #: Where z and the multiplier stood at the last `checkpoint`.
        self._at_checkpoint = z.copy(), np.zeros_like(z)
        self.restart(rho)

    def checkpoint(self, z: Array) -> tuple[float, float]:
        """Record z and the multiplier. Return how far z and multiplier / rho have moved."""
        primal, dual = _checkpoint(self.state, z, *self._at_checkpoint, *self.rounded(self.rho))
        return math.sqrt(primal), math.sqrt(dual) / self.rho

    def restart(self, rho: float) -> None:
        """Take up the iteration from the last checkpoint, with another rho."""
        self.rho = rho
        z, multiplier = self._at_checkpoint
        np.multiply(multiplier, 1 / rho, out=self.state)
        self.state += z

    def residual(self, image: Array, z: Array) -> tuple[float, float]:
        """The norm of r = `image` - z, and the inner product of the multiplier with r."""
        squares, product = _residual_sums(self.state, z, image)
        return math.sqrt(squares), self.rho * product

    def rounded(self, *numbers: float) -> tuple[float, ...]:
        """Numbers in the precision of the state, so that a kernel stays in that precision."""
        return tuple(map(self.state.real.dtype.type, numbers))


@kernel
def _checkpoint(
    state: Array, z: Array, old_z: Array, old_multiplier: Array, rho: float
) -> tuple[float, float]:
    primal, dual = 0.0, 0.0
    for i in range(len(z)):
        multiplier = rho * (state[i] - z[i])
        move, change = z[i] - old_z[i], multiplier - old_multiplier[i]
        primal += (move * move.conjugate()).real
        dual += (change * change.conjugate()).real
        old_z[i], old_multiplier[i] = z[i], multiplier
    return primal, dual


@kernel
def _residual_sums(state: Array, z: Array, image: Array) -> tuple[float, float]:
    squares, product = 0.0, 0.0
    for i in range(len(z)):
        r = image[i] - z[i]
        squares += (r * r.conjugate()).real
        product += ((state[i] - z[i]) * r.conjugate()).real
    return squares, product
