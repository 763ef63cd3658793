"""The linear step of ADMM for several frames of one x, each through its own kernel.

With A_k the kernel of frame k, the matrix of the step has the sum of A_k^H A_k. One transform makes
all of these diagonal, so the step is still a division. The data has one grid for each frame.
"""

import numpy as np

from structops.inverse.convex.linear_steps import Diagonal, LinearStep, Rhos
from structops.support.arrays import Array, squared


class FrameSteps(LinearStep):
    """The joint step, made from the step of each frame alone. All must have the same grid."""

    is_thread_safe = True

    def __init__(self, steps: list[Diagonal]) -> None:
        first, count = steps[0], len(steps)
        super().__init__(first.dims, (count, *first.dimsd), first.periodic, first.dtype)
        self.grid, self.data_grid = first.grid, (count, *first.data_grid)
        self.differences = first.differences
        self.margin_reaches_data = first.margin_reaches_data
        self._first = first  # It lends its transform, which is that of every frame.
        self._gains = np.array([step.spectra.gain for step in steps])
        self._power = squared(self._gains).sum(axis=0)
        self.norm = float(np.sqrt(self._power.max()))

    def _factor(self, rhos: Rhos) -> None:
        laplacian = self._first.spectra.laplacian
        self._inverse = 1 / (rhos.data * self._power + rhos.variation * laplacian + rhos.box)
        self._rho = rhos.data

    def solve(self, target: Array, pull: Array) -> tuple[Array, Array]:
        x = pull[0]  # The pull is on one grid, and the target has a row for each frame.
        for gain, of_frame in zip(self._gains, target):
            of_frame *= gain.conj()
        x += self._rho * target.sum(axis=0)
        x *= self._inverse
        return np.multiply(self._gains, x, out=target), pull

    def product(self, x: Array) -> Array:
        return self.values(self._gains * self.coefficients(x))

    def coefficients(self, values: Array) -> Array:
        """A row for each grid that the values fill."""
        grids = values.reshape(-1, np.prod(self.grid))
        return np.array([self._first.coefficients(grid) for grid in grids])

    def values(self, coefficients: Array) -> Array:
        return np.concatenate([self._first.values(row) for row in coefficients])
