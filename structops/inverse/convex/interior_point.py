"""The barrier method on the dense matrix: the sure way for a small problem that ADMM finds hard."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from structops.inverse.convex.barrier import barrier
from structops.inverse.convex.differences import Differences
from structops.inverse.convex.objective import Minimum, Stopping
from structops.inverse.convex.route import ConvexRoute, Request
from structops.linalg import costs
from structops.support.arrays import Array, in_double

# Beyond this many unknowns, or entries of the matrix, it would take minutes.
_MOST_UNKNOWNS = 2500
_MOST_ENTRIES = 2**24
# It takes about this many of Newton's steps.
_STEPS = 60
# Each makes this many passes over the Hessian...
_PASSES = 40
# ...and spends this many seconds on small sparse matrices.
_OVERHEAD = 3e-3


class InteriorPoint(ConvexRoute):
    name = "interior-point"
    explanation = "The problem is small, so Newton's method follows a barrier to its minimum"

    @classmethod
    def offers(cls, request: Request) -> Iterator[Self]:
        problem = request.problem
        m, n = problem.operator.shape
        if problem.dtype.kind == "f" and n <= _MOST_UNKNOWNS and m * n <= _MOST_ENTRIES:
            real = np.dtype(float)
            newton = costs.matmul(real, n, m, n) + costs.lu(real, n)
            yield cls(request, _STEPS * (newton + _PASSES * costs.sweep(real, n * n) + _OVERHEAD))

    def minimise(self, start: Array, stopping: Stopping) -> Minimum:
        problem, prior = self.problem, self.request.prior
        differences = Differences.of_array(problem.operator.dims, problem.periodic)
        quadratic = prior.quadratic * problem.quadratic.dense_gram() if problem.quadratic else None
        data = self.request.data.in_double()
        found = barrier(
            problem.matrix, differences, quadratic, data, prior, in_double(start), stopping
        )
        return found._replace(x=found.x.astype(problem.dtype))
