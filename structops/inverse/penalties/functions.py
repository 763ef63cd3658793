"""The function f in a penalty f(L (x - reference)): its interface, and the built-in ones."""

import math
from abc import ABC, abstractmethod

import numpy as np

from structops.inverse.spectra.power_spectra import PowerSpectra
from structops.support.arrays import Array, ratio, squared, weighted_squares

# On differences, the norm does best at this many times the best weight of their squares, times
# their root mean square. From half to twice that, the error changes by a few percent.
_DIFFERENCES_FACTOR = 3.0
# On x itself, it keeps what correlates with the kernel by this many standard deviations of noise.
_THRESHOLD = 1.0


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
