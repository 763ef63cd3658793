"""A convex problem for one item of data, as the algorithms of this package take it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from structops.support.arrays import Array, eps_of, in_double, is_single, real_dots, squared

#: A linear map from one flat array to another.
Map = Callable[[Array], Array]
#: Is called after each step, with the estimate of the relative excess and a function that gives x.
Observer = Callable[[float, Callable[[], Array]], None]

# An objective is as good as zero if its residual is this share of the variation in the data...
_NEGLIGIBLE_SHARE_IN_SINGLE = 1e-6
_NEGLIGIBLE_SHARE_IN_DOUBLE = 1e-8
# ...or this many rounding errors of the data itself.
_ROUNDING_ERRORS = 4


class Prior(NamedTuple):
    """What is known of x: bounds, and the weights of five penalties.

    sparsity sum|x| + ridge sum|x|^2 + variation sum|D x| + roughness sum|D x|^2
        + quadratic x^H Q x, for a matrix Q that the algorithm is given
    """

    lower: Array | float = -math.inf
    upper: Array | float = math.inf
    sparsity: float = 0.0
    ridge: float = 0.0
    variation: float = 0.0
    roughness: float = 0.0
    quadratic: float = 0.0

    @property
    def penalises_gradient(self) -> bool:
        return bool(self.variation or self.roughness)


class Data(NamedTuple):
    """The samples y, flat, and how a model of them is judged."""

    y: Array
    weights: Array | None = None
    background: Array | None = None
    #: Whether the model has an unknown constant added to it.
    fits_background: bool = False
    is_poisson: bool = False

    def moments(self) -> tuple[complex, float, float]:
        """The weighted mean of y, its variance, and the sum of the weights."""
        if self.weights is None:
            return self.y.mean().item(), float(self.y.var()), len(self.y)
        total = float(self.weights.sum(dtype=float))
        mean = np.sum(self.weights * self.y).item() / (total or 1)
        return mean, float(real_dots(self.weights, squared(self.y - mean))) / (total or 1), total

    def negligible(self) -> float:
        """The misfit below which a model is exact, as far as its precision can tell."""
        mean, variance, total = self.moments()
        dtype = self.y.dtype
        share = _NEGLIGIBLE_SHARE_IN_SINGLE if is_single(dtype) else _NEGLIGIBLE_SHARE_IN_DOUBLE
        rounding = _ROUNDING_ERRORS * eps_of(dtype) * abs(mean)
        squares = total * (share**2 * variance + rounding**2)
        # Near the data, the deviance is the sum of squares divided by the count.
        return squares / abs(mean) if self.is_poisson and mean else squares

    def without_background(self) -> "Data":
        """The same problem with a known background subtracted from y. It is not for counts."""
        if self.background is None:
            return self
        return self._replace(y=self.y - self.background, background=None)

    def in_double(self) -> "Data":
        weights = None if self.weights is None else in_double(self.weights)
        background = None if self.background is None else in_double(self.background)
        return self._replace(y=in_double(self.y), weights=weights, background=background)


class Stopping(NamedTuple):
    """When an algorithm stops, and whom it tells of its steps."""

    rtol: float  #: The relative excess of the objective over its least value that is allowed
    maxiter: int
    observe: Observer | None = None
    #: An objective below this needs no lowering.
    floor: float = 0.0


class Minimum(NamedTuple):
    """Where an algorithm stopped."""

    x: Array
    background: complex
    objective: float
    #: The estimate of (objective - least objective) / least objective.
    excess: float
    converged: bool
    steps: int
    #: A x, if the algorithm had to find it anyway.
    model: Array | None = None


def relative_excess(objective: float, gap: float, negligible: float) -> float:
    """The most by which an objective exceeds its least value, which is within `gap` of it.

    The result is at most 1. No objective is negative, so a `negligible` one has no excess.
    """
    if objective <= negligible or gap <= 0:
        return 0.0
    if not math.isfinite(objective + gap):
        return 1.0
    return gap / max(objective - gap, gap)
