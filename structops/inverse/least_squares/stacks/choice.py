"""A batch whose items have kernels of their own: all of them at once, or one kernel at a time."""

from typing import NamedTuple

import numpy as np

from structops.inverse.least_squares.catalogue import LeastSquaresPlanner
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.least_squares.stacks.catalogue import cheapest_stack_route
from structops.inverse.least_squares.stacks.route import StackRequest, StackRoute
from structops.solvers.plan import Alternative, Plan, duration
from structops.solvers.route import Answer
from structops.solvers.run import Run
from structops.structure.declarations import ItemsForm
from structops.support.arrays import Array

# The seconds that it takes to set up and to plan the problem of one kernel.
_PLANNING = 5e-4
# Fewer kernels than these are not worth loading the compiler for.
_FEWEST_KERNELS = 8


class Stacked(NamedTuple):
    """The result of solving all items at once, which may leave some to be solved alone."""

    x: Array  #: A row for each item
    answers: list[Answer]  #: One for all the rows that are solved, if any is
    unsolved: Array  #: The numbers of the others


def solve_stack(
    kernels: ItemsForm,
    equations: NormalEquations,
    reg: float,
    run: Run,
    *,
    numbers: Array,
    y: Array,
    weights: Array | None,
) -> Stacked | None:
    """Solve for all rows of y at once, if that is faster than one kernel at a time.

    Row k has the kernel `numbers[k]` and the weights `weights[k]`. `problem` is that of the first
    kernel, which stands for all in the costs.
    """
    route, reason = _choice(kernels, equations, reg, len(y), run, is_weighted=weights is not None)
    if route is None:
        return None
    x, is_solved, residuals, errors, objectives = route.solve(numbers, y, weights)
    unsolved = np.flatnonzero(~is_solved)
    x[unsolved] = 0
    if not is_solved.any():
        return Stacked(x, [], unsolved)
    if len(unsolved):
        reason += f" It left {len(unsolved)} ill-conditioned items to be solved one at a time."
    answer = Answer(
        x=np.zeros(0),
        method=route.name,
        direct=True,
        explanation=reason.removesuffix("."),
        residuals=residuals[is_solved],
        errors=errors[is_solved],
        objective=float(objectives[is_solved].sum()),
    )
    return Stacked(x, [answer], unsolved)


def plan_stack(
    kernels: ItemsForm,
    equations: NormalEquations,
    reg: float,
    nrhs: int,
    run: Run,
    *,
    is_weighted: bool,
) -> Plan:
    """The plan for the whole batch. `problem` is that of the first kernel, which stands for all."""
    count, item_count = kernels.stack.item_count, nrhs * len(kernels.numbers)
    alone = LeastSquaresPlanner(equations, reg, item_count // count, run).plan()
    alternatives = [one._replace(cost=count * (one.cost + _PLANNING)) for one in alone.alternatives]
    route, reason = _choice(kernels, equations, reg, item_count, run, is_weighted=is_weighted)
    if route is None:
        reason = f"Each kernel is planned alone. For the first: {alone.reason}"
        return Plan(alone.method, alone.direct, reason, tuple(alternatives))
    together = Alternative(route.name, direct=True, cost=item_count * route.cost)
    others = (other for other in alternatives if other.method != route.name)
    return Plan(route.name, direct=True, reason=reason, alternatives=(together, *others))


def _choice(
    kernels: ItemsForm,
    equations: NormalEquations,
    reg: float,
    item_count: int,
    run: Run,
    *,
    is_weighted: bool,
) -> tuple[StackRoute | None, str]:
    """The route for all items at once and the reason for it, if it beats one kernel at a time."""
    stack = kernels.stack
    penalty = equations.penalty.widened()
    if stack.item_count < _FEWEST_KERNELS or not equations.clinear or penalty.dtype.kind == "c":
        return None, ""
    tolerance = equations.tolerance(run.rtol)
    request = StackRequest(stack, penalty, reg / equations.penalty.scale**2, is_weighted, tolerance)
    route = cheapest_stack_route(request, run.method)
    if route is None:
        return None, ""
    rival = LeastSquaresPlanner(equations, reg, item_count // stack.item_count, Run()).order[0]
    together, apart = item_count * route.cost, stack.item_count * (rival.cost + _PLANNING)
    if together > apart and run.method != route.name:
        return None, ""
    return route, (
        f"{route.explanation}. That should take {duration(together)}, against {duration(apart)} "
        "for one kernel at a time."
    )
