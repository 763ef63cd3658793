"""What the solvers may ask of a loss. A loss is a sum over the samples of y."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from structops.support.arrays import Array


class Measured(NamedTuple):
    """The flat arrays that ADMM measures a model against. A quadratic loss needs no background."""

    y: Array
    weights: Array
    background: Array | None


class Loss(ABC):
    """The misfit sum(weights * g(m, y)) of a model m, for a g that is convex in m.

    A loss holds no data. In every method, `weights` is zero where nothing was measured.
    """

    #: Multiplying both m and y by s multiplies the misfit by s to this power.
    degree: int
    #: Whether g is |m - y|^2. Only then can a known background be subtracted from y.
    is_quadratic = False
    #: Whether g is defined only where m and y are real and not negative.
    is_nonnegative = False

    @abstractmethod
    def value(self, model: Array, y: Array, weights: Array | None) -> float:
        """The misfit of the model."""

    @abstractmethod
    def variance(self, mean: Array | float) -> Array | float:
        """The variance function V: near the data, g is about (m - y)^2 / V(m)."""

    @abstractmethod
    def advance(
        self, state: Array, image: Array, data: Measured, rho: float, relaxation: float
    ) -> None:
        """Take the loss's half of a step of ADMM, in place and in one pass over flat arrays.

        With prox(s) the z that minimises misfit(z + background) + rho / 2 |z - s|^2, that is

            state += relaxation * (image - prox(state)),        image = 2 prox(state) - state.
        """

    @abstractmethod
    def prox_slopes(self, model: Array, y: Array, weights: Array, rho: float) -> Array:
        """The derivative of s - prox(s) at each sample, where prox(s) gives this `model`."""

    @abstractmethod
    def derivatives(self, model: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        """The first and the second derivative of the misfit, for each sample of a real model."""
