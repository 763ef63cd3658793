"""Finding samples that say more of the detector than of the scene.

A blur spreads even a point over its neighbours. So a sample that stands far out from all of them,
while they show nothing, is a hot or a dead pixel. And samples that pile up at the highest value
have saturated the detector.
"""

import numpy as np
import scipy

from structops.support.arrays import Array, Shape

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

    The middle of a large saturated region has no such neighbours, and is the better for its values.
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
