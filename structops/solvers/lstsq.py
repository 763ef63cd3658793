"""Regularised least squares."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning

from structops.algorithms.condition import least_squares_limit
from structops.operators.base import Operator
from structops.solvers.fitting import Fit
from structops.solvers.frame import Frame, Unfolding
from structops.solvers.penalties import as_penalty_operator
from structops.solvers.planner import Attempt, Route
from structops.solvers.problem import Problem
from structops.solvers.recognise import recognised
from structops.solvers.regularisation import RULES, choose_reg
from structops.solvers.results import Plan, Solution
from structops.solvers.run import Run
from structops.solvers.solve import empty_solution
from structops.support.arrays import Array, safe_norms
from structops.support.errors import check_option, warn
from structops.support.inputs import (
    as_count,
    as_floating,
    as_nonnegative,
    as_weights,
    check_finite,
    with_masks,
)


def lstsq(
    A: Any,
    y: Any,
    *,
    reg: float | str = 0.0,
    penalty: Any = None,
    weights: Any = None,
    noise: float | None = None,
    method: str = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    x0: Any = None,
    callback: Callable[[Array], object] | None = None,
    progress: bool = False,
) -> Solution:
    """Minimise ``sum(weights * |A x - y|**2) + reg * ||L x||**2``, by the fastest route.

    Where the minimiser is not unique, it is the one of least norm.

    Parameters
    ----------
    A : operator or matrix
        An operator of structops, SciPy or PyLops, or a dense or sparse matrix, of any shape.
    y : array_like
        A vector, a matrix of columns, or an array of shape ``A.dimsd``. Masked entries count as
        missing.
    reg : float, "gcv" or "discrepancy"
        The weight of the penalty, or the rule that chooses it: generalised cross-validation, or
        the discrepancy principle, which needs `noise`. For a blur without a `penalty`, "gcv" also
        cross-validates the gradient penalty and, if that predicts better, aims at its solution.
    penalty : {None, "gradient", "laplacian"} or operator
        L: the identity, the differences D between neighbours, ``D.H @ D``, or any operator. The
        differences are periodic if A is.
    weights : array_like, optional
        One for each sample of `y`. Zero marks a missing sample, which may be NaN.
    noise : float, optional
        The standard deviation of the noise in `y`.
    method : str
        ``"auto"``, ``"direct"``, ``"cg"``, ``"steepest-descent"``, or a method that `plan` lists.
    rtol : float, optional
        The relative residual of the normal equations to stop at: by default 1e-10, or 1e-5 in
        single precision, and less where the problem is ill-conditioned.
    maxiter, x0, callback, progress
        As for `solve`. An iteration keeps any part of `x0` that A and L do not see.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If the problem is ill-posed and needs more regularisation.
    ConvergenceWarning
        If an iteration stops short.

    Examples
    --------
    >>> from structops import Toeplitz, lstsq
    >>> lstsq(Toeplitz([1, 2, 0], [1, 0]), [3, 5, -2]).x
    array([ 3., -1.])
    >>> lstsq(Toeplitz([1, 1, 1]), [3, 3, 3]).x
    array([1., 1., 1.])
    """
    run = Run(method, rtol, maxiter, callback, progress)
    return LeastSquares(A, reg, penalty, noise).solve(y, weights, x0, run)


def plan(
    A: Any,
    *,
    reg: float | str = 0.0,
    penalty: Any = None,
    weights: Any = None,
    nrhs: int = 1,
    rtol: float | None = None,
) -> Plan:
    """The route that `lstsq` would take, and the cost of each alternative, without solving.

    Parameters
    ----------
    A, reg, penalty, weights, rtol
        As for `lstsq`. A rule for `reg` is planned at a typical value.
    nrhs : int
        The number of right-hand sides.

    Examples
    --------
    >>> from structops import Convolution, plan
    >>> plan(Convolution(np.hanning(21), 100_000, "same"), reg=1e-3).method
    'woodbury'
    >>> plan(Convolution(np.hanning(21), 100_000, boundary="wrap"), reg=1e-3).method
    'fft'
    """
    noise = 1.0 if isinstance(reg, str) and reg == "discrepancy" else None
    task = LeastSquares(A, reg, penalty, noise)
    return task.plan(weights, as_count(nrhs, "nrhs", 1), task.dtype, Run(rtol=rtol))


class LeastSquares:
    """An operator and its regularisation. It keeps the factors of its last problem."""

    def __init__(self, A: Any, reg: float | str, penalty: Any, noise: float | None) -> None:
        self.operator, self.penalty = recognised(A, "A"), as_penalty_operator(penalty)
        self.rule, self.reg, self.noise = _checked_reg(reg, noise)
        self.unfolding = Unfolding(self.operator, self.penalty)
        self.dtype = np.result_type(self.operator.dtype, getattr(self.penalty, "dtype", "f"))
        for name, operator in (("A", self.operator), ("penalty", self.penalty)):
            if isinstance(operator, Operator) and not operator._has_adjoint:
                raise TypeError(f"{name} must have an adjoint; define its rmatvec")
        self._unweighted: dict[np.dtype, Fit] = {}
        self.is_factored = False

    def _problem(self, weights: Array | None, dtype: np.dtype) -> Problem:
        return Problem(self.unfolding.core, weights, self.penalty, dtype, self.reg)

    def plan(self, weights: Any, count: int, dtype: np.dtype, run: Run) -> Plan:
        if not min(self.operator.shape):
            return Plan("dense", True, "The problem is empty.", ())
        if weights is not None:
            weights = self.unfolding.data(as_weights(weights, self.operator.dimsd).reshape(1, -1))
        groups = _groups(weights)
        problem = self._problem(groups[0][0], dtype)
        typical = 1e-4 * problem.gram._norm / problem.scaled_reg(1.0) if self.rule else self.reg
        count *= max(1, self.unfolding.count // len(groups))
        return Fit(problem, typical, count, run).planner.plan()

    def solve(self, y: Any, weights: Any, x0: Any, run: Run) -> Solution:
        frame, rows, weights = _data(self.operator, y, weights)
        dtype = np.promote_types(self.dtype, rows.dtype)
        start = frame.start_rows(x0, dtype)
        if not (rows.size and self.operator.shape[1]):
            return empty_solution(frame, dtype, math.hypot(*safe_norms(rows)), self.reg)
        unfolding = self.unfolding
        rows = unfolding.data(rows).astype(dtype, copy=False)
        start = None if start is None else unfolding.unknowns(start)
        groups = _groups(None if weights is None else unfolding.data(weights))
        starts = [None if start is None else start[index] for _, index in groups]
        reg, fits, remark = self.reg, [], ""
        if self.rule:
            parts = [(self._problem(w, dtype), rows[index]) for w, index in groups]
            reg, warm, remark = choose_reg(parts, self.rule, self.noise)
            starts = [given if found is None else found for given, found in zip(starts, warm)]
            fits = [Fit(problem, reg, len(data), run) for problem, data in parts]

        x = np.zeros((len(rows), unfolding.core.shape[1]), dtype) if len(groups) > 1 else None
        results = []
        for number, ((w, index), first) in enumerate(zip(groups, starts)):
            data = rows[index]
            fit = fits[number] if fits else self._fit(w, len(data), dtype, run)

            def place(part: Array, index: Any = index) -> Array:
                if x is not None:
                    x[index] = part
                return frame.unknowns(unfolding.restored(part if x is None else x.copy()))

            with run.presenting(place):
                attempt, route, reason = fit(data, first, run)
            results.append((attempt._replace(x=attempt.x[:0]), route, reason))
            if x is not None:
                x[index] = attempt.x
        self.is_factored = True
        x = frame.unknowns(unfolding.restored(attempt.x if x is None else x))
        return self._summary(x, results, reg, remark, run)

    def _fit(self, weights: Array | None, count: int, dtype: np.dtype, run: Run) -> Fit:
        if weights is None and dtype in self._unweighted:
            return self._unweighted[dtype]
        fit = Fit(self._problem(weights, dtype), self.reg, count, run)
        return self._unweighted.setdefault(dtype, fit) if weights is None else fit

    def _summary(
        self, x: Array, results: list[tuple[Attempt, Route, str]], reg: float, remark: str, run: Run
    ) -> Solution:
        attempts = [attempt for attempt, _, _ in results]
        attempt, route, reason = min(results, key=lambda r: (r[0].converged, r[1].direct))
        condition = max(attempt.condition for attempt in attempts)
        remedy = "raise reg" if reg else "set reg, to a number or to 'gcv'"
        if condition > least_squares_limit(x.dtype):
            warn(
                f"the problem is ill-conditioned (condition number about {condition:.1e}), so "
                f"noise and rounding in y may swamp x; {remedy}",
                LinAlgWarning,
            )
        if not attempt.converged:
            run.warn_stopped(attempt.method, f"raise maxiter or rtol, or {remedy}")
        return Solution(
            x=x,
            method=attempt.method,
            direct=route.direct,
            reason=f"{reason} {remark}".rstrip(),
            converged=attempt.converged,
            iterations=len(run.history),
            history=np.array(run.history),
            residual_norm=math.hypot(*np.concatenate([a.residuals for a in attempts]).tolist()),
            backward_error=max(float(a.errors.max()) for a in attempts),
            reg=float(reg),
        )


def _checked_reg(reg: float | str, noise: float | None) -> tuple[str, float, float]:
    """The rule, if any, the number, and the noise."""
    rule = reg if isinstance(reg, str) else ""
    if isinstance(reg, str):
        check_option(reg, "reg, if not a number,", RULES)
    if (rule == "discrepancy") != (noise is not None):
        raise ValueError(
            "reg='discrepancy' and noise=, the standard deviation of the noise, go together; "
            f"got reg={reg!r} and noise={noise!r}"
        )
    if noise is not None and not as_nonnegative(noise, "noise"):
        raise ValueError("noise must be positive; got 0")
    return rule, 0.0 if rule else as_nonnegative(reg, "reg"), float(noise or 0)


def _data(A: Operator, y: Any, weights: Any) -> tuple[Frame, Array, Array | None]:
    """y as rows with its missing samples zeroed, and the weights as one row or as many."""
    y = with_masks(y)
    mask = np.ma.getmaskarray(y) if np.ma.is_masked(y) else None
    y = as_floating(y if mask is None else y.filled(0), "y")
    frame = Frame(A, y.shape, "y")
    if weights is not None:
        weights = as_weights(weights, A.dimsd, y.shape)
        if weights.shape != y.shape:
            weights = np.broadcast_to(weights.reshape(-1, 1), (A.shape[0], frame.count))
            weights = weights.reshape(y.shape)
    if mask is not None:
        weights = np.where(mask, 0.0, 1.0 if weights is None else weights)
    if weights is not None and not weights.all():
        y = np.where(weights > 0, y, 0)
    check_finite(y, "y", "; give a missing sample a weight of zero")
    return frame, frame.data_rows(y), None if weights is None else frame.data_rows(weights)


def _groups(weights: Array | None) -> list[tuple[Array | None, Any]]:
    """The rows that share their weights, and so a factorisation."""
    if weights is None or (weights == weights[0]).all():
        return [(None if weights is None else weights[0], slice(None))]
    groups: dict[bytes, list[int]] = {}
    for number, row in enumerate(weights):
        groups.setdefault(row.tobytes(), []).append(number)
    return [(weights[numbers[0]], numbers) for numbers in groups.values()]
