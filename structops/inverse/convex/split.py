"""A term g(K x) that ADMM has split off from the objective, with its half of each step.

A split keeps one flat array, its *state* s. That holds both its copy z of K x and the multiplier of
the constraint z = K x:

    z = prox(s) = argmin g(z) + rho / 2 |z - s|^2,        multiplier = rho (s - z).

Given a new K x, a split moves its state and finds the next *target* of the linear step:

    s <- s + relaxation (K x - z),        target = 2 prox(s) - s.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from structops.inverse.convex.grids import cropped, padded
from structops.inverse.convex.minimum import Dual
from structops.inverse.penalties.operators import PenaltyOperator
from structops.jit.compiler import kernel
from structops.support.arrays import Array, Shape


class Split(ABC):
    """One term g(K x) of the objective."""

    #: The name under which its `Dual` is kept for a warm start.
    key: str | int
    #: The shape of z.
    shape: Shape
    #: The penalty parameter: the weight of the constraint z = K x in the augmented Lagrangian.
    rho: float
    #: The rho that suits the scales of the problem, and the usual distance between entries of z.
    first_rho: float
    spread: float
    state: Array

    def apply(self, argument: Array) -> Array:
        """K x. The argument is x, except that the loss is given A x, which is its K x already."""
        return argument

    @abstractmethod
    def value(self, z: Array) -> float:
        """g(z)."""

    @abstractmethod
    def proximal(self) -> Array:
        """z, as an array that is not changed later."""

    def begin(self, z: Array, earlier: Dual | None) -> None:
        """Start from this z: with an earlier dual, or with `first_rho` and no multiplier."""
        multiplier, rho = np.zeros_like(z), self.first_rho
        if earlier is not None:  # Its problem may have had other scales, and another grid.
            shared = tuple(map(min, earlier.multiplier.shape, self.shape))
            kept = cropped(earlier.multiplier, earlier.multiplier.shape, shared).astype(z.dtype)
            kept *= rho * self.spread / earlier.multiplier_unit
            multiplier, rho = padded(kept, shared, self.shape), rho * earlier.rho_share
        self.state = np.empty_like(z)
        #: Where z and the multiplier stood at the last `checkpoint`.
        self._at_checkpoint = z.copy(), multiplier
        self.restart(rho)

    def end(self) -> Dual:
        """The dual for a warm start. It takes over the memory of the state."""
        self.state -= self.proximal()
        self.state *= self.rho
        unit = self.first_rho * self.spread
        return Dual(self.state.reshape(self.shape), unit, self.rho / self.first_rho)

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


class PenaltySplit(Split):
    """A split whose K is the operator of one or more penalties."""

    #: K^H K is the Gram matrix of this operator on the grid.
    operator: PenaltyOperator

    @abstractmethod
    def advance(self, x: Array, relaxation: float, pull: Array) -> None:
        """Move the state towards K x, and add rho K^H target to `pull`."""

    def prox_shortfall(self) -> float:
        """At least how far z is above the minimum that defines the proximal map of the state."""
        return 0.0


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
