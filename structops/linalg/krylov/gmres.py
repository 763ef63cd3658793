"""Flexible GMRES: the x of least residual among the preconditioned Krylov vectors.

Y. Saad, "A flexible inner-outer preconditioned GMRES algorithm", SIAM J. Sci. Comput. 14 (1993).
Keeping the preconditioned vectors Z, and forming x from them, makes the result backward stable
even when the preconditioner is a poor factorisation that is applied with large rounding errors
(M. Arioli, I. S. Duff, S. Gratton and S. Pralet, SIAM J. Sci. Comput. 29, 2007).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from structops.linalg.krylov.iteration import Iteration
from structops.support.arrays import Array, RowMap, norms, ratio

# A cycle keeps two vectors a step. Rescuing a breakdown seldom takes more steps than this.
RESTART = 80
# A cycle on long vectors is cut short, so that its basis has at most this many entries.
_BASIS_ENTRIES = 2**27
# No cycle is cut below this many steps, because shorter ones would stall.
_SHORTEST_CYCLE = RESTART // 4


@dataclass(frozen=True)
class Gmres:
    """One cycle of GMRES between restarts, on all rows in step."""

    precondition: RowMap | None = None
    restart: int = RESTART

    def __call__(self, iteration: Iteration, rows: Array, r: Array) -> None:
        count, n = r.shape
        steps_that_fit = max(_BASIS_ENTRIES // (2 * r.size), _SHORTEST_CYCLE)
        length = min(self.restart, steps_that_fit, n)
        basis = np.empty((count, length + 1, n), r.dtype)
        directions = basis if self.precondition is None else np.empty_like(basis)
        problems = [_Projected(size, length, r.dtype) for size in norms(r)]
        basis[:, 0] = r / norms(r)[:, None].astype(r.dtype)
        start = iteration.x[rows]
        going = np.ones(count, bool)
        weights = np.zeros((count, 1, length), r.dtype)
        for j in range(length):
            if self.precondition is not None:
                directions[:, j] = self.precondition(basis[:, j])
            w = iteration.apply(directions[:, j])[:, None]
            column = np.zeros((), r.dtype)
            for _ in range(2):  # Gram-Schmidt twice is enough.
                along = (w.conj() @ basis[:, : j + 1].mT).conj()
                w = w - along @ basis[:, : j + 1]
                column = column + along[:, 0]
            size = norms(w[:, 0])
            if not np.isfinite(size).all():
                break
            basis[:, j + 1] = ratio(w[:, 0], size[:, None])
            for i in np.flatnonzero(going):
                weights[i, 0, : j + 1] = problems[i].extend(np.append(column[i], size[i]))
            x = start + (weights[..., : j + 1] @ directions[:, : j + 1])[:, 0]
            iteration.x[rows] = x
            residuals = np.array([problem.residual for problem in problems])
            going &= iteration.step(rows, x, residuals)
            going &= size > 0  # Otherwise the Krylov space has no new direction.
            if not going.any():
                break


class _Projected:
    """min ||H y - size e_1|| for a Hessenberg H that grows by columns, by Givens rotations."""

    def __init__(self, size: float, length: int, dtype: np.dtype) -> None:
        self.triangle = np.zeros((length, length), np.result_type(dtype, float))
        self.target = np.zeros(length + 1, self.triangle.dtype)
        self.target[0] = self.residual = size
        self.rotations: list[tuple[float, complex]] = []
        self.lartg = get_lapack_funcs("lartg", (self.triangle,))
        # LAPACK's triangular solve would wake SciPy's threads, which then spin and starve NumPy's.
        self.trsv = get_blas_funcs("trsv", (self.triangle,))

    def extend(self, column: Array) -> Array:
        """Add a column to H and return the new y."""
        h = column.tolist()
        j = len(self.rotations)
        for i, (c, s) in enumerate(self.rotations):
            h[i], h[i + 1] = c * h[i] + s * h[i + 1], c * h[i + 1] - s.conjugate() * h[i]
        c, s, h[j] = self.lartg(h[j], h[j + 1])
        self.rotations.append((c, s))
        if h[j] == 0:  # The new direction is of no use.
            h[j] = 1
            self.target[j] = 0
        else:
            self.target[j : j + 2] = c * self.target[j], -s.conjugate() * self.target[j]
            self.residual = abs(self.target[j + 1])
        self.triangle[: j + 1, j] = h[: j + 1]
        return self.trsv(self.triangle[: j + 1, : j + 1], self.target[: j + 1])
