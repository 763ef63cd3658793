"""The Cauchy-like transform of a matrix of low displacement rank, on which rows can be exchanged.

I. Gohberg, T. Kailath and V. Olshevsky, "Fast Gaussian elimination with partial pivoting for
matrices with displacement structure", Math. Comp. 64 (1995).

Let R have n x n blocks, F be the DFT of each channel, w = exp(-i pi / n) and W = diag(w^k). Then
K = F R W^H F^H has the singular values of R, and the entries

    K[i, j] = g_i . h_j / (w^a_i - w^b_j).

The *nodes* a of the rows are the even numbers below 2 n, and those b of the columns are the odd
ones, each once for every channel. Exchanging two rows only exchanges their g and their a, and
likewise for columns. So K keeps its form under pivoting, which a Toeplitz matrix does not.
"""

from abc import abstractmethod

import numpy as np

from structops.fft.transforms import unitary_dft
from structops.linalg.displacement.generators import (
    GeneratorInverse,
    Generators,
    to_polynomials,
    to_rows,
)
from structops.linalg.factors import Factors, Slogdet
from structops.support.arrays import Array, norms, probes
from structops.support.errors import singular

#: The two *sides* of K. What both have is stored in one array, with the side as its first index.
ROWS, COLUMNS = range(2)

# The inverse is applied by FFT only if that leaves a relative residual below this.
_LARGEST_RESIDUAL = 1e-3
# With a pivot below this share of the largest, the matrix is too ill-conditioned to try the FFT.
_LEAST_PIVOT = 1e-12


class CauchyFactors(Factors):
    """The factors of R, from an elimination with pivoting on K that the subclass carries out."""

    stable_determinant = True
    #: The pivots, and the determinant of all the exchanges of rows and of columns.
    pivots: Array
    sign: complex

    def __init__(self, matrix: Generators) -> None:
        self.real = matrix.dtype.kind == "f"
        self.block = matrix.block
        n = matrix.blocks
        #: The diagonal of W.
        self.twist = np.exp(-1j * np.pi * np.arange(n) / n)
        p, q = matrix.sylvester()
        if not len(p):
            raise singular("it is zero")
        #: The generators g and h, indexed by side, generator and row or column.
        self.generators = np.array([self._to_cauchy(p, ROWS), self._to_cauchy(q, COLUMNS).conj()])
        #: The nodes a and b, indexed by side.
        self.nodes = 2 * np.repeat(np.arange(n), self.block) + np.arange(2)[:, None]

    @abstractmethod
    def _solve_cauchy(self, b: Array, transposed: bool) -> Array:
        """The inverse of K, or of its transpose, applied to each row of b."""

    def _solve(self, b: Array, adjoint: bool) -> Array:
        if adjoint:
            solved = self._solve_cauchy(self._to_cauchy(b, COLUMNS).conj(), transposed=True)
            x = self._from_cauchy(solved.conj(), ROWS)
        else:
            solved = self._solve_cauchy(self._to_cauchy(b, ROWS), transposed=False)
            x = self._from_cauchy(solved, COLUMNS)
        return x.real.copy() if self.real else x

    def slogdet(self) -> Slogdet:
        twist = (-1j) ** ((len(self.twist) - 1) * self.block % 4)  # det W
        result = Slogdet.of_product(self.pivots).times(Slogdet(self.sign * twist, 0.0))
        return Slogdet(np.sign(result.sign.real), result.logabsdet) if self.real else result

    def _to_cauchy(self, rows: Array, side: int) -> Array:
        """Multiply each vector by F for the side of the rows, or by F W for the columns."""
        x = to_polynomials(rows, self.block)
        return to_rows(unitary_dft(x * self.twist if side == COLUMNS else x))

    def _from_cauchy(self, rows: Array, side: int) -> Array:
        x = unitary_dft(to_polynomials(rows, self.block), inverse=True)
        return to_rows(x * self.twist.conj() if side == COLUMNS else x)


def quickest_form(matrix: Generators, elimination: CauchyFactors) -> Factors:
    """The generators of the inverse, which solve by FFT, or else the elimination itself.

    The elimination is much slower to solve with, but serves a matrix of any condition.
    """
    sizes = np.abs(elimination.pivots)
    if sizes.min() < _LEAST_PIVOT * sizes.max():
        return elimination
    generators = matrix.inverse(elimination.solve)
    inverse = GeneratorInverse(generators, elimination.slogdet(), upper_lower=True)
    inverse.stable_determinant = True
    b = probes(1, matrix.size)
    residual = b - matrix.apply(inverse.solve(b))
    return inverse if norms(residual)[0] <= _LARGEST_RESIDUAL * norms(b)[0] else elimination
