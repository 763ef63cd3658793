"""Matrices of low displacement rank: the closure of Toeplitz matrices under algebra."""

from collections.abc import Callable
from functools import partial
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from structops.fft.stencil import Stencil
from structops.linalg import costs
from structops.linalg.displacement.generators import (
    RANK_TOLERANCE,
    Generators,
    shifted,
    sketch,
    unit_rows,
)
from structops.operators.base import Operator, as_operator
from structops.structure.forms import DisplacementForm
from structops.support.arrays import Array, eps_of, in_double, in_precision, is_single
from structops.support.caching import cached
from structops.support.errors import check_option
from structops.support.inputs import as_count, as_nonnegative, as_tall
from structops.support.types import MatrixLike, Scalar

# Sums and products stay in generator form up to this rank; beyond it lazy ones are faster.
_CLOSED_RANK = 64
# A leading block with this many block rows takes no time to form, and shows most asymmetries.
_CORNER = 4
# `from_operator` looks this many directions past the rank, so that it sees where the rank ends.
_SPARE_PROBES = 4
# Singular values of a displacement below this many rounding errors of a product are noise.
_PRODUCT_ERROR = 16
# By default `from_operator` drops singular values below eps to this power, times the largest.
_DEFAULT_TOLERANCE_POWER = 0.8
# In single precision, singular values below this many eps of the largest are rounding errors.
_SINGLE_ROUNDING = 4


