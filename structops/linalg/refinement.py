"""Iterative refinement: x <- x + M^-1 (b - A x), for factors M that are close to A.

It turns a solver that is merely stable enough into one with a backward error near eps
(Jankowski and Wozniakowski, "Iterative refinement implies numerical stability", BIT 17, 1977).
"""

import numpy as np

from structops.linalg.factors import Factors
from structops.linalg.system import TARGET, Outcome, System
from structops.support.arrays import EPS, Array, norms

# A step that shrinks the backward error by less than this has stalled.
_CONTRACTION = 0.4


def refine(system: System, factors: Factors, b: Array, adjoint: bool = False) -> Outcome:
    """Solve for each row of b, correcting only the rows that need it."""
    b_norms = norms(b)
    x = factors.solve(b, adjoint)
    r = b - system.apply(x, adjoint)
    residuals = norms(r)
    errors = system.backward_errors(residuals, x, b_norms)
    if errors.max() <= TARGET * EPS:
        return Outcome(x, residuals, errors, converged=True, steps=0)

    rows = np.flatnonzero(errors > TARGET * EPS)
    steps = 0
    r = r[rows]
    while len(rows):
        steps += 1
        trial = x[rows] + factors.solve(r, adjoint)
        r = b[rows] - system.apply(trial, adjoint)
        sizes = norms(r)
        new_errors = system.backward_errors(sizes, trial, b_norms[rows])
        is_better = new_errors < errors[rows]
        is_converging = (new_errors < _CONTRACTION * errors[rows]) & (new_errors > TARGET * EPS)
        kept = rows[is_better]
        x[kept] = trial[is_better]
        residuals[kept] = sizes[is_better]
        errors[kept] = new_errors[is_better]
        rows, r = rows[is_converging], r[is_converging]
    converged = errors.max() <= system.accepted(x) and norms(x).max() < np.inf
    return Outcome(x, residuals, errors, bool(converged), steps)
