"""The form of a convolution with one stencil and one boundary, and what follows from it."""

import math

import numpy as np

from structops.fft.convolver import LongStencil, Spectral, dense_matrix, is_tall
from structops.fft.stencil import Stencil
from structops.fft.transforms import is_fast
from structops.linalg import costs
from structops.linalg.spectral.diagonalised import CosineDiagonal, FourierDiagonal
from structops.structure.forms import DiagonalForm
from structops.support.arrays import Array, Shape, in_double, in_precision
from structops.support.caching import cached
from structops.support.types import Boundary

# A transform of a length with large prime factors costs about this many of a fast length. This and
# the next are measured by benchmarks/fit_costs.py.
_SLOW_LENGTH_COST = 5
# A cosine transform costs about this many Fourier transforms.
_COSINE_COST = 1.3


class ConvolutionForm:
    """y[i] = sum_j t[i - j] x[j], for x of shape `dims` and y of shape `dimsd`.

    The stencil is t, without outer zeros. `boundary` says what x is beyond its edges; unless that
    is "zero", the two shapes are the same.
    """

    def __init__(self, stencil: Stencil, boundary: Boundary, dims: Shape, dimsd: Shape) -> None:
        self.stencil = stencil
        self.boundary = boundary
        self.dims = dims
        self.dimsd = dimsd
        self.dtype = stencil.taps.dtype

    def with_stencil(self, stencil: Stencil) -> "ConvolutionForm":
        return ConvolutionForm(stencil, self.boundary, self.dims, self.dimsd)

    def adjoint(self) -> "ConvolutionForm | None":
        """The form of the adjoint, which is a convolution too unless the edges reflect."""
        if self.boundary == "reflect":
            return None
        return ConvolutionForm(self.stencil.adjoint(), self.boundary, self.dimsd, self.dims)

    @property
    def is_full(self) -> bool:
        """Whether every column holds the whole stencil, as in a full convolution."""
        sides = zip(self.stencil.first, self.stencil.last, self.dims, self.dimsd)
        inside = all(first >= 0 and last + n <= m for first, last, n, m in sides)
        return self.boundary == "zero" and inside

    @property
    def is_tall(self) -> bool:
        """Whether x is a short filter, and the stencil a long record that it acts on."""
        return self.boundary == "zero" and is_tall(self.stencil, self.dims, self.dimsd)

    def autocorrelation(self) -> Stencil:
        """The stencil of A^H A, but for what the edges take from it."""
        if not self.is_tall:
            return self.stencil.autocorrelation()
        # Only the lags within x are needed: they are the first column of the full convolution's.
        taps, (n,) = in_double(self.stencil.taps), self.dims
        column = LongStencil(Stencil(taps, (0,)), (n,), taps.shape).adjoint(taps[None])[0]
        column[0] = column[0].real
        lags = np.concatenate([column[:0:-1].conj(), column])
        return Stencil(in_precision(lags, self.dtype), (n - 1,))

    @cached
    def is_even(self) -> bool:
        """Whether reversing any one axis leaves the stencil as it is."""
        return self.stencil.is_even()

    def diagonal_form(self) -> DiagonalForm | None:
        """The transform that diagonalises the matrix, if one does.

        Fourier's does for periodic edges. The cosine transform does for reflecting edges, if the
        stencil is even.
        """
        if self.boundary == "zero" or (self.boundary == "reflect" and not self.is_even):
            return None
        cost = costs.scipy_fft(self.dtype, math.prod(self.dims))
        if self.boundary == "reflect":
            return DiagonalForm("dct", _COSINE_COST * cost, self.diagonalised)
        if not all(map(is_fast, self.dims)):
            cost *= _SLOW_LENGTH_COST
        return DiagonalForm("fft", cost, self.diagonalised)

    def diagonalised(self) -> FourierDiagonal | CosineDiagonal:
        """The eigenvalues in double precision. With reflecting edges, those of the even part."""
        if self.boundary == "reflect":
            return CosineDiagonal(self.stencil.with_taps(in_double(self.stencil.taps)), self.dims)
        convolver = Spectral(self.stencil, self.dims, self.dims, periodic=True)
        return FourierDiagonal(*convolver.table(np.result_type(self.dtype, float)))

    @cached
    def kronecker_factors(self) -> "list[ConvolutionForm]":
        """The 1-D convolutions whose Kronecker product this is, or none if it does not separate."""
        lines = self.stencil.separated() if len(self.dims) > 1 else None
        sides = zip(lines or (), self.dims, self.dimsd)
        return [ConvolutionForm(line, self.boundary, (n,), (m,)) for line, n, m in sides]

    def dense_1d(self) -> Array:
        """The matrix of a 1-D convolution, with exact entries."""
        if self.boundary == "zero":
            return dense_matrix(self.stencil, self.dims, self.dimsd)
        # Extend x as far as the stencil reaches. Each new column adds to the one that it repeats.
        n, margin = self.dims[0], self.stencil.reach[0]
        moved = Stencil(self.stencil.taps, (self.stencil.origin[0] + margin,))
        extended = dense_matrix(moved, (n + 2 * margin,), (n,))
        sources = np.pad(np.arange(n), margin, "wrap" if self.boundary == "wrap" else "symmetric")
        matrix = extended[:, margin : margin + n].copy()
        outside = np.r_[:margin, margin + n : n + 2 * margin]
        np.add.at(matrix.T, sources[outside], extended.T[outside])
        return matrix
