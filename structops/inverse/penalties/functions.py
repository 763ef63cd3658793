"""The function f in a penalty f(L (x - reference)): its interface, ours, and the caller's own."""

import math
from abc import ABC, abstractmethod
from typing import Protocol, runtime_checkable

import numpy as np

from structops.inverse.spectra.power_spectra import PowerSpectra
from structops.support.arrays import Array, norm, ratio, squared, weighted_squares

# On differences, the norm does best at this many times the best weight of their squares, times
# their root mean square. From half to twice that, the error changes by a few percent.
_DIFFERENCES_FACTOR = 3.0
# On x itself, it keeps what correlates with the kernel by this many standard deviations of noise.
_THRESHOLD = 1.0

# With a step this short, a proximal map only projects onto the set where its function is finite.
_PROJECTING_STEP = 1e-12


class Function(ABC):
    """A convex function of v = L x. A subclass needs only `value` and `prox`.

    The last two axes of v are its components and its samples: a gradient has a component for each
    axis of x, and any other L has one.
    """

    #: Whether f is a sum of |v| to the power of `degree`. The exact solvers take only such sums.
    is_power = False
    #: If `is_power`, multiplying v by s multiplies f by s to this power. Any other function is
    #: rescaled as s^2 f(v / s), whose proximal map takes the same steps, and so counts as 2.
    degree = 2
    #: If `is_power`, whether |v| is the length of all the components of a sample together.
    is_isotropic = True

    @abstractmethod
    def value(self, v: Array, weights: Array | None) -> float:
        """f(v), with the part of each sample multiplied by its weight, summed over any rows."""

    @abstractmethod
    def prox(self, v: Array, step: Array | float) -> Array:
        """The z that minimises step f(z) + |z - v|^2 / 2. Each sample may have its own step."""

    def distance_to_domain(self, v: Array) -> float:
        """How far v is from the set on which f is finite."""
        return 0.0

    def accepts(self, size: int) -> bool:
        """Whether f is defined for a v with this many entries."""
        return True

    def first_rho(self, threshold: float) -> float:
        """The penalty parameter with which ADMM starts, for a weight of 1.

        `threshold` is how far the proximal map should move an entry. Infinity means "unknown".
        """
        return math.inf

    def suggested_weight(self, spectra: PowerSpectra, order: int) -> float | None:
        """The weight that suits data with these spectra, if L is differences of this order."""
        return None


class SumOfSquares(Function):
    """sum(|v|^2): Tikhonov's penalty."""

    is_power = True

    def value(self, v: Array, weights: Array | None) -> float:
        return weighted_squares(v, weights)

    def prox(self, v: Array, step: Array | float) -> Array:
        return v / (1 + 2 * step)

    def first_rho(self, threshold: float) -> float:
        return 2.0  # Its second derivative

    def suggested_weight(self, spectra: PowerSpectra, order: int) -> float:
        """The weight of least expected error, which the spectra give without a solve."""
        return spectra.best_reg(order)


class L1Norm(Function):
    """sum(|v|), over every entry of v. Its proximal map shortens each, and stops at zero."""

    is_power = True
    degree = 1
    is_isotropic = False

    def magnitudes(self, v: Array) -> Array:
        return np.abs(v)

    def value(self, v: Array, weights: Array | None) -> float:
        magnitudes = self.magnitudes(v)
        return float(np.sum(magnitudes if weights is None else weights * magnitudes, dtype=float))

    def prox(self, v: Array, step: Array | float) -> Array:
        magnitudes = self.magnitudes(v)
        return v * ratio(np.maximum(magnitudes - step, 0), magnitudes)

    def first_rho(self, threshold: float) -> float:
        return 1 / threshold

    def suggested_weight(self, spectra: PowerSpectra, order: int) -> float:
        """The weight that pulls on a typical sample as hard as the best quadratic penalty does.

        On x itself, it is the weight that sets to zero what the noise alone could have made.
        """
        if order == 0:
            kernel_energy = float(spectra.shares @ spectra.gain)
            return 2 * _THRESHOLD * math.sqrt(kernel_energy * spectra.noise_in_passband())
        reg = spectra.best_reg(order)
        return _DIFFERENCES_FACTOR * reg * math.sqrt(spectra.restored_power(reg, order))


class L21Norm(L1Norm):
    """The sum over the samples of the length of their components.

    Of a gradient, it is total variation (L. I. Rudin, S. Osher and E. Fatemi, Physica D 60, 1992).
    """

    is_isotropic = True

    def magnitudes(self, v: Array) -> Array:
        return np.sqrt(squared(v).sum(axis=-2, keepdims=True))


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
