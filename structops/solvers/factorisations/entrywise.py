"""The factorisations for a matrix that may only be badly scaled, where it looks ill-conditioned.

Each has the name of the ordinary factorisation that it repeats on the exact entries.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse

from structops.linalg import costs
from structops.linalg.banded.band import BandedLU
from structops.linalg.entrywise import (
    Entries,
    EntrywiseInverse,
    RowScaledFactors,
    Substitution,
    stored_entries,
)
from structops.linalg.factors import Factors
from structops.linalg.stored import DenseLU, SparseLU
from structops.linalg.woodbury import DiagonalFactors, WoodburyFactors, expand, project
from structops.solvers.factorisations.elimination import Banded, Dense, Sparse
from structops.solvers.factorisations.factorisation import DerivedFactorisation, Factorisation
from structops.solvers.factorisations.toeplitz import Triangular
from structops.structure.declarations import LowRankForm, Structured
from structops.structure.queries import stored_diagonal
from structops.structure.toeplitz import ToeplitzForm
from structops.support.arrays import Array, in_double
from structops.support.errors import Breakdown

# Up to this spectral radius, elimination keeps three digits. Rounding can bring that of a singular
# matrix down to a hundred times this, so it is also the least that proves one nonsingular.
_LARGEST_RADIUS = 1e13
# Beyond this radius, a better scaling of the rows may be worth a second factorisation.
_GOOD_RADIUS = 1e6
# Finding the radius takes about this many solves: 3 power steps on 8 vectors, with refinement.
_SOLVES = 60
# A triangular matrix needs no radius, and its test and refinement take about this many instead.
_TRIANGULAR_SOLVES = 8
# A recursive filter takes as long as this many passes over its input for each tap. This and the
# next are measured by benchmarks/fit_costs.py.
_PASSES_PER_TAP = 6
# Most solves of dense or sparse LU are with many vectors at once, which is this many times as fast.
_BATCH_SPEEDUP = 4


class Entrywise(Factorisation):
    """The base of the factorisations whose solves are refined against the exact entries."""

    explanation = "The matrix is badly scaled, so it is solved and checked entry by entry"
    stable = True

    def __init__(self, name: str, setup_cost: float, solve_cost: float) -> None:
        super().__init__(setup_cost + _SOLVES * solve_cost, solve_cost)
        self.name = name


def _if_nonsingular(inverse: EntrywiseInverse) -> EntrywiseInverse:
    if not inverse.scaled_condition < _LARGEST_RADIUS:
        raise Breakdown("no scaling makes it well-conditioned")
    return inverse


class EntrywiseTriangular(Entrywise):
    """Substitution on a triangular Toeplitz matrix.

    If the diagonal is not zero, the matrix is nonsingular, however its inverse grows.
    """

    def __init__(self, form: ToeplitzForm) -> None:
        one_solve = costs.sweep(form.dtype, _PASSES_PER_TAP * form.rows * len(form.stencil.taps))
        solve_cost = one_solve / _SOLVES * _TRIANGULAR_SOLVES
        super().__init__(Triangular.name, setup_cost=0, solve_cost=solve_cost)
        self.form = form

    def factor(self, shift: complex = 0) -> Factors:
        lower, upper = self.form.bandwidths
        taps = in_double(self.form.lags(-upper, lower))
        substitution = Substitution(taps[::-1] if upper else taps, upper > 0, self.form.rows)
        if substitution.taps[0] == 0:
            raise Breakdown("its diagonal is zero")
        if not np.isfinite(substitution.solve(np.ones((1, self.form.rows)))).all():
            raise Breakdown("the entries of its inverse overflow")
        return EntrywiseInverse(substitution, substitution.entries(), self.form.rows, condition=1.0)


class EntrywiseBanded(Entrywise):
    def __init__(self, ordinary: Banded, n: int) -> None:
        super().__init__(ordinary.name, ordinary.setup_cost, ordinary.solve_cost)
        self.automatic = not ordinary.last_resort
        self.form = ordinary.form
        self.size = n

    def factor(self, shift: complex = 0) -> Factors:
        band = self.form.entries()
        offsets = self.form.upper - np.arange(band.shape[1])
        matrix = scipy.sparse.dia_array((band.T, offsets), shape=(self.size,) * 2).tocsr()
        entries = stored_entries(matrix, abs(matrix))
        return _if_nonsingular(
            EntrywiseInverse(BandedLU(band, self.form.upper), entries, self.size)
        )


class EntrywiseWoodbury(Entrywise):
    """The Woodbury identity for a diagonal plus a low-rank term, which scaling does not affect."""

    def __init__(self, form: LowRankForm, diagonal: Array) -> None:
        n = form.base.shape[0]
        setup_cost = costs.matmul(diagonal.dtype, form.rank, form.rank, n)
        super().__init__("woodbury", setup_cost, costs.sweep(diagonal.dtype, 4 * n * form.rank))
        self.form = form
        self.diagonal = in_double(diagonal)

    def factor(self, shift: complex = 0) -> Factors:
        n = self.form.base.shape[0]
        left, right = self.form.factors()
        entries = Entries(
            product=partial(_low_rank_product, self.diagonal, left, right),
            size_product=partial(_low_rank_product, abs(self.diagonal), abs(left), abs(right)),
        )
        factors = WoodburyFactors(DiagonalFactors(self.diagonal, n), left, right, inner=None)
        return _if_nonsingular(EntrywiseInverse(factors, entries, n))


def _low_rank_product(diagonal: Array, left: Array, right: Array, x: Array, adjoint: bool) -> Array:
    if adjoint:
        return x * diagonal.conj() + expand(project(x, left), right)
    return x * diagonal + expand(project(x, right), left)


class EntrywiseLU(Entrywise):
    """LU of the sparse or the dense matrix, whichever the `ordinary` factorisation works on."""

    def __init__(self, A: Structured, ordinary: Factorisation, automatic: bool = True) -> None:
        setup_cost = 2 * ordinary.setup_cost  # `factor` may run again with the rows scaled.
        super().__init__(ordinary.name, setup_cost, ordinary.solve_cost / _BATCH_SPEEDUP)
        self.automatic = automatic
        self.operator = A

    def factor(self, shift: complex = 0) -> Factors:
        A = self.operator
        stored = A._as_stored()
        if stored is not None and self.name == Sparse.name:
            matrix = stored.astype(np.result_type(stored.dtype, float))
            sizes = abs(matrix)
        elif known := A._entries():
            matrix, sizes = known
        else:
            raise Breakdown("its entries are known only beside the largest")

        entries = stored_entries(matrix, sizes)
        plain = EntrywiseInverse(_lu(matrix.copy()), entries, A.shape[0])
        scales = 1 / (sizes @ plain.x_sizes)
        if plain.scaled_condition <= _GOOD_RADIUS or not scales.max() < math.inf:
            return _if_nonsingular(plain)
        # Pivoting chooses well once the terms in every equation are of the same size.
        factors = RowScaledFactors(_lu(scipy.sparse.diags_array(scales) @ matrix), scales)
        scaled = EntrywiseInverse(factors, entries, A.shape[0])
        return _if_nonsingular(min(plain, scaled, key=lambda inverse: inverse.scaled_condition))


def _lu(matrix: Array | scipy.sparse.csr_array) -> Factors:
    return SparseLU(matrix) if scipy.sparse.issparse(matrix) else DenseLU(matrix)


def entrywise_factorisations(A: Structured) -> list[Factorisation]:
    """The entrywise factorisations that apply to the square operator A, in the order to try."""
    if rearranged := A._as_rearranged():
        of_core = entrywise_factorisations(rearranged.core)
        return [DerivedFactorisation.rearranged(each, rearranged.order) for each in of_core]
    if _is_evenly_scaled(A):
        return []
    methods = sorted(_offers(A), key=lambda method: method.cost)
    toeplitz = A._as_toeplitz()
    if toeplitz and toeplitz.is_triangular:
        for method in methods:  # Substitution settles the matter, so these run only by name.
            method.automatic = False
        return [EntrywiseTriangular(toeplitz), *methods]
    return methods


def _offers(A: Structured) -> Iterator[Factorisation]:
    if banded := Banded.for_matrix(A):
        yield EntrywiseBanded(banded, A.shape[0])
    if update := A._as_low_rank_update():
        diagonal = stored_diagonal(update.base)
        if update.rank and diagonal is not None and diagonal.all():
            yield EntrywiseWoodbury(update, diagonal)
    if sparse := Sparse.for_matrix(A):
        yield EntrywiseLU(A, sparse)
    yield EntrywiseLU(A, Dense(A), automatic=sparse is None)


def _is_evenly_scaled(A: Structured) -> bool:
    """Whether all rows and columns are alike, so that no scaling can help."""
    convolution = A._as_convolution()
    if convolution and convolution.boundary != "zero":
        return True
    toeplitz = A._as_toeplitz()
    if toeplitz is None or toeplitz.has_blocks or not toeplitz.hermitian:
        return False
    sizes = np.abs(toeplitz.stencil.taps)
    return bool(sizes[len(sizes) // 2] == sizes.max())  # As in any covariance