class ToeplitzLike(Operator):
    """The matrix R with ``R - Z @ R @ Z.T == G @ H.conj().T``, where Z shifts down by one.

    Equivalently, R is the sum of ``L(g) @ L(h).conj().T`` over the columns of G and H, with L(g)
    the lower triangular Toeplitz matrix whose first column is g. Toeplitz matrices have rank 2,
    and sums, products and inverses of such matrices keep a low rank r. A product takes
    O(r n log n) time, and the inverse O(r^2 n log^2 n) by the method of Bitmead and Anderson.

    Parameters
    ----------
    G, H : array_like, shape (n, r)
        The generators.

    Examples
    --------
    >>> from structops import ToeplitzLike
    >>> R = ToeplitzLike([1, 1, 1], [1, 1, 1])
    >>> R.todense()
    array([[1., 1., 1.],
           [1., 2., 2.],
           [1., 2., 3.]])
    >>> R.displacement_rank, (R @ R).displacement_rank
    (1, 3)
    """

    def __init__(self, G: ArrayLike, H: ArrayLike) -> None:
        g, h = as_tall(G, "G"), as_tall(H, "H")
        if g.shape != h.shape:
            raise ValueError(f"G and H must have the same shape; got {g.shape} and {h.shape}")
        self._set(Generators.from_rows(g.T.copy(), h.T.copy(), 1), np.result_type(g, h))

    def _set(self, generators: Generators, dtype: np.dtype) -> None:
        Operator.__init__(self, dtype, (generators.size,), (generators.size,))
        self._given = generators
        self._block = generators.block

    @staticmethod
    def _of(generators: Generators, dtype: np.dtype) -> "ToeplitzLike":
        self = object.__new__(ToeplitzLike)
        self._set(generators, dtype)
        return self

    def _generators(self) -> Generators:
        return self._given

    def _as_displacement(self) -> DisplacementForm:
        return DisplacementForm(self._given.rank, self._block, self._generators)

    @classmethod
    def from_operator(
        cls, A: MatrixLike, rtol: float | None = None, max_rank: int = 32
    ) -> "ToeplitzLike":
        """Recover the generators of a square operator from O(rank) products with it.

        Parameters
        ----------
        A : operator or array_like
            Anything that `solve` takes, with an adjoint.
        rtol : float, optional
            Singular values of the displacement below this fraction of the largest are dropped.
            By default ``eps**0.8``, which drops only rounding errors.
        max_rank : int
            A higher displacement rank raises `ValueError`.

        Examples
        --------
        >>> from structops import Toeplitz, ToeplitzLike
        >>> rng = np.random.default_rng(0)
        >>> A, B = (Toeplitz(*rng.normal(size=(2, 500))) for _ in range(2))
        >>> ToeplitzLike.from_operator(A @ B).displacement_rank
        4
        """
        operator = as_operator(A, "A")
        operator._require_square("from_operator")
        max_rank = as_count(max_rank, "max_rank")
        n = operator.shape[0]
        eps = eps_of(operator.dtype)
        rtol = eps**_DEFAULT_TOLERANCE_POWER if rtol is None else as_nonnegative(rtol, "rtol")
        if not n:
            return cls(*np.zeros((2, 0, 0), operator.dtype))

        noise = _PRODUCT_ERROR * eps * operator._magnitude
        dtype = np.result_type(operator.dtype, float)
        adjoint = partial(operator._product, adjoint=True)
        rank = 2 * _SPARE_PROBES  # A guess, which doubles until it is enough
        while True:
            count = min(rank, max_rank) + _SPARE_PROBES
            g, values, h = sketch(operator._product, adjoint, n, dtype, block=1, count=count)
            rank = int(np.count_nonzero(values > max(rtol * values[0], noise)))
            if rank > max_rank:
                raise ValueError(
                    f"the displacement rank of A is above max_rank={max_rank}: singular value "
                    f"{max_rank + 1} of its displacement is still "
                    f"{values[max_rank] / values[0]:.1e} of the first; raise max_rank, or rtol if "
                    "that is noise"
                )
            if rank + _SPARE_PROBES <= count or count >= n:
                return cls._of(Generators.from_rows(g[:rank], h[:rank], 1), operator.dtype)
            rank *= 2

    @classmethod
    def from_upper_lower(cls, G: ArrayLike, H: ArrayLike) -> "ToeplitzLike":
        """The matrix R with ``R - Z.T @ R @ Z == G @ H.conj().T``.

        R is a sum of products of an upper and a lower triangular Toeplitz matrix. Converting r
        generators to the constructor's form takes O(r n log n + r^2 n) time.

        Parameters
        ----------
        G, H : array_like, shape (n, r)
            The generators.

        Examples
        --------
        >>> from structops import ToeplitzLike
        >>> ToeplitzLike.from_upper_lower([1, 1, 1], [1, 1, 1]).todense()
        array([[3., 2., 1.],
               [2., 2., 1.],
               [1., 1., 1.]])
        """
        mirrored = cls(as_tall(G, "G")[::-1], as_tall(H, "H")[::-1])
        return cls._of(mirrored._given.reversed().compressed(), mirrored.dtype)

    def generators(
        self, form: Literal["lower-upper", "upper-lower"] = "lower-upper"
    ) -> tuple[Array, Array]:
        """The generators G and H, with as few columns as the matrix allows.

        Rank r takes O(r^2 n) time, and O(r n log n) more in the second form.

        Parameters
        ----------
        form : {"lower-upper", "upper-lower"}
            Whether ``G @ H.conj().T`` is ``R - Z @ R @ Z.T``, as in the constructor, or
            ``R - Z.T @ R @ Z``, as in `from_upper_lower`. The two ranks differ by at most 2.

        Examples
        --------
        >>> from structops import ToeplitzLike
        >>> G, H = ToeplitzLike([[1, 1], [2, 2]], [[1, 0], [0, 1]]).generators()
        >>> G.shape
        (2, 1)
        >>> G @ H.T
        array([[1., 1.],
               [2., 2.]])
        """
        check_option(form, "form", ("lower-upper", "upper-lower"))
        if form == "lower-upper":
            g, h = self._minimal.rows()
        else:
            g, h = (rows[:, ::-1] for rows in self._minimal.reversed().compressed().rows())
        return g.T.astype(self.dtype), h.T.astype(self.dtype)

    def compress(self, rtol: float | None = None) -> "ToeplitzLike":
        """Return this matrix on the fewest generators, or a nearby one on fewer still.

        The singular value decomposition of ``G @ H.conj().T`` is truncated, in O(r^2 n) time.

        Parameters
        ----------
        rtol : float, optional
            Singular values below this fraction of the largest are dropped. By default only
            rounding errors are.

        Examples
        --------
        >>> from structops import ToeplitzLike
        >>> R = ToeplitzLike([[1, 0], [0, 1e-6], [0, 0]], [[1, 0], [0, 1], [0, 0]])
        >>> R.displacement_rank, R.compress(rtol=1e-3).displacement_rank
        (2, 1)
        """
        if rtol is None:
            return self._of(self._minimal, self.dtype)
        return self._of(self._given.compressed(as_nonnegative(rtol, "rtol")), self.dtype)

    @cached
    def _minimal(self) -> Generators:
        if is_single(self.dtype):
            return self._given.compressed(_SINGLE_ROUNDING * eps_of(self.dtype))
        return self._given.compressed(RANK_TOLERANCE)

    @property
    def displacement_rank(self) -> int:
        """The rank of ``R - Z @ R @ Z.T``."""
        return self._minimal.rank

    def _apply(self, x: Array, adjoint: bool) -> Array:
        return in_precision(self._given.apply(in_double(x), adjoint), x.dtype)

    def _dense(self) -> Array:
        return in_precision(self._given.dense(), self.dtype)

    def _entries(self) -> tuple[Array, Array] | None:
        given = self._given
        return given.dense(), Generators(np.abs(given.left), np.abs(given.right)).dense()

    def _with_generators(self, left: Array, right: Array, dtype: np.dtype) -> "ToeplitzLike":
        return self._of(Generators.from_rows(left, right, self._block), dtype)

    def _scaled(self, scalar: Scalar) -> Operator:
        g, h = self._given.rows()
        return self._with_generators(g * scalar, h, np.result_type(self.dtype, scalar))

    def _adjoint(self) -> Operator:
        g, h = self._given.rows()
        return self._with_generators(h, g, self.dtype)

    def _conjugate(self) -> Operator:
        g, h = self._given.rows()
        return self._with_generators(g.conj(), h.conj(), self.dtype)

    def _identity(self) -> Operator:
        first = unit_rows(self.shape[0], 0, self._block, self.dtype)
        return self._with_generators(first, first, self.dtype)

    def _shifted(self, scalar: Scalar) -> Operator:
        generators = self._given.plus_identity(scalar).compressed()
        return self._of(generators, np.result_type(self.dtype, scalar))

    def _combined(
        self, combine: Callable[[Generators, Generators], Generators], a: Operator, b: Operator
    ) -> Operator | None:
        """The sum or the product on generators, if both operators have some that match."""
        of_a, of_b = a._as_displacement(), b._as_displacement()
        if of_a is None or of_b is None or of_a.block != of_b.block:
            return None
        dtype = np.promote_types(a.dtype, b.dtype)
        first = of_a.generators().astype(np.result_type(dtype, float))
        second = of_b.generators().astype(first.dtype)
        if first.rank + second.rank > _CLOSED_RANK:
            return None
        return self._of(combine(first, second).compressed(), dtype)

    def _plus(self, other: Operator) -> Operator | None:
        return self._combined(Generators.plus, self, other)

    def _times(self, other: Operator) -> Operator | None:
        return self._combined(Generators.times, self, other)

    def _after(self, other: Operator) -> Operator | None:
        return self._combined(Generators.times, other, self)

    def _submatrix(self, rows: range, columns: range) -> Operator | None:
        """A square submatrix, whose displacement is new only in its first row and column."""
        size = len(rows)
        if not (rows.step == columns.step == self._block == 1 and size == len(columns)):
            return None
        given = self._given
        g, h = given.rows()
        g, h = g[:, rows.start : rows.stop].copy(), h[:, columns.start : columns.stop].copy()
        if not (rows.start or columns.start):
            return self._with_generators(g, h, self.dtype)
        column = given.apply(unit_rows(given.size, columns.start, 1, given.dtype))
        row = given.apply(unit_rows(given.size, rows.start, 1, given.dtype), adjoint=True)
        column, row = column[:, rows.start : rows.stop], row[:, columns.start : columns.stop]
        g[:, 0] = h[:, 0] = row[:, 0] = 0  # The corner is in the column already.
        first = unit_rows(size, 0, 1, given.dtype)
        generators = Generators.from_rows([g, column, first], [h, first, row], 1)
        return self._of(generators.compressed(), self.dtype)

    def _gram(self, weights: Array | None) -> Operator:
        closed = self._after(self._adjoint()) if weights is None else None
        return closed or super()._gram(weights)

    def _product_cost(self) -> float:
        return costs.generator_product(self.dtype, self.shape[0], self._given.rank, block=1)

    def _dense_cost(self) -> float:
        return costs.sweep(self.dtype, 8 * self.shape[0] ** 2)

    @cached
    def _magnitude(self) -> float:
        return self._given.magnitude()

    @cached
    def _hermitian(self) -> bool:
        """Whether the matrix is Hermitian. Its leading block rules most out, without a product."""
        given = self._given
        corner = Generators(given.left[..., :_CORNER], given.right[..., :_CORNER]).dense()
        asymmetry = np.abs(corner - corner.conj().T).max(initial=0)
        if asymmetry > eps_of(self.dtype) ** 0.5 * self._magnitude:
            return False
        return super()._hermitian

    def _nearest_stencil(self) -> Stencil | None:
        if self._block > 1:
            return None
        means = in_precision(self._given.diagonal_means(), self.dtype)
        return Stencil(means, (self.shape[0] - 1,))


