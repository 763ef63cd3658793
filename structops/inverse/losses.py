"""Losses: how the misfit between a model of the data and the data itself is measured."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from structops.jit.compiler import kernel, subroutine
from structops.support.arrays import Array, homogeneous_sum, weighted_squares
from structops.support.threads import for_slices

# Logarithms are slow, so threads share them in pieces of this many.
_PIECE = 2**16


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


class SquaredLoss(Loss):
    """sum(weights * |m - y|^2), which suits Gaussian noise.

    With a = 2 weight / rho, its proximal map takes s to (s + a y) / (1 + a).
    """

    degree = 2
    is_quadratic = True

    def value(self, model: Array, y: Array, weights: Array | None) -> float:
        return homogeneous_sum(weighted_squares, model - y, weights, degree=2)

    def variance(self, mean: Array | float) -> float:
        return 1.0

    def advance(
        self, state: Array, image: Array, data: Measured, rho: float, relaxation: float
    ) -> None:
        real = data.weights.dtype.type
        _advance_squared(state, image, data.y, data.weights, real(rho / 2), real(relaxation))

    def prox_slopes(self, model: Array, y: Array, weights: Array, rho: float) -> Array:
        return weights / (weights + rho / 2)

    def derivatives(self, model: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        return 2 * weights * (model - y), 2 * weights


@kernel
def _advance_squared(
    state: Array, image: Array, y: Array, weights: Array, half_rho: float, relaxation: float
) -> None:
    for i in range(len(state)):
        share = weights[i] / (weights[i] + half_rho)  # prox(s) lies this far from s towards y.
        s = state[i]
        s += relaxation * (image[i] - s - share * (y[i] - s))
        state[i] = s
        image[i] = s + (share + share) * (y[i] - s)


class PoissonLoss(Loss):
    """The deviance 2 sum(weights * (m - y + y log(y / m))), which suits counts. It needs m >= 0.

    With a = 2 weight / rho, its proximal map takes s to the root m >= 0 of m^2 - (s - a) m - a y.
    """

    degree = 1
    is_nonnegative = True

    def value(self, model: Array, y: Array, weights: Array | None) -> float:
        """The deviance. Where y is 0, a model that is negative counts by its magnitude."""
        model, y = model.ravel(), y.ravel()
        every_weight = np.ones_like(y) if weights is None else weights.ravel()
        sums: list[float] = []

        def add(part: slice) -> None:
            sums.append(_half_deviance(model[part], y[part], every_weight[part]))

        for_slices(add, len(y), _PIECE)
        return 2 * math.fsum(sums)

    def variance(self, mean: Array | float) -> Array | float:
        return mean

    def advance(
        self, state: Array, image: Array, data: Measured, rho: float, relaxation: float
    ) -> None:
        y, weights, background = data
        assert background is not None
        real = weights.dtype.type
        _advance_poisson(state, image, y, weights, background, real(2 / rho), real(relaxation))

    def prox_slopes(self, model: Array, y: Array, weights: Array, rho: float) -> Array:
        products = 2 / rho * weights * y
        with np.errstate(invalid="ignore"):
            return np.where(products > 0, products / (products + model * model), model <= 0)

    def derivatives(self, model: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        ratios = 2 * weights * y / model
        return 2 * weights - ratios, ratios / model


@kernel
def _half_deviance(model: Array, y: Array, weights: Array) -> float:
    """Sum y (e - log(1 + e)) with e = (m - y) / y, a form that does not cancel at high counts."""
    total = 0.0
    for i in range(len(y)):
        if y[i] > 0 and weights[i] > 0:
            excess = max((np.float64(model[i]) - y[i]) / y[i], -1.0)
            total += weights[i] * y[i] * (excess - np.log1p(excess))
        else:
            total += weights[i] * abs(model[i])
    return total


@subroutine
def _poisson_prox(s: float, count: float, a: float) -> float:
    """The root m >= 0 of m^2 - (s - a) m - a count, in whichever form does not cancel.

    Doubling is written as a sum, because a literal 2 would turn single precision into double.
    """
    b = s - a
    product = (a + a) * count
    total = abs(b) + np.sqrt(b * b + product + product)
    mean = np.float32(0.5) * total if b >= 0 else product / total
    return mean if a > 0 else s


@kernel
def _advance_poisson(
    state: Array,
    image: Array,
    y: Array,
    weights: Array,
    background: Array,
    step: float,
    relaxation: float,
) -> None:
    for i in range(len(state)):
        a, s, offset = step * weights[i], state[i], background[i]
        s += relaxation * (image[i] + offset - _poisson_prox(s + offset, y[i], a))
        z = _poisson_prox(s + offset, y[i], a) - offset
        state[i] = s
        image[i] = z + z - s


#: The losses that users can name.
LOSSES: dict[str, Loss] = {"squared": SquaredLoss(), "poisson": PoissonLoss()}
