"""Minimising the convex problem of one item, by the cheapest route that converges."""

from typing import NamedTuple

from structops.inverse.convex.minimum import DualState
from structops.inverse.convex.route import ConvexRequest
from structops.inverse.convex.routes import ROUTES
from structops.inverse.convex.units import Units
from structops.inverse.problem import Problem
from structops.solvers.planner import Planner
from structops.solvers.route import Answer
from structops.solvers.run import Run
from structops.solvers.solution import Plan
from structops.support.arrays import Array
from structops.support.errors import solution_in_range

_INEXACT_PROX = (
    "a penalty's prox(v, tau) is not the z that minimises tau * f(z) + |z - v|^2 / 2, so x need "
    "not minimise the objective; check that its f and its prox agree"
)


class Minimised(NamedTuple):
    """The result for one item, in the caller's units."""

    answer: Answer
    level: complex  #: The fitted background, or 0
    objective: float
    state: DualState | None  #: ADMM's last state for a warm start, if ADMM ran


def minimise(problem: Problem, run: Run, earlier: Minimised | None = None) -> Minimised:
    """Solve the problem of one item, from `problem.x0` or else from a first guess.

    With the `earlier` result of a similar problem, it goes on from there, multipliers and all. The
    data, the weights, the kernel and the penalties' weights may have changed, but x keeps its
    shape, and each penalty its place.
    """
    units = Units(problem)
    balanced = units.balanced(problem)
    start, state = balanced.x0, None
    if earlier is not None:
        start = earlier.answer.x.astype(problem.dtype) * units.x
        state = earlier.state and earlier.state._replace(level=earlier.level * units.y)
    request = ConvexRequest(balanced, run, state)

    def as_given(x: Array) -> Array:
        """x in the caller's units and precision, and exactly within the bounds."""
        with solution_in_range():
            return problem.clipped((x / units.x).astype(problem.dtype, copy=False))

    with run.converting(as_given):
        answer = _planner(request).solve(balanced.y, start, run)
    best = request.best
    assert best is not None
    product = balanced.product(best.x) if best.product is None else best.product
    residuals = balanced.residual_norms(balanced.model(product, best.level)) / units.y
    doubt = _INEXACT_PROX if best.is_prox_inexact else ""
    return Minimised(
        answer=answer._replace(x=as_given(best.x), residuals=residuals, doubt=doubt),
        level=best.level / units.y,
        objective=units.given_objective(best.objective),
        state=best.state,
    )


def plan_minimisation(problem: Problem, run: Run) -> Plan:
    """The plan for the problem of one item. Neither its y nor the value of reg changes that."""
    return _planner(ConvexRequest(Units(problem).balanced(problem), run, state=None)).plan()


def _planner(request: ConvexRequest) -> Planner:
    return Planner((route for kind in ROUTES for route in kind.offers(request)), request.method)
