"""A batch whose items have kernels of their own: all of them at once, or one kernel at a time."""

import numpy as np

from structops.inverse.least_squares.catalogue import LeastSquaresPlanner
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.least_squares.stacks.banded import CholeskyStack, SchurStack
from structops.inverse.least_squares.stacks.route import StackRequest, StackRoute, TransformStack
from structops.inverse.problem import Problem
from structops.solvers.planner import Planner
from structops.solvers.route import Answer, Attempt, Route, offered
from structops.solvers.run import Run
from structops.solvers.solution import Plan

#: A new route for all items at once needs only an entry here.
STACK_ROUTES: list[type[StackRoute]] = [TransformStack, SchurStack, CholeskyStack]
# The seconds that it takes to set up and to plan the problem of one kernel.
_PLANNING = 5e-4
# Fewer kernels than these are not worth loading the compiler for.
_FEWEST_KERNELS = 8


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
    problem: Problem, equations: NormalEquations, reg: float, run: Run
) -> Answer | None:
    """Solve for all items at once, if a route may. An item that is left has an infinite error.

    The `equations` are those of the first kernel, which stands for all in the costs.
    """
    planner = _planner(problem, equations, reg, len(problem.y), run)
    return None if planner is None else planner.solve(problem.y, None, run)


def plan_stack(
    problem: Problem, equations: NormalEquations, reg: float, nrhs: int, run: Run
) -> Plan:
    """The plan for the whole batch. The `equations` of the first kernel stand for all."""
    assert problem.kernels is not None
    count, item_count = problem.kernels.stack.item_count, nrhs * len(problem.y)
    alone = LeastSquaresPlanner(equations, reg, item_count // count, run).plan()
    alternatives = [one._replace(cost=count * (one.cost + _PLANNING)) for one in alone.alternatives]
    planner = _planner(problem, equations, reg, item_count, run)
    if planner is None or isinstance(planner.order[0], KernelByKernel):
        reason = f"{KernelByKernel.explanation}. For the first: {alone.reason}"
        return Plan(alone.method, alone.direct, reason, tuple(alternatives))
    plan = planner.plan()
    together = [one for one in plan.alternatives if one.method == plan.method]
    others = [one for one in alternatives if one.method != plan.method]
    return Plan(plan.method, plan.direct, plan.reason, (*together, *others))


def _planner(
    problem: Problem, equations: NormalEquations, reg: float, row_count: int, run: Run
) -> Planner | None:
    """The planner that weighs the stack routes against `KernelByKernel`, if any of them may run."""
    if problem.kernels is None or any(t.sample_weights is not None for t in problem.penalties):
        return None
    count, penalty = problem.kernels.stack.item_count, equations.penalty
    if count < _FEWEST_KERNELS or not equations.clinear or penalty.dtype.kind == "c":
        return None
    tolerance = equations.tolerance(run.rtol)
    scaled_reg = reg / penalty.scale**2
    request = StackRequest(
        problem, problem.kernels.stack, penalty.widened(), scaled_reg, tolerance, row_count
    )
    method = "auto" if run.method == "direct" else run.method  # Every stack route is direct.
    routes = [route for route in offered(STACK_ROUTES, request) if method in ("auto", route.name)]
    if not routes:
        return None
    first = LeastSquaresPlanner(equations, reg, row_count // count, Run())
    return Planner([*routes, KernelByKernel(first, count)], method)
