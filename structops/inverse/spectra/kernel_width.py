"""Telling from the data whether a blur is as wide as its kernel says.

A PSF is often a guess, and one that is a third too wide makes x worse than y. Stretching a kernel
by the factor s takes its spectrum K(f) to K(s f). So the model of `whittle` is fitted for a few
values of s. The zeros of a disc or a shake show the true one plainly. A Gaussian has no zeros, but
one that is too wide would need a signal that grows towards the high frequencies.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from structops.inverse.spectra import whittle
from structops.structure.queries import is_mostly_one_signed, lags_from_centre
from structops.support.arrays import Array, squared

# The widths that are tried are powers of this factor, up to this many steps either way.
_STEP, _MOST_STEPS = 2**0.2, 4
# Another width must lower the misfit by this much: bumps in the spectra of the quality benchmark's
# scenes are worth up to 0.6, and a disc that is a third too wide about 20.
_LEAST_IMPROVEMENT = 0.7
# The model may suit the scene badly at every width, as with a regular pattern or a drawing. So the
# improvement needed grows by remaining_misfit^2 / _POOR_FIT.
_POOR_FIT = 20
# A record may resonate at any frequency, and so may a volume with a few round bodies in it. There
# the improvement needed grows by _OVER_RESONANCES * remaining_misfit + _OVER_CHANCE / frequencies.
_OVER_RESONANCES, _OVER_CHANCE = 2, 200
# The width is judged on at most the first number of frequencies, and on at least the second.
_MOST_FREQUENCIES, _FEWEST_FREQUENCIES = 2**14, 2**8
# The spectrum of a stretched kernel takes a matrix for each axis, of at most this many entries.
_MOST_ENTRIES = 2**17
# Only a blur has a width: its taps sum to at least this share of the sum of their magnitudes.
_BLUR_SUM = 0.9
# The derivative with respect to the width is a finite difference with this relative step.
_DIFFERENCE_STEP = 0.01
# The variance of the logarithm of a periodogram.
_LOG_VARIANCE = math.pi**2 / 6


class Stretched(NamedTuple):
    """A kernel at some `width`, and how well that explains a periodogram."""

    width: float
    periodogram: whittle.Periodogram
    spectrum: Array
    uncertainty: Array
    bands: whittle.Bands
    model: whittle.SpectralModel
    #: How badly the model fits the logarithm of the periodogram, beyond what chance explains.
    misfit: float


def other_width(periodogram: whittle.Periodogram, taps: Array) -> Stretched | None:
    """The kernel at the width that the data shows, if that is clearly not its own."""
    if not is_mostly_one_signed(taps, least_share=_BLUR_SUM):
        return None
    per_axis = round(_MOST_FREQUENCIES ** (1 / taps.ndim))
    sample = periodogram.thinned(tuple(min(per_axis, _MOST_ENTRIES // k or 1) for k in taps.shape))
    if len(sample.power) < _FEWEST_FREQUENCIES or not np.ptp(sample.power):
        return None

    @cache
    def at(steps: float) -> Stretched:
        return _fitted(sample, taps, _STEP**steps)

    steps = min((-2, -1, 1), key=lambda steps: at(steps).misfit)
    direction = 1 if steps > 0 else -1
    while abs(steps) < _MOST_STEPS and at(steps + direction).misfit < at(steps).misfit:
        steps += direction
    remaining = at(steps).misfit
    needed = _LEAST_IMPROVEMENT + max(remaining, 0) ** 2 / _POOR_FIT
    if taps.ndim != 2:
        needed += _OVER_RESONANCES * max(remaining, 0) + _OVER_CHANCE / len(sample.power)
    if not at(0).misfit - remaining > needed:
        return None
    best = min((steps - 1 / 3, steps, steps + 1 / 3), key=lambda steps: at(steps).misfit)
    # A smaller error does little harm, and leakage into the zeros of exact data looks the same.
    return at(best) if abs(best) >= 1 else None


def stretched_spectrum(taps: Array, frequencies: list[Array], width: float) -> Array:
    """The spectrum of the kernel stretched about its centre of mass, without frequency zero."""
    spectrum = taps
    for axis, (f, lags) in enumerate(zip(frequencies, lags_from_centre(taps))):
        waves = np.exp(-2j * np.pi * width * np.outer(f - np.round(f), lags))
        spectrum = np.moveaxis(np.tensordot(waves, spectrum, (1, axis)), 0, axis)
    return whittle.without_mean(spectrum)


def _fitted(periodogram: whittle.Periodogram, taps: Array, width: float) -> Stretched:
    """Fit the model of `whittle` under the kernel at this width."""
    spectrum = stretched_spectrum(taps, periodogram.frequencies, width)
    wider = stretched_spectrum(taps, periodogram.frequencies, width * (1 + _DIFFERENCE_STEP))
    gain = squared(spectrum)
    uncertainty = whittle.kernel_uncertainty((wider - spectrum) / _DIFFERENCE_STEP)
    bands = whittle.pooled(periodogram, gain, uncertainty)
    model = whittle.likeliest_model(bands)

    # The misfit is that of the logarithms, which a few tones do not sway. Rings count alike.
    blurred = (gain + uncertainty) * model.signal(periodogram.laplacian)
    mean = blurred + model.noise(periodogram.colour)
    residuals = np.log(periodogram.power / mean) + np.euler_gamma / periodogram.items
    weights = 1 / (np.bincount(periodogram.rings)[periodogram.rings] + whittle.MOST_WEIGHT)
    misfit = float(np.sum(weights * (residuals**2 - _LOG_VARIANCE / periodogram.items)))
    misfit /= 2 * _LOG_VARIANCE
    return Stretched(width, periodogram, spectrum, uncertainty, bands, model, misfit)
