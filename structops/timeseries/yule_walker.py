"""Solving the Yule-Walker equations, for a covariance that is definite or only semidefinite."""

import math
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.linalg import LinAlgError

from structops.linalg import costs
from structops.linalg.condition import SINGULAR, warning_limit
from structops.linalg.toeplitz.block_levinson import block_levinson
from structops.linalg.toeplitz.block_schur import block_schur
from structops.linalg.toeplitz.levinson import levinson
from structops.linalg.toeplitz.schur import schur
from structops.operators.block_toeplitz import BlockToeplitz
from structops.operators.toeplitz import Toeplitz
from structops.solvers.factorisations.catalogue import checked_inverse
from structops.support.arrays import EPS, Array, eps_of, largest
from structops.support.errors import Breakdown
from structops.timeseries.semidefinite import semidefinite_levinson

# A model fits exactly if its backward error is at most this many eps.
_EXACT = 1000
# However large its coefficients, it must also give each correlation to within this.
_CORRELATION_ERROR = 1e-4
#: A lag-zero covariance may be unsymmetric by this many rounding errors.
ASYMMETRY = 1000
# Rounding moves the eigenvalues of a correlation matrix by less than this many eps times its norm.
_ROUNDING = 16
#: Each noise floor that is tried is this many times the one before.
FLOOR_STEP = 4

_Norms = TypeVar("_Norms", float, Array)


class YuleWalkerFit(NamedTuple):
    """An autoregressive model of p channels. Its arrays hold p x p matrices."""

    forward: Array  #: The prediction error filter
    reflection: Array
    pivots: Array  #: The prediction error of each order
    condition: float = 0.0  #: The covariance's condition number, where that is large and matters
    noise_floor: float = 0.0  #: The share of white noise that had to be added to the process


def fit_autoregression(c: Array, dtype: np.dtype) -> YuleWalkerFit:
    """The fit to a covariance in double precision, whose entries were given as `dtype`."""
    if (np.diagonal(c[0]).real < 0).any():
        raise not_a_covariance("acov[0] is not positive")
    try:
        fit = _recursion(c)
        errors = _relative_errors(fit.pivots)
    except Breakdown:
        errors = np.zeros(1)
    failed = errors <= 1 / SINGULAR
    if failed.any():
        order = int(failed.argmax())
        singular_fit = _singular_fit(c, dtype)
        if singular_fit is None:
            raise _indefinite(order)
        return singular_fit

    condition = _condition(c, fit.forward, float(errors.min()), dtype)
    if condition > SINGULAR / len(c):  # Rounding may have left the errors of exact tones positive.
        singular_fit = _exact_fit(c, EPS)
        if singular_fit and not singular_fit.pivots[-1].any():
            return singular_fit
    return fit._replace(condition=condition)


def _singular_fit(c: Array, dtype: np.dtype) -> YuleWalkerFit | None:
    """The fit to a covariance that is singular as far as its precision can tell, if `c` is one."""
    floor, noisy_fit = _fit_with_noise_floor(c, dtype)
    if noisy_fit is None:
        return None
    return _exact_fit(c, eps_of(dtype)) or noisy_fit._replace(noise_floor=floor)


def _exact_fit(c: Array, eps: float) -> YuleWalkerFit | None:
    """The model of least order, if the covariance is singular and one fits all its lags."""
    fit = _semidefinite_recursion(c, eps)
    return fit if fit and is_exact(*_yule_walker_errors(c, fit), eps) else None


def is_exact(residual: Array | float, backward_error: Array | float, eps: float) -> Array:
    """Whether a model fits all the lags of a correlation. Arrays give an answer for each."""
    return np.logical_and(backward_error <= _EXACT * eps, residual <= _CORRELATION_ERROR)


def noise_floors(dtype: np.dtype, norm: _Norms) -> tuple[float, _Norms]:
    """The least and the most white noise that rounding can call for, given the matrix's norm."""
    floor = max(eps_of(dtype), 2 / SINGULAR)
    return floor, _ROUNDING * floor * norm


def _fit_with_noise_floor(c: Array, dtype: np.dtype) -> tuple[float, YuleWalkerFit | None]:
    """The least share of white noise that outweighs rounding, and the fit with that added."""
    variances = _deviations(c) ** 2
    norm = max(2 * np.abs(_correlations(c)).sum(axis=(0, 1)).max(), math.sqrt(len(c)))
    floor, highest_floor = noise_floors(dtype, norm)
    while floor <= highest_floor:
        raised = c.copy()
        raised[0] += floor * np.diag(variances)
        with suppress(Breakdown):
            fit = _recursion(raised)
            if _relative_errors(fit.pivots).min() > floor / 2:
                return floor, fit
        floor *= FLOOR_STEP
    return floor, None


