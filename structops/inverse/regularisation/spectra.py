"""reg for a convolution, from the power spectra of its signal and its noise. It takes no search.

For a quadratic penalty the spectra give the expected error at every reg. The other penalties get
the weight at which they pull on a typical sample as hard as the best quadratic one does.
"""

import math
from typing import NamedTuple

import numpy as np

from structops.inverse.convex.mixed_precision import mixed_admm
from structops.inverse.convex.objective import Data, Prior, Stopping
from structops.inverse.convex.problem import ConvexProblem
from structops.inverse.spectra.power_spectra import PowerSpectra, fit_power_spectra
from structops.support.arrays import Array, in_double

# Total variation does best at this many times the weight of the gradient penalty, times the root
# mean square of the gradient. From half to twice that, the error changes by a few percent.
_VARIATION = 3.0
# The l1 penalty keeps what correlates with the kernel by this many standard deviations of noise.
_THRESHOLD = 1.0
# Spectra need this many samples, and this share of them must be there.
_FEWEST_SAMPLES, _LEAST_OBSERVED = 16, 0.5
# A sample with less than this share of the usual weight is as good as missing.
_NEGLIGIBLE_WEIGHT = 1e-3
# Missing samples are filled from a smooth solution, this many times over and by this many steps.
_FILLINGS, _FILLING_STEPS = 2, 48
# Those steps reach about this relative excess of the objective.
_FILLING_ACCURACY = 1e-3
# The first filling has this reg, beside a kernel of unit gain. It smooths enough for usual noise.
_FIRST_FILLING_REG = 1e-2


class Spectra(NamedTuple):
    """The spectra of some data, and the weight that its misfit gives to a squared residual."""

    fitted: PowerSpectra
    weight: float

    def quadratic(self, order: int) -> float:
        """The reg for the identity, the gradient or the Laplacian: orders 0, 1 and 2."""
        return self.weight * self.fitted.best_reg(order)

    def variation(self) -> float:
        """The reg for total variation."""
        reg = self.fitted.best_reg(1)
        return self.weight * _VARIATION * reg * math.sqrt(self.fitted.restored_power(reg, 1))

    def sparsity(self, misfit: float | None = None) -> float:
        """The reg for "l1": for the fitted noise, or white noise with this `misfit` a sample."""
        variance = self.fitted.noise_in_passband() if misfit is None else misfit / self.weight
        energy = float(self.fitted.shares @ self.fitted.gain)
        return self.weight * 2 * _THRESHOLD * math.sqrt(energy * variance)


def spectra_of(problem: ConvexProblem, items: list[Data]) -> Spectra | None:
    """The spectra of the items, if the operator is a convolution and enough data is there."""
    form = problem.convolution
    if form is None or len(items[0].y) < _FEWEST_SAMPLES or not form.stencil.taps.any():
        return None
    y = np.array(
        [data.y if data.background is None else data.y - data.background for data in items]
    )
    weight, is_observed = 1.0, np.ones(y.shape, bool)
    if items[0].weights is not None:
        weights = in_double(np.array([data.weights for data in items]))
        is_observed = weights > _NEGLIGIBLE_WEIGHT * np.median(weights)
        if is_observed.mean() < _LEAST_OBSERVED:
            return None
        # The filled samples bring no noise, which the spectra then understate.
        weight = math.exp(np.log(weights[is_observed]).mean()) / float(is_observed.mean())
    if items[0].is_poisson:  # The deviance is about (m - y)^2 / m.
        weight /= float(np.mean([data.y for data in items], where=is_observed, dtype=float)) or 1.0

    def fit(rows: Array) -> PowerSpectra:
        return fit_power_spectra(rows.reshape(-1, *form.dimsd), form.stencil.taps)

    if is_observed.all():
        return Spectra(fit(y), weight)
    gain = float(np.abs(form.stencil.taps).sum())
    reg = _FIRST_FILLING_REG * gain**2
    for _ in range(_FILLINGS):
        fitted = fit(np.array([_filled(problem, *item, reg) for item in zip(y, is_observed)]))
        reg = fitted.best_reg(1)
    return Spectra(fitted, weight)


def _filled(problem: ConvexProblem, y: Array, is_observed: Array, reg: float) -> Array:
    """y, with its gaps filled by what a solution with the gradient penalty predicts."""
    step = problem.linear_step
    data = Data(np.where(is_observed, y, 0), is_observed.astype(y.real.dtype))
    stopping = Stopping(rtol=0, maxiter=_FILLING_STEPS)
    start = problem.first_guess(data)
    x = mixed_admm(step, data, Prior(roughness=reg), start, stopping, _FILLING_ACCURACY).x
    return np.where(is_observed, y, problem.forward(x))
