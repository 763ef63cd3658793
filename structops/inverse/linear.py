"""From a `Problem` that is linear least squares to its normal equations.

The routes know nothing of references, so those are taken out first.
Up to a constant, sum c_k |L_k (x - r_k)|^2 is the same sum with one reference r in all its terms,
where (sum c_k L_k^H L_k) r = sum c_k L_k^H L_k r_k. Then x - r solves the problem for the data
y - A r, with no references at all.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.penalties.gram_system import GramSystem, penalty_diagonal
from structops.inverse.penalties.term import sum_of_quadratics
from structops.inverse.problem import EVERY_ITEM, Items, Problem, groups_of_equal_rows
from structops.linalg.krylov.cg import ConjugateGradients
from structops.linalg.krylov.iteration import Iteration
from structops.solvers.run import DEFAULT_STEPS
from structops.support.arrays import Array, in_double, largest
from structops.support.errors import NotPositiveDefinite

# The residual of r adds to that of the normal equations, so it is kept well below their tolerance.
_TOLERANCE = 1e-13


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
        yield Task(items, *normal_equations(part, any_reg=any_reg), part.y, part.x0)


def normal_equations(problem: Problem, *, any_reg: bool = False) -> tuple[NormalEquations, float]:
    """The equations for the weights of the problem's first item, and their reg."""
    L, reg = sum_of_quadratics(problem.penalties)
    weights = None if problem.weights is None else problem.weights[0]
    typical_reg = 0.0 if any_reg else reg
    return NormalEquations(problem.operator, weights, L, problem.dtype, typical_reg), reg


def centred(problem: Problem) -> tuple[Problem, Array | None]:
    """The problem for x - r, and the rows of r, or None if no penalty has a reference.

    It raises `NotPositiveDefinite` if r cannot be found to working precision.
    """
    terms = problem.active_penalties
    references = [term.reference for term in terms if term.reference is not None]
    if not references:
        return problem, None
    if len(references) == len(terms) and all(np.array_equal(r, references[0]) for r in references):
        origin = references[0]
    else:
        origin = np.array([_common_reference(item) for item in problem.items()], problem.dtype)
    y = problem.y - problem.product(origin)
    return replace(
        problem,
        y=y if problem.weights is None else np.where(problem.weights > 0, y, 0),
        penalties=tuple(replace(term, reference=None) for term in problem.penalties),
        x0=None if problem.x0 is None else problem.x0 - origin,
    ), origin


def _common_reference(item: Problem) -> Array:
    """r for one item, by conjugate gradients in double precision."""
    terms = item.active_penalties
    dtype, strongest = np.result_type(item.dtype, float), max(term.strength for term in terms)
    parts = []
    b = np.zeros((1, item.operator.shape[1]), dtype)
    for term in terms:
        L, share = term.weighted_operator, term.strength / strongest
        parts.append((share, L.apply_gram, penalty_diagonal(L, dtype)))
        if term.reference is not None:
            b += share * L.apply_gram(in_double(term.reference[None]))
    size = largest(b) or 1.0
    gram = GramSystem(parts, item.operator.dims, dtype)
    iteration = Iteration(gram.system, b / size, _TOLERANCE, DEFAULT_STEPS)
    outcome = iteration.run(ConjugateGradients(gram.precondition))
    if not outcome.converged:
        raise NotPositiveDefinite("the penalties are too ill-conditioned to share one reference")
    return size * outcome.x[0]
