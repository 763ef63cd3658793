"""From the checked arguments of a least-squares call to its `Solution` or its `Plan`."""

import math
from contextlib import closing
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning

from structops.inverse.data import Data, grouped
from structops.inverse.least_squares.catalogue import LeastSquaresPlanner
from structops.inverse.least_squares.normal_equations import DOUBLE_TOLERANCE, SINGLE_TOLERANCE
from structops.inverse.least_squares.stacks.choice import plan_stack, solve_stack
from structops.inverse.model import Model
from structops.inverse.regularisation.linear_reg import RegChoice, chosen_reg
from structops.inverse.regularisation.search import typical_reg
from structops.inverse.regularisation.worse_than_data import warn_if_worse_than_the_data
from structops.inverse.solve_convex import plan_convex, solve_convex
from structops.linalg.condition import least_squares_limit, warn_if_inexact
from structops.solvers.plan import Plan
from structops.solvers.route import Answer
from structops.solvers.run import Run
from structops.solvers.solution import Solution, empty_solution
from structops.structure.queries import cancellation_error
from structops.support.arrays import Array, is_single, safe_norms
from structops.support.caching import cached
from structops.support.errors import warn
from structops.support.inputs import as_weights


def solve_least_squares(model: Model, data: Data, run: Run) -> Solution:
    """Choose reg if there is a rule, solve for every row, and report with any warnings."""
    if not (data.y.size and model.operator.shape[1]):
        residual_norm = math.hypot(*safe_norms(data.y))
        return empty_solution(data.rows.x_shape, data.dtype, residual_norm, model.reg)
    _warn_of_cancellation(model)
    with closing(run.progress):
        if model.is_convex:
            return solve_convex(model, data, run)
        choice = chosen_reg(model, data, run)
        x, answers = _solved(model, data, choice, run)
    if choice.blurred and choice.reg:
        warn_if_worse_than_the_data(x, choice.reg, choice.blurred, model, data)
    return _reported(x, answers, choice, model, run)


def _solved(model: Model, data: Data, choice: RegChoice, run: Run) -> tuple[Array, list[Answer]]:
    """x at the chosen reg, and the answer for each task."""
    answers = []
    unknowns = _Unknowns(data, model.core.shape[1])
    unsolved = None
    stacked = model.kernels and solve_stack(
        model.kernels,
        model.problem(None if data.weights is None else data.weights[0], data.dtype),
        choice.reg,
        run,
        numbers=data.kernel_numbers,
        y=data.y,
        weights=data.weights,
    )
    if stacked:
        unknowns.rows = stacked.x
        answers = stacked.answers
        unsolved = stacked.unsolved

    for number, (kernel, weights, members) in enumerate(data.tasks(unsolved)):
        y = data.y[members]
        start = None if data.start is None else data.start[members]
        if not model.rule:
            planner = model.planner(weights, data.dtype, kernel, len(y), run)
        elif model.kernels:
            problem = model.problem(weights, data.dtype, kernel)
            planner = LeastSquaresPlanner(problem, choice.reg, len(y), run)
        else:  # The rule has set up this very problem, and may have come close to its solution.
            planner = LeastSquaresPlanner(choice.parts[number].problem, choice.reg, len(y), run)
            if choice.starts[number] is not None:
                start = choice.starts[number]
        with run.converting(partial(unknowns.with_iterate, members)):
            answer = planner.solve(y, start, run)
        unknowns.put(members, answer.x)
        answer = answer._replace(objective=planner.objective(y, answer))
        answers.append(answer._replace(x=np.zeros(0)))  # Only `unknowns` keeps it.
    return data.rows.to_x(unknowns.rows), answers


class _Unknowns:
    """The rows of x, which are filled in task by task."""

    def __init__(self, data: Data, length: int) -> None:
        self._data = data
        self._length = length

    @cached
    def rows(self) -> Array:
        return np.zeros((len(self._data.y), self._length), self._data.dtype)

    def put(self, members: slice | list[int], rows: Array) -> None:
        if isinstance(members, slice):  # They are all, and need no copy.
            self.rows = rows
        else:
            self.rows[members] = rows

    def with_iterate(self, members: slice | list[int], rows: Array) -> Array:
        """The whole of x for the callback, with one group at its current iterate."""
        self.put(members, rows)
        return self._data.rows.to_x(self.rows.copy())


def _warn_of_cancellation(model: Model) -> None:
    """Warn if A is a sum whose terms cancel.

    No residual shows that, because the routes solve for the matrix as rounding has left it.
    """
    error = cancellation_error(model.core)
    if error > (SINGLE_TOLERANCE if is_single(model.core.dtype) else DOUBLE_TOLERANCE):
        warn_if_inexact(error, model.core.dtype)


def _reported(
    x: Array, answers: list[Answer], choice: RegChoice, model: Model, run: Run
) -> Solution:
    """One solution for all groups, with its warnings. The least certain answer speaks for it."""
    weakest = min(answers, key=lambda answer: (answer.converged, answer.direct))
    condition = max(answer.condition for answer in answers)
    remedy = "raise reg" if choice.reg else "set reg, to a number, 'auto' or 'gcv'"
    if condition > least_squares_limit(x.dtype):
        warn(
            f"the problem is ill-conditioned (condition number about {condition:.1e}), so "
            f"noise and rounding in y may swamp x; {remedy}",
            LinAlgWarning,
        )
    if not weakest.converged:
        run.warn_stopped(weakest.method, f"raise maxiter or rtol, or {remedy}")
    residuals = np.concatenate([answer.residuals for answer in answers])
    return Solution(
        x=x,
        method=weakest.method,
        direct=weakest.direct,
        reason=f"{weakest.reason} {choice.reason}".rstrip(),
        converged=weakest.converged,
        iterations=len(run.history),
        history=np.array(run.history),
        residual_norm=math.hypot(*residuals.tolist()),
        backward_error=max(float(answer.errors.max()) for answer in answers),
        reg=float(choice.reg),
        objective=math.fsum(answer.objective for answer in answers),
        background=model.known_background,
    )


def plan_least_squares(
    model: Model, weights: ArrayLike | None, dtype: np.dtype, nrhs: int, run: Run
) -> Plan:
    """The plan for the first group of rows."""
    if not min(model.operator.shape):
        return Plan(method="dense", direct=True, reason="The problem is empty.", alternatives=())
    if model.is_convex:
        return plan_convex(model, dtype, run)
    rows = None
    if weights is not None:
        rows = model.order.data_to_core(as_weights(weights, model.operator.dimsd).reshape(1, -1))
    groups = grouped(rows)
    problem = model.problem(groups[0].weights, dtype)
    reg = typical_reg(problem) if model.rule else model.reg
    if model.kernels:
        return plan_stack(model.kernels, problem, reg, nrhs, run, is_weighted=weights is not None)
    nrhs *= max(1, model.order.copies // len(groups))
    return LeastSquaresPlanner(problem, reg, nrhs, run).plan()
