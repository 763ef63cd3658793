"""Iterative refinement: x <- x + M^-1 (b - A x), for factors M that are close to A.

It turns a solver that is merely stable enough into one with a backward error near eps
(Jankowski and Wozniakowski, "Iterative refinement implies numerical stability", BIT 17, 1977).

`refine_rows` is the loop, for any step and any measure of the error. `refine` runs it on a square
system, with the normwise backward error.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from structops.linalg.factors import Factors
from structops.linalg.system import TARGET, Outcome, System
from structops.support.arrays import EPS, Array, norms

# A step that leaves more than this share of the error has stalled.
_CONTRACTION = 0.4

#: An index of some right-hand sides. It is a slice if it selects them all, which copies nothing.
Rows = Array | slice
#: A named tuple of arrays that each have one row for each right-hand side. One is named `errors`.
State = TypeVar("State", bound=Any)


class RefinedRows(NamedTuple):
    """The usual state of a refinement: solutions as rows, their residuals b - A x and errors."""

    x: Array
    r: Array
    errors: Array


def refine_rows(
    state: State,
    step: Callable[[Rows, State], State],
    target: float,
    contraction: float = _CONTRACTION,
    most_steps: float = math.inf,
) -> tuple[State, int]:
    """Correct each row of `state` until its error is at most `target`, or stops shrinking.

    `step(rows, part)` is given the state of the rows that need a correction, and returns their new
    state. A row takes a correction only if its error falls, and gets another only if the error
    fell below `contraction` times what it was.

    Return the best state of each row, and the number of steps. `state` may be overwritten.
    """
    numbers = np.flatnonzero(state.errors > target)
    steps = 0
    while len(numbers) and steps < most_steps:
        steps += 1
        is_whole = len(numbers) == len(state.errors)
        rows = slice(None) if is_whole else numbers
        before = state._make(field[rows] for field in state)
        after = step(rows, before)
        is_better = after.errors < before.errors
        goes_on = (after.errors < contraction * before.errors) & (after.errors > target)
        if is_whole and is_better.all():
            state = after
        else:
            for field, values in zip(state, after):
                field[numbers[is_better]] = values[is_better]
        numbers = numbers[goes_on]
    return state, steps


def refine(system: System, factors: Factors, b: Array, adjoint: bool = False) -> Outcome:
    """Solve A x = b, or A^H x = b, for each row of b, to a backward error of a few eps."""
    b_norms = norms(b)
    x = factors.solve(b, adjoint)
    r = b - system.apply(x, adjoint)
    residuals = norms(r)
    errors = system.backward_errors(residuals, x, b_norms)
    if errors.max() <= TARGET * EPS:  # Most solves end here, and tiny ones would feel the loop.
        return Outcome(x, residuals, errors, converged=True, steps=0)

    def step(rows: Rows, last: RefinedRows) -> RefinedRows:
        x = last.x + factors.solve(last.r, adjoint)
        r = b[rows] - system.apply(x, adjoint)
        return RefinedRows(x, r, system.backward_errors(norms(r), x, b_norms[rows]))

    (x, r, errors), steps = refine_rows(RefinedRows(x, r, errors), step, TARGET * EPS)
    converged = errors.max() <= system.accepted(x) and norms(x).max() < np.inf
    return Outcome(x, norms(r), errors, bool(converged), steps)
