"""The sum of squares, which suits Gaussian noise.

With a = 2 weight / rho, its proximal map takes s to (s + a y) / (1 + a).
"""

from structops.inverse.losses.loss import Loss, Measured
from structops.jit.compiler import kernel
from structops.support.arrays import Array, homogeneous_sum, weighted_squares


class SquaredLoss(Loss):
    """sum(weights * |m - y|^2)."""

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
        _advance(state, image, data.y, data.weights, real(rho / 2), real(relaxation))

    def prox_slopes(self, model: Array, y: Array, weights: Array, rho: float) -> Array:
        return weights / (weights + rho / 2)

    def derivatives(self, model: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        return 2 * weights * (model - y), 2 * weights


@kernel
def _advance(
    state: Array, image: Array, y: Array, weights: Array, half_rho: float, relaxation: float
) -> None:
    for i in range(len(state)):
        share = weights[i] / (weights[i] + half_rho)  # prox(s) lies this far from s towards y.
        s = state[i]
        s += relaxation * (image[i] - s - share * (y[i] - s))
        state[i] = s
        image[i] = s + (share + share) * (y[i] - s)
