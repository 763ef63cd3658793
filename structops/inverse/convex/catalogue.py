"""Every route for a convex problem, and the planner that is given them."""

from typing import NamedTuple

import numpy as np

from structops.inverse.convex.active_set_route import ActiveSet
from structops.inverse.convex.interior_point import InteriorPoint
from structops.inverse.convex.objective import Minimum
from structops.inverse.convex.problem import ConvexProblem, Item, Units
from structops.inverse.convex.route import ConvexRoute, Request
from structops.inverse.convex.scaled_cg_route import ScaledConjugateGradients
from structops.inverse.convex.splitting import IteratedSplitting, Splitting
from structops.solvers.planner import Planner
from structops.solvers.route import Answer
from structops.solvers.run import Run
from structops.support.arrays import Array, norms
from structops.support.errors import solution_in_range

#: A new route needs only an entry here.
ROUTES: list[type[ConvexRoute]] = [
    ActiveSet,
    ScaledConjugateGradients,
    Splitting,
    IteratedSplitting,
    InteriorPoint,
]


class Minimised(NamedTuple):
    """The answer for one item, with the background that was fitted to it."""

    answer: Answer
    background: complex


class ConvexPlanner(Planner):
    """The planner for one item.

    Its routes work on data that is rescaled to a size near 1. `minimise` takes and returns x in the
    caller's units.
    """

    def __init__(self, problem: ConvexProblem, item: Item, run: Run) -> None:
        self._units = Units(problem, [item.data])
        self._bounds = item.prior.lower, item.prior.upper
        self._request = request = Request(problem, self._units.item(item), run)
        super().__init__((route for kind in ROUTES for route in kind.offers(request)), run.method)

    def minimise(self, start: Array | None, run: Run) -> Minimised:
        request, units = self._request, self._units
        with run.converting(self._as_given):
            answer = self.solve(request.data.y, None if start is None else start * units.x, run)
        best = request.best
        assert best is not None
        residuals = self._residual_norm(best) / units.y
        answer = answer._replace(
            x=self._as_given(best.x), residuals=residuals, objective=units.objective(best.objective)
        )
        return Minimised(answer, best.background / units.y)

    def _as_given(self, x: Array) -> Array:
        """x in the caller's units and precision, and exactly within the bounds."""
        with solution_in_range():
            x = (x / self._units.x).astype(self._request.problem.dtype, copy=False)
        return x if x.dtype.kind == "c" else np.clip(x, *self._bounds, out=x)

    def _residual_norm(self, best: Minimum) -> Array:
        data = self._request.data
        model = self._request.problem.forward(best.x) if best.model is None else best.model
        residual = model - data.y + best.background
        if data.background is not None:
            residual += data.background
        if data.weights is not None:
            residual *= data.weights > 0
        return norms(residual[None]).astype(float)
