"""Solving a `Problem` that is linear least squares, by the routes of `least_squares`."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from structops.inverse.collecting import Collector
from structops.inverse.least_squares.catalogue import LeastSquaresPlanner
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.least_squares.stacks.choice import plan_stack, solve_stack
from structops.inverse.penalties.term import sum_of_quadratics
from structops.inverse.problem import EVERY_ITEM, Items, Problem, groups_of_equal_rows
from structops.inverse.references import centred
from structops.solvers.run import Run
from structops.solvers.solution import Plan
from structops.support.arrays import Array


class Task(NamedTuple):
    """Items that share their normal equations, and so are solved together."""

    items: Items
    equations: NormalEquations
    reg: float
    y: Array
    start: Array | None


def tasks_of(
    problem: Problem, among: Items = EVERY_ITEM, *, any_reg: bool = False
) -> Iterator[Task]:
    """The tasks for some items of a linear problem without references.

    With `any_reg`, a rule is going to solve the equations at other weights than the problem's.
    """
    keys = [problem.kernel_numbers, problem.weights, *(t.sample_weights for t in problem.penalties)]
    for group in groups_of_equal_rows([key[among] for key in keys if key is not None]):
        items = group if among is EVERY_ITEM else np.arange(len(problem.y))[among][group]
        part = problem.select(items)
        yield Task(items, *_normal_equations(part, any_reg=any_reg), part.y, part.x0)


def _normal_equations(problem: Problem, *, any_reg: bool = False) -> tuple[NormalEquations, float]:
    """The equations for the weights of the problem's first item, and their reg."""
    L, reg = sum_of_quadratics(problem.penalties)
    weights = None if problem.weights is None else problem.weights[0]
    typical_reg = 0.0 if any_reg else reg
    return NormalEquations(problem.operator, weights, L, problem.dtype, typical_reg), reg


def solve_linear(
    problem: Problem,
    run: Run,
    tasks: Sequence[Task] = (),
    planner: LeastSquaresPlanner | None = None,
) -> Collector:
    """Solve for every item.

    A rule passes the `tasks` that it has set up already. A `planner` may be passed for its factors,
    if all items share their equations.
    """
    plain, origin = centred(problem)
    found = Collector(problem)
    unsolved = _solve_all_kernels_at_once(plain, found, run)
    with run.converting(lambda x: x if origin is None else x + origin):
        for task in tasks or (() if unsolved is None else tasks_of(plain, unsolved)):
            own = planner or LeastSquaresPlanner(task.equations, task.reg, len(task.y), run)
            with run.converting(partial(found.with_iterate, task.items)):
                found.add(task.items, own.solve(task.y, task.start, run))
    if origin is not None:
        found.x = found.x + origin
    if problem.weights is None:  # The routes have found the residuals, which spares a product.
        residual = math.hypot(*np.concatenate([a.residuals for a in found.answers]).tolist())
        found.objective = residual * residual + problem.penalty(found.x)
    else:
        found.objective = problem.objective(found.x)
    return found


def _solve_all_kernels_at_once(problem: Problem, found: Collector, run: Run) -> Items | None:
    """Use a route for many kernels if that is faster. Return the items that are left, if any."""
    if problem.kernels is None or any(t.sample_weights is not None for t in problem.penalties):
        return EVERY_ITEM
    assert problem.kernel_numbers is not None
    stacked = solve_stack(
        problem.kernels,
        *_normal_equations(problem),
        run,
        numbers=problem.kernel_numbers,
        y=problem.y,
        weights=problem.weights,
    )
    if stacked is None:
        return EVERY_ITEM
    found.x = stacked.x
    found.answers += stacked.answers
    return stacked.unsolved if len(stacked.unsolved) else None


def plan_linear(problem: Problem, task: Task, nrhs: int, run: Run) -> Plan:
    """The plan for the problem's first task, if each of its items has `nrhs` right-hand sides."""
    if problem.kernels is None:
        return LeastSquaresPlanner(task.equations, task.reg, nrhs * len(task.y), run).plan()
    is_weighted = problem.weights is not None
    return plan_stack(problem.kernels, task.equations, task.reg, nrhs, run, is_weighted=is_weighted)
