"""The misfit between a model m and the data y: weighted squares, or the Poisson deviance.

Both are sums over samples, so their proximal maps are in closed form. With a = 2 weight / rho:

    weight |m - y|^2                      m = (s + a y) / (1 + a)
    2 weight (m - y + y log(y / m))       the root m >= 0 of m^2 - (s - a) m - a y

The model is z + background + level, where z is the term's copy of A x. The `level` is zero unless
it is fitted. The misfit is then the least over all levels, which is where the multipliers sum to
zero; Newton's method finds that.
"""

import math
from abc import abstractmethod

import numpy as np

from structops.inverse.convex.flat_arrays import inner, norm
from structops.inverse.convex.objective import Data
from structops.inverse.convex.terms import Term
from structops.jit.compiler import kernel, subroutine
from structops.support.arrays import Array, eps_of
from structops.support.threads import for_slices

# Newton's method for the level takes at most this many steps. It starts from the last level, so two
# or three are usual.
_NEWTON_STEPS = 30
# It stops once the level changes by less than this many rounding errors of a typical sample.
_LEVEL_ROUNDING = 8
# Logarithms are slow, so threads share them in pieces of this many.
_PIECE = 2**16


class Misfit(Term):
    """A function of z = A x. Its `data` has weights, which are zero where nothing was measured."""

    def __init__(self, data: Data) -> None:
        assert data.weights is not None
        self.y, self.weights = data.y, data.weights
        self.fits_level = data.fits_background
        self.level: complex = 0.0
        self.samples = max(int(np.count_nonzero(self.weights)), 1)
        self.total_weight = float(self.weights.sum(dtype=float)) or 1.0

    @abstractmethod
    def _advance(self, state: Array, image: Array, relaxation: float) -> None:
        """`advance` for a level of zero."""

    @abstractmethod
    def _sensitivity(self, z: Array) -> float:
        """The derivative of sum(s - z) with respect to a constant added to s."""

    @abstractmethod
    def curvature(self) -> float:
        """A typical second derivative, near the data."""

    def feasible_level(self, image: Array) -> complex:
        """The level, moved if need be to where the misfit of `image` is defined."""
        return self.level

    @abstractmethod
    def value_at(self, z: Array, level: complex) -> float: ...

    def value(self, z: Array) -> float:
        return self.value_at(z, self.level)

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
        # Without relaxation the state stays, and `_advance` only writes the target 2 z - s.
        z = with_level.copy()
        self._advance(with_level, z, relaxation=0)
        z += with_level
        z *= 0.5
        return z - self.level if self.fits_level else z

    def constant_residual(self, image: Array) -> float:
        """The size of the constant part of `image` - z: its sum over the samples that count."""
        return abs(np.sum(image - self.proximal(), where=self.weights > 0, dtype=complex).item())

    def _fit_level(self) -> None:
        """Move the level to where the multipliers, which are rho (s - z), sum to zero."""
        size = norm(self.state + self.level)
        rounding = _LEVEL_ROUNDING * eps_of(self.y.dtype) * size / math.sqrt(self.samples)
        for _ in range(_NEWTON_STEPS):
            z = self.proximal()
            imbalance = np.sum(self.state - z, where=self.weights > 0, dtype=complex).item()
            change = imbalance / (self._sensitivity(z + self.level) or self.samples)
            self.level -= change if z.dtype.kind == "c" else change.real
            if abs(change) <= rounding:
                return


class Squares(Misfit):
    """sum(weights |m - y|^2)."""

    def __init__(self, data: Data) -> None:
        super().__init__(data.without_background())

    def value_at(self, z: Array, level: complex) -> float:
        residual = z - self.y
        if level:
            residual += level
        return inner(residual, self.weights * residual)

    def _advance(self, state: Array, image: Array, relaxation: float) -> None:
        half_rho, relaxation = self.rounded(self.rho / 2, relaxation)
        _advance_squares(state, image, self.y, self.weights, half_rho, relaxation)

    def _sensitivity(self, z: Array) -> float:
        return float(np.sum(self.weights / (self.weights + self.rho / 2), dtype=float))

    def curvature(self) -> float:
        return 2 * self.total_weight / self.samples


class Deviance(Misfit):
    """2 sum(weights (m - y + y log(y / m))), where m must not be negative."""

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self.background = np.zeros_like(data.y) if data.background is None else data.background

    def value_at(self, z: Array, level: complex) -> float:
        return deviance(z + self.background + level, self.y, self.weights)

    def feasible_level(self, image: Array) -> complex:
        if not self.fits_level:
            return self.level
        return max(self.level.real, -float(np.min(image, where=self.weights > 0, initial=np.inf)))

    def _advance(self, state: Array, image: Array, relaxation: float) -> None:
        step, relaxation = self.rounded(2 / self.rho, relaxation)
        _advance_counts(state, image, self.y, self.weights, self.background, step, relaxation)

    def _sensitivity(self, z: Array) -> float:
        products = 2 / self.rho * self.weights * self.y
        with np.errstate(invalid="ignore"):
            shares = np.where(products > 0, products / (products + z * z), z <= 0)
        return float(np.sum(shares, where=self.weights > 0, dtype=float))

    def curvature(self) -> float:
        mean_count = inner(self.weights, self.y) / self.total_weight
        return 2 * self.total_weight / self.samples / (mean_count or 1.0)


def deviance(model: Array, y: Array, weights: Array | None) -> float:
    """The Poisson deviance. A model that is negative where y is 0 counts by its magnitude.

    It is summed as y (e - log(1 + e)) with e = (m - y) / y, which does not cancel at high counts.
    """
    sums: list[float] = []

    def add(part: slice) -> None:
        of_part = np.ones(len(y[part]), y.dtype) if weights is None else weights[part]
        sums.append(_deviance(model[part], y[part], of_part))

    for_slices(add, len(y), _PIECE)
    return 2 * math.fsum(sums)


@kernel
def _deviance(model: Array, y: Array, weights: Array) -> float:
    total = 0.0
    for i in range(len(y)):
        if y[i] > 0:
            excess = max((np.float64(model[i]) - y[i]) / y[i], -1.0)
            total += weights[i] * y[i] * (excess - np.log1p(excess))
        else:
            total += weights[i] * abs(model[i])
    return total


@kernel
def _advance_squares(
    state: Array, image: Array, y: Array, weights: Array, half_rho: float, relaxation: float
) -> None:
    for i in range(len(state)):
        share = weights[i] / (weights[i] + half_rho)  # z lies this far on the way from s to y.
        s = state[i]
        s += relaxation * (image[i] - s - share * (y[i] - s))
        state[i] = s
        image[i] = s + (share + share) * (y[i] - s)


@subroutine
def _prox_of_deviance(s: float, count: float, a: float) -> float:
    """The root m >= 0 of m^2 - (s - a) m - a count, in whichever form does not cancel.

    Doubling is written as a sum, because a literal 2 would turn single precision into double.
    """
    b = s - a
    product = (a + a) * count
    total = abs(b) + np.sqrt(b * b + product + product)
    mean = np.float32(0.5) * total if b >= 0 else product / total
    return mean if a > 0 else s


@kernel
def _advance_counts(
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
        s += relaxation * (image[i] + offset - _prox_of_deviance(s + offset, y[i], a))
        z = _prox_of_deviance(s + offset, y[i], a) - offset
        state[i] = s
        image[i] = z + z - s
