"""What measured data shows of its instrument: faulty samples, and whether y is an intensity.

A blur spreads even a point over its neighbours. So a sample that stands far out from all of them,
while they show nothing, is a hot or a dead pixel. And samples that pile up at the highest value
have saturated the detector.
"""

import math

import numpy as np
import scipy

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


# A step between two samples is large at this quantile of all steps.
_LARGE_STEP = 0.95
# A spike stands this many large steps above its highest neighbour. For Gaussian noise that is 14
# standard deviations.
_TALL = 5.0
# A spike also has spike - neighbour > _ISOLATED * (neighbour - lowest sample nearby). The image of
# a point stands about half as high at most.
_ISOLATED = 2.0
# Nearby means within a box of this side.
_NEARBY = 5
# Points could pass for spikes if a main tap exceeds all its neighbours by this factor.
_SHARPEST_PEAK = 1.5
# The main taps are those above this share of the largest.
_MAIN_LOBE = 0.3
# The highest value is the detector's limit only if this many samples have it.
_FEWEST_SATURATED = 5
# The highest value must also be this many times as frequent as any one of the next lower values.
_PILE_UP = 3
# This many lower values are compared. Data with fewer distinct values is too coarse to tell.
_NEXT_VALUES = 16


def without_faults(
    y: Array, is_observed: Array, acquisition: Acquisition
) -> tuple[Array, dict[str, int]]:
    """Which observed samples of real data are sound, and how many have each fault that occurs."""
    counts = {}
    for name, find in {"Hot or dead": defective_samples, "Saturated": saturated_samples}.items():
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


def defective_samples(y: Array, is_observed: Array, taps: Array, axes: Shape) -> Array:
    """Which samples of the real array y are hot or dead, under a blur along these `axes`."""
    blurred = tuple(sorted(axis for axis, count in zip(axes, taps.shape) if count > 1))
    if not blurred or min(y.shape[axis] for axis in blurred) < 2 or _is_sharp(taps):
        return np.zeros(y.shape, bool)
    known = np.where(is_observed & np.isfinite(y), y, np.nan)
    steps = np.abs(np.diff(known, axis=blurred[-1]))
    steps = steps[~np.isnan(steps)]
    large_step = float(np.quantile(steps, _LARGE_STEP)) if steps.size else 0.0
    if not large_step:  # Nothing says how large the noise is.
        return np.zeros(y.shape, bool)
    return _spikes(known, blurred, large_step) | _spikes(-known, blurred, large_step)


def saturated_samples(y: Array, is_observed: Array, taps: Array, axes: Shape) -> Array:
    """Which samples of y are clipped, and would make their unsaturated neighbours ring.

    Samples deep inside a saturated region are kept, since their values are better than none.
    """
    known = is_observed & np.isfinite(y)
    is_highest = known & (y == y.max(where=known, initial=-np.inf))
    count = np.count_nonzero(is_highest)
    if count >= _FEWEST_SATURATED:
        next_counts = np.unique_counts(y[known & ~is_highest]).counts[-_NEXT_VALUES:]
        if len(next_counts) == _NEXT_VALUES and count >= _PILE_UP * next_counts.max():
            odd_sizes = [length | 1 for _, length in sorted(zip(axes, taps.shape))]
            is_middle = scipy.ndimage.minimum_filter(is_highest, odd_sizes, axes=sorted(axes))
            return is_highest & ~is_middle
    return np.zeros(y.shape, bool)


def _spikes(y: Array, axes: Shape, large_step: float) -> Array:
    """Which samples are spikes that point up. A sample that is NaN, or beside one, is none."""
    y = np.where(np.isnan(y), np.inf, y)
    neighbours = _highest_neighbour(y, axes)
    with np.errstate(invalid="ignore"):
        height = y - neighbours
        is_tall = (height > _TALL * large_step) & (y < np.inf)
        if not is_tall.any():
            return is_tall
        floor = scipy.ndimage.minimum_filter(y, size=_NEARBY, axes=axes)
        return is_tall & (height > _ISOLATED * (neighbours - floor))


def _is_sharp(taps: Array) -> bool:
    """Whether the image of a point could pass for a spike."""
    sizes = np.pad(np.abs(taps), 1)
    neighbours = _highest_neighbour(sizes, tuple(range(sizes.ndim)))
    is_main = sizes > _MAIN_LOBE * sizes.max()
    return bool((sizes > _SHARPEST_PEAK * neighbours)[is_main].any())


def _highest_neighbour(y: Array, axes: Shape) -> Array:
    around = np.ones([3 if axis in axes else 1 for axis in range(y.ndim)], bool)
    around.flat[around.size // 2] = False
    return scipy.ndimage.maximum_filter(y, footprint=around, mode="mirror")
