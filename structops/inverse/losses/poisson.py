"""The Poisson deviance, which suits counts.

With a = 2 weight / rho, its proximal map takes s to the root m >= 0 of m^2 - (s - a) m - a y.
"""

import math

import numpy as np

from structops.inverse.losses.loss import Loss, Measured
from structops.jit.compiler import kernel, subroutine
from structops.support.arrays import Array
from structops.support.threads import for_slices

# Logarithms are slow, so threads share them in pieces of this many.
_PIECE = 2**16


class PoissonLoss(Loss):
    """2 sum(weights * (m - y + y log(y / m))), for a model m that is not negative."""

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
        _advance(state, image, y, weights, background, real(2 / rho), real(relaxation))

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
def _prox(s: float, count: float, a: float) -> float:
    """The root m >= 0 of m^2 - (s - a) m - a count, in whichever form does not cancel.

    Doubling is written as a sum, because a literal 2 would turn single precision into double.
    """
    b = s - a
    product = (a + a) * count
    total = abs(b) + np.sqrt(b * b + product + product)
    mean = np.float32(0.5) * total if b >= 0 else product / total
    return mean if a > 0 else s


@kernel
def _advance(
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
        s += relaxation * (image[i] + offset - _prox(s + offset, y[i], a))
        z = _prox(s + offset, y[i], a) - offset
        state[i] = s
        image[i] = z + z - s
