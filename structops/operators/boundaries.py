"""Convolution with reflecting edges, and the class of operator that goes with each boundary."""

import numpy as np

from structops.fft.boundaries import Extended
from structops.fft.stencil import Stencil
from structops.operators.base import Operator
from structops.operators.circulant import Circulant
from structops.operators.stationary import Diagonalisable, Stationary
from structops.operators.toeplitz import MultilevelToeplitz, Toeplitz
from structops.structure.convolution import ConvolutionForm
from structops.support.arrays import Array, RowMap
from structops.support.caching import cached
from structops.support.types import CirculantKind


class Reflecting(Diagonalisable):
    """Toeplitz plus Hankel on every axis. The DCT diagonalises it if the stencil is even."""

    _boundary = "reflect"

    def _reduced(self, stencil: Stencil) -> Stencil:
        """The stencil folded onto lags -n to n, since the mirrored data has the period 2n."""
        for axis, n in enumerate(self.dims):
            if n and stencil.reach[axis] > n:
                stencil = _folded(stencil, axis, n)
        return stencil

    @property
    def _is_even(self) -> bool:
        return self._convolution.is_even

    def _convolver_for(self, adjoint: bool) -> RowMap:
        extended = Extended(self._stencil, self.dims, "symmetric")
        return extended.adjoint if adjoint else extended

    def _adjoint(self) -> Operator:
        return self._conjugate() if self._is_even else super()._adjoint()

    def _times(self, other: Operator) -> Operator | None:
        if isinstance(other, Reflecting) and other.dims == self.dims and other._is_even:
            return self._like(self._stencil.convolved(other._stencil))
        return None

    def _gram(self, weights: Array | None) -> Operator:
        if weights is None and self._is_even:
            return self._like(self._stencil.autocorrelation().evened())
        return super()._gram(weights)

    @cached
    def _norm(self) -> float:
        return float(self._diagonalised.sizes.max()) if self._is_even else super()._norm

    def _preconditioner(self, kind: CirculantKind) -> Operator | None:
        if not self._is_even:
            return super()._preconditioner(kind)
        return self._inverse_by_transform(definite=self.dtype.kind == "f")


def _folded(stencil: Stencil, axis: int, n: int) -> Stencil:
    """The stencil wrapped to period 2n along one axis, and laid out from lag -n to lag n."""
    lengths = list(stencil.taps.shape)
    lengths[axis] = 2 * n
    only_this_axis = tuple(o if a == axis else 0 for a, o in enumerate(stencil.origin))
    period = Stencil(stencil.taps, only_this_axis).wrapped(tuple(lengths))
    period.swapaxes(0, axis)[n] /= 2  # Lags -n and n are one, and share it.
    taps = period.take(np.arange(-n, n + 1), axis, mode="wrap")
    return Stencil(taps, tuple(n if a == axis else o for a, o in enumerate(stencil.origin)))


def stationary(form: ConvolutionForm) -> Stationary:
    """The convolution operator with this form, in the class that goes with its boundary."""
    kind: type[Stationary]
    if form.boundary == "wrap":
        kind = Circulant
    elif form.boundary == "reflect":
        kind = Reflecting
    else:
        kind = Toeplitz if len(form.dims) == 1 else MultilevelToeplitz
    return kind._of(form.stencil, form.dims, form.dimsd)
