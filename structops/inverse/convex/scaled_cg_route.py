"""Counts under a blur, with x >= 0 and no penalty but l1: Richardson and Lucy's own problem."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from structops.inverse.convex.objective import Minimum, Stopping
from structops.inverse.convex.route import ConvexRoute, Request
from structops.inverse.convex.scaled_cg import scaled_cg
from structops.inverse.convex.splitting import step_cost
from structops.support.arrays import Array

# About the number of steps to the default tolerance, each of which costs no more than one of ADMM.
# On a dark ground, ADMM takes ten times as many.
_USUAL_STEPS = 150


class ScaledConjugateGradients(ConvexRoute):
    name = "scaled-cg"
    explanation = (
        "The kernel, the counts and x are not negative, so conjugate gradients accelerate "
        "Richardson and Lucy's iteration"
    )

    @classmethod
    def offers(cls, request: Request) -> Iterator[Self]:
        data, prior = request.data, request.prior
        forms = request.problem.convolutions
        if not data.is_poisson or data.fits_background or not forms:
            return
        if prior.penalises_gradient or prior.ridge or prior.quadratic:
            return
        if any(form.stencil.taps.min() < 0 for form in forms):
            return
        if data.background is not None and data.background.min() < 0:
            return
        if not np.any(prior.lower) and np.isinf(prior.upper).all():  # The only bound is x >= 0.
            yield cls(request, _USUAL_STEPS * step_cost(request.problem, is_direct=True))

    def minimise(self, start: Array, stopping: Stopping) -> Minimum:
        problem, request = self.problem, self.request
        sparsity = request.prior.sparsity
        return scaled_cg(problem.forward, problem.adjoint, request.data, sparsity, start, stopping)
