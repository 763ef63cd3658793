"""The rules that choose one reg for all the items of a problem.

"auto" reads reg off the spectra of the data (`path`, `auto`). Where there are none it is "gcv".
That and "discrepancy" are each a `Search`, through trials that are linear or else convex.
"""

from dataclasses import replace

import numpy as np

from structops.inverse.convex.units import Units
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.linear import Task, tasks_of
from structops.inverse.problem import EVERY_ITEM, Items, Problem
from structops.inverse.references import centred
from structops.inverse.regularisation.auto import by_spectra
from structops.inverse.regularisation.blurred_data import BlurredData
from structops.inverse.regularisation.choice import Choice, Criterion
from structops.inverse.regularisation.convex_trials import ConvexSearch, ConvexTrials
from structops.inverse.regularisation.cross_validation import guarded_cross_validation
from structops.inverse.regularisation.discrepancy import matching_noise, noise_energy
from structops.inverse.regularisation.linear_trials import LinearSearch
from structops.inverse.regularisation.path import Path, median_path, paths_of
from structops.inverse.regularisation.periodic_surrogate import periodic_surrogate
from structops.inverse.regularisation.sampling import (
    evenly_spread,
    kernel_groups,
    spread_sample,
    varying_items,
)
from structops.inverse.regularisation.spectra import is_filter_of_its_kernel
from structops.solvers.run import Run
from structops.support.arrays import balancing_scale, largest
from structops.support.errors import ConvergenceWarning, warn

# A linear search looks at the items of at most this many kernels.
_MOST_KERNELS = 32


def apply_rule(problem: Problem, rule: str, run: Run, kind: type[Path]) -> Choice:
    """The choice of the rule "auto", "gcv" or "discrepancy", along a path of this kind."""
    if rule == "auto" and is_filter_of_its_kernel(problem.operator):
        rule = "gcv"  # y is no blurred scene, so its spectra would mislead.
    given = problem
    if problem.is_linear:
        problem, _ = centred(problem)
    paths = paths_of(problem, kind) if rule == "auto" or not problem.is_linear else []
    if rule == "auto" and (suggesting := [path for path in paths if path.suggested_reg]):
        return by_spectra(suggesting, run)
    if problem.is_linear:
        choice = _linear_search(problem, rule, run)
        return choice if problem is given else replace(choice, blurred=None)
    return _convex_search(problem, rule, run, median_path(paths))


def _convex_search(problem: Problem, rule: str, run: Run, path: Path) -> Choice:
    """Search through solves of a few items or, for a discrepancy, of all under a few kernels."""
    unit = path.suggested_reg or path.reg_from_scales()
    if not unit:
        return Choice(0.0, np.array([path.weights(0.0)]), Criterion.IRRELEVANT)
    is_discrepancy = rule == "discrepancy"
    groups = [
        group.select(varying_items(group) if is_discrepancy else spread_sample(group))
        for group in kernel_groups(problem)
    ]
    parts = [Units(group, like=problem).balanced(group) for group in groups]
    trials = [
        ConvexTrials(p, path.weights, unit, run, needs_freedom=not is_discrepancy) for p in parts
    ]
    search = ConvexSearch(trials, unit, run)
    if is_discrepancy:
        exponent = matching_noise(search, sum(map(noise_energy, parts)))
        criterion = Criterion.DISCREPANCY
    else:
        exponent, criterion = search.minimum(search.score), Criterion.CROSS_VALIDATION
    reg = search.reg(exponent)
    return Choice(reg, np.array([path.weights(reg)]), criterion)


def _linear_search(problem: Problem, rule: str, run: Run) -> Choice:
    """Search through the normal equations. Those whose solution is zero at any reg have no say."""
    among = EVERY_ITEM if problem.kernels is None else _items_of_some_kernels(problem)
    tasks = list(tasks_of(problem, among, any_reg=True)) if problem.y.any() else []
    counted = [task for task in tasks if task.y.any() and task.equations.gram._norm]
    if not counted:
        return Choice(0.0, np.zeros((1, len(problem.penalties))), Criterion.IRRELEVANT)

    scale = balancing_scale(largest(problem.y), problem.dtype)
    blurred = BlurredData.of(problem) if rule == "gcv" else None
    surrogate = blurred and _on_periodic_grid(counted[0], blurred)
    searched = [task._replace(y=task.y * scale) for task in ([surrogate] if surrogate else counted)]
    search = LinearSearch(searched, run, needs_freedom=rule != "discrepancy")
    if rule == "discrepancy":
        parts = (
            problem.select(task.items).select(np.flatnonzero(task.y.any(axis=1)))
            for task in counted
        )
        exponent = matching_noise(search, sum(noise_energy(part, scale) for part in parts))
        criterion = Criterion.DISCREPANCY
    else:
        exponent, criterion = guarded_cross_validation(search)
    if any(trials.was_cut_short for trials in search.trials):
        warn(
            f"maxiter={run.maxiter} cut short the solves by which reg={rule!r} chooses, so its "
            "choice may be poor; raise maxiter, or give reg as a number",
            ConvergenceWarning,
        )

    # The final solve reuses the equations, and starts from the last trial.
    starts = {
        trials.equations: trials.last_solution / scale
        for trials in search.trials
        if trials.last_solution is not None
    }
    of_equations = search.reg(exponent)
    ready = [t._replace(reg=of_equations, start=starts.get(t.equations, t.start)) for t in tasks]
    reg = of_equations / counted[0].reg
    weights = np.full((1, len(problem.penalties)), reg)
    return Choice(reg, weights, criterion, tasks=() if problem.kernels else ready, blurred=blurred)


def _on_periodic_grid(task: Task, blurred: BlurredData) -> Task | None:
    """A periodic task that calls for the same reg, if this one is of large images with edges."""
    surrogate = periodic_surrogate(blurred, task.y)
    if surrogate is None:
        return None
    A, y = surrogate
    L = task.equations.penalty.on_grid(A.dims, wraps=(1,) * len(A.dims))
    weights = np.full(1, task.equations.largest_weight)  # All samples have that one weight.
    return task._replace(equations=NormalEquations(A, weights, L, y.dtype), y=y)


def _items_of_some_kernels(problem: Problem) -> Items:
    """The items of a few kernels, evenly spread among those whose data is not all zero."""
    assert problem.kernel_numbers is not None
    kernels = np.unique(problem.kernel_numbers[problem.y.any(axis=1)])
    sample = kernels[evenly_spread(len(kernels), most=_MOST_KERNELS)]
    return np.flatnonzero(np.isin(problem.kernel_numbers, sample))
