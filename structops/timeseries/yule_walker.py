"""Solving the Yule-Walker equations, for covariances that are definite or only semidefinite.

Arrays have the axes (sequence, lag, channel, channel), so a single scalar sequence is a batch of
one with blocks of 1 x 1. The work is on *correlations*, whose channels have unit variance. Their
blocks are transposed, because the recursions solve for columns and a model acts on rows.

Each sequence gets the first of these models that it admits:

1. the model of the plain recursion, if every prediction error is positive beyond rounding;
2. the model of least order that fits all the lags exactly, from `semidefinite_levinson`;
3. the model of the process plus a *noise floor*, the least white noise that outweighs rounding.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from structops.fft.scrambled import padded_transform
from structops.jit.lanes import width
from structops.linalg import costs
from structops.linalg.condition import SINGULAR, warning_limit
from structops.linalg.toeplitz.batches import Recursions, durbin_many, estimate_conditions
from structops.linalg.toeplitz.levinson import block_levinson, levinson
from structops.linalg.toeplitz.schur import block_schur, schur
from structops.operators.block_toeplitz import BlockToeplitz
from structops.operators.toeplitz import Toeplitz
from structops.solvers.factorisations.catalogue import checked_inverse
from structops.support.arrays import EPS, Array, eps_of
from structops.support.errors import Breakdown

# A model fits exactly if its backward error is at most this many eps.
_EXACT = 1000
# However large its coefficients, an exact model must also give each correlation to within this.
_CORRELATION_ERROR = 1e-4
# A lag-zero covariance may be unsymmetric by this many rounding errors.
_ASYMMETRY = 1000
# Rounding moves the eigenvalues of a correlation matrix by less than this many eps times its norm.
_ROUNDING = 16
# Each noise floor that is tried is this many times the one before.
_FLOOR_STEP = 4
# Durbin's recursion is about this share of the work of solving and checking a system
# (benchmarks/thresholds.py).
_DURBIN_SHARE = 1 / 3

#: The values of `YuleWalkerFits.fault` that are not orders.
NO_FAULT, NOT_HERMITIAN, NEGATIVE_VARIANCE = -1, -2, -3
# The rounding error of a prediction error is below this many eps times the filter's squared sum.
_ERROR_ROUNDING = 4


class YuleWalkerFits(NamedTuple):
    """Autoregressive models of p channels, with a first axis for the sequences."""

    ar: Array  #: The coefficients, as p x p matrices. This and the next two are NaN after a fault.
    reflection: Array  #: The last coefficient of each order from 1 up
    variance: Array  #: The covariance of the prediction error
    condition: Array  #: The condition number of the correlations, where it is large and matters
    noise_floor: Array  #: The share of white noise that had to be added to the process
    #: For a sequence that is no covariance: what is wrong at lag 0, or else the first order whose
    #: prediction error is not positive
    fault: Array


def fit_autoregressions(acov: Array, dtype: np.dtype) -> YuleWalkerFits:
    """Fit a model to each sequence. They are in double precision, but were given as `dtype`."""
    count, n, p, _ = acov.shape
    scales = _products_of_deviations(acov[:, 0])
    c = acov.mT / scales[:, None]
    asymmetry = (acov[:, 0] - acov[:, 0].conj().mT) / 2
    c[:, 0] -= asymmetry.mT / scales
    fault = np.full(count, NO_FAULT)
    fault[(_variances(acov[:, 0]) < 0).any(axis=1)] = NEGATIVE_VARIANCE
    fault[_largest(asymmetry) > _ASYMMETRY * eps_of(dtype) * _largest(acov[:, 0])] = NOT_HERMITIAN

    lane_cost = _DURBIN_SHARE * costs.lane_group(c.dtype, n) / width(c)
    in_lanes = count > 1 and p == 1 and lane_cost < costs.schur(c.dtype, n, 1)
    recur = _in_lanes if in_lanes else _one_by_one
    models = recur(c)
    errors = _least_errors(models.pivots)
    is_positive = errors > 1 / SINGULAR
    is_definite = is_positive.all(axis=1) & (fault == NO_FAULT)
    # The Gohberg-Semencul formula bounds the norm of the inverse.
    norms, filters = (np.abs(x).sum(axis=(1, 2, 3)) for x in (c, models.forward))
    condition = np.where(is_definite, 2 * norms * filters**2 / errors[:, -1], 0)
    _sharpen(condition, c, warning_limit(dtype), in_lanes)

    # Rounding may have left the prediction errors of exact tones positive.
    tones = np.flatnonzero(condition > SINGULAR / n)
    condition[_fit_exactly(models, c, tones, EPS, errors_must_vanish=True)] = 0

    noise_floor = np.zeros(count)
    if not is_definite.all():
        places = np.flatnonzero(~is_definite & (fault == NO_FAULT))
        is_silent = ~c[places].any(axis=(1, 2, 3))  # Silent frames are common, and need no search.
        for field in models:
            field[places[is_silent]] = 0
        places = places[~is_silent]
        noise_floor[places] = _fit_with_noise_floors(models, c, places, recur, dtype)
        failed = places[noise_floor[places] == 0]
        fault[failed] = is_positive[failed].argmin(axis=1)
        noise_floor[_fit_exactly(models, c, np.flatnonzero(noise_floor), eps_of(dtype))] = 0
        for field in models:
            field[fault != NO_FAULT] = np.nan

    ar = 0 - models.forward[:, 1:].mT  # Negation would print zeros as -0.
    reflection = models.reflection.mT.copy()
    if p > 1:
        in_units = (scales / _variances(scales)[:, None])[:, None]  # The ratios of the deviations
        ar, reflection = ar * in_units, reflection * in_units
    variance = (models.pivots[:, -1].mT + models.pivots[:, -1].conj()) / 2 * scales
    return YuleWalkerFits(ar, reflection, variance, condition, noise_floor, fault)


def not_a_covariance(fault: int, channels: int) -> str:
    """The message for a sequence with this fault."""
    if fault == NOT_HERMITIAN:
        evidence = f"acov[0] is not {'real' if channels == 1 else 'Hermitian'}"
    elif fault == NEGATIVE_VARIANCE:
        evidence = "acov[0] is not positive"
    else:
        advice = f"; the highest order that it supports is {fault - 1}" if fault else ""
        evidence = f"the prediction error of order {fault} is not positive{advice}"
    return f"acov is not positive definite, so it is not a covariance: {evidence}"


def _in_lanes(c: Array) -> Recursions:
    """Run Durbin's recursion on several scalar sequences at a time."""
    return Recursions(*(field[..., None, None] for field in durbin_many(c[..., 0, 0])))


