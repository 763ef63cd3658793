"""What every factorisation offers, and the ways to derive one from another."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from structops.support.arrays import Array, by_parts
from structops.support.errors import SingularMatrixError, singular


class Slogdet(NamedTuple):
    """A determinant as sign * exp(logabsdet), like the result of `numpy.linalg.slogdet`."""

    sign: complex
    logabsdet: float

    @classmethod
    def of_product(cls, values: Array) -> "Slogdet":
        sizes = np.abs(values)
        if not sizes.all():
            return cls(0.0, -math.inf)
        sign = np.prod(values / sizes).item()
        return cls(sign / abs(sign), float(np.log(sizes).sum()))

    def times(self, other: "Slogdet") -> "Slogdet":
        return Slogdet(self.sign * other.sign, self.logabsdet + other.logabsdet)

    def power(self, count: int) -> "Slogdet":
        return Slogdet(self.sign**count, self.logabsdet * count)


def permutation_sign(swaps: Array) -> Slogdet:
    """The determinant of exchanging row k with row swaps[k], for each k in turn."""
    return Slogdet((-1.0) ** np.count_nonzero(swaps != np.arange(len(swaps))), 0.0)


def zero_pivot() -> SingularMatrixError:
    """The error for a factorisation with pivoting that cannot go on."""
    return singular("elimination with pivoting met a zero pivot")


class Factors(ABC):
    """A factorisation of a square matrix A, in double precision. Its solves are not checked."""

    #: Whether the factors are real. Their own methods only ever see rows of that kind.
    real: bool
    #: An upper bound on the 2-norm of the inverse, where one comes free and can be trusted.
    inverse_norm: float = math.inf
    #: Whether the determinant is right even if solves are poor, as it is without pivot growth.
    stable_determinant: bool = False
    #: The factors that the determinant belongs to, if these have been refined since.
    unrefined: "Factors | None" = None
    #: Whether solves are backward stable by construction, and `inverse_norm` is the norm itself.
    exact: bool = False
    #: The condition number under the best scaling, for factors that work entry by entry.
    scaled_condition: float = math.inf

    @abstractmethod
    def _solve(self, b: Array, adjoint: bool) -> Array: ...

    def slogdet(self) -> Slogdet:
        """The determinant of A, which every factorisation in the catalogue gives."""
        raise NotImplementedError

    def sensitivity(self, b: Array, x: Array, adjoint: bool) -> float:
        """The relative error of the solutions x, in eps. Only entrywise factors can tell it."""
        raise NotImplementedError

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        """The inverse of A, or of its adjoint, applied to each row of b."""
        if not self.real:
            return self._solve(b.astype(np.complex128, copy=False), adjoint)
        if b.dtype.kind == "f":
            return self._solve(b, adjoint)
        return by_parts(lambda rows: self._solve(rows, adjoint), b)


class NanFactors(Factors):
    """What is left when elimination meets a pivot of exactly zero: every solution is NaN."""

    real = True

    def _solve(self, b: Array, adjoint: bool) -> Array:
        return np.full_like(b, np.nan)


class Derived(Factors):
    """The factors of a matrix that is made from another one without changing its condition."""

    def __init__(self, parent: Factors) -> None:
        self.parent = parent
        self.real = parent.real
        self.inverse_norm = parent.inverse_norm
        self.stable_determinant = parent.stable_determinant
        self.exact = parent.exact
        self.scaled_condition = parent.scaled_condition


class AdjointFactors(Derived):
    """The factors of the adjoint."""

    def _solve(self, b: Array, adjoint: bool) -> Array:
        return self.parent.solve(b, not adjoint)

    def slogdet(self) -> Slogdet:
        sign, logabsdet = self.parent.slogdet()
        return Slogdet(np.conj(sign), logabsdet)


class ScaledFactors(Derived):
    """The factors of a positive multiple of an n x n matrix."""

    def __init__(self, parent: Factors, scale: float, n: int) -> None:
        super().__init__(parent)
        self.scale = scale
        self.size = n
        self.inverse_norm = parent.inverse_norm / scale

    def _solve(self, b: Array, adjoint: bool) -> Array:
        return self.parent.solve(b, adjoint) / self.scale

    def slogdet(self) -> Slogdet:
        return self.parent.slogdet().times(Slogdet(1.0, self.size * math.log(self.scale)))
