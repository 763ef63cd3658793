"""The factorisations that work on the generators of a matrix of low displacement rank."""

from typing import Self

from structops.linalg import costs
from structops.linalg.displacement.bitmead_anderson import bitmead_anderson
from structops.linalg.factors import Factors
from structops.linalg.pivoting.hierarchical import BYTES_PER_ENTRY, hierarchical
from structops.linalg.pivoting.pivoted import pivoted
from structops.solvers.factorisations.factorisation import Factorisation
from structops.structure.declarations import Structured
from structops.structure.forms import DisplacementForm
from structops.support import memory

# Factors that are not kept are computed again this many times on the way to the inverse.
_RECOMPUTATIONS = 4


class OnGenerators(Factorisation):
    """The base of the factorisations that take generators, and give those of the inverse."""

    #: The products with the generators of the inverse that one solve takes.
    products_per_solve = 2

    def __init__(self, A: Structured, form: DisplacementForm) -> None:
        self.operator = A
        self.form = form
        product = costs.generator_product(A.dtype, A.shape[0], form.rank, form.block)
        super().__init__(self.factoring_cost(A, A.shape[0]), self.products_per_solve * product)

    @classmethod
    def for_matrix(cls, A: Structured) -> Self | None:
        form = A._as_displacement()
        return None if form is None else cls(A, form)

    def factoring_cost(self, A: Structured, n: int) -> float:
        """The seconds that `factor` takes on the n x n matrix A."""
        raise NotImplementedError


class BitmeadAnderson(OnGenerators):
    name = "bitmead-anderson"
    explanation = "The matrix has low displacement rank, so it is inverted on generators"
    products_per_solve = 1

    def factoring_cost(self, A: Structured, n: int) -> float:
        return costs.bitmead_anderson(A.dtype, n, self.form.rank, 1 if A._hermitian else 2)

    def factor(self, shift: complex = 0) -> Factors:
        generators = self.form.generators()
        if shift:
            generators = generators.plus_identity(shift)
        hermitian = self.operator._hermitian and not shift
        return bitmead_anderson(generators, self.operator._norm, hermitian)


class Pivoted(OnGenerators):
    name = "pivoted"
    explanation = "Elimination with pivoting runs on the generators of a Cauchy-like transform"
    stable = True
    last_resort = True

    def factoring_cost(self, A: Structured, n: int) -> float:
        return costs.pivoted(A.dtype, n, self.form.rank)

    def factor(self, shift: complex = 0) -> Factors:
        return pivoted(self.form.generators())


class Hierarchical(OnGenerators):
    name = "hierarchical"
    explanation = (
        "Elimination with pivoting runs on a hierarchically compressed Cauchy-like transform"
    )
    stable = True
    last_resort = True

    def factoring_cost(self, A: Structured, n: int) -> float:
        # The transform adds a block row and a block column, which a Toeplitz matrix has already.
        rank = self.form.rank + (0 if A._as_toeplitz() else 2 * self.form.block)
        cost = costs.hierarchical(A.dtype, n, rank)
        if memory.fits((n, rank, BYTES_PER_ENTRY), bool):
            return cost
        share_kept = _allowed_bytes() / (n * rank * BYTES_PER_ENTRY)
        return cost * (1 + _RECOMPUTATIONS * (1 - share_kept))

    def factor(self, shift: complex = 0) -> Factors:
        return hierarchical(self.form.generators(), _allowed_bytes())


def _allowed_bytes() -> float:
    """The memory that the factors may take: half of what is spare, as for a dense matrix."""
    return memory.spare_memory() / 2