def _semidefinite_recursion(c: Array, eps: float) -> YuleWalkerFit | None:
    """The fit by the recursion that allows errors of zero, unless `c` is no covariance."""
    result = semidefinite_levinson(_correlations(c).mT[None], eps)
    if not result.is_covariance[0]:
        return None
    deviations = _deviations(c)
    in_units = deviations[:, None] / deviations
    return YuleWalkerFit(
        forward=result.forward[0].mT * in_units,
        reflection=result.reflection[0].mT * in_units,
        pivots=result.pivots[0].mT * np.outer(deviations, deviations),
    )


def _deviations(c: Array) -> Array:
    """The standard deviation of each channel, or 1 for a silent one."""
    variances = np.diagonal(c[0]).real
    return np.sqrt(np.where(variances > 0, variances, 1))


def _correlations(c: Array) -> Array:
    """The covariance of the channels once each is scaled to unit variance."""
    deviations = _deviations(c)
    return c / np.outer(deviations, deviations)


def _diagonals(c: Array) -> Array:
    """The blocks on the diagonals, transposed: the recursions solve for columns, not rows."""
    return np.concatenate([c[:0:-1].conj(), c.mT])


def _yule_walker_errors(c: Array, fit: YuleWalkerFit) -> tuple[float, float]:
    """The largest residual and the backward error, for channels of unit variance."""
    deviations = _deviations(c)
    columns = (fit.forward * deviations / deviations[:, None]).mT.reshape(-1, len(deviations))
    residuals = (BlockToeplitz(_correlations(c).mT) @ columns)[len(deviations) :]
    residual = largest(residuals)
    return residual, residual / (math.sqrt(len(c)) * float(np.abs(columns).sum(axis=0).max()))


def _recursion(c: Array) -> YuleWalkerFit:
    """The fit by Levinson's recursion or by Schur doubling, whichever is faster."""
    n, p = c.shape[:2]
    if p == 1:
        t = np.concatenate([c[:0:-1].conj(), c]).ravel()
        quadratic = costs.levinson(c.dtype, n, 1) <= costs.schur(c.dtype, n, 1)
        recursion = levinson if quadratic else schur
        scalar = recursion(t, hermitian=True)
        as_blocks = (slice(None), None, None)
        return YuleWalkerFit(
            scalar.forward[as_blocks], scalar.reflection[as_blocks], scalar.pivots[as_blocks]
        )
    quadratic = costs.block_levinson(c.dtype, n, p) <= costs.block_schur(c.dtype, n, p)
    result = block_levinson(_diagonals(c)) if quadratic else block_schur(_diagonals(c))
    return YuleWalkerFit(result.forward.mT, result.reflection.mT, result.pivots.mT)


def _relative_errors(pivots: Array) -> Array:
    """The least prediction error of each order, relative to the variances of the channels."""
    deviations = _deviations(pivots)
    relative = np.nan_to_num(pivots, posinf=0, neginf=0) / np.outer(deviations, deviations)
    return relative.real.ravel() if len(deviations) == 1 else np.linalg.eigvalsh(relative)[:, 0]


def _condition(c: Array, forward: Array, least: float, dtype: np.dtype) -> float:
    """The correlations' condition number: a bound from the filter or, if high, an estimate."""
    deviations = _deviations(c)
    c = _correlations(c)
    filter_size = np.abs(forward * deviations / deviations[:, None]).sum()
    bound = float(2 * np.abs(c).sum() * filter_size**2 / least)
    if bound <= warning_limit(dtype):
        return bound
    matrix = Toeplitz(c.ravel()) if len(deviations) == 1 else BlockToeplitz(c)
    try:
        return checked_inverse(matrix).estimated_condition()
    except LinAlgError:
        return bound


def _indefinite(order: int) -> LinAlgError:
    advice = f"; the highest order that it supports is {order - 1}" if order else ""
    return not_a_covariance(f"the prediction error of order {order} is not positive{advice}")


def not_a_covariance(evidence: str) -> LinAlgError:
    return LinAlgError(f"acov is not positive definite, so it is not a covariance: {evidence}")
