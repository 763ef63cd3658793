"""A function of the caller's, with pyproximal's interface. Nothing that it returns is trusted."""

import math
from typing import Protocol, runtime_checkable

import numpy as np

from structops.inverse.penalties.functions import Function
from structops.support.arrays import Array, norm

# With a step this short, a proximal map only projects onto the set where its function is finite.
_PROJECTING_STEP = 1e-12


@runtime_checkable
class Proximable(Protocol):
    """A function of flat vectors that knows its proximal map, as those of pyproximal do."""

    def __call__(self, v: Array, /) -> float | bool: ...

    def prox(self, v: Array, tau: float, /) -> Array: ...


class ExternalFunction(Function):
    """The caller's function, which sees each row of v as one flat vector.

    It may be a constraint. pyproximal's constraints return whether v is allowed, and others return
    infinity where it is not. An iterate is seldom exactly allowed, so it has the value of the
    nearest v that is, and `distance_to_domain` says how far away that lies.
    """

    def __init__(self, given: Proximable) -> None:
        self._given = given
        self._name = type(given).__name__

    def value(self, v: Array, weights: Array | None) -> float:
        assert weights is None
        total = 0.0
        for row in v.reshape(-1, v.shape[-2] * v.shape[-1]):
            value = self._evaluate(row)
            if value == math.inf:
                value = self._evaluate(self.prox(row, _PROJECTING_STEP))
            if value < math.inf:  # Rounding may leave even the projection just outside.
                total += value
        return total

    def distance_to_domain(self, v: Array) -> float:
        if self._evaluate(v.ravel()) < math.inf:
            return 0.0
        return norm(v - self.prox(v, _PROJECTING_STEP))

    def prox(self, v: Array, step: Array | float) -> Array:
        z = np.asarray(self._given.prox(v.flatten(), float(step)))
        source = f"the proximal map of the penalty {self._name}"
        if z.shape != (v.size,):
            raise ValueError(f"{source} returned shape {z.shape} for a vector of shape ({v.size},)")
        if not np.can_cast(z.dtype, v.dtype, "same_kind"):
            raise TypeError(f"{source} returned {z.dtype} for a vector of {v.dtype}")
        if not np.isfinite(z).all():
            raise ValueError(f"{source} returned NaN or infinity, at tau={step:.3g}")
        return z.astype(v.dtype).reshape(v.shape)

    def accepts(self, size: int) -> bool:
        try:
            self._given(np.ones(size))
            self._given.prox(np.ones(size), 1.0)
        except (ValueError, IndexError):  # NumPy raises these for shapes that do not fit.
            return False
        return True

    def _evaluate(self, row: Array) -> float:
        """The function's value, which is 0 or infinity for a constraint."""
        value = np.asarray(self._given(row.copy()))
        if value.size != 1 or value.dtype.kind not in "biufc":
            raise TypeError(f"the penalty {self._name} must return a number; got {value!r}")
        if value.dtype == bool:
            return 0.0 if value else math.inf
        if not value.real > -math.inf:
            raise ValueError(f"the penalty {self._name} returned {value}, and not a finite number")
        return float(value.real.item())
