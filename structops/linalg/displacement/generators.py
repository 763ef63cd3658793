"""Matrices of low displacement rank, held as generators.

R. R. Bitmead and B. D. O. Anderson, "Asymptotically fast solution of Toeplitz and related systems
of linear equations", Linear Algebra Appl. 34 (1980), section 2.

Let Z shift down by one block of p rows, J reverse the order of the blocks, and L(g) be the block
lower triangular Toeplitz matrix whose first column is g. By Lemma 2,

    R - Z R Z^T = G H^H    if and only if    R = sum_k L(g_k) L(h_k)^H     (lower-upper form),
    R - Z^T R Z = G H^H    if and only if    J R J has that form with J G and J H   (upper-lower).

Here G and H are always those of the lower-upper form, and the upper-lower form of R is the
lower-upper form of J R J. They are stored as polynomials: G[c, k, i] is row i p + c of column k.
"""

from collections.abc import Callable

import numpy as np

from structops.fft.scrambled import padded_transform
from structops.fft.transforms import Transform, map_rows
from structops.linalg.factors import Factors, Slogdet
from structops.support.arrays import EPS, Array, RowMap, probes
from structops.support.caching import cached

# Singular values of a displacement below this fraction of its terms' size are rounding errors.
RANK_TOLERANCE = 8 * EPS


