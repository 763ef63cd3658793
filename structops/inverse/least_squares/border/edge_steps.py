"""The steps that an image or a volume with edges takes, on its border and by conjugate gradients.

Both solve a periodic problem at each step, so the condition number alone says little. What counts
is how far the edges make themselves felt. The steps are taken to be a product of powers of a few
traits of the problem. The powers were fitted to runs with discs, tilted Gaussians, lines and shakes
of 3 to 41 taps, and give the ratio of the two counts to about 40%.
"""

import math
from typing import NamedTuple

import numpy as np

from structops.fft.transforms import fast_length, transform
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.structure.queries import is_blur
from structops.support.arrays import EPS, in_double, squared

# The border must be a small part of every axis, which holds at least this many samples.
_SHORTEST_AXIS = 16
# Beyond this condition number of N, rounding in the periodic inverse keeps its steps from helping.
_LARGEST_CONDITION = 1e11
# The symbol is sampled this many times a tap and this many more, but no finer than for a product.
_OVERSAMPLING, _EXTRA_SAMPLES = 4, 8
# The powers were fitted to runs with this tolerance. Each digit takes about the same steps.
_FITTED_TOLERANCE = 1e-10
# Mirroring x makes a step of conjugate gradients count as this many.
_MIRRORED_STEP = 1.35


class Steps(NamedTuple):
    border: float
    cg: float


class _Traits(NamedTuple):
    """The logarithms of what the steps depend on, or the powers to which those are raised."""

    constant: float
    #: How far the periodic inverse reaches, in samples: the slope of the logarithm of its symbol.
    reach: float
    #: The largest ratio of the symbol to its mirror image, into which an edge turns each wave.
    asymmetry: float
    condition: float
    #: The width of the kernel to the order of the penalty, which is all that holds a margin.
    slack: float
    #: The axes beyond two. The strips of a volume meet along whole edges, not just at corners.
    volume: float


# For each kind of edge, the powers for the border and those for conjugate gradients.
_POWERS = {
    "zero": (
        _Traits(0.74, reach=0.66, asymmetry=0.15, condition=-0.05, slack=0.05, volume=0.68),
        _Traits(1.32, reach=0.33, asymmetry=0.15, condition=0.23, slack=0.0, volume=0.1),
    ),
    "unknown": (
        _Traits(1.09, reach=0.32, asymmetry=0.01, condition=0.01, slack=0.16, volume=0.7),
        _Traits(2.09, reach=0.03, asymmetry=0.22, condition=0.26, slack=0.21, volume=0.58),
    ),
    "reflect": (
        _Traits(1.2, reach=0.76, asymmetry=0.15, condition=-0.08, slack=0.01, volume=0.86),
        _Traits(1.45, reach=0.64, asymmetry=0.15, condition=0.19, slack=0.0, volume=0.1),
    ),
    "reflect, by cosines": (
        _Traits(1.34, reach=0.76, asymmetry=0.15, condition=-0.09, slack=-0.01, volume=0.86),
        _Traits(1.13, reach=0.3, asymmetry=0.86, condition=-0.04, slack=0.0, volume=0.75),
    ),
}


def has_thin_border(equations: NormalEquations, reg: float) -> bool:
    """Whether the problem differs from a well-posed periodic one only near its edges."""
    form, penalty = equations.convolution, equations.penalty
    if form is None or len(form.dims) == 1 or form.boundary == "wrap":
        return False
    if equations.weights is not None or not reg:
        return False
    if not (penalty.is_identity or (penalty.order and is_blur(equations.operator))):
        return False
    sides = zip(form.stencil.taps.shape, form.dims, form.dimsd)
    if any(min(n, m) < max(taps, _SHORTEST_AXIS) for taps, n, m in sides):
        return False
    return 0 < equations.operator._norm**2 < _LARGEST_CONDITION * reg


def steps_with_edges(
    equations: NormalEquations, reg: float, condition: float, tolerance: float, *, by_cosines: bool
) -> Steps:
    """For a problem that `has_thin_border`, given an estimate of the condition number of N.

    `by_cosines` says whether the cosine transform preconditions conjugate gradients.
    """
    assert equations.convolution is not None
    kind: str = "unknown" if equations.is_wide else equations.convolution.boundary
    if by_cosines:
        kind = "reflect, by cosines"
    traits = _traits(equations, reg, condition)
    digits = math.log(min(max(tolerance, EPS), 0.1)) / math.log(_FITTED_TOLERANCE)
    border, cg = (digits * math.exp(np.dot(powers, traits)) for powers in _POWERS[kind])
    if equations.convolution.boundary == "reflect":
        cg *= _MIRRORED_STEP
    return Steps(border, cg)


def _traits(equations: NormalEquations, reg: float, condition: float) -> _Traits:
    form, penalty = equations.convolution, equations.penalty
    assert form is not None and penalty.stencil is not None
    kernel = form.stencil.with_taps(in_double(form.stencil.taps))
    lengths = tuple(
        fast_length(min(_OVERSAMPLING * taps + _EXTRA_SAMPLES, n + taps))
        for taps, n in zip(kernel.taps.shape, form.dims)
    )
    fourier = transform(lengths, real=False)
    symbol = squared(kernel.spectrum(fourier)) + reg * np.abs(penalty.stencil.spectrum(fourier))
    logarithms = np.log(np.maximum(symbol, EPS * symbol.max()))

    slopes, asymmetries = [], []
    for axis, length in enumerate(lengths):
        lines = np.moveaxis(logarithms, axis, 0)
        slopes.append(length * math.sqrt(np.mean(np.diff(lines, axis=0) ** 2)))
        asymmetries.append(float(np.max(lines[1:] - lines[:0:-1])))
    order = penalty.order or 0
    return _Traits(
        constant=1.0,
        reach=math.log1p(np.mean(slopes)),
        asymmetry=max(asymmetries),
        condition=math.log(min(condition, _LARGEST_CONDITION)),
        slack=order * math.log(max(kernel.taps.shape)),
        volume=len(lengths) - 2,
    )
