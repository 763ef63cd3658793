"""Solving with factors of the normal equations, refined against A itself.

Forming N = A^H W A + reg L^H L squares the condition number. Taking each residual from A, not from
N, wins the digits back for as long as cond(N) eps < 1 (A. Bjorck, "Stability analysis of the method
of seminormal equations for linear least squares problems", Linear Algebra Appl. 88/89, 1987).

A wide A has the smaller *dual* system: x = A^H u, with (A A^H + reg I) u = y.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from structops.inverse.least_squares.normal_equations import BACKPROJECTION_ERROR
from structops.inverse.penalties.operators import PenaltyOperator
from structops.linalg.refinement import Rows, refine_rows
from structops.support.arrays import EPS, Array, RowMap, norms, ratio

# The rounding error of a product with N, in units of eps.
_PRODUCT_ERROR = 16
# A correction that is more than this share of the one before it has stalled.
_CONTRACTION = 0.5


class Seminormal(NamedTuple):
    """Factored normal equations in double precision. Each number may be given for each row of y."""

    product: Callable[[Array, bool], Array]  #: A, or its adjoint, times each row
    weights: Array | None
    penalty: PenaltyOperator
    reg: Array | float
    operator_norm: Array | float  #: The norm of sqrt(W) A
    norm: Array | float  #: The norm of N
    inverse: RowMap  #: About N^-1 or, if `is_dual`, (A A^H + reg I)^-1
    is_dual: bool

    def backproject(self, r: Array) -> Array:
        """A^H W r."""
        return self.product(r if self.weights is None else r * self.weights, True)


class SeminormalRows(NamedTuple):
    """The state of the refinement, with a row for each row of y."""

    x: Array
    u: Array  #: The dual unknowns. Without dual equations it has no columns
    remainder: Array  #: The residual of the equations that were inverted
    residuals: Array  #: The norm of y - A x, over the samples that are not missing
    backward_errors: Array
    is_solved: Array  #: Whether the normal equations hold to the tolerance, or to rounding
    errors: Array  #: The last correction relative to x, or 0 once x is shown to be accurate


def solve_seminormal(
    system: Seminormal,
    y: Array,
    tolerance: float,
    first_solve: Callable[[Array], tuple[Array, Array | float]],
    select: Callable[[Array], Seminormal] | None = None,
) -> SeminormalRows:
    """Solve for each row of y, and refine it until x is accurate or its corrections stall.

    `first_solve` applies the system's inverse, and also returns the condition number of N, which
    may come out of the same pass. If the rows have matrices of their own, `select` gives the system
    for the rows with the given numbers.
    """
    b = system.backproject(y)
    b_norms = norms(b)
    floors = BACKPROJECTION_ERROR * EPS * system.operator_norm * norms(y)
    x, condition = first_solve(y if system.is_dual else b)
    conditions = np.full(len(y), condition)
    del b

    def measured(own: Seminormal, rows: Rows, x: Array, u: Array, moved: Array) -> SeminormalRows:
        """The state at x, which a correction of the norms `moved` has led to."""
        x_norms = norms(x)
        change = ratio(moved, x_norms)
        regs = np.reshape(own.reg, (-1, 1))
        r = own.product(x, False)
        r = np.subtract(y[rows], r, out=r)
        g = own.backproject(r)
        if regs.any():
            g -= regs * own.penalty.apply_gram(x)
        g_norms = norms(g)
        backward_errors = ratio(g_norms, own.norm * x_norms + b_norms[rows])
        rounding = floors[rows] + _PRODUCT_ERROR * EPS * own.norm * x_norms
        is_solved = g_norms <= np.maximum(tolerance * b_norms[rows], rounding)
        # A small residual is not enough. The condition number or the last step must bound x too.
        x_errors = np.minimum(change, conditions[rows] * np.maximum(backward_errors, EPS))
        return SeminormalRows(
            x,
            u,
            remainder=r - regs * u if own.is_dual else g,
            residuals=norms(r if own.weights is None else r * (own.weights > 0)),
            backward_errors=backward_errors,
            is_solved=is_solved,
            errors=np.where(is_solved & (x_errors <= tolerance), 0.0, change),
        )

    def step(rows: Rows, last: SeminormalRows) -> SeminormalRows:
        own = system if select is None or isinstance(rows, slice) else select(rows)
        correction, u = own.inverse(last.remainder), last.u
        if own.is_dual:  # The correction is for u, and x = A^H u follows it.
            u, correction = u + correction, own.backproject(correction)
        moved = norms(correction)
        correction += last.x
        return measured(own, rows, correction, u, moved)

    u, x = (x, system.backproject(x)) if system.is_dual else (np.zeros((len(y), 0)), x)
    first = measured(system, slice(None), x, u, moved=norms(x))
    return refine_rows(first, step, target=0.0, contraction=_CONTRACTION)[0]
