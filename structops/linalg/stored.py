"""Pivoted LU of a stored matrix, by LAPACK or, if it is sparse, by SuperLU."""

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from structops.linalg.factors import Factors, Slogdet, permutation_sign, zero_pivot
from structops.support.arrays import Array


class DenseLU(Factors):
    stable_determinant = True

    def __init__(self, matrix: Array) -> None:
        """Factor `matrix`, which may be overwritten."""
        self.real = matrix.dtype.kind == "f"
        self.lu, self.swaps, info = get_lapack_funcs("getrf", (matrix,))(matrix, overwrite_a=True)
        if info:
            raise zero_pivot()

    def _solve(self, b: Array, adjoint: bool) -> Array:
        getrs = get_lapack_funcs("getrs", (self.lu,))
        # The wrapper renumbers the swaps in place during the call, so each call needs its own.
        return getrs(self.lu, self.swaps.copy(), b.T, trans=2 if adjoint else 0)[0].T

    def slogdet(self) -> Slogdet:
        return Slogdet.of_product(np.diagonal(self.lu)).times(permutation_sign(self.swaps))


class SparseLU(Factors):
    stable_determinant = True

    def __init__(self, matrix: csr_array) -> None:
        self.matrix = matrix
        self.real = matrix.dtype.kind == "f"
        try:
            self.lu = splu(matrix.astype(float if self.real else complex).tocsc())
        except (RuntimeError, SystemError) as error:
            if "singular" in str(error):
                raise zero_pivot() from None
            # SuperLU's other errors come from an allocation that failed, or outgrew a 32-bit index.
            raise MemoryError(f"SuperLU ran out of memory ({str(error).strip()})") from None

    def __reduce__(self) -> tuple[type, tuple[csr_array]]:
        return SparseLU, (self.matrix,)  # SuperLU's factors cannot be pickled.

    def _solve(self, b: Array, adjoint: bool) -> Array:
        return self.lu.solve(b.T, "H" if adjoint else "N").T

    def slogdet(self) -> Slogdet:
        n = self.lu.shape[0]
        # The two permutations together have the sign (-1)^(n - the number of their cycles).
        permutation = csr_array((np.ones(n), (self.lu.perm_r, self.lu.perm_c)))
        cycles, _ = connected_components(permutation)
        parity = Slogdet((-1.0) ** (n - cycles), 0.0)
        return Slogdet.of_product(self.lu.U.diagonal()).times(parity)
