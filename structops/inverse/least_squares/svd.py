"""Filtering with a singular value decomposition: by a transform, by axes, or of a dense matrix."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from structops.fft.scrambled import PERIODIC_POINTS
from structops.inverse.least_squares.filtering import Filtering
from structops.inverse.least_squares.route import LeastSquaresRequest
from structops.linalg import costs
from structops.linalg.spectral.diagonalised import (
    CosineDiagonal,
    Diagonalised,
    FourierDiagonal,
    KroneckerSvd,
    StackedDiagonal,
)
from structops.linalg.spectral.tikhonov import Filtered, tikhonov
from structops.solvers.factorisations.diagonalising import (
    CosineFactorisation,
    FourierFactorisation,
    KroneckerFactorisation,
)
from structops.support import memory
from structops.support.arrays import Array
from structops.support.caching import cached


class TransformFiltering(Filtering):
    """Filtering for a convolution, or for frames of one x, that one transform diagonalises."""

    dominant = True

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return FourierFactorisation.name, CosineFactorisation.name

    @classmethod
    def offers(cls, request: LeastSquaresRequest) -> Iterator[Self]:
        equations, frames = request.equations, request.equations.weighted_frames
        if not (frames.is_diagonalised if frames else equations.weights is None):
            return
        diagonal = equations.gram if frames else equations.operator
        form = diagonal._as_diagonalised()
        if form is None or (request.reg and not equations.penalty.commutes_with(diagonal)):
            return
        # Each kernel takes one transform, and three for each row: to solve, and to check.
        transforms = (frames.frame_count if frames else 1) * (1 + 3 * request.nrhs)
        route = cls(request, cost=transforms * form.transform_cost)
        kind = FourierFactorisation if form.transform == "fft" else CosineFactorisation
        route.name, route.explanation = kind.name, kind.explanation
        if frames:
            route.explanation = f"The {kind.name.upper()} diagonalises every frame's convolution"
        yield route

    def decompose(self) -> Diagonalised:
        if frames := self.equations.double.weighted_frames:
            return StackedDiagonal([form.diagonalised() for form in frames.convolutions])
        form = self.equations.double.operator._as_diagonalised()
        assert form is not None
        return form.decompose()

    @property
    def _basis(self) -> FourierDiagonal | CosineDiagonal:
        basis = self.svd.basis if isinstance(self.svd, StackedDiagonal) else self.svd
        assert isinstance(basis, FourierDiagonal | CosineDiagonal)
        return basis

    @cached
    def penalty_eigenvalues(self) -> Array | float:
        return self.equations.double.penalty.eigenvalues(self._basis)

    def filtered(self, y: Array) -> Filtered:
        suits_compiled = self._basis is self.svd and self._basis.real == (y.dtype.kind == "f")
        if not suits_compiled or y.size < PERIODIC_POINTS:  # Not worth loading the compiler for
            return super().filtered(y)
        penalties = self.reg * self.penalty_eigenvalues if self.reg else 0.0
        return tikhonov(self._basis, y, self.denominators.values, penalties)


class DenseSvd(Filtering):
    """Filtering with the decomposition of the dense matrix.

    A general penalty shares no singular vectors with A. Then the route solves the unregularised
    problem for A stacked on top of sqrt(reg) L.
    """

    name = "dense"
    explanation = "The singular value decomposition of the dense matrix solves any problem"

    def __init__(self, request: LeastSquaresRequest) -> None:
        A = request.equations.operator
        self.stacked = not request.is_plain_penalty
        self.serves_every_reg = not self.stacked
        m, n = A.shape
        if self.stacked:
            m += request.equations.penalty.output_size
        cost = math.inf
        if memory.fits((3 * m, n), np.result_type(A.dtype, float)):
            cost = A._dense_cost() + costs.svd(A.dtype, m, n)
            cost += costs.matmul(A.dtype, m, n, 4 * request.nrhs)
        super().__init__(request, cost)
        self.limit_dense_time()

    @classmethod
    def offers(cls, request: LeastSquaresRequest) -> Iterator[Self]:
        if request.equations.clinear:
            yield cls(request)

    def decompose(self) -> KroneckerSvd:
        equations = self.equations.double
        matrix = equations.dense()
        if self.stacked:
            matrix = np.concatenate([matrix, math.sqrt(self.reg) * equations.penalty.dense()])
        return KroneckerSvd([matrix])

    @cached
    def penalty_eigenvalues(self) -> float:
        return 0.0 if self.stacked else 1.0

    def weighted(self, y: Array) -> Array:
        y = super().weighted(y)
        if self.stacked:
            assert isinstance(self.svd, KroneckerSvd)
            y = np.pad(y, [(0, 0), (0, len(self.svd.lefts[0]) - y.shape[1])])
        return y


class SeparableSvd(Filtering):
    """Filtering with the decomposition of each factor of a Kronecker product."""

    name = KroneckerFactorisation.name
    explanation = KroneckerFactorisation.explanation

    def __init__(self, request: LeastSquaresRequest, factorisation: KroneckerFactorisation) -> None:
        checks = 3 * request.nrhs * request.equations.operator._product_cost()
        super().__init__(request, cost=factorisation.cost_of(request.nrhs) + checks)
        self.factorisation = factorisation

    @classmethod
    def offers(cls, request: LeastSquaresRequest) -> Iterator[Self]:
        if request.equations.weights is not None or not request.is_plain_penalty:
            return
        if factorisation := KroneckerFactorisation.for_any_shape(request.equations.operator):
            yield cls(request, factorisation)

    def decompose(self) -> Diagonalised:
        return self.factorisation.factor()
