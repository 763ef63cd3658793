"""What measured data shows of its instrument: faulty samples, and whether y is an intensity."""

import math
from collections.abc import Callable

import numpy as np

from structops.imaging.outliers import defective_samples, saturated_samples
from structops.inverse.spectra.power_spectra import fit_power_spectra
from structops.operators.acquisition import Acquisition
from structops.structure.rearrangement import Layout
from structops.support.arrays import Array, Shape, largest

# Noise about zero goes down to this many standard deviations.
_DEEPEST_NOISE = 6.0
# Its negative part has a root mean square of 0.71 standard deviations. This leaves some room.
_NEGATIVE_NOISE = 0.8
# The noise is measured on the data of at most this many kernels.
_MOST_KERNELS = 4

# The faults of a detector, and how they are found.
_FAULTS: dict[str, Callable[[Array, Array, Array, Shape], Array]] = {
    "Hot or dead": defective_samples,
    "Saturated": saturated_samples,
}


def without_faults(
    y: Array, is_observed: Array, acquisition: Acquisition
) -> tuple[Array, dict[str, int]]:
    """Which observed samples of real data are sound, and how many have each fault that occurs."""
    counts = {}
    for name, find in _FAULTS.items():
        is_faulty = np.zeros(y.shape, bool)
        for index, taps in acquisition.kernels():
            is_faulty[index] = find(y[index], is_observed[index], taps, acquisition.axes)
        if is_faulty.any():
            is_observed = is_observed & ~is_faulty
            counts[name] = int(is_faulty.sum())
    return is_observed, counts


def is_intensity(
    y: Array, is_observed: Array, acquisition: Acquisition, noise_elsewhere: float | None
) -> bool:
    """Whether real data without a background is negative only as far as its noise explains.

    If y is a tile of a larger array that holds intensities, `noise_elsewhere` is the standard
    deviation of the noise there. A dark tile may hold only noise, so it inherits the decision for
    the whole array, unless it is far too negative.
    """
    least = y.min(where=is_observed, initial=0)
    if least >= -2 * _DEEPEST_NOISE * (noise_elsewhere or 0.0):
        return True
    observed = y[is_observed]
    if not 0 < observed.mean(dtype=float) < math.inf:
        return False
    deviation = noise_deviation(y, is_observed, acquisition)
    if not deviation or least < -_DEEPEST_NOISE * deviation:
        return False
    return bool(np.mean((np.minimum(observed, 0) / deviation) ** 2) <= _NEGATIVE_NOISE**2)


def noise_deviation(y: Array, is_observed: Array, acquisition: Acquisition) -> float:
    """The noise's standard deviation, from the spectra. Under several kernels, the largest."""
    scale = largest(y[is_observed])
    if not scale or math.prod(y.shape[axis] for axis in acquisition.axes) < 2:
        return 0.0
    filled = np.where(is_observed, y, y[is_observed].mean(dtype=float)) / scale
    kernels = acquisition.kernels()
    variances = []
    for index, taps in kernels[:: math.ceil(len(kernels) / _MOST_KERNELS)]:
        layout = Layout(filled[index].shape, acquisition.axes)
        items = layout.to_items(filled[index].reshape(1, -1)).reshape(-1, *layout.item)
        spectra = fit_power_spectra(items, taps, is_exact=True)
        variances.append(spectra.shares @ spectra.noise)
    return scale * math.sqrt(max(variances))
