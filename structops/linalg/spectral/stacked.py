"""The singular value decomposition of matrices, one above the other, that share their eigenvectors.

With A_k = V diag(h_k) V^H, the singular values are s = sqrt(sum |h_k|^2), and block k of the left
singular vectors is V diag(h_k / s).
"""

import numpy as np

from structops.linalg.spectral.diagonalised import CosineDiagonal, Diagonalised, FourierDiagonal
from structops.support.arrays import Array, ratio, squared


class StackedDiagonal(Diagonalised):
    def __init__(self, blocks: list[FourierDiagonal | CosineDiagonal]) -> None:
        #: V, with the transforms to and from it.
        self.basis = blocks[0]
        self.real = self.basis.real
        self.values = np.sqrt(sum(squared(block.values) for block in blocks))
        self._shares = np.array([ratio(block.values, self.values) for block in blocks])

    def _coefficients(self, y: Array) -> Array:
        """U^H y, in the scale of the basis."""
        of_blocks = self.basis.analyse(y).reshape(len(y), *self._shares.shape)
        return np.einsum("k...,rk...->r...", self._shares.conj(), of_blocks)

    def filter(self, y: Array, gain: Array, adjoint: bool = False) -> Array:
        if not adjoint:
            return self.basis.synthesise(gain * self._coefficients(y))
        of_blocks = (gain * self.basis.analyse(y))[:, None] * self._shares
        return self.basis.synthesise(of_blocks.reshape(-1, *gain.shape)).reshape(len(y), -1)

    def power(self, y: Array) -> Array:
        return self.basis.power(self.basis.synthesise(self._coefficients(y)))

    def total(self, values: Array) -> float:
        return self.basis.total(values)
