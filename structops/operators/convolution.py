"""Convolution as signal processing states it: a kernel, a mode and a boundary."""

from typing import Any

import numpy as np

from structops.fft.stencil import Stencil
from structops.operators.batched import Batched, Layout
from structops.operators.circulant import Circulant
from structops.operators.multilevel import MultilevelToeplitz
from structops.operators.reflecting import Reflecting
from structops.operators.stationary import Stationary
from structops.operators.toeplitz import Toeplitz
from structops.support.arrays import Array, Shape
from structops.support.errors import check_option
from structops.support.inputs import as_dims, as_integers, frozen_copy

MODES = ("full", "same", "valid")
BOUNDARIES = ("zero", "wrap", "reflect")


class Convolution(Batched):
    """Convolution of an array of shape `dims` with a kernel, as by `scipy.signal.convolve`.

    A product takes O(N log N) time at most: short kernels go direct or by overlap-save.

    Parameters
    ----------
    kernel : array_like
    dims : int or tuple of int
        The shape of the input.
    mode : {"full", "same", "valid"}, optional
        The size of the output. By default "full" with a zero boundary, and otherwise "same".
    boundary : {"zero", "wrap", "reflect"}
        What lies beyond the edges of the input. "reflect" repeats the edge sample, like
        "symmetric" in `numpy.pad`. The last two need mode "same".
    axes : int or tuple of int, optional
        The axis of the data for each axis of the kernel. It is required if the kernel has fewer
        axes than the data; the others are then a batch.
    center : int or tuple of int, optional
        The index of the kernel's origin in mode "same": ``(L - 1) // 2`` by default. PyLops calls
        it ``offset``.

    Examples
    --------
    >>> from structops import Convolution
    >>> Convolution([1, 2, 1], 4, "same") @ [1, 0, 0, 1]
    array([2., 1., 1., 2.])
    >>> Convolution([1, 2, 1], 4, boundary="reflect") @ [1, 0, 0, 1]
    array([3., 1., 1., 3.])
    >>> Convolution(np.ones((5, 5)), (480, 640, 3), axes=(0, 1)).dimsd
    (484, 644, 3)
    """

    def __init__(
        self,
        kernel: Any,
        dims: Any,
        mode: str | None = None,
        *,
        boundary: str = "zero",
        axes: Any = None,
        center: Any = None,
    ) -> None:
        dims, kernel = as_dims(dims), as_kernel(kernel)
        mode, axes = check_mode(mode, boundary), check_axes(axes, kernel, dims)
        origin, lengths = _geometry(kernel.shape, tuple(dims[a] for a in axes), mode, center)
        order = np.argsort(axes)
        self._edges, self._axes = boundary, tuple(sorted(axes))
        self._kernel = Stencil(kernel.transpose(order), tuple(origin[i] for i in order))
        self._lengths = tuple(lengths[i] for i in order)
        # An axis on which the kernel has one tap is cheaper as part of the batch.
        wide = tuple(a for a, count in zip(self._axes, self._kernel.taps.shape) if count > 1)
        super().__init__(*self._along_axes(dims, wide or self._axes))

    def _along_axes(self, dims: Shape, axes: Shape) -> tuple[Stationary, Layout]:
        kept = [self._axes.index(axis) for axis in axes]
        taps = self._kernel.taps.reshape([self._kernel.taps.shape[i] for i in kept])
        stencil = Stencil(np.ascontiguousarray(taps), tuple(self._kernel.origin[i] for i in kept))
        zero = Toeplitz if len(axes) == 1 else MultilevelToeplitz
        kind: Any = {"zero": zero, "wrap": Circulant, "reflect": Reflecting}[self._edges]
        layout = Layout(dims, axes)
        return kind._of(stencil, layout.item, tuple(self._lengths[i] for i in kept)), layout

    def _on_all_axes(self) -> Batched:
        """The same matrix, with only the axes that the caller left out as the batch."""
        if self._inputs.axes == self._axes:
            return self
        return Batched(*self._along_axes(self.dims, self._axes))


def as_kernel(kernel: Any) -> Array:
    kernel = np.atleast_1d(frozen_copy(kernel, "kernel"))
    if not kernel.size:
        raise ValueError(f"kernel must not be empty; got shape {kernel.shape}")
    return kernel


def check_mode(mode: str | None, boundary: str) -> str:
    check_option(boundary, "boundary", BOUNDARIES)
    if mode is None:
        return "full" if boundary == "zero" else "same"
    check_option(mode, "mode", MODES)
    if boundary != "zero" and mode != "same":
        raise ValueError(f"boundary={boundary!r} needs mode 'same'; got mode={mode!r}")
    return mode


def check_axes(axes: Any, kernel: Array, dims: Shape) -> Shape:
    """The axis of the data for each axis of the kernel, counted from the first."""
    ndim = len(dims)
    if kernel.ndim > ndim:
        raise ValueError(
            f"kernel of shape {kernel.shape} has more axes than the data of shape {dims}"
        )
    if axes is None:
        if kernel.ndim < ndim:
            raise ValueError(
                f"kernel of shape {kernel.shape} has fewer axes than the data of shape {dims}; "
                f"say which it acts on, for example axes={tuple(range(kernel.ndim))}"
            )
        return tuple(range(ndim))
    given = as_integers(axes, "axes")
    distinct = {axis % ndim for axis in given if -ndim <= axis < ndim}
    if not len(distinct) == len(given) == kernel.ndim:
        raise ValueError(
            f"axes must be {kernel.ndim} different axes of the {ndim}-D data, one for each axis of "
            f"the kernel; got {axes!r}"
        )
    return tuple(axis % ndim for axis in given)


def _geometry(taps: Shape, sizes: Shape, mode: str, center: Any) -> tuple[Shape, Shape]:
    """The index in the kernel of lag zero, and the size of the output, on each axis."""
    if center is not None and mode != "same":
        raise ValueError(f"center applies to mode 'same' only; got mode={mode!r}")
    if mode == "full":
        return (0,) * len(taps), tuple(n and n + k - 1 for n, k in zip(sizes, taps))
    if mode == "valid":
        excess = [n - k for n, k in zip(sizes, taps) if n]
        if excess and min(excess) < 0 < max(excess):
            raise ValueError(
                "in mode 'valid', either the data or the kernel must be the larger on every axis; "
                f"got shapes {sizes} and {taps}"
            )
        origin = tuple(max(min(n, k) - 1, 0) for n, k in zip(sizes, taps))
        return origin, tuple(n and abs(n - k) + 1 for n, k in zip(sizes, taps))
    if center is None:
        return tuple((k - 1) // 2 for k in taps), sizes
    origin = as_integers(center, "center")
    origin = origin if np.iterable(center) else origin * len(taps)
    if len(origin) != len(taps) or not all(0 <= o < k for o, k in zip(origin, taps)):
        raise ValueError(f"center must be an index into the kernel of shape {taps}; got {center!r}")
    return origin, sizes
