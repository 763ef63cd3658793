"""ADMM, which takes every convex problem. Its linear step is direct wherever it can be."""

import math
from collections.abc import Iterator
from typing import Self

from structops.fft.convolver import embedding_lengths
from structops.inverse.convex.interior_point import InteriorPoint
from structops.inverse.convex.linear_steps import LinearStep
from structops.inverse.convex.mixed_precision import mixed_admm
from structops.inverse.convex.objective import Minimum, Stopping
from structops.inverse.convex.problem import ConvexProblem
from structops.inverse.convex.route import ConvexRoute, Request
from structops.linalg import costs
from structops.support.arrays import Array

# About the number of steps to the default tolerance.
_USUAL_STEPS = 300
# Besides its transforms, a step makes about this many passes over x...
_PASSES = 25
# ...and this many calls of NumPy.
_CALLS = 100
# A direct linear step transforms both A x and x, forth and back.
_TRANSFORMS = 4
# An iterated linear step takes about this many steps of conjugate gradients.
_INNER_STEPS = 6
# ADMM gets at least this many times its usual steps before the barrier method takes over.
_LEAST_BUDGET = 4


def step_cost(problem: ConvexProblem, is_direct: bool) -> float:
    """The seconds for one step of ADMM, with a linear step that is direct or else iterated."""
    form, dtype = problem.convolution, problem.dtype
    n = problem.operator.shape[1]
    if is_direct and form and form.boundary == "zero":
        n = math.prod(embedding_lengths(form.stencil, form.dims, form.dimsd))
    pointwise = _PASSES * costs.sweep(dtype, n) + _CALLS * costs.sweep(dtype, 0)
    if is_direct:
        transform = costs.fft if problem.transform == "fft" else costs.scipy_fft
        return pointwise + _TRANSFORMS * transform(dtype, n)
    inner_step = 2 * problem.operator._product_cost() + 2 * costs.scipy_fft(dtype, n) + pointwise
    return pointwise + _INNER_STEPS * inner_step


class Splitting(ConvexRoute):
    """ADMM, with a transform for its linear step."""

    name = "admm"
    _is_direct = True

    def __init__(self, request: Request, cost: float) -> None:
        super().__init__(request, cost)
        self.explanation = f"ADMM splits the problem, and {self._how_it_solves()}"

    @classmethod
    def offers(cls, request: Request) -> Iterator[Self]:
        problem = request.problem
        if problem.transform or not cls._is_direct:
            yield cls(request, _USUAL_STEPS * step_cost(problem, cls._is_direct))

    def _how_it_solves(self) -> str:
        if self.problem.transform == "dct":
            return "the cosine transform solves its linear step directly"
        grid = "" if self.problem.periodic else " on a larger, periodic grid"
        return f"the FFT solves its linear step directly{grid}"

    def _linear_step(self) -> LinearStep:
        return self.problem.linear_step

    def minimise(self, start: Array, stopping: Stopping) -> Minimum:
        request = self.request
        if request.method == "auto":  # It hands over once the barrier method would have finished.
            for barrier in InteriorPoint.offers(request):
                budget = max(_LEAST_BUDGET, barrier.cost / self.cost) * _USUAL_STEPS
                stopping = stopping._replace(maxiter=min(stopping.maxiter, int(budget)))
        return mixed_admm(self._linear_step(), request.data, request.prior, start, stopping)


class IteratedSplitting(Splitting):
    """ADMM, with conjugate gradients for its linear step."""

    name = "admm+cg"
    _is_direct = False

    def __init__(self, request: Request, cost: float) -> None:
        self.automatic = request.problem.transform is None
        super().__init__(request, cost)

    def _how_it_solves(self) -> str:
        why = ", which no transform diagonalises" if self.automatic else ""
        return f"conjugate gradients solve its linear step{why}"

    def _linear_step(self) -> LinearStep:
        return self.problem.iterated_step
