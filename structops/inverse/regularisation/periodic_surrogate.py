"""A periodic problem that calls for the same reg as an image with edges.

Cross-validation has a closed form for a periodic blur, and otherwise takes dozens of solves. The
data lacks only a thin border of being periodic. One rough solve predicts that border, which then
adds neither an edge nor noise.
"""

import math

import numpy as np

from structops.fft.scrambled import quick_lengths
from structops.fft.stencil import Stencil
from structops.inverse.least_squares.border.equations import BorderSystem
from structops.inverse.least_squares.border.torus import Ring, Torus
from structops.inverse.penalties.differences import plain_gradient
from structops.inverse.regularisation.gcv_diagnosis import BlurredData
from structops.linalg.krylov.gmres import Gmres
from structops.linalg.krylov.iteration import Iteration
from structops.operators.boundaries import stationary
from structops.structure.convolution import ConvolutionForm
from structops.structure.declarations import Structured
from structops.support.arrays import Array, Shape, corner, in_precision, largest

# Fewer samples than these are quick to cross-validate exactly.
_FEWEST_SAMPLES = 2**14
# The data must fill this share of the periodic grid.
_LEAST_OBSERVED = 0.7
# The border is predicted to this relative residual, in at most this many steps.
_TOLERANCE, _MOST_STEPS = 1e-4, 40
# The reg for that is at least this, beside a kernel of unit gain, so that the steps converge.
_LEAST_REG = 1e-8
# The grid may be cut to this share of its length on each axis, to be quick to transform.
_LEAST_KEPT = 0.75


def periodic_surrogate(blurred: BlurredData, y: Array) -> tuple[Structured, Array] | None:
    """The periodic blur, and the rows y with their border, if they are large images with edges."""
    form, A = blurred.form, blurred.problem.operator
    if len(form.dims) == 1 or form.diagonal_form():
        return None
    stencil = Stencil(form.stencil.taps, (0,) * len(form.dims))
    grid = _grid(tuple(m + last for m, last in zip(form.dimsd, stencil.last)))
    shape = tuple(length - last for length, last in zip(grid, stencil.last))
    if min(shape) < 1 or math.prod(shape) < max(_FEWEST_SAMPLES, _LEAST_OBSERVED * math.prod(grid)):
        return None

    middle = (slice((m - n) // 2, (m + n) // 2) for m, n in zip(form.dimsd, shape))
    items = y.reshape(-1, *form.dimsd)[:, *middle]
    size, dtype = largest(items), np.result_type(y, float)
    if not size:
        return None
    unit_gain = stencil.with_taps(stencil.taps.astype(dtype) / A._norm)
    reg = blurred.spectra.best_reg(order=1) * (blurred.largest_tap / A._norm) ** 2
    filled = size * _with_border(items.astype(dtype) / size, unit_gain, grid, max(reg, _LEAST_REG))
    periodic = stationary(ConvolutionForm(stencil, "wrap", grid, grid))
    return periodic, in_precision(filled, y.dtype)


def _grid(most: Shape) -> Shape:
    """The largest grid within `most` that is quick to transform. The data is cropped to fit it."""

    def is_quick(axis: int, n: int) -> bool:
        return quick_lengths((*most[:axis], n, *most[axis + 1 :]), is_real=True)[axis] == n

    grid = []
    for axis, limit in enumerate(most):
        lengths = range(limit, int(_LEAST_KEPT * limit), -1)
        grid.append(next((n for n in lengths if is_quick(axis, n)), limit))
    return tuple(grid)


def _with_border(items: Array, kernel: Stencil, grid: Shape, reg: float) -> Array:
    """Rows that hold the items in the corner of the grid, and the predictions all round."""
    shape = items.shape[1:]
    periodic = stationary(ConvolutionForm(kernel, "wrap", grid, grid))
    penalty = plain_gradient(periodic, np.dtype(float)).stencil.times(reg)
    rings = [
        Ring.periodic(length)._replace(rows=np.arange(m, length)) for length, m in zip(grid, shape)
    ]
    torus = Torus(rings, kernel, penalty.reach)
    border = BorderSystem(kernel, penalty, torus)

    filled = np.zeros((len(items), *grid), items.dtype)
    filled[corner(shape)] = items
    filled = filled.reshape(len(items), -1)
    b = periodic._product(filled, adjoint=True)
    c = border.right_hand_side(border.spectra(b))
    iteration = Iteration(border.system, c, _TOLERANCE, _MOST_STEPS)
    filled[:, torus.rows] = border.unknowns(iteration.run(Gmres()).x)
    return filled
