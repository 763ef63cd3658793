"""A multiple of an operator has every form that the operator has.

The solvers rescale and widen operators, so a structure would otherwise lose its fast routes in
single precision and at extreme scales.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from structops.linalg.displacement.generators import Generators
from structops.linalg.spectral.diagonalised import Diagonalised
from structops.structure.convolution import ConvolutionForm
from structops.structure.declarations import LowRankForm, RearrangedForm, Structured
from structops.structure.forms import BandForm, DiagonalForm, DisplacementForm
from structops.structure.toeplitz import ToeplitzForm
from structops.support.arrays import Array
from structops.support.types import Scalar


class PossibleMultiple(Structured):
    """An operator that may be a scalar times another, and then takes its forms from that one."""

    #: The other operator. If there is none, it is one that declares no form.
    _unscaled = Structured()
    _scalar: Scalar = 1

    def _as_convolution(self) -> ConvolutionForm | None:
        form = self._unscaled._as_convolution()
        return None if form is None else form.with_stencil(form.stencil.times(self._scalar))

    def _as_toeplitz(self) -> ToeplitzForm | None:
        form = self._unscaled._as_toeplitz()
        if form is None:
            return None
        return ToeplitzForm(form.stencil.times(self._scalar), form.rows, form.columns)

    def _as_diagonalised(self) -> DiagonalForm | None:
        if self._as_convolution():
            return super()._as_diagonalised()
        form = self._unscaled._as_diagonalised()
        if form is None or self.dtype.kind != self._unscaled.dtype.kind:  # A real transform
            return None
        return form._replace(decompose=self._times_lazily(form.decompose, Diagonalised.times))

    def _as_banded(self) -> BandForm | None:
        form = self._unscaled._as_banded()
        if form is None or self._as_convolution():
            return super()._as_banded()
        return form._replace(
            entries=self._times_lazily(form.entries, np.multiply),
            hermitian=form.hermitian and not self._scalar.imag,
        )

    def _as_displacement(self) -> DisplacementForm | None:
        form = self._unscaled._as_displacement()
        if form is None:
            return None
        return form._replace(generators=self._times_lazily(form.generators, scaled_generators))

    def _as_low_rank_update(self) -> LowRankForm | None:
        form = self._unscaled._as_low_rank_update()
        if form is None:
            return None
        factors = self._times_lazily(form.factors, _scaled_factors)
        return LowRankForm(form.base._scaled(self._scalar), form.rank, factors)

    def _as_rearranged(self, whole_items: bool = False) -> RearrangedForm | None:
        form = self._unscaled._as_rearranged(whole_items)
        return None if form is None else form._replace(core=form.core._scaled(self._scalar))

    def _times_lazily(
        self, compute: Callable[[], Any], scale: Callable[[Any, Scalar], Any]
    ) -> Callable[[], Any]:
        """A function that gives scale(compute(), scalar). Unlike a lambda, it can be pickled."""
        return partial(_scaled_result, compute, scale, self._scalar)


def _scaled_result(compute: Callable[[], Any], scale: Callable[..., Any], scalar: Scalar) -> Any:
    return scale(compute(), scalar)


def _scaled_factors(factors: tuple[Array, Array], scalar: Scalar) -> tuple[Array, Array]:
    U, V = factors
    U = U * scalar
    return U, V.astype(U.dtype, copy=False)


def scaled_generators(generators: Generators, scalar: Scalar) -> Generators:
    """The generators of a multiple of the matrix."""
    G, H = generators.rows()
    return Generators.from_rows(np.multiply(G, scalar), H, generators.block)
