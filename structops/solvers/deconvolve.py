"""Deconvolution: least squares with the convolution inferred from the data's shape."""

from collections.abc import Callable
from typing import Any

import numpy as np

from structops.operators.convolution import Convolution, as_kernel, check_axes, check_mode
from structops.solvers.chunked import deconvolve_chunks, is_dask
from structops.solvers.lstsq import LeastSquares
from structops.solvers.results import Solution
from structops.solvers.run import Run
from structops.support.arrays import Array, Shape
from structops.support.inputs import as_floating, with_masks


def deconvolve(
    y: Any,
    kernel: Any,
    mode: str | None = None,
    *,
    boundary: str = "zero",
    axes: Any = None,
    center: Any = None,
    reg: float | str = 0.0,
    penalty: Any = None,
    weights: Any = None,
    noise: float | None = None,
    method: str = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    x0: Any = None,
    callback: Callable[[Array], object] | None = None,
    progress: bool = False,
) -> Solution:
    """Recover x from its convolution `y` with a known kernel.

    This is `lstsq` on the `Convolution` whose output has the shape of `y`. Real data is noisy, and
    needs `reg`; ``reg="gcv"`` is a good start.

    Parameters
    ----------
    y : array_like or dask.array.Array
        The blurred signal, image or volume, or a batch of them. A Dask array gives a lazy result,
        solved chunk by chunk along its batch axes.
    kernel, mode, boundary, axes, center
        As for `Convolution`. On each axis of the kernel, x has ``L - 1`` samples fewer than `y` in
        mode "full", as many in mode "same", and ``L - 1`` more in mode "valid".
    reg, penalty, weights, noise, method, rtol, maxiter, x0, callback, progress
        As for `lstsq`.

    Examples
    --------
    >>> from structops import deconvolve
    >>> deconvolve([0, 2, 5, 8, 3], [0, 2, 1]).x
    array([1., 2., 3.])
    >>> deconvolve([[2, 5, 2], [6, 11, 4]], [[2, 1]]).x
    array([[1., 2.],
           [3., 4.]])
    """
    run, lazy = Run(method, rtol, maxiter, callback, progress), is_dask(y)
    y = with_masks(y)
    y = y if lazy or np.ma.isMaskedArray(y) else as_floating(y, "y")
    kernel, mode = as_kernel(kernel), check_mode(mode, boundary)
    if not y.ndim:
        raise ValueError("y must be an array with at least one axis; got a number")
    axes = check_axes(axes, kernel, y.shape)

    def convolution(shape: Shape) -> Convolution:
        dims = _input_shape(shape, kernel.shape, axes, mode)
        return Convolution(kernel, dims, mode, boundary=boundary, axes=axes, center=center)

    if lazy:
        return deconvolve_chunks(y, convolution, axes, reg, penalty, weights, noise, x0, run)
    return LeastSquares(convolution(y.shape), reg, penalty, noise).solve(y, weights, x0, run)


def _input_shape(shape: Shape, taps: Shape, axes: Shape, mode: str) -> Shape:
    dims = list(shape)
    for axis, count in zip(axes, taps):
        if shape[axis]:
            dims[axis] += {"full": 1 - count, "same": 0, "valid": count - 1}[mode]
            if dims[axis] < 1:
                raise ValueError(
                    f"y of shape {shape} is shorter than the kernel of shape {taps}, so it is not "
                    "a full convolution; pass mode='same' or 'valid'"
                )
    return tuple(dims)