def _one_by_one(c: Array) -> Recursions:
    """Run Levinson's recursion or Schur doubling, whichever is faster. A breakdown leaves zeros."""
    _, n, p, _ = c.shape
    models = Recursions(np.zeros_like(c), np.zeros_like(c[:, 1:]), np.zeros_like(c))
    if p == 1:
        is_short = costs.levinson(c.dtype, n, 1) <= costs.schur(c.dtype, n, 1)
    else:
        is_short = costs.block_levinson(c.dtype, n, p) <= costs.block_schur(c.dtype, n, p)
    scalar, blocks = (levinson, block_levinson) if is_short else (schur, block_schur)
    for place, t in enumerate(_diagonals(c)):
        with suppress(Breakdown):
            found = scalar(t.ravel(), hermitian=True) if p == 1 else blocks(t)
            for field, values in zip(models, (found.forward, found.reflection, found.pivots)):
                field[place] = values.reshape(-1, p, p)
    return models


def _sharpen(conditions: Array, c: Array, limit: float, in_lanes: bool) -> None:
    """Replace each bound on a condition number that is above `limit` by an estimate."""
    doubtful = np.flatnonzero(conditions > limit)
    if in_lanes and len(doubtful):
        columns = c[doubtful, :, 0, 0]
        estimates = estimate_conditions(columns, columns.conj(), limit)
        is_reliable = estimates <= SINGULAR / c.shape[1]
        conditions[doubtful[is_reliable]] = estimates[is_reliable]
        doubtful = doubtful[~is_reliable]
    for place in doubtful:
        matrix = Toeplitz(c[place].ravel()) if c.shape[2] == 1 else BlockToeplitz(c[place])
        with suppress(LinAlgError):
            conditions[place] = checked_inverse(matrix).estimated_condition()


