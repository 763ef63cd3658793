"""Filtering in the Fourier or the cosine basis, where that diagonalises both A and the penalty."""

from collections.abc import Iterator
from typing import Self

from structops.fft.scrambled import PERIODIC_POINTS
from structops.inverse.least_squares.filtering import Filtering
from structops.inverse.least_squares.route import LeastSquaresRequest
from structops.linalg.spectral.diagonalised import CosineDiagonal, FourierDiagonal, StackedDiagonal
from structops.linalg.spectral.tikhonov import Filtered, tikhonov
from structops.solvers.factorisations.diagonalising import CosineFactorisation, FourierFactorisation
from structops.support.arrays import Array
from structops.support.caching import cached


class TransformFiltering(Filtering):
    """Filtering for one convolution. The route is named after its transform."""

    dominant = True

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return FourierFactorisation.name, CosineFactorisation.name

    @classmethod
    def offers(cls, request: LeastSquaresRequest) -> Iterator[Self]:
        equations = request.equations
        form = equations.operator._as_diagonalised()
        if form is None or equations.weights is not None:
            return
        if request.reg and not equations.penalty.commutes_with(equations.operator):
            return
        # One transform for the kernel, and for each row two to solve and one to check.
        route = cls(request, cost=(1 + 3 * request.nrhs) * form.transform_cost)
        route.name = form.transform
        kind = FourierFactorisation if form.transform == "fft" else CosineFactorisation
        route.explanation = kind.explanation
        yield route

    def decompose(self) -> FourierDiagonal | CosineDiagonal:
        form = self.equations.double.operator._as_diagonalised()
        assert form is not None
        return form.decompose()

    @property
    def _basis(self) -> FourierDiagonal | CosineDiagonal:
        assert isinstance(self.svd, FourierDiagonal | CosineDiagonal)
        return self.svd

    @cached
    def penalty_eigenvalues(self) -> Array | float:
        return self.equations.double.penalty.eigenvalues(self._basis)

    def filtered(self, y: Array) -> Filtered:
        same_field = self._basis.real == (y.dtype.kind == "f")
        if not same_field or y.size < PERIODIC_POINTS:  # Not worth loading the compiler for
            return super().filtered(y)
        penalties = self.reg * self.penalty_eigenvalues if self.reg else 0.0
        return tikhonov(self._basis, y, self.denominators.values, penalties)


class FramesFiltering(Filtering):
    """Filtering for several frames of one x, where one transform diagonalises all the kernels."""

    dominant = True

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return TransformFiltering.names()

    @classmethod
    def offers(cls, request: LeastSquaresRequest) -> Iterator[Self]:
        equations = request.equations
        frames = equations.weighted_frames
        if frames is None or not frames.is_diagonalised:
            return
        form = equations.gram._as_diagonalised()
        if form is None or (request.reg and not equations.penalty.commutes_with(equations.gram)):
            return
        # One transform for each kernel, and for each row one to solve and two to check.
        transforms = frames.frame_count * (1 + 3 * request.nrhs)
        route = cls(request, cost=transforms * form.transform_cost)
        route.name = form.transform
        route.explanation = f"The {form.transform.upper()} diagonalises every frame's convolution"
        yield route

    def decompose(self) -> StackedDiagonal:
        frames = self.equations.double.weighted_frames
        assert frames is not None
        return StackedDiagonal([form.diagonalised() for form in frames.convolutions])

    @cached
    def penalty_eigenvalues(self) -> Array | float:
        assert isinstance(self.svd, StackedDiagonal)
        return self.equations.double.penalty.eigenvalues(self.svd.basis)
