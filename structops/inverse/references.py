"""Taking the references out of a linear problem, which the direct routes know nothing of.

Up to a constant, sum c_k |L_k (x - r_k)|^2 is the same sum with one reference r in all its terms,
where (sum c_k L_k^H L_k) r = sum c_k L_k^H L_k r_k. Then x - r solves the problem for the data
y - A r, with no references at all.
"""

from dataclasses import replace

import numpy as np

from structops.inverse.penalties.gram_system import GramSystem, penalty_diagonal
from structops.inverse.problem import Problem
from structops.linalg.krylov.cg import ConjugateGradients
from structops.linalg.krylov.iteration import Iteration
from structops.solvers.run import DEFAULT_STEPS
from structops.support.arrays import Array, in_double, largest
from structops.support.errors import NotPositiveDefinite

# The residual of r adds to that of the normal equations, so it is kept well below their tolerance.
_TOLERANCE = 1e-13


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
