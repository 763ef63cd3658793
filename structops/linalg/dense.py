"""Dense LU with partial pivoting, and Cholesky, by LAPACK: O(n^3) time, O(n^2) memory."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from structops.linalg.factors import Factors, Slogdet, permutation_sign, zero_pivot
from structops.support.arrays import Array
from structops.support.errors import Breakdown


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


class DenseCholesky(Factors):
    stable_determinant = True

    def __init__(self, matrix: Array) -> None:
        self.real = matrix.dtype.kind == "f"
        try:  # NumPy's, because its threads have just formed the matrix and still hold the cores.
            self.factor = np.asfortranarray(np.linalg.cholesky(matrix, upper=True))
        except np.linalg.LinAlgError:
            raise Breakdown("the matrix is not positive definite") from None

    def _solve(self, b: Array, adjoint: bool) -> Array:
        return get_lapack_funcs("potrs", (self.factor,))(self.factor, b.T)[0].T

    def slogdet(self) -> Slogdet:
        return Slogdet.of_product(np.diagonal(self.factor).real).power(2)
