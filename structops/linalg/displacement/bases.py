"""Bases of the solutions of the displacement equation, (1) in `bitmead_anderson`:

    Z R Y + G D = 0,    Z R^H X + H E = 0,    X^H R Y + E^H M D = M'.

The first block row of Z R is zero, so D must lie in the null space of G[0]. The other rows then fix
all of R Y but its last block. Arrays have a first axis for the sides, and hold columns as rows.
"""

from typing import NamedTuple

import numpy as np

from structops.linalg.displacement.generators import (
    GeneratorInverse,
    Generators,
    shifted,
    to_polynomials,
    undisplace,
    unit_rows,
)
from structops.linalg.factors import Slogdet
from structops.support.arrays import Array, norms

# This share of its diagonal is added to a Gram matrix, so that rounding leaves it definite.
_RIDGE = 1e-13
# Bases are corrected only by less than this share of their size. Larger errors come from
# ill-conditioning. Those largely cancel in the inverse, and the errors of a correction would not.
_SMALL_CORRECTION = 1e-9


class Bases(NamedTuple):
    """A solution of (1) for each side."""

    vectors: Array  #: Y and X
    links: Array  #: D and E
    middle: Array  #: X^H R Y + E^H M D, which is M' once it is a diagonal of signs

    def orthogonal(self) -> "Bases":
        """Equivalent bases with orthogonal columns in (Y, D) and (X, E), and signs for M'."""
        grams = self.links.conj().mT @ self.links + _inner_products(self.vectors, self.vectors)
        changes, signs = split(np.linalg.inv(self.middle), grams)
        return Bases(changes.mT @ self.vectors, self.links @ changes, np.diag(signs))

    def inverse(self, block: int, norm: float, determinant: Slogdet) -> GeneratorInverse:
        """The inverse S of `norm` times R, from S - Z^T S Z = Y middle^-1 X^H."""
        left = np.linalg.inv(norm * self.middle).T @ self.vectors[0]
        y, x = (to_polynomials(rows, block)[..., ::-1] for rows in (left, self.vectors[-1]))
        return GeneratorInverse(Generators(y, x), determinant, upper_lower=True)


def solve_densely(
    generators: Array, signs: Array, b: Array, block: int
) -> tuple[Bases, Array, Slogdet]:
    """Find the bases, R^-1 B and the determinant of R, by dense elimination with pivoting."""
    sides, rank, size = generators.shape
    links = np.zeros((sides, rank, rank), generators.dtype)
    links[..., block:] = _null_spaces(generators, block)
    images = _images(generators, links, block)
    images[:, :block] = unit_rows(size, size - block, block, generators.dtype)

    matrix = undisplace((generators[0].T * signs) @ generators[-1].conj(), block)
    matrices = np.array([matrix, matrix.conj().T][:sides])
    solutions = np.linalg.solve(matrices, np.concatenate([images, b], axis=1).mT).mT
    bases = _with_middle(solutions[:, :rank], images, links, signs)
    return bases.orthogonal(), solutions[:, rank:], Slogdet(*np.linalg.slogdet(matrix))


def refined(bases: Bases, generators: Array, signs: Array, block: int) -> Bases:
    """The bases after a step of iterative refinement, unless they are too far off for one.

    The rounding errors of the recursion add up over all its leaves. The step leaves only those of
    one product. It is taken once, on the displacement equation, so `linalg.refinement` has no part.
    """
    null_spaces = _null_spaces(generators, block)
    links = null_spaces @ (null_spaces.conj().mT @ bases.links)
    images = _images(generators, links, block)
    matrix = Generators.from_rows(generators[0] * signs[:, None], generators[-1], block)
    products = np.array([matrix.apply(y, adjoint=k == 1) for k, y in enumerate(bases.vectors)])
    del matrix
    images[..., -block:] = products[..., -block:]
    residuals = np.subtract(images, products, out=products)

    inverse = bases.inverse(block, norm=1, determinant=Slogdet(1.0, 0.0))
    corrections = np.array(
        [inverse.solve(r, adjoint=side == 1) for side, r in enumerate(residuals)]
    )
    if not norms(corrections.ravel()) <= _SMALL_CORRECTION * norms(bases.vectors.ravel()):
        return bases
    return _with_middle(bases.vectors + corrections, images, links, signs)


def split(middle: Array, grams: Array) -> tuple[Array, Array]:
    """Factor `middle` as C M C'^H with signs M, and return (C, C') and M.

    `grams` has the Gram matrix of each side's basis. That basis times its C has orthogonal columns.
    """
    # Any invertible triangles give a true splitting, so rounding in them does no harm.
    ridge = _RIDGE * grams * np.eye(len(middle))
    triangles = np.linalg.cholesky(grams + ridge, upper=True)
    core = triangles[0] @ middle @ triangles[-1].conj().T
    if len(grams) == 1:
        values, u = np.linalg.eigh(core)
        vectors = np.array([u])
    else:
        u, values, vh = np.linalg.svd(core)
        vectors = np.array([u, vh.conj().T])
    return np.linalg.solve(triangles, vectors * np.sqrt(np.abs(values))), np.sign(values)


def _null_spaces(generators: Array, block: int) -> Array:
    """An orthonormal basis of the null space of G[0], as columns."""
    return np.linalg.qr(generators[..., :block].conj(), mode="complete")[0][..., block:]


def _images(generators: Array, links: Array, block: int) -> Array:
    """The images R Y = -Z^T G D, with zeros for their last block."""
    return shifted(-links.mT @ generators, -block)


def _with_middle(vectors: Array, images: Array, links: Array, signs: Array) -> Bases:
    """Complete the bases with their middle matrix, given the images R Y."""
    middle = _inner_products(vectors[-1], images[0]) + (links[-1].conj().T * signs) @ links[0]
    return Bases(vectors, links, middle)


def _inner_products(x: Array, y: Array) -> Array:
    """The matrix X^H Y, for columns that are held as rows."""
    return np.vecdot(x[..., :, None, :], y[..., None, :, :])
