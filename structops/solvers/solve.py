"""Square systems."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning

from structops.algorithms.condition import warn_if_ill_conditioned, warn_if_inexact
from structops.operators.toeplitz import Toeplitz
from structops.solvers.frame import Frame
from structops.solvers.planner import Planner
from structops.solvers.recognise import recognised
from structops.solvers.results import Solution
from structops.solvers.run import Run
from structops.solvers.square import square_routes
from structops.support.arrays import Array, in_precision, is_single, safe_norms
from structops.support.errors import solution_in_range, warn
from structops.support.inputs import as_finite

_SMALL = "The Toeplitz system is so small that one pass of Levinson's recursion beats any set-up."


def solve(
    A: Any,
    b: Any,
    *,
    method: str = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    x0: Any = None,
    callback: Callable[[Array], object] | None = None,
    progress: bool = False,
) -> Solution:
    """Solve the square system ``A @ x = b`` by the fastest method that is accurate.

    Parameters
    ----------
    A : operator or matrix
        An operator of structops, SciPy or PyLops, or a dense or sparse matrix.
    b : array_like
        A vector, a matrix of columns, or an array of shape ``A.dimsd``.
    method : str
        ``"auto"``, ``"direct"`` for the best direct method, ``"cg"``, ``"steepest-descent"``,
        ``"gmres"``, or one of the methods of `Operator.inv`. A named method runs or raises.
    rtol : float, optional
        Let an iteration stop at this relative residual. By default every route goes on to a
        backward error of at most 50 eps, like dense LU.
    maxiter : int, optional
        The most steps that an iteration may take; 10,000 by default.
    x0 : array_like, optional
        Where an iteration starts.
    callback : callable, optional
        Called with the iterate after each step.
    progress : bool
        Show a progress bar while iterating.

    Raises
    ------
    SingularMatrixError
        If A is singular to working precision. `lstsq` still has an answer.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If A is so ill-conditioned that few digits of x hold.
    ConvergenceWarning
        If an iteration stops short.

    Examples
    --------
    >>> from structops import Toeplitz, solve
    >>> solve(Toeplitz([1e-15, 1, 0.3]), [1, 2, 3]).x
    array([ 4.33333333,  1.7       , -2.33333333])
    """
    run, A = Run(method, rtol, maxiter, callback, progress), recognised(A, "A")
    A._require_square("solve")
    if not A.clinear:
        raise ValueError(f"{A!r} is linear over the real numbers only; use lstsq")
    b = as_finite(b, "b")
    simple = method in ("auto", "direct", "levinson") and x0 is None
    if simple and isinstance(plain := A._plain(), Toeplitz) and (found := plain._in_one_pass(b)):
        return Solution(found[0], "levinson", True, _SMALL, True, 0, np.zeros(0), *found[1:], 0.0)
    frame, dtype = Frame(A, b.shape, "b"), np.promote_types(A.dtype, b.dtype)
    start = frame.start_rows(x0, dtype)
    if not b.size:
        return empty_solution(frame, dtype, 0.0, 0.0)
    rows = frame.data_rows(b).astype(dtype, copy=False)
    with run.presenting(frame.unknowns):
        planner = Planner(square_routes(A, method, len(rows), run.rtol), method)
        attempt, route, reason = planner.solve(rows, start, run)

    x, residuals, errors = attempt.x, attempt.residuals, attempt.errors
    if is_single(dtype) and not is_single(x.dtype):  # Rounding changes the residual.
        with solution_in_range():
            x = in_precision(x, dtype)
        wide = A._as_rows(x)
        residuals = safe_norms(A._product(wide) - rows)
        errors = residuals / (A._norm * safe_norms(wide) + safe_norms(A._as_rows(rows)) + 1e-300)
    if not attempt.converged:
        run.warn_stopped(attempt.method, "raise maxiter or rtol, or use lstsq if A is singular")
    elif attempt.condition == math.inf:
        message = "x solves the system, but a random right-hand side could not be solved for"
        warn(f"{message}, so A may be singular; lstsq gives the least-norm x", LinAlgWarning)
    else:
        warn_if_ill_conditioned(attempt.condition, A.dtype)
        if route.direct or rtol is None:
            warn_if_inexact(errors.max(), dtype)
    return Solution(
        x=frame.unknowns(x),
        method=attempt.method,
        direct=route.direct,
        reason=reason,
        converged=attempt.converged,
        iterations=len(run.history),
        history=np.array(run.history),
        residual_norm=math.hypot(*residuals.tolist()),
        backward_error=max(errors.tolist()),
        reg=0.0,
    )


def empty_solution(frame: Frame, dtype: np.dtype, residual_norm: float, reg: float) -> Solution:
    x, reason = np.zeros(frame.shape, dtype), "The problem is empty."
    return Solution(x, "dense", True, reason, True, 0, np.zeros(0), residual_norm, 0.0, reg)
