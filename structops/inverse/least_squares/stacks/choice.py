"""A batch whose items have kernels of their own: all of them at once, or one kernel at a time."""

from typing import NamedTuple

import numpy as np

from structops.inverse.least_squares.catalogue import LeastSquaresPlanner
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.least_squares.stacks.banded import CholeskyStack, SchurStack
from structops.inverse.least_squares.stacks.route import StackRequest, StackRoute, StackRows
from structops.inverse.least_squares.stacks.transform import TransformStack
from structops.solvers.planner import Planner
from structops.solvers.route import Answer, Attempt, Route
from structops.solvers.run import Run
from structops.solvers.solution import Plan
from structops.structure.declarations import ItemsForm
from structops.support.arrays import Array

#: A new route for all items at once needs only an entry here.
STACK_ROUTES: list[type[StackRoute]] = [TransformStack, SchurStack, CholeskyStack]
# The seconds that it takes to set up and to plan the problem of one kernel.
_PLANNING = 5e-4
# Fewer kernels than these are not worth loading the compiler for.
_FEWEST_KERNELS = 8


class Stacked(NamedTuple):
    """The result of solving all items at once, which may leave some to be solved alone."""

    x: Array  #: A row for each item
    answers: list[Answer]  #: One answer for all the rows that are solved
    unsolved: Array  #: The numbers of the other rows


class KernelByKernel(Route):
    """The rival of the stack routes. It leaves every item to the planner of its own kernel."""

    name = "one kernel at a time"
    explanation = "Each kernel is planned alone"

    def __init__(self, first: LeastSquaresPlanner, count: int) -> None:
        self.cost = count * (first.order[0].cost + _PLANNING)

    def is_affordable(self, seconds: float) -> bool:
        return True  # The time limit is for one kernel, not for the batch.

    def solve(self, attempt: Attempt) -> Answer:
        unsolved = np.full(len(attempt.y), np.inf)
        return self.answer(np.zeros(0), residuals=unsolved, errors=unsolved)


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
    """Solve for all rows of y at once. Return None if they are all to be solved alone.

    Row k has the kernel `numbers[k]` and the weights `weights[k]`. The `equations` are those of the
    first kernel, which stands for all in the costs.
    """
    rows = StackRows(len(y), weights is not None, numbers, weights)
    planner = _planner(kernels, equations, reg, run, rows)
    if planner is None:
        return None
    answer = planner.solve(y, None, run)
    is_solved = answer.errors < np.inf
    if not is_solved.any():
        return None
    x, unsolved = answer.x, np.flatnonzero(~is_solved)
    x[unsolved] = 0
    residuals, errors = answer.residuals[is_solved], answer.errors[is_solved]
    return Stacked(
        x, [answer._replace(x=np.zeros(0), residuals=residuals, errors=errors)], unsolved
    )


def plan_stack(
    kernels: ItemsForm,
    equations: NormalEquations,
    reg: float,
    nrhs: int,
    run: Run,
    *,
    is_weighted: bool,
) -> Plan:
    """The plan for the whole batch. The `equations` of the first kernel stand for all."""
    count, item_count = kernels.stack.item_count, nrhs * len(kernels.numbers)
    alone = LeastSquaresPlanner(equations, reg, item_count // count, run).plan()
    alternatives = [one._replace(cost=count * (one.cost + _PLANNING)) for one in alone.alternatives]
    planner = _planner(kernels, equations, reg, run, StackRows(item_count, is_weighted))
    if planner is None or isinstance(planner.order[0], KernelByKernel):
        reason = f"{KernelByKernel.explanation}. For the first: {alone.reason}"
        return Plan(alone.method, alone.direct, reason, tuple(alternatives))
    plan = planner.plan()
    together = [one for one in plan.alternatives if one.method == plan.method]
    others = [one for one in alternatives if one.method != plan.method]
    return Plan(plan.method, plan.direct, plan.reason, (*together, *others))


def _planner(
    kernels: ItemsForm, equations: NormalEquations, reg: float, run: Run, rows: StackRows
) -> Planner | None:
    """The planner that weighs the stack routes against `KernelByKernel`, if any of them may run."""
    count, penalty = kernels.stack.item_count, equations.penalty
    if count < _FEWEST_KERNELS or not equations.clinear or penalty.dtype.kind == "c":
        return None
    tolerance = equations.tolerance(run.rtol)
    request = StackRequest(
        kernels.stack, penalty.widened(), reg / penalty.scale**2, tolerance, rows
    )
    method = "auto" if run.method == "direct" else run.method  # Every stack route is direct.
    offered = (route for kind in STACK_ROUTES for route in kind.offers(request))
    routes = [route for route in offered if method in ("auto", route.name)]
    if not routes:
        return None
    first = LeastSquaresPlanner(equations, reg, rows.size // count, Run())
    return Planner([*routes, KernelByKernel(first, count)], method)
