"""Deconvolution: least squares with the convolution inferred from the data's shape."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from structops.api.labels import Labels
from structops.api.options import checked_run
from structops.distributed.arrays import is_dask, known_shape
from structops.distributed.chunked import solve_in_chunks
from structops.imaging.diagnosis import warn_if_noise_was_amplified, warn_if_not_a_full_convolution
from structops.imaging.recipe import Recipe
from structops.operators.acquisition import Kernel, as_kernel, check_mode
from structops.solvers.solution import Solution
from structops.support.errors import ignoring_underflow
from structops.support.inputs import as_floating, with_masks
from structops.support.types import (
    Axes,
    Boundary,
    Bounds,
    Callback,
    Center,
    Integers,
    Loss,
    MatrixLike,
    Mode,
    PenaltyName,
    RuleName,
)


@ignoring_underflow
def deconvolve(
    y: ArrayLike,
    kernel: ArrayLike,
    mode: Mode | None = None,
    *,
    boundary: Boundary = "zero",
    axes: Axes | None = None,
    center: Center | None = None,
    dims: Integers | Mapping[str, int] | None = None,
    reg: float | RuleName = 0.0,
    penalty: PenaltyName | MatrixLike | None = None,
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
) -> Solution:
    """Recover x from its convolution `y` with a known kernel.

    It minimises ``misfit(kernel * x + background, y) + reg * penalty(x)``: this is `lstsq` on the
    `Convolution` whose output has the shape of `y`. For n samples, a direct route or a step of an
    iteration costs O(n log n).

    Real data is noisy, and needs `reg`; ``reg="auto"`` is a good start. `restore` makes the other
    choices for it too.

    Parameters
    ----------
    y : array_like, dask.array.Array or xarray.DataArray
        The blurred signal, image or volume, or a batch of them. A Dask array gives a lazy result,
        solved chunk by chunk along its batch axes. A `DataArray` may name its `axes`.
    kernel, mode, boundary, axes, center
        As for `Convolution`, so each channel or trace may have its own kernel. On each axis of the
        kernel, x has ``L - 1`` samples fewer than `y` in mode "full", as many in mode "same", and
        ``L - 1`` more in mode "valid".
    dims : int or tuple of int, optional
        The shape of x, if it is another. A 1 on an axis of the batch makes those the frames of one
        x. On an axis of the kernel any length will do: `y` is then the part of the full convolution
        that starts at sample 0 ("full"), at `center` ("same"), or where the overlap becomes
        complete ("valid").
    reg, penalty, bounds, loss, background, weights, noise
        As for `lstsq`.
    method, rtol, maxiter, x0, callback, progress
        As for `lstsq`.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        As `lstsq` does. Also if x is mostly amplified noise, and if `mode` was left out though `y`
        is plainly no full convolution.

    Examples
    --------
    >>> from structops import deconvolve
    >>> deconvolve([0, 2, 5, 8, 3], [0, 2, 1]).x
    array([1., 2., 3.])
    >>> deconvolve([[2, 5, 2], [6, 11, 4]], [[2, 1]]).x
    array([[1., 2.],
           [3., 4.]])

    The filter of two taps that takes an input to an output of the same length:

    >>> deconvolve([2, 7, 1, 7], [1, 3, -1, 4], dims=2).x
    array([2., 1.])
    """
    run = checked_run(method, rtol, maxiter, callback, progress)
    labels = Labels(y)
    kernel, axes = labels.kernel_and_axes(kernel, axes)
    values = with_masks(labels.values)
    if not (is_dask(values) or np.ma.isMaskedArray(values)):
        values = as_floating(values, "y")
    taps = as_kernel(kernel)
    is_shape_implied = mode is None and dims is None
    mode = check_mode(mode, boundary)
    if not values.ndim:
        raise ValueError("y must be an array with at least one axis; got a number")
    shape = known_shape(values)
    laid_out = Kernel(taps, axes, shape)
    acquisition = laid_out.explaining(shape, labels.dims(dims), mode, boundary, center)

    recipe = Recipe(acquisition, reg, penalty, loss)
    samples = labels.samples(values, weights, bounds, background, noise, x0)
    if is_dask(values):
        return solve_in_chunks(recipe, samples, run)
    model, data, _ = posed = recipe.posed(samples)
    solution = recipe.solved(posed, run)
    if mode == "full" and is_shape_implied:
        warn_if_not_a_full_convolution(solution, data, acquisition.first_kernel)
    if not (model.rule or model.reg or model.is_convex or solution.x.size == 0):
        warn_if_noise_was_amplified(solution, model, data)
    return solution
