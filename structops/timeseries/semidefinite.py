"""The block Levinson recursion for a covariance that may be singular.

A process of finitely many tones, or one with a silent or a repeated channel, is predicted exactly
in some directions. The prediction error then has eigenvalues of zero, and the recursion goes on
with its pseudo-inverse. That is right provided that what is left to predict, delta, has no part in
those directions either: in a covariance, |delta|^2 is at most the product of the two errors.
"""

from typing import NamedTuple

import numpy as np

from structops.linalg.toeplitz.batches import Recursions
from structops.support.arrays import Array

# The rounding error of a prediction error is below this many eps times the filter's squared sum.
_ROUNDING = 4


class _PredictionError(NamedTuple):
    """Covariances of prediction errors, with their eigenvalues at rounding level set to zero."""

    matrix: Array
    pseudo_inverse: Array
    null_space: Array  #: As orthonormal columns, and columns of zeros
    noise: Array  #: The rounding level
    is_semidefinite: Array


def semidefinite_levinson(below: Array, eps: float) -> tuple[Recursions, Array]:
    """The predictors of the Hermitian matrices with the first block columns `below`.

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
        # In a covariance, delta has no part along what is predicted exactly already.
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
    noise = _ROUNDING * eps * np.abs(predictor).sum(axis=(1, 2)).max(axis=1) ** 2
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
