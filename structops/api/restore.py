"""The one call for measured data: deconvolution with the choices that such data needs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from structops.api.labels import Labels
from structops.api.options import checked_run
from structops.distributed.arrays import is_dask, known_shape
from structops.distributed.chunked import solve_in_chunks
from structops.fft.stencil import Stencil
from structops.imaging.restoration import Restoration
from structops.operators.acquisition import Acquisition, Kernel, as_kernel
from structops.solvers.solution import Solution
from structops.support.arrays import Array, Shape, in_double, in_precision
from structops.support.inputs import as_floating, as_nonnegative, floating_type, with_masks
from structops.support.types import (
    Axes,
    Bounds,
    Callback,
    Center,
    Integers,
    Loss,
    MatrixLike,
    PenaltyName,
    RuleName,
)

# An axis at either end with at most this many entries holds channels: grey and alpha, up to RGBA.
_MOST_CHANNELS = 4
# A tail with this share of the PSF changes the data by less than one step of a 16-bit detector.
_NEGLIGIBLE_TAIL = 1e-5
# A PSF whose sum is below this share of the sum of its magnitudes has no scale to speak of.
_LEAST_SUM = 1e-3


def restore(
    y: ArrayLike,
    psf: ArrayLike,
    *,
    axes: Axes | None = None,
    center: Center | None = None,
    dims: Integers | Mapping[str, int] | None = None,
    penalty: Literal["auto"] | PenaltyName | MatrixLike | None = "auto",
    reg: float | RuleName = "auto",
    bounds: Bounds | None = None,
    loss: Loss = "squared",
    background: ArrayLike | Literal["fit"] | None = None,
    weights: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    method: str = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    x0: ArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    seams: float = 1e-3,
) -> Solution:
    """Remove a known blur from a photograph, a microscope stack, a spectrum or any measured record.

    It minimises ``misfit(psf * x + background, y) + reg * penalty(x)`` as `deconvolve` does, and
    `reason` says what it chose. `x` has the shape and the units of `y`. Nothing is assumed beyond
    the edges: the problem is that of mode "valid", and its solution is cropped. The cost is that of
    a few hundred FFTs of the data.

    Parameters
    ----------
    y : array_like, dask.array.Array or xarray.DataArray
        The data, of any numeric type. NaN and masked samples are missing. A Dask array gives a lazy
        result, solved in overlapping tiles. A `DataArray` may name its `axes`.
    psf : array_like
        The point spread function, which is scaled to a sum of 1. It may be as large as the data.
        With as many axes as `y`, of which `axes` names fewer, it is one for each channel or frame.
    axes : int or tuple of int, optional
        The axis of `y` for each axis of the PSF; the others are a batch. If `y` has one axis more,
        and its last or else its first has at most 4 entries, those are taken to be channels.
    center : int, tuple of int or "peak", optional
        The index of the PSF's origin: ``L // 2`` by default, as in `scipy.ndimage`.
    dims : int or tuple of int, optional
        The shape of x, if it is not that of `y`. A 1 on an axis of the batch makes those the frames
        of one x. On an axis of the PSF, a shorter x starts where `y` does and is zero beyond its
        ends. A longer one keeps the margins that `y` has seen, which are ``L - 1`` samples in all.
    penalty : "auto", or as for `lstsq`
        "auto" is total variation, which keeps edges, blended with the gradient penalty, which keeps
        texture and slopes. It also sets ``bounds=(0, None)`` if the data is not negative beyond its
        noise, and ``rtol=1e-3``, unless those are given, and it leaves out hot, dead and
        saturated pixels.
    reg : float, "auto", "gcv" or "discrepancy"
        As for `lstsq`. In the blend it weighs total variation, and the other weight follows.
    bounds, x0
        As for `lstsq`. Arrays have the shape of x.
    loss, background, weights, noise, method, rtol, maxiter, callback, progress
        As for `lstsq`.
    seams : float
        For a Dask array, how far tiles may differ where they meet, as a share of the range of `y`.

    Examples
    --------
    >>> from structops import restore
    >>> scene = np.repeat([1.0, 4.0, 2.0, 3.0], 100)
    >>> psf = np.hanning(21)
    >>> y = np.convolve(scene, psf / psf.sum(), "valid")
    >>> y += 0.01 * np.random.default_rng(0).standard_normal(len(y))
    >>> y[88:92].round(), restore(y, psf).x[88:92].round()
    (array([2., 2., 3., 3.]), array([1., 1., 4., 4.]))
    """
    labels = Labels(y)
    psf, axes = labels.kernel_and_axes(psf, axes)
    values = _checked_data(labels.values)
    taps, shape = as_kernel(psf), known_shape(values)
    kernel = Kernel(taps, _beside_channels(shape, taps.ndim) if axes is None else axes, shape)
    dims = labels.dims(dims)
    x_shape = shape if dims is None else kernel.checked_dims(dims, shape)
    stencil = _checked_psf(kernel, center, floating_type(values.dtype), shape, x_shape)
    acquisition, margins = _scene(stencil, kernel.axes, shape, x_shape)
    if not as_nonnegative(seams, "seams"):
        raise ValueError(
            "seams must be positive; to have none, rechunk y along the axes of the PSF"
        )

    is_blend = isinstance(penalty, str) and penalty == "auto"
    recipe = Restoration(
        acquisition, reg, "tv" if is_blend else penalty, loss, is_blend=is_blend, margins=margins
    )
    samples = labels.samples(values, weights, bounds, background, noise, x0)
    run = checked_run(method, rtol, maxiter, callback, progress)
    if is_dask(values):
        solution = solve_in_chunks(recipe, samples, run, seams)
    else:
        posed = recipe.posed(samples)
        found = recipe.solved(posed, run)
        reason = " ".join([*posed.remarks, found.reason])
        solution = replace(found, x=recipe.cropped(found.x), reason=reason)

    is_confined = any(x_shape[axis] < shape[axis] for axis in kernel.axes)
    remarks = ["x is zero beyond dims." if is_confined else "Nothing is assumed beyond the edges."]
    if axes is None and taps.ndim < len(shape):
        remarks.append(f"Axis {len(shape) - 1 if 0 in kernel.axes else 0} holds channels.")
    return replace(solution, reason=" ".join([*remarks, solution.reason]))


def _checked_data(y: ArrayLike) -> Array:
    values = with_masks(y)
    if not (is_dask(values) or np.ma.isMaskedArray(values)):
        values = as_floating(values, "y")
    if not values.size or not values.ndim:
        raise ValueError(f"y must be an array that holds some samples; got shape {values.shape}")
    if not is_dask(values) and np.ma.filled(np.isnan(values), True).all():
        raise ValueError("every sample of y is NaN or masked, so there is nothing to restore")
    return values


def _checked_psf(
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


def _scene(
    stencil: Stencil, axes: Shape, shape: Shape, x_shape: Shape
) -> tuple[Acquisition, tuple[tuple[int, int], ...]]:
    """The acquisition of all that the data has seen, and the margins by which that exceeds x."""
    origin, margins = list(stencil.origin), [(0, 0)] * len(shape)
    for axis in axes:
        seen = stencil.taps.shape[axis] - 1  # The samples that y has seen beyond its own ends
        before = stencil.last[axis]  # Those of them that lie before its start
        kept = x_shape[axis] - shape[axis]  # Those of them that x keeps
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


def _beside_channels(shape: Shape, count: int) -> Shape | None:
    """The axes of a PSF with one fewer than the data, if one end plainly holds channels."""
    if len(shape) == count + 1 and shape[-1] <= _MOST_CHANNELS:
        return tuple(range(count))
    if len(shape) == count + 1 and shape[0] <= _MOST_CHANNELS:
        return tuple(range(1, count + 1))
    return None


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
