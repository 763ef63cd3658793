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


def _n_log2_n(n: float) -> float:
    """The levels above the leaves, and the leaves themselves, which cost a few levels."""
    return _n_log_n(n) * (math.log2(n / 512 + 1) + 1)


# Products and sweeps over vectors.
sweep = Cost(lambda n: n, 1.5e-6, 5e-10, 2)
fft = Cost(_n_log_n, 9e-6, 3.6e-10, 2)
matmul = Cost(lambda m, k, n: m * k * n + 8 * m * k, 3e-6, 2.5e-11, 4)

# Factorisations of Toeplitz matrices, by n and the number of sides: one if Hermitian, else two.
levinson = Cost(lambda n, sides: sides * n * n, 4e-5, 1.05e-10, 3)
schur = Cost(lambda n, sides: sides * _n_log2_n(n), 8e-5, 6e-9, 2.5)
# With n blocks of p x p, and with displacement rank r.
block_levinson = Cost(lambda n, p: n * (5000 + n * p * p * (p + 4) / 8), 1e-4, 3e-9, 2)
block_schur = Cost(lambda n, p: n * (2500 + 5 * p**3) + p * p * _n_log2_n(n), 1e-4, 8e-9, 2)
bitmead_anderson = Cost(
    lambda n, r, sides: sides * (600 * n + r * (r + 2) * _n_log2_n(n) / 3), 3e-4, 6e-9, 2.5
)
pivoted = Cost(lambda n, r: n * (n + 800) * (r + 2), 1e-3, 3e-9, 1)

# LAPACK.
banded = Cost(lambda n, lower, upper: n * (200 + (lower + 10) * (upper + 10)), 2e-5, 1.2e-10, 3)
banded_solve = Cost(lambda n, width: n * (30 + width), 5e-6, 6e-10, 2)
lu = Cost(lambda n: n * n * (n + 1000), 1e-5, 7e-12, 4)
svd = Cost(lambda m, n: min(m, n) * (min(m, n) + 400) * (m + n), 3e-5, 1e-10, 3)
