"""What each algorithm costs, in seconds: a fixed overhead, plus a rate times its work.

Only the ratios matter. `benchmarks/fit_costs.py` measures the table for the machine it runs on.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Cost(NamedTuple):
    work: Callable[..., float]
    overhead: float
    rate: float
    complex_factor: float

    def __call__(self, dtype: np.dtype, *sizes: float) -> float:
        factor = self.complex_factor if dtype.kind == "c" else 1
        return self.overhead + self.rate * factor * self.work(*sizes)


def _n_log_n(n: float) -> float:
    return n * math.log2(n + 2)


def _levels(n: float, leaf: float) -> float:
    """Those of a recursion that halves n until it reaches leaves of about that size."""
    return math.log2(n / leaf + 1)


# One NumPy operation on a vector; one transform, compiled or SciPy's; a matrix product.
sweep = Cost(lambda n: n, 6e-7, 2.5e-10, 2)
fft = Cost(_n_log_n, 3e-6, 6.5e-11, 2)
scipy_fft = Cost(_n_log_n, 4e-6, 2.8e-10, 1.7)
matmul = Cost(lambda m, k, n: m * k * n + 4 * m * k, 1e-6, 1.5e-11, 3.6)

# Factorisations of Toeplitz matrices, by n and the number of sides: one if Hermitian, else two.
levinson = Cost(lambda n, sides: sides * n * n, 1.5e-5, 5.5e-11, 2.1)
# Schur's Hermitian recursion has leaner leaves and levels, so it takes well under half the time.
schur = Cost(lambda n, sides: sides**1.45 * _n_log_n(n) * math.log2(n + 2), 4e-5, 6e-10, 2.4)
# Solving and checking as many systems of n unknowns as fill the lanes of a vector.
lane_group = Cost(lambda n: n * (n + 24), 1e-7, 3e-9, 1.3)
# The same for one Hermitian system, which stays in the fastest cache.
one_pass = Cost(lambda n: n * n, 1e-4, 2e-10, 2.5)
# With n blocks of p x p, and with displacement rank r.
block_levinson = Cost(
    lambda n, p: n * (10000 + n * (p * p * (p + 4) / 16 + 4) + 4 * p**3), 3e-5, 1.3e-9, 1.7
)
block_schur = Cost(
    lambda n, p: n * (200 + 4 * p**3 + p * p * (p + 8) * _levels(n, leaf=48)), 5e-5, 3e-9, 2.4
)
# Its leaves and its refinement cost as much as two more levels.
bitmead_anderson = Cost(
    lambda n, r, sides: sides * n * (75 + (r + 1) ** 2 * (_levels(n, leaf=512) + 2)),
    4e-4,
    8e-9,
    2.2,
)
pivoted = Cost(lambda n, r: n * (n + 600) * (r + 2), 4e-4, 3e-9, 1)
hierarchical = Cost(lambda n, r: n * r * (r + 2), 5e-3, 3.2e-6, 1)

# LAPACK.
banded = Cost(lambda n, lower, upper: n * (300 + (lower + 90) * upper), 8e-6, 4e-11, 3)
banded_solve = Cost(lambda n, width: n * (30 + width), 2e-6, 3.5e-10, 2.5)
lu = Cost(lambda n: n * n * (n + 1000), 4e-6, 5.7e-12, 3.9)
svd = Cost(lambda m, n: min(m, n) * (min(m, n) + 400) * (m + n), 1e-5, 1.1e-10, 2.5)


def generator_product(dtype: np.dtype, n: int, rank: int, block: int) -> float:
    """A product with an n x n matrix that is held as generators."""
    return 2 * (rank + block) * fft(dtype, 2 * n / block)


def fft_filter(dtype: np.dtype, points: float) -> float:
    """A transform, a multiplication of its spectrum, and the transform back."""
    return 2.3 * fft(dtype, points)


def krylov_step(dtype: np.dtype, n: int, nrhs: int, products: float) -> float:
    """A step of an iteration, given the cost of its `products` with one vector of n entries."""
    return 5e-5 + nrhs * (products + sweep(dtype, 14 * n))
