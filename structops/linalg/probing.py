"""The norm, the rounding errors and the symmetry of a matrix, from products with random vectors."""

import math
from typing import Protocol

import numpy as np

from structops.support.arrays import Array, eps_of, in_double, probes, safe_norms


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