def _fit_with_noise_floors(
    models: Recursions,
    c: Array,
    places: Array,
    recur: Callable[[Array], Recursions],
    dtype: np.dtype,
) -> Array:
    """Refit the sequences at `places` with noise floors. Return those, or 0 where none will do."""
    _, n, p, _ = c.shape
    floor = max(eps_of(dtype), 2 / SINGULAR)
    norms = np.maximum(2 * np.abs(c[places]).sum(axis=(1, 3)).max(axis=1), math.sqrt(n))
    highest_floors = _ROUNDING * floor * np.nan_to_num(norms, posinf=0)
    floors = np.zeros(len(places))
    while len(pending := np.flatnonzero((floors == 0) & (floor <= highest_floors))):
        raised = c[places[pending]]
        raised[:, 0] += floor * np.eye(p)
        noisy = recur(raised)
        is_definite = _least_errors(noisy.pivots).min(axis=1) > floor / 2
        _adopt(models, places[pending], noisy, where=is_definite)
        floors[pending[is_definite]] = floor
        floor *= _FLOOR_STEP
    return floors


def _fit_exactly(
    models: Recursions, c: Array, places: Array, eps: float, errors_must_vanish: bool = False
) -> Array:
    """Refit the sequences at `places` that a model fits exactly, and return their places."""
    if not len(places):
        return places
    c, n = c[places], c.shape[1]
    exact, is_exact = semidefinite_levinson(c, eps)
    fourier = padded_transform((2 * n - 1,), c.dtype)
    t, a = (fourier.forward(np.moveaxis(x, 1, -1)) for x in (_diagonals(c), exact.forward))
    products = np.einsum("sijf,sjkf->sikf", t, a, order="C")
    residuals = _largest(fourier.inverse(products, (2 * n - 1,), skip=n))  # Rows 1 to n - 1 of T a
    sizes = math.sqrt(n) * np.abs(exact.forward).sum(axis=(1, 2)).max(axis=1)
    is_exact &= (residuals <= _EXACT * eps * sizes) & (residuals <= _CORRELATION_ERROR)
    if errors_must_vanish:
        is_exact &= _largest(exact.pivots[:, -1]) == 0
    _adopt(models, places, exact, where=is_exact)
    return places[is_exact]


def _adopt(models: Recursions, places: Array, candidates: Recursions, where: Array) -> None:
    """Replace the models at `places` by those of the candidates that `where` selects."""
    for field, values in zip(models, candidates):
        field[places[where]] = values[where]


def _least_errors(pivots: Array) -> Array:
    """The least eigenvalue of each order's prediction error, relative to the error of order 0."""
    if pivots.shape[2] == 1:
        return pivots.real[:, :, 0, 0] / pivots.real[:, 0, 0]
    relative = pivots / _products_of_deviations(pivots[:, 0])[:, None]
    return np.linalg.eigvalsh(np.nan_to_num(relative, posinf=0, neginf=0))[..., 0]


def _products_of_deviations(covariances: Array) -> Array:
    """The outer product of the channels' standard deviations, with 1 for a silent channel."""
    variances = _variances(covariances)
    variances = np.where(variances > 0, variances, 1)
    if variances.shape[1] == 1:
        return variances[:, None]
    return np.sqrt(variances[:, None]) * np.sqrt(variances[..., None])


def _variances(covariances: Array) -> Array:
    return covariances.diagonal(axis1=1, axis2=2).real


