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


class BitmeadAnderson(Factorisation):
    name = "bitmead-anderson"
    explanation = "The matrix has low displacement rank, so it is inverted on generators"

    def __init__(self, A: Structured, form: DisplacementForm) -> None:
        self.operator = A
        self.form = form
        n = A.shape[0]
        sides = 1 if A._hermitian else 2
        super().__init__(
            setup_cost=costs.bitmead_anderson(A.dtype, n, form.rank, sides),
            solve_cost=costs.generator_product(A.dtype, n, form.rank, form.block),
        )

    @classmethod
    def for_matrix(cls, A: Structured) -> Self | None:
        form = A._as_displacement()
        return None if form is None else cls(A, form)

    def factor(self, shift: complex = 0) -> Factors:
        generators = self.form.generators()
        if shift:
            generators = generators.plus_identity(shift)
        hermitian = self.operator._hermitian and not shift
        return bitmead_anderson(generators, self.operator._norm, hermitian)


class Pivoted(Factorisation):
    name = "pivoted"
    explanation = "Elimination with pivoting runs on the generators of a Cauchy-like transform"
    stable = True
    last_resort = True

    def __init__(self, A: Structured, form: DisplacementForm) -> None:
        self.form = form
        n = A.shape[0]
        super().__init__(
            setup_cost=costs.pivoted(A.dtype, n, form.rank),
            solve_cost=2 * costs.generator_product(A.dtype, n, form.rank, form.block),
        )

    @classmethod
    def for_matrix(cls, A: Structured) -> Self | None:
        form = A._as_displacement()
        return None if form is None else cls(A, form)

    def factor(self, shift: complex = 0) -> Factors:
        return pivoted(self.form.generators())


class Hierarchical(Factorisation):
    name = "hierarchical"
    explanation = (
        "Elimination with pivoting runs on a hierarchically compressed Cauchy-like transform"
    )
    stable = True
    last_resort = True

    def __init__(self, A: Structured, form: DisplacementForm) -> None:
        self.form = form
        n = A.shape[0]
        # The transform adds a block row and a block column, which a Toeplitz matrix has already.
        rank = form.rank if A._as_toeplitz() else form.rank + 2 * form.block
        setup_cost = costs.hierarchical(A.dtype, n, rank)
        if not memory.fits((n, rank, BYTES_PER_ENTRY), bool):
            share_kept = _allowed_bytes() / (n * rank * BYTES_PER_ENTRY)
            setup_cost *= 1 + _RECOMPUTATIONS * (1 - share_kept)
        solve_cost = 2 * costs.generator_product(A.dtype, n, form.rank, form.block)
        super().__init__(setup_cost, solve_cost)

    @classmethod
    def for_matrix(cls, A: Structured) -> Self | None:
        form = A._as_displacement()
        return None if form is None else cls(A, form)

    def factor(self, shift: complex = 0) -> Factors:
        return hierarchical(self.form.generators(), _allowed_bytes())


def _allowed_bytes() -> float:
    """The memory that the factors may take: half of what is spare, as for a dense matrix."""
    return memory.spare_memory() / 2
