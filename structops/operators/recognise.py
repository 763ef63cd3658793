"""Finding the structure in what the caller passes as a matrix."""

from typing import Any

import numpy as np

from structops.operators.arithmetic import is_pylops
from structops.operators.base import Operator, as_operator
from structops.operators.convolution import Convolution
from structops.support.arrays import eps_of, in_precision, probes, safe_norms
from structops.support.inputs import floating_type
from structops.support.types import MatrixLike

# Two products are the same if they differ by no more than this many rounding errors.
_AGREEMENT = 100


def recognised(value: MatrixLike, name: str) -> Operator:
    """`value` as an operator of ours, with its structure if it has one that we know.

    Attributes of PyLops' classes only suggest a structure. A product must then confirm it.
    """
    if isinstance(value, Operator):
        return value
    opaque = as_operator(value, name)
    try:
        guess = _guess(value)
    except (AttributeError, TypeError, ValueError):
        guess = None
    return guess if guess is not None and _agree(guess, opaque) else opaque


def _guess(value: Any) -> Operator | None:
    """The operator of ours that the attributes of a PyLops convolution describe."""
    if isinstance(value, Operator):
        return value
    if is_pylops(value, "LinearOperator"):  # What `pylops.aslinearoperator` returns.
        return _guess(value.Op)
    if is_pylops(value, "_ScaledLinearOperator"):
        inner = _guess(value.args[0])
        return None if inner is None else inner * value.args[1]
    if is_pylops(value, "Convolve1D"):
        # PyLops pads the kernel with zeros, so that its `offset` becomes the middle.
        kernel = np.asarray(value.Op.h)
        axes = [value.Op.axis]
    elif is_pylops(value, "Convolve2D", "ConvolveND"):
        kernel = np.asarray(value.h)
        axes = sorted(int(axis) % len(value.dims) for axis in value.axes)
        if len(value.nh) == len(value.dims):  # PyLops then ignores its `axes`.
            axes = list(range(kernel.ndim))
    else:
        return None
    if kernel.ndim > len(axes):
        kernel = kernel.reshape([kernel.shape[axis] for axis in axes])
    dtype = floating_type(value.dtype)
    kernel = in_precision(kernel.astype(np.result_type(kernel, dtype)), dtype)
    return Convolution(kernel, value.dims, "same", axes=axes)


def _agree(guess: Operator, opaque: Operator) -> bool:
    """Whether the two have the same shapes, and the same product with a random vector."""
    if (guess.dims, guess.dimsd) != (opaque.dims, opaque.dimsd):
        return False
    x = probes(1, guess.shape[1]).astype(guess.dtype)
    ours = guess._product(x)
    miss = safe_norms(ours - opaque._product(x))[0]
    return bool(miss <= _AGREEMENT * eps_of(guess.dtype) * safe_norms(ours)[0])
