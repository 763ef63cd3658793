"""The Levinson recursion for block Toeplitz matrices: O(n^2 p^3) time for n blocks of p x p.

P. Whittle, "On the fitting of multivariate autoregressions", Biometrika 50 (1963); H. Akaike,
"Block Toeplitz matrix inversion", SIAM J. Appl. Math. 24 (1973).

The steps are those of `levinson`, except that blocks do not commute, so the forward pivot E and
the backward pivot F differ:

    a <- a - zb F^-1 delta,    b <- zb - a E^-1 gamma.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs

from structops.linalg.toeplitz.predictors import Predictors, block_quotient
from structops.support import progress
from structops.support.arrays import Array


def block_levinson(diagonals: Array) -> Predictors:
    """The predictors of the matrix with blocks t[1 - n], ..., t[n - 1]."""
    n = (len(diagonals) + 1) // 2
    p = diagonals.shape[1]
    gesv = get_lapack_funcs("gesv", (diagonals,))
    below = np.hstack(list(diagonals[: n - 1 : -1] if n > 1 else diagonals))  # t[n-1], ..., t[1]
    above = np.hstack(list(diagonals[n - 2 :: -1]))  # t[-1], ..., t[1-n]
    a, b = np.zeros((2, n * p, p), diagonals.dtype)
    a[:p] = b[-p:] = np.eye(p)
    reflection, pivots = np.empty((n - 1, p, p), a.dtype), np.empty((n, p, p), a.dtype)
    pivots[0] = backward_pivot = diagonals[n - 1]
    for m in range(1, n):
        size = m * p
        delta, gamma = below[:, -size:] @ a[:size], above[:, :size] @ b[-size:]
        alpha = reflection[m - 1] = block_quotient(backward_pivot, delta, gesv)
        beta = block_quotient(pivots[m - 1], gamma, gesv)
        padded, zb = a[: size + p], b[-size - p :]
        change = zb @ alpha
        zb -= padded @ beta
        padded -= change
        pivots[m] = pivots[m - 1] - gamma @ alpha
        backward_pivot = backward_pivot - delta @ beta
        progress.current().reach(m**2, n**2)
    forward, backward = a.reshape(n, p, p), b.reshape(n, p, p)
    return Predictors(forward, backward, reflection, pivots, backward_pivot, stable_pivots=False)
