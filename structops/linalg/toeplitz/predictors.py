"""The inverse of a Toeplitz or block Toeplitz matrix, from its forward and backward predictors.

I. Gohberg and A. Semencul, Mat. Issled. 7 (1972); for blocks, I. Gohberg and G. Heinig, Rev.
Roumaine Math. Pures Appl. 19 (1974). If T a = (E, 0, ..., 0) and T b = (0, ..., 0, F), and a', b'
are the same for the adjoint of T, then

    T^-1 = L(a E^-1) L(a')^H - L(Z b F^-1) L(Z b')^H.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from structops.linalg.displacement.generators import (
    GeneratorInverse,
    Generators,
    conjugate_transpose,
)
from structops.linalg.factors import Slogdet
from structops.support.arrays import Array
from structops.support.caching import cached
from structops.support.errors import Breakdown


def singular_minor() -> Breakdown:
    """The error for a recursion without pivoting that cannot go on."""
    return Breakdown("a leading principal minor is singular")


class Predictors(NamedTuple):
    """The result of the Levinson or the Schur recursion. Its entries are numbers, or blocks."""

    forward: Array  #: a, with a[0] = 1
    backward: Array  #: b, with b[-1] = 1
    reflection: Array  #: Minus the last entry of a, at each order from 1 up
    pivots: Array  #: E at each order from 0 up; their product is the determinant
    backward_pivot: Array  #: F at the last order, which for numbers equals E
    #: Whether the pivots of a positive definite matrix are as accurate as Cholesky's. Schur's are;
    #: Levinson's come from inner products and are not (Bojanczyk, Brent, de Hoog and Sweet, 1995).
    stable_pivots: bool


class ToeplitzInverse(GeneratorInverse):
    """The inverse for scalar entries: E = F, and a' and b' are b and a reversed and conjugated."""

    def __init__(self, predictors: Predictors, hermitian: bool) -> None:
        a, b, _, self.pivots, _, stable = predictors
        weights = np.array([[1], [-1]]) / self.pivots[-1]
        size = np.abs(a).sum() * abs(weights[0, 0])
        if not size < np.inf:
            raise singular_minor()
        if hermitian:
            self.generators = _HermitianGenerators(_with_shifted(a, b), weights)
        else:
            right = _with_shifted(b[::-1].conj(), a[::-1].conj())
            self.generators = Generators(_with_shifted(a, b) * weights, right)
        self.upper_lower = False
        self.real = a.dtype.kind == "f"
        if hermitian and self.pivots.real.min() > 0:
            # T is positive definite, and the first term of the formula bounds its inverse.
            self.inverse_norm = float(size * size * self.pivots[-1].real)
            self.stable_determinant = stable

    def slogdet(self) -> Slogdet:
        return Slogdet.of_product(self.pivots)


def _with_shifted(a: Array, b: Array) -> Array:
    """The generators [a, Z b], from sequences of numbers or of p x p blocks."""
    p = 1
    if a.ndim > 1:
        p, a, b = a.shape[1], a.transpose(1, 2, 0), b.transpose(1, 2, 0)
    columns = np.empty((p, 2 * p, a.shape[-1]), a.dtype)
    columns[:, :p] = a
    columns[:, p:, 0] = 0
    columns[:, p:, 1:] = b[..., :-1]
    return columns


class _HermitianGenerators(Generators):
    """Generators whose G is H with scaled columns, so that one transform serves both."""

    def __init__(self, right: Array, weights: Array) -> None:
        super().__init__(right * weights, right)
        self._weights = weights.real

    @cached
    def _spectra(self) -> tuple[Array, Array]:
        spectra = self._fourier.forward(self.right)
        conjugates = conjugate_transpose(spectra)
        spectra.view(float)[...] *= self._weights
        return spectra, conjugates


def block_toeplitz_inverse(own: Predictors, adjoint: Predictors) -> GeneratorInverse:
    """Invert T from its predictors and its adjoint's, which are one object if T is Hermitian."""
    p = len(own.backward_pivot)
    weights = np.zeros((2 * p, 2 * p), own.pivots.dtype)
    try:
        weights[:p, :p] = np.linalg.inv(own.pivots[-1])
        weights[p:, p:] = -np.linalg.inv(own.backward_pivot)
    except np.linalg.LinAlgError:
        raise singular_minor() from None
    right = _with_shifted(adjoint.forward, adjoint.backward)
    left = weights.T @ (right if own is adjoint else _with_shifted(own.forward, own.backward))
    if not (np.isfinite(left).all() and np.isfinite(right).all()):
        raise singular_minor()
    determinant, is_definite = _determinant(own.pivots, hermitian=own is adjoint)
    inverse = GeneratorInverse(Generators(left, right), determinant, upper_lower=False)
    inverse.stable_determinant = is_definite and own.stable_pivots
    return inverse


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
