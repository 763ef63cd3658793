"""The scene that blurred data has seen: the PSF as `restore` uses it, and the margins around x."""

import math
from collections.abc import Sequence

import numpy as np

from structops.fft.stencil import Stencil
from structops.inverse.penalties.penalty import StatedPenalty
from structops.inverse.unknowns import fits
from structops.operators.acquisition import Acquisition, Kernel
from structops.support.arrays import Array, Shape, in_double, in_precision
from structops.support.types import Center

#: The samples of the scene before x and after it, on each axis.
Margins = tuple[tuple[int, int], ...]

# A tail with this share of the PSF changes the data by less than one step of a 16-bit detector.
_NEGLIGIBLE_TAIL = 1e-5
# A PSF whose sum is below this share of the sum of its magnitudes has no scale to speak of.
_LEAST_SUM = 1e-3


def prepared_psf(
    kernel: Kernel, center: Center | None, dtype: np.dtype, shape: Shape, x_shape: Shape
) -> Stencil:
    """The PSF with its origin, trimmed, with a sum of 1 and in the precision of `dtype`."""
    kernel.check_batch(shape)
    middle = {axis: kernel.taps.shape[axis] // 2 for axis in kernel.axes}
    stencil = kernel.with_origin(middle) if center is None else kernel.centred(center)
    stencil = stencil.with_taps(_unit_sum(stencil.taps, kernel.axes))
    cropped_axes = tuple(axis for axis in kernel.axes if x_shape[axis] <= shape[axis])
    stencil = _trimmed(stencil, kernel.axes, cropped_axes)
    return stencil.with_taps(in_precision(_unit_sum(stencil.taps, kernel.axes), dtype))


def whole_scene(
    stencil: Stencil, axes: Shape, shape: Shape, x_shape: Shape
) -> tuple[Acquisition, Margins]:
    """The acquisition of all that the data has seen, and the margins by which that exceeds x."""
    origin, margins = list(stencil.origin), [(0, 0)] * len(shape)
    for axis in axes:
        seen = stencil.taps.shape[axis] - 1  # The samples that y has seen beyond its own ends
        before = stencil.last[axis]  # How many of them lie before its start
        kept = x_shape[axis] - shape[axis]  # How many of them x keeps
        if kept > seen:
            raise ValueError(
                f"y has seen only {shape[axis] + seen} samples on axis {axis}; got dims={x_shape}"
            )
        if kept >= 0:
            cut_before = before - round(kept * before / (seen or 1))
            origin[axis] = seen
            margins[axis] = (cut_before, seen - kept - cut_before)
    dims = tuple(n + sum(cut) for n, cut in zip(x_shape, margins))
    valid = Stencil(stencil.taps, tuple(origin))
    return Acquisition(valid, axes, "zero", dims, shape), tuple(margins)


def fit_the_scene(penalties: Sequence[StatedPenalty], scene: Acquisition) -> bool:
    """Whether every penalty can act on one item of the scene, or on all of it, margins included."""
    item, whole = [scene.dims[axis] for axis in scene.axes], scene.dims
    return all(
        fits(penalty, math.prod(item), len(item)) or fits(penalty, math.prod(whole), len(item))
        for penalty in penalties
    )


def _unit_sum(taps: Array, axes: Shape) -> Array:
    """Each PSF divided by its sum, in double precision."""
    peaks = np.abs(taps).max(axis=axes, keepdims=True)
    taps = in_double(taps) / np.where(peaks, peaks, 1)
    sums = taps.sum(axis=axes, keepdims=True)
    if (np.abs(sums) <= _LEAST_SUM * np.abs(taps).sum(axis=axes, keepdims=True)).any():
        raise ValueError(
            "psf sums to nothing, so it cannot be scaled to a sum of 1; for a kernel that is not a "
            "blur, such as a wavelet, use deconvolve"
        )
    return taps / sums


def _trimmed(stencil: Stencil, axes: Shape, trimmed_axes: Shape) -> Stencil:
    """The stencil without the tails that cannot matter in any PSF. The origin stays inside."""
    sizes, first, last = np.abs(stencil.taps), list(stencil.first), list(stencil.last)
    for axis in trimmed_axes:
        across = tuple(other for other in axes if other != axis)
        profiles = np.moveaxis(sizes.sum(axis=across, keepdims=True), axis, 0)
        masses = profiles.reshape(len(profiles), -1).max(axis=1)
        before = int(np.sum(masses.cumsum() <= _NEGLIGIBLE_TAIL))
        after = int(np.sum(masses[::-1].cumsum() <= _NEGLIGIBLE_TAIL))
        first[axis] = min(first[axis] + before, 0)
        last[axis] = max(last[axis] - after, 0)
    return stencil.window(tuple(first), tuple(last))
