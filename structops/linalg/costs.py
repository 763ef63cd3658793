"""What each algorithm costs, in seconds: a fixed overhead, plus a rate times its work.

Only the ratios matter. `benchmarks/fit_costs.py` refits every number here for the machine that it
runs on, including the keyword defaults of each work function, which weigh its lower-order terms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Cost(NamedTuple):
    """The seconds for an algorithm, as a function of the type and the sizes of its input."""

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
    """The depth of a recursion that halves n until it reaches leaves of about the size `leaf`."""
    return math.log2(n / leaf + 1)


# One NumPy operation on a vector; one transform, compiled or SciPy's; a matrix product.
sweep = Cost(lambda n: n, 6e-7, 2.5e-10, 2)
fft = Cost(_n_log_n, 3e-6, 6.5e-11, 2)
scipy_fft = Cost(_n_log_n, 4e-6, 2.8e-10, 1.7)
matmul = Cost(lambda m, k, n, *, read=4: m * k * (n + read), 1e-6, 1.5e-11, 3.6)

# A 1-D convolution of n samples with a few taps, by direct sums.
direct_sums = Cost(lambda n: n, 1.06e-5, 2e-9, 2)

# Factorisations of Toeplitz matrices, by n and the number of sides: one if Hermitian, else two.
levinson = Cost(lambda n, sides: sides * n * n, 1.5e-5, 5.5e-11, 2.1)
# Schur's Hermitian recursion has leaner leaves and levels, so it takes well under half the time.
schur = Cost(
    lambda n, sides, *, power=1.45: sides**power * _n_log_n(n) * math.log2(n + 2), 4e-5, 6e-10, 2.4
)
# Solving and checking as many systems of n unknowns as fill the lanes of a vector.
lane_group = Cost(lambda n, *, linear=24: n * (n + linear), 1e-7, 3e-9, 1.3)
# Solving and checking one Hermitian system, which stays in the fastest cache.
one_pass = Cost(lambda n: n * n, 1e-4, 2e-10, 2.5)
# Factorisations of matrices with n blocks of p x p, or with n rows and displacement rank r.
block_levinson = Cost(
    lambda n, p, *, step=10000, square=4, pair=4, cube=4: (
        n * (step + n * (p * p * (p + square) / 16 + pair) + cube * p**3)
    ),
    3e-5,
    1.3e-9,
    1.7,
)
block_schur = Cost(
    lambda n, p, *, step=200, cube=4, square=8, leaf=48: (
        n * (step + cube * p**3 + p * p * (p + square) * _levels(n, leaf))
    ),
    5e-5,
    3e-9,
    2.4,
)
# The leaves and the refinement cost as much as some `more` levels.
bitmead_anderson = Cost(
    lambda n, r, sides, *, step=75, leaf=512, more=2: (
        sides * n * (step + (r + 1) ** 2 * (_levels(n, leaf) + more))
    ),
    4e-4,
    8e-9,
    2.2,
)
pivoted = Cost(lambda n, r, *, linear=600, more=2: n * (n + linear) * (r + more), 4e-4, 3e-9, 1)
hierarchical = Cost(lambda n, r, *, more=2: n * r * (r + more), 5e-3, 3.2e-6, 1)

# LAPACK.
banded = Cost(
    lambda n, lower, upper, *, step=300, more=90: n * (step + (lower + more) * upper),
    8e-6,
    4e-11,
    3,
)
banded_solve = Cost(lambda n, width, *, step=30: n * (step + width), 2e-6, 3.5e-10, 2.5)
lu = Cost(lambda n, *, square=1000: n * n * (n + square), 4e-6, 5.7e-12, 3.9)
svd = Cost(
    lambda m, n, *, square=400: min(m, n) * (min(m, n) + square) * (m + n), 1e-5, 1.1e-10, 2.5
)

# The vector operations and the bookkeeping in a step of conjugate gradients, on n entries in all.
cg_step = Cost(lambda n: n, 5e-5, 3.5e-9, 2)
#: A transform, a multiplication of its spectrum and the transform back take this many transforms.
FILTER_TRANSFORMS = 2.3


def generator_product(dtype: np.dtype, n: int, rank: int, block: int) -> float:
    """The seconds for a product with an n x n matrix that is held as generators."""
    return 2 * (rank + block) * fft(dtype, 2 * n / block)


def fft_filter(dtype: np.dtype, points: float) -> float:
    """The seconds for a transform, a multiplication of its spectrum, and the transform back."""
    return FILTER_TRANSFORMS * fft(dtype, points)


def krylov_step(dtype: np.dtype, n: int, nrhs: int, products: float) -> float:
    """The seconds for a step of an iteration, given those of its `products` with one vector."""
    return cg_step(dtype, nrhs * n) + nrhs * (products + sweep.overhead)
