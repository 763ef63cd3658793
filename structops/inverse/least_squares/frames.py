"""Filtering for several frames of one x, where one transform diagonalises all their kernels."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from structops.inverse.least_squares.filtering import Filtering
from structops.inverse.least_squares.route import Request
from structops.inverse.least_squares.transform import Transform
from structops.linalg.spectral.stacked import StackedDiagonal
from structops.support.arrays import Array
from structops.support.caching import cached


class FramesTransform(Filtering):
    dominant = True

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return Transform.names()

    @classmethod
    def offers(cls, request: Request) -> Iterator[Self]:
        problem = request.problem
        frames = problem.weighted_frames
        if frames is None or not frames.is_diagonalised:
            return
        form = problem.gram._as_diagonalised()
        if form is None or (request.reg and not problem.penalty.commutes_with(problem.gram)):
            return
        # One transform for each kernel, and for each row one to solve and two to check.
        transforms = frames.frame_count * (1 + 3 * request.nrhs)
        route = cls(request, cost=transforms * form.transform_cost)
        route.name = form.transform
        route.explanation = f"The {form.transform.upper()} diagonalises every frame's convolution"
        yield route

    def decompose(self) -> StackedDiagonal:
        frames = self.problem.double.weighted_frames
        assert frames is not None
        return StackedDiagonal([form.diagonalised() for form in frames.convolutions])

    @cached
    def penalty_eigenvalues(self) -> Array | float:
        assert isinstance(self.svd, StackedDiagonal)
        return self.problem.double.penalty.eigenvalues(self.svd.basis)

    def weighted(self, y: Array) -> Array:
        weights = self.problem.double.weights
        return y if weights is None else y * np.sqrt(weights)
