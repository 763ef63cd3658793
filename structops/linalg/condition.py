"""What random vectors show of a matrix: its norm, its symmetry and its condition number.

For a Gaussian vector p, ||A^-1 p|| is at least |g| ||A^-1|| with g one standard normal number
(J. D. Dixon, "Estimating extremal eigenvalues and condition numbers of matrices", SIAM J. Numer.
Anal. 20, 1983). One solve therefore clears a well-conditioned matrix, and only the others pay for
a second, with the adjoint, that finds the smallest singular value.
"""

import math
from typing import Protocol

import numpy as np
from scipy.linalg import LinAlgWarning

from structops.linalg.system import PROMISED, System
from structops.support.arrays import (
    EPS,
    Array,
    RowMap,
    eps_of,
    in_double,
    is_single,
    probes,
    safe_norms,
)
from structops.support.errors import SingularMatrixError, warn

#: A bound on the condition number below this makes an estimate unnecessary.
WELL_CONDITIONED = 1e9
#: A random vector has at least this part along a given direction, 999 times in 1000.
LEAST_OVERLAP = 1e-3
# A vector that A shrinks to this many eps of its size is a null vector, to working precision.
_NULL = 4
# A search that converges at all needs only a few steps.
_NULL_VECTOR_STEPS = 8
#: Beyond this condition number, the rounding of one product can hide a null vector.
SINGULAR = 1 / (_NULL * EPS)


class RowProduct(Protocol):
    """A matrix, or its adjoint, times each row of an array."""

    def __call__(self, x: Array, /, adjoint: bool) -> Array: ...


# Eight steps of the power iteration come within about 20% of the norm, from below.
_POWER_STEPS = 8
# A matrix counts as Hermitian if A x and A^H x differ by no more than this many rounding errors.
_ASYMMETRY = 64


def unit(x: Array) -> Array:
    """Each row divided by its norm."""
    return x / safe_norms(x)[:, None]


def estimate_norm(product: RowProduct, columns: int, dtype: np.dtype, has_adjoint: bool) -> float:
    """The 2-norm by power iteration, or NaN if a product is not finite."""
    x = probes(1, columns).astype(dtype)
    norm = 0.0
    for step in range(_POWER_STEPS):
        x = product(unit(x), has_adjoint and step % 2 == 1)
        if not np.isfinite(x).all():
            return math.nan
        if not x.any():
            break
        norm = max(norm, float(safe_norms(x)[0]))
    return norm


def rounding_noise(product: RowProduct, columns: int, dtype: np.dtype) -> float:
    """The error in a product with a unit vector, seen in how far products fail to add up."""
    x, y = unit(probes(2, columns)).astype(dtype)
    first, second, both = product(np.array([x, y, x + y]), False)
    return float(safe_norms((first + second - both)[None])[0]) / 2


def acts_hermitian(
    product: RowProduct, n: int, dtype: np.dtype, magnitude: float, has_adjoint: bool
) -> bool:
    """Whether an n x n matrix is Hermitian, to within its rounding errors of eps * magnitude."""
    x = unit(probes(2, n)).astype(dtype)
    noise = _ASYMMETRY * eps_of(dtype) * magnitude
    if has_adjoint:
        return bool(safe_norms(product(x, False) - product(x, True)).max() <= noise)
    # An inner product with a random unit vector sees about 1 / sqrt(n) of any asymmetry.
    inner = in_double(x) @ in_double(product(x, False)).T
    asymmetry = np.abs(inner - inner.conj().T).max() * math.sqrt(n)
    return bool(asymmetry <= 4 * noise)


def warning_limit(dtype: np.dtype) -> float:
    """The condition number beyond which a solve with entries of this type gets a warning.

    In double precision, under a fifth of the digits then hold. Entries in single precision are
    exact in double, where the work is done, so only their own rounding can spoil the result.
    """
    return 1 / eps_of(dtype) if is_single(dtype) else few_digits_limit(dtype)


def few_digits_limit(dtype: np.dtype) -> float:
    """Beyond this condition number, work in this precision keeps under a fifth of its digits."""
    return eps_of(dtype) ** -0.8


def least_squares_limit(dtype: np.dtype) -> float:
    """The condition number beyond which least squares warns. Its error can go as the square."""
    return min(math.sqrt(few_digits_limit(np.dtype(float))), few_digits_limit(dtype))


def warn_if_ill_conditioned(condition: float, dtype: np.dtype) -> None:
    if condition > warning_limit(dtype):
        warn(
            f"the matrix is ill-conditioned (condition number about {condition:.1e}), so few "
            "digits of the result can be trusted, if any",
            LinAlgWarning,
        )


def warn_of_singularity(error: SingularMatrixError) -> None:
    """Warn in place of raising the error, as ``singular="warn"`` asks."""
    warn(f"the result may have no correct digits, because {error}", LinAlgWarning)


def warn_if_inexact(backward_error: float, dtype: np.dtype) -> None:
    """Warn of a backward error above the promise, which only noisy products can leave."""
    if backward_error > PROMISED * eps_of(dtype):
        warn(
            f"the solution has a backward error of {backward_error:.1e}, because the operator is "
            "made of much larger terms that cancel; define it without the cancellation",
            LinAlgWarning,
        )


def finds_null_vector(system: System, solve: RowMap, start: Array) -> bool:
    """Whether v <- v - M^-1 A v, from `start`, ends at a vector that proves A singular.

    The step keeps the null vectors of A and shrinks the rest. `solve` applies M^-1. It may come
    from factors too poor to solve with, from those of a shifted matrix, or from an iteration.
    """
    v = unit(start)
    before = math.inf
    for _ in range(_NULL_VECTOR_STEPS):
        image = system.apply(v, False)
        size = safe_norms(image)[0]
        if size <= _NULL * EPS * system.reference_norm:
            return True
        if not size < 0.9 * before:
            break
        v = unit(v - solve(image))
        before = size
    return False
