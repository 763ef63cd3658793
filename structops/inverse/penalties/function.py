"""What the solvers may ask of the function f in a penalty f(L (x - reference))."""

import math
from abc import ABC, abstractmethod

from structops.inverse.spectra.power_spectra import PowerSpectra
from structops.support.arrays import Array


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
