"""The sum of squares: Tikhonov's penalty."""

from structops.inverse.penalties.function import Function
from structops.inverse.spectra.power_spectra import PowerSpectra
from structops.inverse.sums import weighted_squares
from structops.support.arrays import Array


class SumOfSquares(Function):
    """sum(|v|^2)."""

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