class ToeplitzGram(ToeplitzLike):
    """A^H A for a (block) Toeplitz A with blocks of p x q. Products go through A unless it is tall.

    Moving down a diagonal of A^H A gains the product of two entries of A's first block row, and
    loses one from its last. With the first row and column, that makes displacement rank 2p + 2q.
    """

    def __init__(self, parent: Operator, block_shape: tuple[int, int]) -> None:
        Operator.__init__(self, parent.dtype, parent.dims, parent.dims)
        self._parent = parent
        self._block_height, self._block = block_shape

    @cached
    def _given(self) -> Generators:
        m, n = self._parent.shape
        p, q = self._block_height, self._block
        dtype = np.result_type(self.dtype, float)
        first = unit_rows(n, 0, q, dtype)
        column = self._through_parent(first)
        row = column.copy()
        row[:, :q] = 0
        gained = self._parent._product(unit_rows(m, 0, p, dtype), adjoint=True)
        gained[:, :q] = 0
        lost = shifted(self._parent._product(unit_rows(m, m - p, p, dtype), adjoint=True), q)
        return Generators.from_rows([column, first, gained, -lost], [first, row, gained, lost], q)

    @cached
    def _is_tall(self) -> bool:
        form = self._parent._as_convolution()
        return form is not None and form.is_tall

    def _through_parent(self, x: Array) -> Array:
        return self._parent._product(self._parent._product(x), adjoint=True)

    def _apply(self, x: Array, adjoint: bool) -> Array:
        return super()._apply(x, adjoint=False) if self._is_tall else self._through_parent(x)

    def _adjoint(self) -> Self:
        return self

    def _entries(self) -> None:
        return None  # The generators come from products, with errors in proportion to the norm.

    def _product_cost(self) -> float:
        if self._is_tall:
            return costs.generator_product(self.dtype, self.shape[0], rank=4, block=1)
        return 2 * self._parent._product_cost()

    @cached
    def _norm(self) -> float:
        return self._parent._norm**2

    @cached
    def _magnitude(self) -> float:
        return self._norm

    @cached
    def _hermitian(self) -> bool:
        return True
