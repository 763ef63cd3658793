"""Bounds and the l1 penalty, exactly: ADMM comes close, and the active-set method finishes."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from structops.inverse.convex.active_set import active_set
from structops.inverse.convex.admm import admm
from structops.inverse.convex.free_blocks import (
    Factorise,
    banded_columns,
    dense_columns,
    gram_columns,
    without_tails,
)
from structops.inverse.convex.objective import Minimum, Stopping
from structops.inverse.convex.route import ConvexRoute, Request
from structops.inverse.convex.splitting import step_cost
from structops.linalg import costs
from structops.support.arrays import Array, in_double
from structops.support.memory import fits

# ADMM runs first, to this relative excess. Most samples are then in their right segments.
_ADMM_TOLERANCE = 1e-2
# It takes at most this many steps to get there.
_ADMM_STEPS = 96
# About this many steps of the active-set method follow, each with a factorisation.
_USUAL_STEPS = 6
# After this many it is making slow progress, and ADMM takes over...
_MOST_STEPS = 24
# ...unless all of them have taken less than this many seconds.
_MOST_SECONDS = 0.2
# For the cost, this share of the samples is taken to be free.
_FREE_SHARE = 0.3
# A larger matrix than this is not formed.
_MOST_ENTRIES = 2**22


class ActiveSet(ConvexRoute):
    name = "active-set"
    explanation = (
        "ADMM finds which samples lie at zero or at a bound, and Cholesky's method solves exactly "
        "for the others"
    )

    @classmethod
    def offers(cls, request: Request) -> Iterator[Self]:
        problem, prior = request.problem, request.prior
        is_pointwise = not (prior.penalises_gradient or prior.quadratic)
        if request.data.is_poisson or problem.dtype.kind == "c" or not is_pointwise:
            return
        m, n = problem.operator.shape
        free = _FREE_SHARE * n
        real = np.dtype(float)
        if taps := _band_taps(request):
            if not fits((n, min(taps, n)), real):
                return
            width = _FREE_SHARE * min(taps, n)
            factorising = costs.banded(real, free, width, width)
            setup = 0.0
        elif _is_tall(request) and n * n <= _MOST_ENTRIES:
            factorising = costs.lu(real, free)
            setup = problem.operator._gram(request.data.weights)._dense_cost()
        elif n * max(m, n) <= _MOST_ENTRIES:
            factorising = costs.lu(real, free)
            setup = problem.operator._dense_cost() + costs.matmul(real, n, m, n)
        else:
            return
        approach = _ADMM_STEPS * step_cost(problem, is_direct=problem.transform is not None)
        yield cls(request, approach + setup + _USUAL_STEPS * factorising)

    def _factorise(self, weights: Array | None) -> Factorise:
        form = self.problem.convolution
        if form and _band_taps(self.request):
            return banded_columns(form.stencil, form.dimsd[0], weights)
        if _is_tall(self.request):
            return gram_columns(self.problem.double.operator._gram(weights).todense())
        return dense_columns(self.problem.matrix, weights)

    def minimise(self, start: Array, stopping: Stopping) -> Minimum:
        problem, data, prior = self.problem, self.request.data, self.request.prior
        first = stopping._replace(rtol=_ADMM_TOLERANCE, maxiter=min(stopping.maxiter, _ADMM_STEPS))
        near = admm(problem.linear_step, data, prior, start, first)

        data = data.in_double()
        double = problem.double
        most = max(_MOST_STEPS, int(_USUAL_STEPS * _MOST_SECONDS / self.cost))
        rest = stopping._replace(maxiter=min(stopping.maxiter - near.steps, most))
        factorise = self._factorise(data.weights)
        x = np.clip(in_double(near.x), prior.lower, prior.upper)
        found = active_set(double.forward, double.adjoint, factorise, data, prior, x, rest)
        return found._replace(x=found.x.astype(problem.dtype), steps=near.steps + found.steps)


def _is_tall(request: Request) -> bool:
    form = request.problem.convolution
    return form is not None and form.is_tall


def _band_taps(request: Request) -> int:
    """The length of the kernel, if the matrix of the free samples is banded. Otherwise 0."""
    form = request.problem.convolution
    if form is None or form.boundary != "zero" or len(form.dims) > 1 or form.is_tall:
        return 0
    return len(without_tails(form.stencil).taps)
