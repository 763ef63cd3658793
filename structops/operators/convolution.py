"""Convolution as signal processing states it: a kernel, a mode and a boundary."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from structops.fft.stencil import Stencil
from structops.operators.acquisition import Acquisition, Kernel, as_kernel, check_mode
from structops.operators.base import Operator
from structops.operators.batched import Batched
from structops.operators.boundaries import stationary
from structops.operators.stacks import FilterBank, Frames
from structops.structure.convolution import ConvolutionForm, KernelStack
from structops.structure.declarations import RearrangedForm
from structops.structure.rearrangement import BatchOrder, Layout
from structops.support.arrays import Shape
from structops.support.inputs import as_dims
from structops.support.types import Boundary, Center, Integers, Mode

#: The arguments of `Batched`.
_Parts = tuple[Operator, Layout, Layout]


class Convolution(Batched):
    """Convolution of an array of shape `dims` with a kernel, as by `scipy.signal.convolve`.

    A product is ``y[i] = sum_j kernel[i - j + offset] * x[j]``, where the mode sets the offset and
    the range of i. A product takes O(N log N) time at most: short kernels are applied by direct
    sums or by overlap-save.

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
        axes than the data; the others are then a batch. A kernel with as many axes as the data, of
        which `axes` names fewer, broadcasts along the others as in `scipy.signal.fftconvolve`: each
        channel has its own kernel or, where `dims` is 1, one input is seen through them all.
    center : int, tuple of int or "peak", optional
        The index of the kernel's origin in mode "same": ``(L - 1) // 2`` by default. PyLops calls
        it ``offset``. "peak" is the tap of largest magnitude, in each kernel.

    Examples
    --------
    >>> from structops import Convolution
    >>> Convolution([1, 2, 1], 4, "same") @ [1, 0, 0, 1]
    array([2., 1., 1., 2.])
    >>> Convolution([1, 2, 1], 4, boundary="reflect") @ [1, 0, 0, 1]
    array([3., 1., 1., 3.])
    >>> Convolution(np.ones((5, 5)), (480, 640, 3), axes=(0, 1)).dimsd
    (484, 644, 3)
    >>> Convolution([[1, 1], [1, -1]], (1, 3), axes=1) @ [[1, 2, 4]]
    array([[ 1.,  3.,  6.,  4.],
           [ 1.,  1.,  2., -4.]])
    """

    def __init__(
        self,
        kernel: ArrayLike,
        dims: Integers,
        mode: Mode | None = None,
        *,
        boundary: Boundary = "zero",
        axes: Integers | None = None,
        center: Center | None = None,
    ) -> None:
        dims = as_dims(dims)
        taps = as_kernel(kernel)
        mode = check_mode(mode, boundary)
        self._set(Kernel(taps, axes, dims).applied_to(dims, mode, boundary, center))

    @classmethod
    def _of(cls, acquisition: Acquisition) -> Self:
        """The operator for an acquisition, whose output need not have the size of any mode."""
        self = object.__new__(cls)
        self._set(acquisition)
        return self

    def _set(self, acquisition: Acquisition) -> None:
        self._acquisition = acquisition
        stencil, axes, _, dims, dimsd = acquisition
        self._is_plain = not (acquisition.own_axes or acquisition.frame_axes)
        if not self._is_plain:
            super().__init__(*_with_many_kernels(acquisition))
            return
        # An axis on which the kernel has one tap is cheaper as part of the batch.
        blurred = tuple(a for a in axes if stencil.taps.shape[a] > 1 or dims[a] != dimsd[a])
        super().__init__(*_with_one_kernel(acquisition, blurred or axes))

    def _as_rearranged(self, whole_items: bool = False) -> RearrangedForm:
        axes = self._acquisition.axes
        if whole_items and self._is_plain and self._inputs.axes != axes:
            return Batched(*_with_one_kernel(self._acquisition, axes))._as_rearranged()
        return super()._as_rearranged()


def _with_one_kernel(acquisition: Acquisition, axes: Shape) -> _Parts:
    """The core and the layouts for items on `axes`. On all other axes the kernel has one tap."""
    (taps, origin), _, boundary, dims, dimsd = acquisition
    inputs, outputs = Layout(dims, axes), Layout(dimsd, axes)
    taps = np.ascontiguousarray(taps.reshape([taps.shape[axis] for axis in axes]))
    stencil = Stencil(taps, tuple(origin[axis] for axis in axes))
    form = ConvolutionForm(stencil, boundary, inputs.item, outputs.item)
    return stationary(form), inputs, outputs


def _with_many_kernels(acquisition: Acquisition) -> _Parts:
    """The core and the layouts for several frames of each x, a kernel for each item, or both."""
    (taps, origin), axes, boundary, dims, dimsd = acquisition
    own_axes, frame_axes = acquisition.own_axes, acquisition.frame_axes
    inputs, outputs = Layout(dims, axes), Layout(dimsd, frame_axes + axes)

    # Each frame gets a kernel, even if they are all the same.
    shape = [dimsd[axis] if axis in frame_axes else n for axis, n in enumerate(taps.shape)]
    kernels = Layout(tuple(shape), frame_axes + axes)
    rows = kernels.to_items(np.broadcast_to(taps, shape).reshape(1, -1))
    stack = KernelStack(
        taps=rows.reshape(kernels.count, -1, *kernels.item[len(frame_axes) :]),
        origin=tuple(origin[axis] for axis in axes),
        boundary=boundary,
        dims=inputs.item,
        dimsd=outputs.item[len(frame_axes) :],
    ).trimmed()
    if not own_axes:
        return Frames(stack), inputs, outputs
    numbers = np.broadcast_to(np.arange(kernels.count).reshape(kernels.batch), outputs.batch)
    bank = FilterBank(stack, numbers.ravel(), BatchOrder(inputs, outputs))
    every_axis = tuple(range(len(dims)))
    return bank, Layout(dims, every_axis), Layout(dimsd, every_axis)
