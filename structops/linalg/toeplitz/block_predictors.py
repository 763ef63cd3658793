"""The inverse of a block Toeplitz matrix from its predictors, by the formula in `predictors`."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from structops.linalg.displacement.generators import GeneratorInverse, Generators
from structops.linalg.factors import Slogdet
from structops.linalg.toeplitz.predictors import singular_minor, with_shifted
from structops.support.arrays import Array


class BlockPredictors(NamedTuple):
    """`Predictors` whose entries are square blocks, so that the two pivots E and F differ."""

    forward: Array
    backward: Array
    reflection: Array
    pivots: Array
    backward_pivot: Array  #: F at the last order
    stable_pivots: bool


def block_toeplitz_inverse(own: BlockPredictors, adjoint: BlockPredictors) -> GeneratorInverse:
    """Invert T from its predictors and its adjoint's, which are one object if T is Hermitian."""
    p = len(own.backward_pivot)
    weights = np.zeros((2 * p, 2 * p), own.pivots.dtype)
    try:
        weights[:p, :p] = np.linalg.inv(own.pivots[-1])
        weights[p:, p:] = -np.linalg.inv(own.backward_pivot)
    except np.linalg.LinAlgError:
        raise singular_minor() from None
    right = _generators(adjoint)
    left = weights.T @ (right if own is adjoint else _generators(own))
    if not (np.isfinite(left).all() and np.isfinite(right).all()):
        raise singular_minor()
    determinant, is_definite = _determinant(own.pivots, hermitian=own is adjoint)
    inverse = GeneratorInverse(Generators(left, right), determinant, upper_lower=False)
    inverse.stable_determinant = is_definite and own.stable_pivots
    return inverse


def _generators(predictors: BlockPredictors) -> Array:
    a, b = predictors.forward, predictors.backward
    return with_shifted(a.transpose(1, 2, 0), b.transpose(1, 2, 0))


def _determinant(pivots: Array, hermitian: bool) -> tuple[Slogdet, bool]:
    """The product of the determinants of the pivots, and whether all are positive definite."""
    if hermitian:
        with suppress(np.linalg.LinAlgError):
            roots = np.linalg.cholesky(pivots).diagonal(axis1=1, axis2=2).real
            return Slogdet(1.0, 2 * float(np.log(roots).sum())), True
    signs, logs = np.linalg.slogdet(pivots)
    return Slogdet(Slogdet.of_product(signs).sign, logs.sum()), False


def block_quotient(denominator: Array, numerator: Array, gesv: Callable[..., Any]) -> Array:
    """Return denominator^-1 numerator. The caller looks up LAPACK's `gesv` once for all steps."""
    *_, quotient, info = gesv(denominator, numerator)
    if info:
        raise singular_minor()
    return quotient
