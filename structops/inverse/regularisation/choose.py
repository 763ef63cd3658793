"""From the argument `reg` to the weights of a problem's penalties."""

from typing import Any, get_args

import numpy as np
from scipy.linalg import LinAlgWarning

from structops.inverse.problem import Problem
from structops.inverse.regularisation.choice import Choice, Criterion
from structops.inverse.regularisation.path import Path, median_path, paths_of
from structops.inverse.regularisation.rules import apply_rule
from structops.inverse.regularisation.sampling import varying_items
from structops.solvers.run import Run
from structops.support.arrays import Array, Shape
from structops.support.errors import check_option, warn
from structops.support.inputs import as_finite, as_nonnegative
from structops.support.types import Reg, RuleName


def choose_reg(problem: Problem, reg: Reg, run: Run, path: type[Path] = Path) -> Choice:
    """The weights for a posed problem: the caller's numbers, or those that the named rule picks.

    `path` says how the weight of each penalty follows from one reg.
    """
    given = given_choice(problem, reg, path)
    if (isinstance(reg, str) and reg == "discrepancy") != (problem.noise is not None):
        raise ValueError(
            "reg='discrepancy' and noise=, the standard deviation of the noise, go together; "
            f"got reg={reg!r} and {'no noise' if problem.noise is None else 'a noise'}"
        )
    if problem.is_empty:
        return given or Choice(0.0, np.zeros((1, len(problem.penalties))))
    if given is not None:
        _warn_if_switched_off(problem, given)
        return _along_path(problem, given, path) if path.depends_on_data else given
    assert isinstance(reg, str)
    try:
        return (
            _for_each_item(problem, run, path)
            if reg == "each"
            else apply_rule(problem, reg, run, path)
        )
    except BaseException:  # Otherwise the bar goes on, for the solve.
        run.progress.close()
        raise


def is_for_each_item(reg: Reg) -> bool:
    """Whether this argument may give the items of a batch weights of their own."""
    return reg == "each" if isinstance(reg, str) else np.iterable(reg)


def given_choice(problem: Problem, reg: Any, path: type[Path] = Path) -> Choice | None:
    """The choice that `reg` states in numbers, checked, or None if it names a rule."""
    count = len(problem.penalties)
    if isinstance(reg, str):
        check_option(reg, "reg, if not a number,", [*get_args(RuleName), "each"])
        return None
    if not np.iterable(reg):
        number = as_nonnegative(reg, "reg")
        return Choice(number, np.full((1, count), number), is_stated=True)
    penalties = None if path.depends_on_data else count
    values, is_for_items = stated_weights(reg, penalties, problem.layout.batch_shape)
    if not is_for_items:
        return Choice(values.tolist(), values[None], is_stated=True)
    weights = np.repeat(problem.layout.of_batch(values)[:, None], count, axis=1)
    return Choice(values, weights, Criterion.GIVEN_FOR_EACH, is_stated=True)


def stated_weights(reg: Any, penalties: int | None, batch: Shape) -> tuple[Array, bool]:
    """The numbers in a list or an array `reg`, and whether they are for the items of the batch.

    A list with an entry for each of the `penalties` weighs those. So does an array, unless it has
    the shape of the batch. None means that the caller has not listed the penalties.
    """
    is_list = isinstance(reg, list | tuple)
    if is_list and any(isinstance(entry, str) for entry in reg):
        raise TypeError(f"a list for reg must hold numbers, as a rule weighs the sum; got {reg!r}")
    values = as_finite(reg, "reg")
    if values.dtype.kind == "c" or (values < 0).any():
        raise ValueError(f"reg must be real and not negative; got {reg!r}")
    is_for_penalties = values.shape == (penalties,) and (is_list or values.shape != batch)
    if not (is_for_penalties or values.shape == batch):
        options = ["a number", "the name of a rule"]
        if penalties and penalties > 1:
            options.append(f"a list with a number for each of the {penalties} penalties")
        if batch:
            options.append(f"an array with the shape of the batch, {batch}")
        raise ValueError(f"reg must be {' or '.join(options)}; got shape {values.shape}")
    return values.astype(float), not is_for_penalties


def _warn_if_switched_off(problem: Problem, given: Choice) -> None:
    """A caller's function often holds its own weight, so it is easy to forget that reg is 0."""
    is_zero = isinstance(given.reg, float) and not given.reg
    if is_zero and not all(term.degree for term in problem.penalties):
        warn(
            "reg is 0, which is its default, so the penalty has no effect; pass reg=1 to take the "
            "function as it is",
            LinAlgWarning,
        )


def _along_path(problem: Problem, given: Choice, path: type[Path]) -> Choice:
    """The caller's reg, with the weights that a path which depends on the data gives for it."""
    regs = given.weights[:, 0]
    is_for_each = given.criterion is Criterion.GIVEN_FOR_EACH
    parts = _each_item(problem) if is_for_each else [problem]
    weights = [median_path(paths_of(part, path)).weights(reg) for part, reg in zip(parts, regs)]
    return Choice(given.reg, np.array(weights), given.criterion)


def _for_each_item(problem: Problem, run: Run, path: type[Path]) -> Choice:
    """The rule "auto" for each item alone. A constant one says nothing, and gets the median."""
    parts, varying = _each_item(problem), varying_items(problem).tolist()
    choices = {number: apply_rule(parts[number], "auto", run, path) for number in varying}
    median = sorted(choices.values(), key=lambda choice: choice.weights[0, 0])[len(choices) // 2]
    weights = np.array([choices.get(number, median).weights[0] for number in range(len(parts))])
    reg = problem.layout.to_batch(weights[:, 0].copy())
    return Choice(
        reg if isinstance(reg, np.ndarray) else reg.real, weights, Criterion.AUTO_FOR_EACH
    )


def _each_item(problem: Problem) -> list[Problem]:
    """A batch of one for each item."""
    return [problem.select(slice(number, number + 1)) for number in range(len(problem.y))]
