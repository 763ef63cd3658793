"""What elimination with pivoting makes of a singular matrix, for those who ask for it anyway."""

import math

import numpy as np
from numpy.linalg import LinAlgError

from structops.linalg.factors import Factors, Slogdet
from structops.solvers.factorisations.factorisation import Factorisation
from structops.solvers.fallback import TIME_LIMIT
from structops.support import progress
from structops.support.arrays import Array
from structops.support.errors import SingularMatrixError


class NoFactors(Factors):
    """Elimination met a pivot of exactly zero. Every solution is NaN."""

    real = True

    def _solve(self, b: Array, adjoint: bool) -> Array:
        return np.full_like(b, np.nan)

    def slogdet(self) -> Slogdet:
        return Slogdet(0.0, -math.inf)


def unchecked_factors(factorisation: Factorisation, named: bool) -> Factors:
    """The factors of a stable factorisation, which nothing has tested."""
    if not named and factorisation.cost > TIME_LIMIT:
        raise LinAlgError(
            "the matrix is singular to working precision, and elimination with pivoting would "
            f"take too long; pass method={factorisation.name!r} to run it all the same, or "
            "singular='lstsq'"
        )
    progress.current().begin(factorisation, factorisation.cost)
    try:
        with np.errstate(all="ignore"):
            return factorisation.factor()
    except SingularMatrixError:
        return NoFactors()
