"""The extreme eigenvalues of a matrix, from the coefficients of conjugate gradients.

Conjugate gradients carry out the process of C. Lanczos (J. Res. Nat. Bur. Standards 45, 1950). With
their step lengths alpha and their weights beta, the matrix in the Lanczos basis is tridiagonal:

    T[k, k] = 1 / alpha[k] + beta[k - 1] / alpha[k - 1],    T[k, k + 1] = sqrt(beta[k]) / alpha[k].

The eigenvalues of T approach the extreme ones of the matrix from inside, as far as the right-hand
side has a part along them.
"""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from structops.support.arrays import EPS


class Lanczos:
    """The coefficients of one right-hand side, over one cycle."""

    def __init__(self) -> None:
        self.alphas: list[float] = []
        self.betas: list[float] = []

    def condition(self, steps: int | None = None) -> float:
        """A lower bound on the condition number, from the first `steps` steps or from all."""
        alphas = np.array(self.alphas[:steps])
        if len(alphas) < 2:
            return 1.0
        betas = np.array(self.betas[: len(alphas) - 1])
        diagonal = 1 / alphas
        diagonal[1:] += betas / alphas[:-1]
        off_diagonal = np.sqrt(np.abs(betas)) / alphas[:-1]
        if not (np.isfinite(diagonal).all() and np.isfinite(off_diagonal).all()):
            return 1 / EPS
        least, most = (
            eigvalsh_tridiagonal(diagonal, off_diagonal, select="i", select_range=(k, k))[0]
            for k in (0, len(alphas) - 1)
        )
        return float(most / max(least, EPS * most))
