"""The normal equations as a band: those of a short 1-D kernel are one, whatever the weights."""

import numpy as np

from structops.inverse.least_squares.factored import (
    Costs,
    FactoredNormal,
    normal_bandwidth,
    normal_product_cost,
)
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.linalg import costs
from structops.linalg.banded.band import banded, probe_band
from structops.support import memory
from structops.support.arrays import RowMap

# Copying a diagonal to its place has a long stride, and costs as much as this many passes...
_COPY_PASSES = 30
# ...and this many seconds of Python.
_OVERHEAD = 1e-5


class Banded(FactoredNormal):
    name = "banded"
    because = "banded, so Cholesky takes linear time"
    stable = True

    @classmethod
    def costs(cls, problem: NormalEquations, reg: float) -> Costs | None:
        n = problem.operator.shape[1]
        dtype = problem.dtype
        width = normal_bandwidth(problem, reg)
        if width is None or not memory.fits((n, 3 * width + 2), np.result_type(dtype, float)):
            return None
        # Each diagonal is read from one product.
        copy_cost = costs.sweep(dtype, _COPY_PASSES * n)
        per_diagonal = normal_product_cost(problem) + copy_cost + _OVERHEAD
        return Costs(
            setup=(2 * width + 1) * per_diagonal + costs.banded(dtype, n, width, width),
            solve=costs.banded_solve(dtype, n, 2 * width),
        )

    def factor(self, problem: NormalEquations) -> RowMap:
        width = normal_bandwidth(problem, self.reg)
        assert width is not None
        n = problem.operator.shape[1]
        band = probe_band(problem.normal_product(self.reg), n, width, width, problem.dtype)
        return banded(band, width, hermitian=True).solve
