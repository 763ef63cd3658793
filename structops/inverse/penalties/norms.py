"""Sums of magnitudes, which favour a sparse v: the l1 norm, and the norm of total variation.

The proximal map of both shortens each magnitude by the step, and stops at zero.
"""

import math

import numpy as np

from structops.inverse.penalties.function import Function
from structops.inverse.spectra.power_spectra import PowerSpectra
from structops.support.arrays import Array, ratio, squared

# On differences, the norm does best at this many times the best weight of their squares, times
# their root mean square. From half to twice that, the error changes by a few percent.
_DIFFERENCES_FACTOR = 3.0
# On x itself, it keeps what correlates with the kernel by this many standard deviations of noise.
_THRESHOLD = 1.0


class L1Norm(Function):
    """sum(|v|), over every entry of v."""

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