def _diagonals(c: Array) -> Array:
    """The blocks t[1 - n], ..., t[n - 1] of the Hermitian matrices with the first columns c."""
    return np.concatenate([c[:, :0:-1].conj().mT, c], axis=1)


def _largest(x: Array) -> Array:
    """The largest magnitude in each item along the first axis."""
    return np.abs(x).max(axis=tuple(range(1, x.ndim)), initial=0)


class _PredictionError(NamedTuple):
    """Covariances of prediction errors, with their eigenvalues at rounding level set to zero."""

    matrix: Array
    pseudo_inverse: Array
    null_space: Array  #: As orthonormal columns, and columns of zeros
    noise: Array  #: The rounding level
    is_semidefinite: Array


def semidefinite_levinson(below: Array, eps: float) -> tuple[Recursions, Array]:
    """The predictors of the Hermitian matrices with the first block columns `below`.

    A process of finitely many tones, or one with a silent or a repeated channel, is predicted
    exactly in some directions. The prediction error then has eigenvalues of zero, and the block
    Levinson recursion goes on with its pseudo-inverse. What is left to predict, delta, must have
    no part in those directions: in a covariance, |delta|^2 is at most the product of both errors.

    The diagonal entries are 1 or 0, and the others are known to `eps`. A mask of the matrices that
    are covariances comes second: the predictors of the others mean nothing.
    """
    count, n, p, _ = below.shape
    a = np.zeros_like(below)
    b = np.zeros_like(below)  # b ends at the end of its buffer.
    a[:, 0] = b[:, -1] = np.eye(p)
    reflection = np.zeros((count, n - 1, p, p), a.dtype)
    pivots = np.zeros_like(a)
    forward = backward = _without_noise(below[:, 0], a[:, :1], eps)
    pivots[:, 0] = forward.matrix
    is_covariance = forward.is_semidefinite
    for m in range(1, n):
        if not is_covariance.any():
            break
        delta = (below[:, m:0:-1] @ a[:, :m]).sum(axis=1)
        adjoint = delta.conj().mT
        unexplained = np.maximum(
            np.abs(delta @ forward.null_space), np.abs(adjoint @ backward.null_space)
        ).max(axis=(1, 2))
        is_covariance &= unexplained <= np.sqrt(np.maximum(forward.noise, backward.noise))
        delta[~is_covariance] = adjoint[~is_covariance] = 0  # Or the failed ones may overflow.

        alpha = backward.pseudo_inverse @ delta
        beta = forward.pseudo_inverse @ adjoint
        padded, shifted = a[:, : m + 1], b[:, -m - 1 :]
        change = shifted @ alpha[:, None]
        shifted -= padded @ beta[:, None]
        padded -= change
        forward = _without_noise(forward.matrix - adjoint @ alpha, padded, eps)
        backward = _without_noise(backward.matrix - delta @ beta, shifted, eps)
        is_covariance &= forward.is_semidefinite & backward.is_semidefinite
        reflection[:, m - 1] = alpha
        pivots[:, m] = forward.matrix
    return Recursions(a, reflection, pivots), is_covariance


def _without_noise(error: Array, predictor: Array, eps: float) -> _PredictionError:
    """Set the eigenvalues of each error to zero that the rounding of its predictor explains."""
    noise = _ERROR_ROUNDING * eps * np.abs(predictor).sum(axis=(1, 2)).max(axis=1) ** 2
    values, vectors = np.linalg.eigh(error)
    is_kept = (values > noise[:, None])[:, None]
    adjoints = vectors.conj().mT
    return _PredictionError(
        matrix=(vectors * np.where(is_kept, values[:, None], 0)) @ adjoints,
        pseudo_inverse=(vectors / np.where(is_kept, values[:, None], np.inf)) @ adjoints,
        null_space=np.where(is_kept, 0, vectors),
        noise=noise,
        is_semidefinite=values[:, 0] >= -noise,
    )
