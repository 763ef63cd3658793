"""Preconditioned conjugate gradients and steepest descent.

M. R. Hestenes and E. Stiefel, "Methods of conjugate gradients for solving linear systems", J. Res.
Nat. Bur. Standards 49 (1952). Both take the step x <- x + alpha p that minimises the error along
p. Steepest descent takes p = M r; conjugate gradients adds the multiple of the last p that makes
the two conjugate, and needs the square root as many steps.
"""

from dataclasses import dataclass

import numpy as np

from structops.linalg.krylov.iteration import Iteration, Lanczos
from structops.support.arrays import Array, RowMap, add_multiple, norms, real_dots
from structops.support.errors import NotPositiveDefinite


@dataclass(frozen=True)
class ConjugateGradients:
    """One cycle of conjugate gradients or steepest descent, on a Hermitian positive definite A.

    With `squared`, A may be any nonsingular matrix: the method runs on A A^H u = b and keeps only
    x = A^H u (E. J. Craig, J. Math. Phys. 34, 1955).
    """

    precondition: RowMap | None = None
    steepest: bool = False
    squared: bool = False

    def __call__(self, iteration: Iteration, rows: Array, r: Array) -> None:
        x = iteration.x[rows]
        z = self._preconditioned(r)
        p = z.copy()
        rho = real_dots(r, z)
        lanczos = Lanczos()  # The coefficients of the first row, until that row converges
        iteration.lanczos.append(lanczos)
        first_row = rows[0]
        while True:
            direction = iteration.system.apply(p, True) if self.squared else p
            image = iteration.apply(direction)
            curvature = real_dots(p, image)
            if not (curvature.min() > 0 and rho.all()):  # A singular preconditioner zeroes rho.
                iteration.x[rows] = x
                raise NotPositiveDefinite("the matrix is not positive definite")
            alpha = rho / curvature
            if rows[0] == first_row:
                lanczos.alphas.append(float(alpha[0]))
            add_multiple(x, alpha, direction)
            add_multiple(r, -alpha, image)
            del direction, image
            residuals = norms(r)
            going = iteration.step(rows, x, residuals)
            if not going.all():
                iteration.x[rows] = x
                if not going.any():
                    return
                rows, x, r, p, rho, residuals = (v[going] for v in (rows, x, r, p, rho, residuals))
            z = self._preconditioned(r)
            last_rho = rho
            rho = residuals**2 if z is r else real_dots(r, z)
            beta = np.zeros_like(rho) if self.steepest else rho / last_rho
            if rows[0] == first_row:
                lanczos.betas.append(float(beta[0]))
            p *= beta.astype(p.real.dtype)[:, None]
            p += z
            del z

    def _preconditioned(self, r: Array) -> Array:
        return r if self.precondition is None else self.precondition(r)
