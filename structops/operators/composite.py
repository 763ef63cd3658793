"""Lazy sums and products of operators."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from structops.fft.stencil import Stencil
from structops.linalg.displacement.generators import Generators
from structops.linalg.spectral.diagonalised import Diagonalised
from structops.operators.base import Operator, lazy
from structops.operators.diagonals import diagonal_of, generated_diagonal, generators_of_all
from structops.structure.convolution import ConvolutionForm
from structops.structure.declarations import LowRankForm, RearrangedForm, Structured
from structops.structure.forms import (
    ONES,
    BandForm,
    DiagonalForm,
    DisplacementForm,
    ModulatedTerm,
    ToeplitzForm,
    grids,
)
from structops.support.arrays import Array
from structops.support.types import Scalar

# Sums and products are kept flat, so only their alternation nests. Each level takes stack frames.
MAX_DEPTH = 100
# The rounding errors of a sum grow like the root of its length, and show beyond this many terms.
_LONG_SUM = 256
# Each term of the modulated form takes a few vectors of memory, so only about this many are kept.
_MOST_MODULATED_TERMS = 32


class Composite(Operator):
    """An operator that is made of several others."""

    _converges_quickly = False

    def _set_depth(self, parts: tuple[Operator, ...]) -> None:
        # A part of the same class is merged into this one, and adds no level.
        self._depth = max(part._depth + (0 if type(part) is type(self) else 1) for part in parts)
        if self._depth > MAX_DEPTH:
            raise ValueError(
                f"sums and products are nested more than {MAX_DEPTH} deep; multiply the expression "
                "out (long sums and long products are no problem), or wrap it in a function and a "
                "scipy.sparse.linalg.LinearOperator"
            )


class Sum(Composite):
    """A linear combination, given as pairs of a scalar and an operator.

    `parts`, if given, are partial sums of it. Its type and shapes are read from them, so that
    adding one more term does not take a pass over all the others.
    """

    #: The term, if there is only one. Otherwise an operator that declares no form.
    _unscaled = Structured()
    _scalar: Scalar = 1

    def __init__(
        self, terms: tuple[tuple[Scalar, Operator], ...], parts: tuple[Operator, ...] = ()
    ) -> None:
        scalars = [] if parts else [scalar for scalar, _ in terms]
        parts = parts or tuple(term for _, term in terms)
        dtype = reduce(np.promote_types, (part.dtype for part in parts))
        super().__init__(
            reduce(np.result_type, scalars, dtype),
            dims=max((part.dims for part in parts), key=len),
            dimsd=max((part.dimsd for part in parts), key=len),
        )
        self._terms = terms
        self._set_depth(parts)
        if len(terms) == 1:
            self._scalar, self._unscaled = terms[0]
            self._gram_error = self._unscaled._gram_error

    @classmethod
    def of(cls, *parts: Operator) -> "Sum":
        terms = (part._terms if isinstance(part, Sum) else ((1, part),) for part in parts)
        return cls(sum(terms, ()), parts)

    def _apply(self, x: Array, adjoint: bool) -> Array:
        total = None
        for scalar, term in self._terms:
            y = term._product(x, adjoint)
            if scalar != 1:
                y *= scalar.conjugate() if adjoint else scalar
            total = y if total is None else np.add(total, y, out=total)
        assert total is not None
        return total

    def _entries(self) -> tuple[Array, Array]:
        matrix = np.zeros(self.shape, np.result_type(self.dtype, float))
        sizes = np.zeros(self.shape)
        for scalar, term in self._terms:
            term_matrix, term_sizes = term._entries_or_bound()
            matrix += scalar * term_matrix
            sizes += abs(scalar) * term_sizes
        return matrix, sizes

    def _diagonal(self) -> Array:
        return reduce(np.add, (scalar * diagonal_of(term) for scalar, term in self._terms))

    def _derived_generators(self) -> Generators | None:
        found = generators_of_all([term for _, term in self._terms])
        if found is None:
            return None
        scalars = (scalar for scalar, _ in self._terms)
        return reduce(Generators.plus, map(_scaled_generators, found, scalars))

    def _nearest_stencil(self) -> Stencil | None:
        total = None
        for scalar, term in self._terms:
            stencil = term._nearest_stencil() if term.dims == self.dims else None
            if stencil is None:
                return None
            stencil = stencil.times(scalar)
            total = stencil if total is None else total.plus(stencil)
        return total

    def _as_modulated(self) -> list[ModulatedTerm] | None:
        terms: list[ModulatedTerm] = []
        for scalar, operator in self._terms:
            parts = operator._as_modulated()
            if parts is None or len(terms) > _MOST_MODULATED_TERMS:
                return None
            terms += [part.scaled(scalar) for part in parts]
        return terms

    def _product_cost(self) -> float:
        return sum(term._product_cost() for _, term in self._terms)

    @property
    def _magnitude(self) -> float:
        total = sum(float(abs(scalar)) * term._magnitude for scalar, term in self._terms)
        return total * max(1, math.sqrt(len(self._terms) / _LONG_SUM))

    @property
    def _has_adjoint(self) -> bool:
        return all(term._has_adjoint for _, term in self._terms)

    def _scaled(self, scalar: Scalar) -> Operator:
        return Sum(tuple((scalar * own, term) for own, term in self._terms))

    def _gram(self, weights: Array | None) -> Operator:
        if len(self._terms) > 1:
            return super()._gram(weights)
        scalar, term = self._terms[0]
        return term._gram(weights)._scaled(abs(scalar) ** 2)

    # A multiple has every form that its one term has. The solvers rescale and widen operators, so a
    # structure would otherwise lose its fast routes in single precision and at extreme scales.

    def _as_convolution(self) -> ConvolutionForm | None:
        form = self._unscaled._as_convolution()
        return None if form is None else form.with_stencil(form.stencil.times(self._scalar))

    def _as_toeplitz(self) -> ToeplitzForm | None:
        form = self._unscaled._as_toeplitz()
        if form is None:
            return None
        return ToeplitzForm(form.stencil.times(self._scalar), form.rows, form.columns)

    def _as_diagonalised(self) -> DiagonalForm | None:
        if self._as_convolution():
            return super()._as_diagonalised()
        form = self._unscaled._as_diagonalised()
        if form is None or self.dtype.kind != self._unscaled.dtype.kind:  # A real transform
            return None
        return form._replace(decompose=self._times_lazily(form.decompose, Diagonalised.times))

    def _as_banded(self) -> BandForm | None:
        form = self._unscaled._as_banded()
        if form is None or self._as_convolution():
            return super()._as_banded()
        return form._replace(
            entries=self._times_lazily(form.entries, np.multiply),
            hermitian=form.hermitian and not self._scalar.imag,
        )

    def _as_displacement(self) -> DisplacementForm | None:
        form = self._unscaled._as_displacement()
        if form is None:
            return None
        return form._replace(generators=self._times_lazily(form.generators, _scaled_generators))

    def _as_low_rank_update(self) -> LowRankForm | None:
        form = self._unscaled._as_low_rank_update()
        if form is None:
            return None
        factors = self._times_lazily(form.factors, _scaled_factors)
        return LowRankForm(form.base._scaled(self._scalar), form.rank, factors)

    def _as_rearranged(self, whole_items: bool = False) -> RearrangedForm | None:
        form = self._unscaled._as_rearranged(whole_items)
        return None if form is None else form._replace(core=form.core._scaled(self._scalar))

    def _times_lazily(
        self, compute: Callable[[], Any], scale: Callable[[Any, Scalar], Any]
    ) -> Callable[[], Any]:
        """A function that gives scale(compute(), scalar). Unlike a lambda, it can be pickled."""
        return partial(_scaled_result, compute, scale, self._scalar)


class Product(Composite):
    """The product of two operators, kept as one flat sequence of factors."""

    def __init__(self, left: Operator, right: Operator) -> None:
        # A square part that acts on flat vectors passes on the array shape of the other.
        dims = right.dims
        dimsd = left.dimsd
        if right.shape[0] == right.shape[1] and len(dims) == 1:
            dims = left.dims
        if left.shape[0] == left.shape[1] and len(dimsd) == 1:
            dimsd = right.dimsd
        super().__init__(np.promote_types(left.dtype, right.dtype), dims, dimsd)
        self._factors = _factors_of(left) + _factors_of(right)
        self._set_depth((left, right))

    def _apply(self, x: Array, adjoint: bool) -> Array:
        for factor in self._factors if adjoint else reversed(self._factors):
            x = factor._product(x, adjoint)
        return x

    def _entries(self) -> tuple[Array, Array]:
        matrix, sizes = _entries_to_multiply(self._factors[0])
        for factor in self._factors[1:]:
            factor_matrix, factor_sizes = _entries_to_multiply(factor)
            matrix = matrix @ factor_matrix
            sizes = sizes @ factor_sizes
        if isinstance(matrix, csr_array) and isinstance(sizes, csr_array):
            return matrix.toarray(), sizes.toarray()
        return matrix, sizes

    def _diagonal(self) -> Array | None:
        """The diagonal of the product. Diagonal factors at the ends only scale that of the rest."""
        inner = list(self._factors)
        scales = np.ones(1)
        for end in (0, -1):
            while len(inner) > 1 and (diagonal := inner[end]._plain_diagonal()) is not None:
                scales = scales * diagonal
                del inner[end]
        if len(inner) == 1:
            return scales * diagonal_of(inner[0])
        generators = _generators_of_product(inner)
        return None if generators is None else scales * generated_diagonal(generators)

    def _derived_generators(self) -> Generators | None:
        return _generators_of_product(list(self._factors))

    def _nearest_stencil(self) -> Stencil | None:
        product = None
        for factor in self._factors:
            stencil = factor._nearest_stencil()
            if stencil is None or stencil.taps.ndim != len(self.dims):
                return None
            product = stencil if product is None else product.convolved(stencil)
            if len(self._factors) > 2:  # Or it would grow with every factor.
                product = product.within(self.dims, self.dims)
        return product

    def _as_modulated(self) -> list[ModulatedTerm] | None:
        terms = [ModulatedTerm(ONES)]
        for factor in self._factors:
            parts = factor._as_modulated()
            if parts is None or len(grids(terms + parts)) > 1:
                return None
            if len(terms) * len(parts) > _MOST_MODULATED_TERMS:
                return None
            terms = [term.times(part) for term in terms for part in parts]
        return terms

    def _product_cost(self) -> float:
        return sum(factor._product_cost() for factor in self._factors)

    @property
    def _magnitude(self) -> float:
        return math.prod(factor._magnitude for factor in self._factors)

    @property
    def _has_adjoint(self) -> bool:
        return all(factor._has_adjoint for factor in self._factors)


def _scaled_result(compute: Callable[[], Any], scale: Callable[..., Any], scalar: Scalar) -> Any:
    return scale(compute(), scalar)


def _scaled_factors(factors: tuple[Array, Array], scalar: Scalar) -> tuple[Array, Array]:
    U, V = factors
    U = U * scalar
    return U, V.astype(U.dtype, copy=False)


def _scaled_generators(generators: Generators, scalar: Scalar) -> Generators:
    G, H = generators.rows()
    return Generators.from_rows(np.multiply(G, scalar), H, generators.block)


def _factors_of(A: Operator) -> tuple[Operator, ...]:
    return A._factors if isinstance(A, Product) else (A,)


def _generators_of_product(factors: list[Operator]) -> Generators | None:
    found = generators_of_all(factors)
    return None if found is None else reduce(Generators.times, found)


def _entries_to_multiply(factor: Operator) -> tuple[Array | csr_array, Array | csr_array]:
    """A factor's entries and their sizes. Sparse ones stay so, which spares two dense products."""
    stored = factor._as_stored()
    if stored is not None and stored.ndim == 1:
        stored = csr_array(diags_array(stored))
    if not isinstance(stored, csr_array):
        return factor._entries_or_bound()
    matrix = stored.astype(np.result_type(stored.dtype, float))
    return matrix, abs(matrix)


lazy.combination = Sum
lazy.sum = Sum.of
lazy.product = Product
