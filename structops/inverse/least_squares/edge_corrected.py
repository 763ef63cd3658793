"""The normal equations of a short 1-D kernel as a circulant, with a correction at either end."""

from functools import reduce

import numpy as np

from structops.fft.stencil import Stencil
from structops.inverse.least_squares.factored import (
    Costs,
    FactoredNormal,
    is_shift_invariant,
    normal_bandwidth,
)
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.linalg import costs
from structops.linalg.banded.edges import EdgeCorrectedCirculant
from structops.structure.convolution import ConvolutionForm
from structops.support.arrays import Array, RowMap

# With w edge rows, the correction for one kernel costs about this many passes over w^2 entries...
_CORRECTION_PASSES = 300
# ...this many products of w x w matrices...
_CORRECTION_PRODUCTS = 50
# ...and this many seconds of Python.
_OVERHEAD = 2e-4


class EdgeCorrected(FactoredNormal):
    name = "woodbury"
    because = "circulant but for a few edge rows, so the FFT and a small correction solve them"

    @classmethod
    def costs(cls, equations: NormalEquations, reg: float) -> Costs | None:
        bandwidth = normal_bandwidth(equations, reg)
        if (
            not equations.convolutions
            or bandwidth is None
            or not is_shift_invariant(equations, reg)
        ):
            return None
        n = equations.operator.shape[1]
        dtype = equations.dtype
        edge = _edge_rows(equations.convolutions[0], bandwidth)
        if 4 * edge >= n:  # The two corrections would run into each other.
            return None
        transform = costs.scipy_fft(dtype, n)
        correction = costs.sweep(dtype, _CORRECTION_PASSES * edge**2)
        correction += costs.matmul(dtype, _CORRECTION_PRODUCTS * edge, edge, edge)
        setup = len(equations.convolutions) * (_OVERHEAD + correction) + 3 * transform
        return Costs(setup, solve=5 * transform)

    def factor(self, equations: NormalEquations) -> RowMap:
        forms = (equations.weighted_frames or equations).convolutions
        penalty, reg = equations.penalty, self.reg
        stencil = reduce(Stencil.plus, (form.stencil.autocorrelation() for form in forms))
        if reg and penalty.stencil:
            stencil = stencil.plus(penalty.stencil.times(reg))

        # The edge rows of N are read from the same problem at the least size that has them.
        edge = _edge_rows(forms[0], stencil.reach[0])
        columns = 3 * edge + 1
        model = reduce(np.add, (_small_gram(form, columns, edge) for form in forms))
        if reg and (resized := penalty.resized(columns)):
            model += reg * resized.dense_gram()
        return EdgeCorrectedCirculant(stencil, model, edge, equations.operator.shape[1]).solve


def _small_gram(form: ConvolutionForm, columns: int, edge: int) -> Array:
    """A^H A for the same convolution of a short x. The `edge` rows at either end are kept."""
    (m,), (n,) = form.dimsd, form.dims
    rows = columns + min(m - n, 2 * edge + abs(form.stencil.last[0]))  # Any more are zero.
    small = ConvolutionForm(form.stencil, form.boundary, (columns,), (rows,)).dense_1d()
    return small.conj().T @ small


def _edge_rows(form: ConvolutionForm, bandwidth: int) -> int:
    """The number of rows at either end in which N may differ from a Toeplitz matrix."""
    if form.boundary == "reflect":
        return max(bandwidth, 2 * form.stencil.reach[0], 1)
    cut_above = -form.stencil.first[0]
    cut_below = form.stencil.last[0] + form.dims[0] - form.dimsd[0]
    return max(bandwidth, cut_above, cut_below, 1)