def to_polynomials(rows: Array, block: int) -> Array:
    """Vectors, given as rows, in the layout of generators. Axes in front are a stack."""
    blocks = rows.reshape(*rows.shape[:-1], rows.shape[-1] // block, block)
    return blocks.mT.swapaxes(-3, -2)


def to_rows(polynomials: Array) -> Array:
    """The reverse of `to_polynomials`."""
    *stack, block, count, n = polynomials.shape
    return polynomials.swapaxes(-3, -2).mT.reshape(*stack, count, n * block)


def shifted(rows: Array, by: int) -> Array:
    """Each row moved `by` places toward its end (Z) or, if negative, toward its start (Z^T)."""
    out = np.zeros_like(rows)
    if by > 0:
        out[..., by:] = rows[..., :-by]
    else:
        out[..., :by] = rows[..., -by:]
    return out


def unit_rows(size: int, first: int, count: int, dtype: np.dtype) -> Array:
    """Rows `first`, ..., `first + count - 1` of the identity."""
    return np.eye(count, size, first, dtype=dtype)


def conjugate_transpose(spectrum: Array) -> Array:
    return np.conjugate(spectrum.swapaxes(0, 1), order="C")


class Generators:
    """The matrix R with R - Z R Z^T = G H^H. A product costs 2 (rank + p) transforms."""

    def __init__(self, left: Array, right: Array) -> None:
        self.left = left
        self.right = right
        self.block, self.rank, self.blocks = left.shape
        self.size = self.block * self.blocks
        self.dtype = left.dtype

    @classmethod
    def from_rows(
        cls, left: Array | list[Array], right: Array | list[Array], block: int
    ) -> "Generators":
        """Build R from the columns of G and H, given as rows or as lists of such arrays."""
        g, h = (np.concatenate(m) if isinstance(m, list) else m for m in (left, right))
        dtype = np.result_type(g, h, np.float64)
        return cls(*(to_polynomials(m.astype(dtype, copy=False), block) for m in (g, h)))

    def rows(self) -> tuple[Array, Array]:
        return to_rows(self.left), to_rows(self.right)

    @cached
    def _fourier(self) -> Transform:
        return padded_transform((2 * self.blocks - 1,), self.dtype)

    @cached
    def _spectra(self) -> tuple[Array, Array]:
        left, right = self._fourier.forward(self.left), self._fourier.forward(self.right)
        return left, conjugate_transpose(right)

    @cached
    def _adjoint_spectra(self) -> tuple[Array, Array]:
        left, right = self._spectra
        return conjugate_transpose(right), conjugate_transpose(left)

    def apply(self, x: Array, adjoint: bool = False) -> Array:
        """R, or its adjoint, times each row of x, which has the generators' type."""
        if not self.rank:
            return np.zeros_like(x)
        fourier, n = self._fourier, self.blocks
        left, right = self._adjoint_spectra if adjoint else self._spectra

        def apply_to(rows: Array) -> Array:
            spectrum = fourier.forward(to_polynomials(rows, self.block))
            correlations = fourier.inverse(fourier.multiply(right, spectrum), (n,))  # L(h_k)^H x
            spectrum = fourier.multiply(left, fourier.forward(correlations))
            del correlations
            return to_rows(fourier.inverse(spectrum, (n,)))

        return map_rows(apply_to, x, (self.size,), self.rank * fourier.lengths[0])

    def magnitude(self) -> float:
        """A bound on sum_k ||L(g_k)|| ||L(h_k)||, which sets the rounding error of a product."""
        if not self.rank:
            return 0.0
        left, right = self._spectra
        peaks = [
            np.abs(m).sum(axis=0).reshape(self.rank, -1).max(axis=1)
            for m in (left, right.swapaxes(0, 1))
        ]
        return float(peaks[0] @ peaks[1])

    def dense(self) -> Array:
        g, h = self.rows()
        return undisplace(g.T @ h.conj(), self.block)

    def astype(self, dtype: np.dtype) -> "Generators":
        if dtype == self.dtype:
            return self
        return Generators(self.left.astype(dtype), self.right.astype(dtype))

    def diagonal_means(self) -> Array:
        """The mean of each diagonal of R, from the top right corner, for blocks of 1 x 1.

        g[i] conj(h[j]) occurs on diagonal i - j, in the n - max(i, j) entries from (i, j) on.
        """
        n, fourier = self.size, self._fourier
        left, right = self._spectra
        counts = np.arange(n, 0, -1)
        length = fourier.lengths[0]
        below = fourier.inverse(fourier.multiply(fourier.forward(self.left * counts), right), (n,))
        weighted = conjugate_transpose(fourier.forward(self.right * counts))
        above = fourier.inverse(fourier.multiply(left, weighted), (length,), length - n + 1)
        sums = np.concatenate([fourier.wrap * above[0, 0], below[0, 0]])
        return sums / np.concatenate([counts[:0:-1], counts])

    def _last_columns(self, adjoint: bool = False) -> Array:
        """The last block column of R or of its adjoint, as rows (Lemma 4)."""
        return self.apply(self._last_units(), adjoint)

    def _last_units(self) -> Array:
        return unit_rows(self.size, self.size - self.block, self.block, self.dtype)

    def plus(self, other: "Generators") -> "Generators":
        (g, h), (other_g, other_h) = self.rows(), other.rows()
        return Generators.from_rows([g, other_g], [h, other_h], self.block)

    def plus_identity(self, scalar: complex) -> "Generators":
        first = unit_rows(self.size, 0, self.block, self.dtype)
        return self.plus(Generators.from_rows(scalar * first, first, self.block))

    def times(self, other: "Generators") -> "Generators":
        """The product R S, of both ranks plus p. With E the last block column of the identity,

        R S - Z R S Z^T = G H^H S + Z R Z^T G' H'^H - Z R E E^T S Z^T,

        because Z^T Z = I - E E^T. The two must have the same type.
        """
        p = self.block
        (g, h), (other_g, other_h) = self.rows(), other.rows()
        left = [g, shifted(self.apply(shifted(other_g, -p)), p), -shifted(self._last_columns(), p)]
        right = [other.apply(h, True), other_h, shifted(other._last_columns(True), p)]
        return Generators.from_rows(left, right, p)

    def reversed(self) -> "Generators":
        """The matrix J R J, which is R in the other form, of rank up to 2 p higher (Lemma 5).

        R - Z^T R Z is minus the displacement moved up and left, with R's last row and column.
        """
        p = self.block
        units = self._last_units()
        g, h = self.rows()
        column, row = self._last_columns(), self._last_columns(True)
        column[:, -p:] = 0  # The corner is in the row already.
        flipped = Generators.from_rows(
            [-shifted(g, -p), column, units], [shifted(h, -p), units, row], p
        )
        return Generators(flipped.left[..., ::-1], flipped.right[..., ::-1])

    def compressed(self, rtol: float = RANK_TOLERANCE) -> "Generators":
        """An equal matrix with the fewest generators, to the relative tolerance `rtol`."""
        return Generators.from_rows(*compress(*self.rows(), rtol), self.block)

    def sylvester(self) -> tuple[Array, Array]:
        """Rows P and Q with C R - R S = P Q^H, for the cyclic shift C and the skew-cyclic S.

        With F and E the first and last block columns of the identity, C and S are Z +- F E^T, and
        Z R - R Z = Z R E E^T - G H^H Z.
        """
        p = self.block
        last = self._last_units()
        first = unit_rows(self.size, 0, p, self.dtype)
        g, h = self.rows()
        left = [-g, shifted(self._last_columns(), p) + self.apply(first), first]
        right = [shifted(h, -p), last, self._last_columns(True)]
        return compress(np.concatenate(left), np.concatenate(right), RANK_TOLERANCE)

    def inverse(self, solve: Callable[[Array, bool], Array]) -> "Generators":
        """The matrix J S J, for S = R^-1, from solves with R and its adjoint and with no division:

        S - Z^T S Z = Z^T S G (S^H Z^T H)^H + (E - Z^T S Z R E) (S^H E)^H.
        """
        p = self.block
        last = self._last_units()
        g, h = self.rows()
        left = shifted(solve(np.concatenate([g, -shifted(self._last_columns(), p)]), False), -p)
        left[-p:] += last
        result = Generators.from_rows(left, solve(np.concatenate([shifted(h, -p), last]), True), p)
        return Generators(result.left[..., ::-1], result.right[..., ::-1])


def undisplace(displacement: Array, block: int) -> Array:
    """Turn R - Z R Z^T into R, in place, by summing down the diagonals."""
    for i in range(block, len(displacement), block):
        displacement[i : i + block, block:] += displacement[i - block : i, :-block]
    return displacement


def compress(left: Array, right: Array, rtol: float) -> tuple[Array, Array]:
    """The fewest rows g, h with the same sum of outer products g h^H, by QR and SVD."""
    sizes = [np.abs(m).max(axis=1, initial=0) for m in (left, right)]
    used = (sizes[0] > 0) & (sizes[1] > 0)
    if not used.any():
        return left[:0], right[:0]
    weights = sizes[0][used] * sizes[1][used]
    (q_left, r_left), (q_right, r_right) = (
        np.linalg.qr((m[used] / size[used, None]).T) for m, size in zip((left, right), sizes)
    )
    u, values, vh = np.linalg.svd((r_left * weights) @ r_right.conj().T)
    terms = weights * np.linalg.norm(r_left, axis=0) * np.linalg.norm(r_right, axis=0)
    rank = np.count_nonzero(values > max(RANK_TOLERANCE * terms.sum(), rtol * values[0]))
    root = np.sqrt(values[:rank, None])
    return root * (q_left @ u[:, :rank]).T, root * (vh[:rank].conj() @ q_right.T)


def sketch(
    apply: RowMap, apply_adjoint: RowMap, size: int, dtype: np.dtype, block: int, count: int
) -> tuple[Array, Array, Array]:
    """The SVD of the displacement of a matrix known by its products, within `count` directions.

    The randomised range finder of Halko, Martinsson and Tropp (SIAM Review 53, 2011) is exact if
    the rank is below `count`. Returns the left vectors times the singular values, as rows, those
    values, and the right vectors as rows.
    """

    def displaced(product: RowMap, x: Array) -> Array:
        return product(x) - shifted(product(shifted(x, -block)), block)

    basis = np.linalg.qr(displaced(apply, probes(min(count, size), size).astype(dtype)).T)[0]
    right, values, _ = np.linalg.svd(displaced(apply_adjoint, basis.T).T, full_matrices=False)
    return displaced(apply, right.T), values, right.T


class GeneratorInverse(Factors):
    """An inverse that is applied by FFT from its generators, or from those of J A^-1 J."""

    def __init__(self, generators: Generators, determinant: Slogdet, upper_lower: bool) -> None:
        self.generators = generators
        self.determinant = determinant
        self.upper_lower = upper_lower
        self.real = generators.dtype.kind == "f"

    def _solve(self, b: Array, adjoint: bool) -> Array:
        if not self.upper_lower:
            return self.generators.apply(b, adjoint)
        return self._reverse(self.generators.apply(self._reverse(b), adjoint))

    def _reverse(self, x: Array) -> Array:
        return x.reshape(len(x), -1, self.generators.block)[:, ::-1].reshape(x.shape)

    def slogdet(self) -> Slogdet:
        return self.determinant
