"""The loss as a split of ADMM, whose z is a copy of A x.

The model is z + background + level, where the *level* is zero unless it is fitted. The loss is then
the least over all levels, which is where the multipliers sum to zero; Newton's method finds that.
"""

import math

import numpy as np

from structops.inverse.convex.grids import padded
from structops.inverse.convex.linear_step import LinearStep
from structops.inverse.convex.split import Split
from structops.inverse.problem import Problem
from structops.inverse.sums import inner, norm
from structops.support.arrays import Array, eps_of

# Newton's method for the level takes at most this many steps. It starts from the last level, so two
# or three are usual.
_NEWTON_STEPS = 30
# It stops once the level changes by less than this many rounding errors of a typical sample.
_LEVEL_ROUNDING = 8


class LossSplit(Split):
    """The loss of one item on the step's grid, whose margin has weights of zero."""

    key = "loss"

    def __init__(self, problem: Problem, step: LinearStep, level: complex) -> None:
        def on_grid(values: Array) -> Array:
            return padded(values, step.dimsd, step.data_grid)

        real = np.finfo(step.dtype).dtype
        self.shape = step.data_grid
        self.loss = problem.loss
        self.y = on_grid(problem.y)
        weights = np.ones(len(problem.y), real) if problem.weights is None else problem.weights
        self.weights = on_grid(weights.astype(real, copy=False))
        self.background = None if problem.background is None else on_grid(problem.background)
        if self.background is None and not self.loss.is_quadratic:
            self.background = np.zeros_like(self.y)
        self.fits_level = problem.fits_background
        self.level = level if self.fits_level else 0.0
        self._samples = max(int(np.count_nonzero(self.weights)), 1)

    def curvature(self) -> float:
        """A typical second derivative of the loss, near the data."""
        total_weight = float(self.weights.sum(dtype=float)) or 1.0
        variance = self.loss.variance(inner(self.weights, self.y) / total_weight)
        return 2 * total_weight / self._samples / float(variance or 1.0)

    def value(self, z: Array) -> float:
        model = z if self.background is None else z + self.background
        return self.loss.value(model + self.level if self.level else model, self.y, self.weights)

    def feasible_level(self, image: Array) -> complex:
        """The level, raised if need be to where the loss of `image` is defined."""
        if not (self.fits_level and self.loss.is_nonnegative):
            return self.level
        return max(self.level.real, -float(np.min(image, where=self.weights > 0, initial=np.inf)))

    def advance(self, image: Array, relaxation: float) -> Array:
        """Move the state towards `image`, which is A x, and overwrite that with the target."""
        if not self.fits_level:
            self._advance(self.state, image, relaxation)
            return image
        with_level = self.state + self.level
        self._advance(with_level, image + self.level, relaxation)
        self.state = with_level - self.level
        self._fit_level()
        return 2 * self.proximal() - self.state

    def proximal(self) -> Array:
        with_level = self.state + self.level if self.fits_level else self.state
        # Without relaxation the state stays, and the loss only writes the target 2 z - s.
        z = with_level.copy()
        self._advance(with_level, z, relaxation=0)
        z += with_level
        z *= 0.5
        return z - self.level if self.fits_level else z

    def constant_residual(self, image: Array) -> float:
        """The size of the constant part of `image` - z: its sum over the samples that count."""
        return abs(self._sum(image - self.proximal()))

    def _advance(self, state: Array, image: Array, relaxation: float) -> None:
        self.loss.advance(state, image, self.y, self.weights, self.background, self.rho, relaxation)

    def _sum(self, values: Array) -> complex:
        return np.sum(values, where=self.weights > 0, dtype=complex).item()

    def _fit_level(self) -> None:
        """Move the level to where the multipliers, which are rho (s - z), sum to zero."""
        size = norm(self.state + self.level)
        rounding = _LEVEL_ROUNDING * eps_of(self.y.dtype) * size / math.sqrt(self._samples)
        for _ in range(_NEWTON_STEPS):
            z = self.proximal()
            slopes = self.loss.prox_slopes(z + self.level, self.y, self.weights, self.rho)
            change = self._sum(self.state - z) / (self._sum(slopes).real or self._samples)
            self.level -= change if z.dtype.kind == "c" else change.real
            if abs(change) <= rounding:
                return
