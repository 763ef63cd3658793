"""From the checked arguments of a call with a convex problem to its `Solution` or its `Plan`."""

import math
from functools import partial

import numpy as np

from structops.inverse.assumptions import check_order, rounded_inwards, spread
from structops.inverse.convex import objective
from structops.inverse.convex.catalogue import ConvexPlanner, Minimised
from structops.inverse.convex.objective import Prior
from structops.inverse.convex.problem import ConvexProblem, Item
from structops.inverse.data import Data
from structops.inverse.model import Model
from structops.inverse.regularisation.convex import ConvexChoice
from structops.inverse.regularisation.many_kernels import choose_prior
from structops.solvers.plan import Plan
from structops.solvers.run import Run
from structops.solvers.solution import Solution
from structops.support.arrays import Array, eps_of
from structops.support.errors import ConvergenceWarning, warn


def solve_convex(model: Model, data: Data, run: Run) -> Solution:
    """Choose the weights of the penalties once, and then solve the items one by one."""
    items = checked_items(model, data)
    choice = choose_prior(model, data, items, run)

    rows = np.zeros((len(items), model.core.shape[1]), data.dtype)

    def with_iterate(number: int, x: Array) -> Array:
        rows[number] = x
        return data.rows.to_x(rows.copy())

    results = []
    for number, (samples, bounded) in enumerate(items):
        problem = model.convex_problem(data.dtype, data.kernel_numbers[number])
        prior = problem.prior(choice.reg, bounded._replace(roughness=choice.roughness))
        planner = ConvexPlanner(problem, Item(samples, prior), run)
        with run.converting(partial(with_iterate, number)):
            result = planner.minimise(None if data.start is None else data.start[number], run)
        rows[number] = result.answer.x
        results.append(result._replace(answer=result.answer._replace(x=np.zeros(0))))
    return _reported(data.rows.to_x(rows), results, choice, model, data, run)


def checked_items(model: Model, data: Data) -> list[Item]:
    """The items of the data, once it is checked that the assumptions can hold for them."""
    model.assumptions.check_type(data.dtype)
    items = items_of(model, data)
    if model.assumptions.is_poisson:
        for kernel, rows in data.by_kernel():
            _check_counts(model.convex_problem(data.dtype, kernel), [items[row] for row in rows])
    return items


def items_of(model: Model, data: Data) -> list[Item]:
    """Each row of the data with its own weights, background and bounds."""
    assumptions, count = model.assumptions, len(data.y)
    weights: list[Array | None] = [None] * count
    for shared, members in data.groups:
        for number in range(count)[members] if isinstance(members, slice) else members:
            weights[number] = shared
    backgrounds = [None] * count if data.background is None else list(data.background)

    def as_rows(bound: Array) -> Array:
        if not bound.ndim:
            return bound
        return data.rows.of_unknowns(
            spread(bound, "bounds", model.operator.dims, data.rows.x_shape)
        )

    lower, upper = as_rows(assumptions.lower), as_rows(assumptions.upper)
    check_order(lower, upper)
    lowers, uppers = (
        list(bound) if bound.ndim else [float(bound)] * count
        for bound in rounded_inwards(lower, upper, data.dtype)
    )
    samples = partial(
        objective.Data,
        fits_background=assumptions.fits_background,
        is_poisson=assumptions.is_poisson,
    )
    return [
        Item(samples(y, w, background), Prior(low, high))
        for y, w, background, low, high in zip(data.y, weights, backgrounds, lowers, uppers)
    ]


def _check_counts(problem: ConvexProblem, items: list[Item]) -> None:
    """Raise if the data cannot be Poisson counts for any x."""
    least = min(float(data.y.min()) for data, _ in items)
    if least < 0:
        raise ValueError(
            f"loss='poisson' needs counts, which are not negative, but y holds {least:g}; if a "
            "background was subtracted, add it back and pass it as background="
        )
    if items[0].data.fits_background:
        return
    # A row of A that is not zero is almost surely not orthogonal to a random vector.
    probe = np.random.default_rng(0x5EED).random(problem.operator.shape[1], problem.dtype)
    reach = np.abs(problem.forward(probe))
    is_unreached = reach <= eps_of(problem.dtype) * reach.max()
    if not is_unreached.any():
        return
    for data, _ in items:
        is_dark = is_unreached if data.background is None else is_unreached & (data.background <= 0)
        if data.y[is_dark].any():
            raise ValueError(
                "y has counts in samples that A does not reach, so their likelihood is zero for "
                "every x; pass a background, or give those samples a weight of zero"
            )


def _reported(
    x: Array, results: list[Minimised], choice: ConvexChoice, model: Model, data: Data, run: Run
) -> Solution:
    """One solution for all items, with its warning. The least certain answer speaks for it."""
    answers = [result.answer for result in results]
    weakest = max(answers, key=lambda answer: (not answer.converged, answer.errors[0]))
    excess = float(weakest.errors[0])
    total = math.fsum(answer.objective for answer in answers)
    if total == math.inf and model.assumptions.is_poisson and run.maxiter is None:
        raise ValueError(
            "no x was found within the bounds whose model is positive wherever y has counts; "
            "widen the bounds, or pass a background"
        )
    if not weakest.converged:
        reached = f"perhaps {excess:.1e} above" if excess < 1 else "at an unknown distance from"
        warn(
            f"{weakest.method} stopped after {len(run.history)} steps, short of its tolerance and "
            f"{reached} the least objective; raise maxiter, rtol or reg",
            ConvergenceWarning,
        )
    reason = f"{weakest.reason} {choice.reason}".rstrip()
    if choice.roughness:
        reason += f" The gradient penalty is blended in, with the weight {choice.roughness:.3g}."
    background = model.known_background
    if model.assumptions.fits_background:
        levels = np.array([result.background for result in results], data.dtype)
        background = data.rows.to_batch(levels)
    return Solution(
        x=x,
        method=weakest.method,
        direct=False,
        reason=reason,
        converged=weakest.converged,
        iterations=len(run.history),
        history=np.array(run.history),
        residual_norm=math.hypot(*(float(answer.residuals[0]) for answer in answers)),
        backward_error=excess,
        reg=float(choice.reg),
        objective=total,
        background=background,
    )


def plan_convex(model: Model, dtype: np.dtype, run: Run) -> Plan:
    """The plan for one item. Neither the data nor the value of reg changes it."""
    model.assumptions.check_type(dtype)
    problem = model.convex_problem(dtype)
    ones = np.ones(model.operator.dimsd, dtype)
    samples, bounded = items_of(model, Data(model, ones, weights=None, x0=None))[0]
    prior = problem.prior(1.0 if model.rule else model.reg, bounded)
    return ConvexPlanner(problem, Item(samples, prior), run).plan()
