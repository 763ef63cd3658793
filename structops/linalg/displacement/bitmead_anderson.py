"""Inversion of a matrix of any displacement rank r, in O(r^2 n log n (log n + r)) time.

R. R. Bitmead and B. D. O. Anderson, "Asymptotically fast solution of Toeplitz and related systems
of linear equations", Linear Algebra Appl. 34 (1980), sections 3 and 4: invert the leading block
R11, form the Schur complement, invert that, and assemble the inverse (Lemma 7), on generators.

The paper multiplies generators out to a high rank, and recovers rank r from a minor that may be
singular (Lemma 6). Here they never leave the rank r that Lemmas 1 and 8 promise. Let
R - Z R Z^T = G M H^H, with M a diagonal of signs, and let (Y, D) and (X, E) be bases of all
solutions of

    Z R Y + G D = 0,    Z R^H X + H E = 0,    scaled so that    X^H R Y + E^H M D = M'.      (1)

Then the inverse S has S - Z^T S Z = Y M' X^H. Each line below has a twin with R^H, H and X. These
are the two *sides*; a Hermitian R has only one.

Read columns as polynomials in z, and write <H, Y> for the matrix polynomial whose coefficient j is
H^H (Z^T)^j Y. Lemma 2 says that R Y = G M <H, Y> modulo z^n. So with

    T = D + z M <H, Y>,                                                                      (2)

equation (1) says that G T vanishes modulo z^n. If T1 belongs to R11, of k rows, then G T1 vanishes
modulo z^k, and the rest of it, G2 = G T1 / z^k, generates the Schur complement. If T2 belongs to
that, then T = T1 T2.

Y is found from a border of T. For right-hand sides B on this side and B' on the other, let

    t = -M <H, S B>,    y = z <B', Y>.                                                       (3)

Then G t + B vanishes modulo z^k for R11, and the rest is what elimination leaves of B. So

    [G2, B2] = (G [T1, t1] + [0, B]) / z^k,                                                  (4)

    [T  t]   [T1]            [0   t1]
    [y  .] = [y1] [T2, t2] + [y2   .].                                                       (5)

With the first block column of the identity for B and B', y is z Y. We call [G, B] the *window*, and
the left of (5) the *transfer matrix*. Equations (4) and (5) are Lemmas 8 and 7, with no product by
the inverse of R11. That product would take more transforms, and would magnify the errors of R11.
A transfer matrix takes O(r^2 n) memory, and the inverse O(r n).
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from structops.fft.matrices import MatrixTransform
from structops.linalg.displacement.bases import Bases, refined, solve_densely, split
from structops.linalg.displacement.generator_steps import eliminate
from structops.linalg.displacement.generators import (
    GeneratorInverse,
    Generators,
    to_polynomials,
    to_rows,
)
from structops.linalg.factors import Slogdet
from structops.support import progress
from structops.support.arrays import EPS, Array, norms, real_dots
from structops.support.errors import Breakdown

# Blocks of up to this many rows are inverted by elimination: the recursion costs more below it
# (benchmarks/thresholds.py).
LEAF_SIZE = 640
# Up to this many rows a leaf is dense, and pivots. A larger one runs on the generators, and cannot.
DENSE_SIZE = 128
# A leaf without pivoting must satisfy (4) to this backward error, or its block is halved. Small
# pivots leave more, and so does cancellation in G M H^H, which an ill-conditioned R cannot afford.
_LEAF_ERROR = 50 * EPS
# In any basis, the columns of T have a mean square of at least 1. Below this, none is much better.
_BALANCED = 2


class _Transfer(NamedTuple):
    """The transfer matrix of each side, with M' and the determinant of R.

    The axes, like those of a window, are the side, the rows, the columns and the coefficients.
    """

    matrix: Array
    signs: Array
    determinant: Slogdet


def bitmead_anderson(matrix: Generators, norm: float, hermitian: bool) -> GeneratorInverse:
    """The inverse of a matrix whose 2-norm is about `norm`."""
    generators, signs = _sides(matrix, hermitian)
    generators /= np.sqrt(norm)  # Y and D are comparable only at norm 1.
    p = matrix.block
    unscaling = Slogdet(1.0, matrix.size * np.log(norm))
    try:
        if _is_dense(matrix.blocks, p):
            bases, _, determinant = solve_densely(generators, signs, generators[:, :0], p)
            return bases.inverse(p, norm, determinant.times(unscaling))
        bases, determinant = _Recursion(matrix.blocks, p, generators.dtype).run(generators, signs)
        bases, determinant = bases.orthogonal(), determinant.times(unscaling)
        inverse = refined(bases, generators, signs, p).inverse(p, norm, determinant)
        inverse.unrefined = bases.inverse(p, norm, determinant)
        return inverse
    except np.linalg.LinAlgError:
        raise Breakdown("a leading block is singular") from None


def _sides(matrix: Generators, hermitian: bool) -> tuple[Array, Array]:
    """The fewest columns of G and H, or of G alone, as rows; and their signs M."""
    g, h = matrix.compressed().rows()
    if len(g) < matrix.block:
        raise Breakdown("the first block row is singular")
    if not hermitian:
        return np.array([g, h]), np.ones(len(g))
    basis = np.linalg.qr(g.T)[0]
    values, vectors = np.linalg.eigh((basis.conj().T @ g.T) @ (h.conj() @ basis))
    return ((vectors * np.sqrt(np.abs(values))).T @ basis.T)[None], np.sign(values)


def _is_dense(n: int, p: int) -> bool:
    return n * p <= min(DENSE_SIZE, LEAF_SIZE) or n == 1


class _Recursion:
    """The divide-and-conquer inversion of a matrix of n blocks of p rows."""

    def __init__(self, n: int, p: int, dtype: np.dtype) -> None:
        self._blocks = n
        self._block = p
        self._blocks_done = 0
        self._transform = cache(partial(MatrixTransform, dtype=dtype))

    def run(self, generators: Array, signs: Array) -> tuple[Bases, Slogdet]:
        sides, rank, _ = generators.shape
        p = self._block
        window = np.zeros((sides, p, rank + p, self._blocks), generators.dtype)
        window[:, :, :rank] = to_polynomials(generators, p)
        window[:, :, rank:, 0] = np.eye(p)
        transfer, signs, determinant = self._invert(window, signs)
        y = to_rows(transfer[:, -p:, :rank, 1:])
        return Bases(y, self._links, np.diag(signs)), determinant

    def _invert(self, window: Array, signs: Array) -> _Transfer:
        """Find a window's transfer matrix. The root's may lack T and t, which are not needed."""
        rank, n, p = len(signs), window.shape[3], self._block
        if leaf := self._invert_leaf(window, signs):
            self._links = leaf.matrix[:, :rank, :rank, 0].copy()
            return leaf
        k = n // 2
        is_whole = n == self._blocks
        fourier = self._transform(n)

        first, signs, first_determinant = _rebalanced(self._invert(window[..., :k], signs))
        d1, t1 = first[:, :rank, :rank, 0].copy(), first[:, :rank, rank:].copy()
        spectra = fourier.forward(first)
        del first

        # Equation (4)
        complement = fourier.middle_product(fourier.forward(window[:, :, :rank]), spectra, k, n)
        complement[:, :, rank:] += window[:, :, rank:, k:]
        if is_whole:
            spectra = spectra.rows_from(rank)
        second, signs, second_determinant = self._invert(complement, signs)

        # Equation (5)
        transfer = fourier.product(spectra, fourier.forward(second[:, :rank]))
        transfer[:, -p:, :rank, : n - k + 1] += second[:, rank:, :rank]
        if is_whole:
            self._links = d1 @ second[:, :rank, :rank, 0]
        else:
            transfer[:, :rank, rank:, : k + 1] += t1
        return _Transfer(transfer, signs, first_determinant.times(second_determinant))

    def _invert_leaf(self, window: Array, signs: Array) -> _Transfer | None:
        """The transfer matrix by elimination, unless the block is too large for that."""
        n, p = window.shape[3], self._block
        is_dense = _is_dense(n, p)
        if n * p > LEAF_SIZE and not is_dense:
            return None
        fourier = self._transform(2 * n)
        if is_dense:
            leaf = _by_pivoting(fourier, window, signs)
        else:
            solutions, links, pivots = eliminate(window, signs)
            transfer = _transfer_matrix(fourier, window, signs, solutions, links)
            if not _is_accurate(fourier, window, transfer):
                return None
            leaf = _Transfer(transfer, signs, Slogdet.of_product(pivots))
        self._blocks_done += n
        progress.current().reach(self._blocks_done, self._blocks)
        return leaf


def _by_pivoting(fourier: MatrixTransform, window: Array, signs: Array) -> _Transfer:
    sides, p, columns, n = window.shape
    rank = len(signs)
    rows = to_rows(window)
    bases, solved, determinant = solve_densely(rows[:, :rank], signs, rows[:, rank:], p)
    solutions = np.zeros((sides, p, columns, n + 1), window.dtype)
    solutions[:, :, :rank, 1:] = to_polynomials(bases.vectors, p)
    solutions[:, :, rank:, :n] = to_polynomials(-solved, p)
    transfer = _transfer_matrix(fourier, window, signs, solutions, bases.links)
    return _Transfer(transfer, bases.middle.diagonal(), determinant)


def _transfer_matrix(
    fourier: MatrixTransform, window: Array, signs: Array, solutions: Array, links: Array
) -> Array:
    """Evaluate (2) and (3) from [z Y, -S B] and D. <H, Y> is a product with H reversed."""
    rank, n = len(signs), window.shape[3]
    other_side = np.conjugate(window[::-1, :, :, ::-1].swapaxes(1, 2), order="C")
    other_side[:, :rank] *= signs[:, None, None]
    factors = fourier.forward(other_side), fourier.forward(solutions)
    transfer = fourier.middle_product(*factors, n - 1, 2 * n)
    transfer[:, :rank, :rank, 0] = links
    transfer[:, rank:, :rank, 0] = 0
    return transfer


def _is_accurate(fourier: MatrixTransform, window: Array, transfer: Array) -> bool:
    """Whether G [T, t] + [0, B] vanishes modulo z^n, in the sum of its columns."""
    _, p, columns, n = window.shape
    rank = columns - p
    probe = transfer[:, :rank].sum(axis=2, keepdims=True)
    factors = fourier.forward(window[:, :, :rank]), fourier.forward(probe)
    residual = fourier.middle_product(*factors, 0, n)
    residual += window[:, :, rank:].sum(axis=2, keepdims=True)
    size = norms(window.ravel()) * norms(probe.ravel())
    return bool(norms(residual.ravel()) <= _LEAF_ERROR * size < np.inf)


def _rebalanced(transfer: _Transfer) -> _Transfer:
    """Change the basis of the solutions of (1), if the columns of T are nearly dependent."""
    rank = len(transfer.signs)
    columns = transfer.matrix[:, :, :rank]  # T above y
    square = columns[:, :rank]
    if real_dots(square, square).sum() <= _BALANCED * len(square) * rank:
        return transfer
    grams = np.vecdot(square[:, :, :, None], square[:, :, None]).sum(axis=1)
    changes, signs = split(np.diag(transfer.signs), grams)
    columns[...] = changes.mT[:, None] @ columns
    return transfer._replace(signs=signs)
