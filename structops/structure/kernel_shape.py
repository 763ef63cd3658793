"""Simple measures of the shape of a kernel: where its mass lies, and whether it is a blur."""

import numpy as np

from structops.support.arrays import Array

# The taps of a blur sum to over this share of the sum of their magnitudes. Those of a wavelet or of
# a difference cancel.
_LEAST_SHARE = 0.5


def is_mostly_one_signed(taps: Array, least_share: float = _LEAST_SHARE) -> bool:
    """Whether the taps add up rather than cancel, so that the data resembles x."""
    return bool(abs(taps.sum()) > least_share * np.abs(taps).sum())


def profile(values: Array, axis: int) -> Array:
    """The sums of the values over all axes but one."""
    return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1).sum(axis=1)


def lags_from_centre(taps: Array) -> list[Array]:
    """The distances of the taps from their centre of mass along each axis, shaped to broadcast."""
    lags = []
    for axis, count in enumerate(taps.shape):
        indices = np.arange(count)
        lags.append(indices - np.average(indices, weights=profile(np.abs(taps), axis)))
    return list(np.ix_(*lags))


def median_tap(taps: Array, axis: int) -> int:
    """The index along an axis that has half of the kernel's mass on either side."""
    masses = profile(np.abs(taps), axis)
    return int(np.searchsorted(masses.cumsum(), masses.sum() / 2))
