"""The normal equations of a full convolution, which are (block) Toeplitz."""

from structops.inverse.least_squares.factored import Costs, FactoredNormal
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.solvers.factorisations import elimination, toeplitz
from structops.solvers.factorisations.factorisation import Factorisation
from structops.structure.toeplitz import ToeplitzForm
from structops.support.arrays import RowMap

# The seconds that it takes to set up the Toeplitz form of N.
_OVERHEAD = 2e-4


class ToeplitzNormal(FactoredNormal):
    """A route for Toeplitz normal equations. Each subclass names their factorisation."""

    @staticmethod
    def factorisation(normal: ToeplitzForm) -> Factorisation:
        raise NotImplementedError

    @classmethod
    def costs(cls, equations: NormalEquations, reg: float) -> Costs | None:
        if not _has_toeplitz_gram(equations) or (reg and not equations.penalty.is_identity):
            return None
        factorisation = cls.factorisation(_gram(equations))  # reg does not change the cost.
        return Costs(setup=factorisation.cost_of(1) + _OVERHEAD, solve=factorisation.solve_cost)

    def factor(self, equations: NormalEquations) -> RowMap:
        return self.factorisation(_gram(equations).plus_identity(self.reg)).factor().solve


def _has_toeplitz_gram(equations: NormalEquations) -> bool:
    if equations.weighted_frames:
        return equations.gram._as_toeplitz() is not None
    form = equations.operator._as_toeplitz()
    return form is not None and form.is_full and equations.weights is None


def _gram(equations: NormalEquations) -> ToeplitzForm:
    """A^H W A. The operator may have worked it out already, for its products."""
    if known := equations.gram._as_toeplitz():
        return known
    form = equations.operator._as_toeplitz()
    assert form is not None
    return form.autocorrelation()


class LevinsonNormal(ToeplitzNormal):
    name = toeplitz.Levinson.name
    because = "Toeplitz, so Levinson's recursion inverts them"

    @staticmethod
    def factorisation(normal: ToeplitzForm) -> Factorisation:
        return toeplitz.Levinson(normal)


class SchurNormal(ToeplitzNormal):
    name = toeplitz.Schur.name
    because = "Toeplitz, so Schur doubling inverts them in O(n log^2 n) time"

    @staticmethod
    def factorisation(normal: ToeplitzForm) -> Factorisation:
        return toeplitz.Schur(normal)


class BandedToeplitzNormal(ToeplitzNormal):
    name = elimination.Banded.name
    because = "banded and Toeplitz, so Cholesky takes linear time"
    stable = True

    @staticmethod
    def factorisation(normal: ToeplitzForm) -> Factorisation:
        n = normal.rows * normal.block_shape[0]
        return elimination.Banded(normal.band_form(), n, normal.dtype)
