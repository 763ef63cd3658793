"""The normal equations of a (block) Toeplitz matrix.

They are Toeplitz too for a full convolution, and of low displacement rank for any other.
"""

from collections.abc import Callable

from structops.inverse.least_squares.factored import (
    Costs,
    FactoredNormal,
    is_shift_invariant,
    normal_product_cost,
)
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.linalg import costs
from structops.linalg.displacement.bitmead_anderson import bitmead_anderson
from structops.linalg.displacement.generators import Generators, sketch
from structops.solvers.factorisations import toeplitz
from structops.solvers.factorisations.factorisation import Factorisation
from structops.structure.forms import ToeplitzForm
from structops.support.arrays import EPS, RowMap

# The seconds that it takes to set up the Toeplitz form of N.
_OVERHEAD = 2e-4

# Singular values of the displacement below this many rounding errors of ||N|| are dropped.
_NEGLIGIBLE = 16
# The generators are sketched with this many random vectors more than their rank...
_SPARE_PROBES = 2
# ...which takes about this many products with N for each generator.
_PRODUCTS_PER_GENERATOR = 6


class ToeplitzNormal(FactoredNormal):
    """A route for Toeplitz normal equations. Each subclass names their factorisation."""

    factorisation: Callable[[ToeplitzForm], Factorisation]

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
    factorisation = toeplitz.Levinson


class SchurNormal(ToeplitzNormal):
    name = toeplitz.Schur.name
    because = "Toeplitz, so Schur doubling inverts them in O(n log^2 n) time"
    factorisation = toeplitz.Schur


class BitmeadAndersonNormal(FactoredNormal):
    name = "bitmead-anderson"
    because = "of low displacement rank, so they are inverted on generators"

    @classmethod
    def costs(cls, equations: NormalEquations, reg: float) -> Costs | None:
        if _block_shape(equations) is None or not is_shift_invariant(equations, reg):
            return None
        n = equations.operator.shape[1]
        dtype = equations.dtype
        rank, block = _displacement(equations, reg)
        sketching = _PRODUCTS_PER_GENERATOR * rank * normal_product_cost(equations)
        return Costs(
            setup=sketching + costs.bitmead_anderson(dtype, n, rank, 1),
            solve=costs.generator_product(dtype, n, rank, block),
        )

    def factor(self, equations: NormalEquations) -> RowMap:
        n = equations.operator.shape[1]
        rank, block = _displacement(equations, self.reg)
        product = equations.normal_product(self.reg)
        norm = equations.normal_norm(self.reg)
        count = rank + _SPARE_PROBES
        g, values, h = sketch(product, product, n, equations.dtype, block, count)
        kept = values > _NEGLIGIBLE * EPS * norm
        generators = Generators.from_rows(g[kept], h[kept], block)
        return bitmead_anderson(generators, norm, hermitian=True).solve


def _block_shape(equations: NormalEquations) -> tuple[int, int] | None:
    """The shape of A's blocks, if it is block Toeplitz. K frames of a record make K x 1 blocks."""
    if frames := equations.weighted_frames:
        is_toeplitz = frames.boundary == "zero" and len(frames.dims) == 1
        return (frames.frame_count, 1) if is_toeplitz else None
    form = equations.operator._as_toeplitz()
    return None if form is None else form.block_shape


def _displacement(equations: NormalEquations, reg: float) -> tuple[int, int]:
    """The displacement rank of N, and its block size. The two ends of the penalty add to it."""
    shape = _block_shape(equations)
    assert shape is not None
    p, q = shape
    penalty_rank = 2 * (equations.penalty.bandwidth or 0) if reg else 0
    return 2 * (p + q) + penalty_rank, q
