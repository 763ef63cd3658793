"""Regularised least squares."""

from typing import Literal

from numpy.typing import ArrayLike

from structops.api.options import checked_run
from structops.api.preconditioner import precondition
from structops.inverse.assumptions import Assumptions
from structops.inverse.data import Data
from structops.inverse.model import Model
from structops.inverse.solving import plan_least_squares, solve_least_squares
from structops.solvers.plan import Plan
from structops.solvers.run import Run
from structops.solvers.solution import Solution
from structops.support.errors import ignoring_underflow
from structops.support.inputs import as_count
from structops.support.types import Bounds, Callback, Loss, MatrixLike, PenaltyName, RuleName


@ignoring_underflow
def lstsq(
    A: MatrixLike,
    y: ArrayLike,
    *,
    reg: float | RuleName = 0.0,
    penalty: PenaltyName | MatrixLike | None = None,
    bounds: Bounds | None = None,
    loss: Loss = "squared",
    background: ArrayLike | Literal["fit"] | None = None,
    weights: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    method: str = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    x0: ArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    preconditioner: MatrixLike | None = None,
) -> Solution:
    """Minimise ``misfit(A x + background, y) + reg * penalty(x)``, by the fastest route.

    By default that is ``sum(weights * |A x - y|**2) + reg * ||L x||**2``, and where its minimiser
    is not unique, x is the one of least norm. A convolution costs O(n log n) for a direct route, or
    for each step of an iteration; `plan` gives the estimates.

    Parameters
    ----------
    A : operator or matrix
        An operator of structops, SciPy or PyLops, or a dense or sparse matrix, of any shape.
    y : array_like
        A vector, a matrix of columns, or an array of shape ``A.dimsd``. Masked entries count as
        missing.
    reg : float, "auto", "gcv" or "discrepancy"
        The weight of the penalty, or the rule that chooses it. "auto" is the one to try first: it
        needs no noise level, and survives coloured noise and a slightly wrong kernel. "gcv" is
        generalised cross-validation, guarded against coloured noise. For a blur without a
        `penalty`, it also cross-validates the gradient penalty and, if that predicts better, aims
        at its solution. The discrepancy principle needs `noise`.
    penalty : {None, "gradient", "laplacian", "tv", "l1"} or operator
        L: the identity, the differences D between neighbours, ``D.H @ D``, or any operator. The
        differences are periodic if A is. "tv" is instead the sum over the samples of the length of
        ``D x``, and "l1" is ``sum(abs(x))``.
    bounds : (lower, upper), optional
        Each a number, an array like x, or None. They hold exactly. Real problems only.
    loss : {"squared", "poisson"}
        For counts, the misfit of a model m is ``2 * sum(weights * (m - y + y * log(y / m)))``. That
        implies ``bounds=(0, None)`` unless `bounds` is given.
    background : float, array_like or "fit", optional
        What is added to ``A x``. "fit" is an unknown constant for each item of a batch.
    weights : array_like, optional
        One for each sample of `y`. Zero marks a missing sample, which may be NaN.
    noise : float or array_like, optional
        The standard deviation of the noise in `y`, or of each of its samples.
    method : str
        ``"auto"``, ``"direct"``, ``"cg"``, ``"steepest-descent"``, or a method that `plan` lists.
    rtol : float, optional
        The relative residual of the normal equations to stop at: by default 1e-10, or 1e-5 in
        single precision, and less where the problem is ill-conditioned. With "tv", "l1", bounds,
        counts or a fitted background, it is the relative excess of the objective over its least
        value, 1e-4 by default.
    maxiter, x0, callback, progress
        As for `solve`. An iteration keeps any part of `x0` that A and L do not see, but a prior
        discards an `x0` that is far too large. While a rule searches for reg, `callback` waits; in
        a linear problem, `maxiter` bounds each trial and the bar runs.
    preconditioner : operator or matrix, optional
        A Hermitian positive definite approximation to the inverse of the normal matrix,
        ``A.H @ diag(weights) @ A + reg * L.H @ L``. Conjugate gradients then go first. It is left
        out if the minimiser is not unique, because it would lead away from that of least norm.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If the problem is ill-posed and needs more regularisation, or if "gcv" on a blur has left x
        no closer to the truth than `y` seems to be.
    ConvergenceWarning
        If an iteration stops short.

    Examples
    --------
    >>> from structops import Toeplitz, lstsq
    >>> lstsq(Toeplitz([1, 2, 0], [1, 0]), [3, 5, -2]).x
    array([ 3., -1.])
    >>> lstsq(Toeplitz([1, 1, 1]), [3, 3, 3]).x
    array([1., 1., 1.])
    >>> lstsq(Toeplitz([1, 2, 0], [1, 0]), [3, 5, -2], bounds=(0, None)).x.round(6)
    array([2.6, 0. ])
    """
    run = checked_run(method, rtol, maxiter, callback, progress)
    model = Model(A, reg, penalty, noise, Assumptions(bounds, loss, background))
    if preconditioner is not None:
        if model.is_convex:
            raise ValueError(
                "preconditioner applies to linear least squares only, not to 'tv', 'l1', bounds, "
                "counts or a fitted background"
            )
        precondition(run, preconditioner, model.operator.shape[1], model.order)
    return solve_least_squares(model, Data(model, y, weights, x0), run)


@ignoring_underflow
def plan(
    A: MatrixLike,
    *,
    reg: float | RuleName = 0.0,
    penalty: PenaltyName | MatrixLike | None = None,
    bounds: Bounds | None = None,
    loss: Loss = "squared",
    background: ArrayLike | Literal["fit"] | None = None,
    weights: ArrayLike | None = None,
    nrhs: int = 1,
    rtol: float | None = None,
) -> Plan:
    """The route that `lstsq` would take, and the cost of each alternative, without solving.

    Parameters
    ----------
    A, reg, penalty, bounds, loss, background, weights, rtol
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
    needs_noise = isinstance(reg, str) and reg == "discrepancy"
    noise = 1.0 if needs_noise else None  # Any level has one plan.
    model = Model(A, reg, penalty, noise, Assumptions(bounds, loss, background))
    nrhs = as_count(nrhs, "nrhs", least=1)
    return plan_least_squares(model, weights, model.dtype, nrhs, Run(rtol=rtol))
