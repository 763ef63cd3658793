"""Measure the constants of `structops/algorithms/costs.py` on this machine.

    python benchmarks/fit_costs.py

For each algorithm it fits the overhead and the rate, in relative error over a range of sizes, and
prints them beside the ones in use, with the worst factor by which either misses a measurement.
"""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.optimize
from harness import race
from targets import covariance_blocks, generators, noise, slow

import structops as so
from structops.fft.scrambled import padded_transform
from structops.fft.transforms import transform
from structops.linalg import costs
from structops.linalg.toeplitz.batches import solve_many
from structops.solvers.factorisations.catalogue import factorisations_of


def typed(x, dtype):
    """A complex matrix that is unitarily similar to the real one."""
    phases = np.exp(0.3j * np.arange(len(x))).reshape(-1, *[1] * (x.ndim - 1))
    return x * phases if dtype is complex else x


def factor(A, method):
    return factorisations_of(A)[method].factor


def toeplitz(method, dtype, n, sides):
    c = typed(slow(n), dtype)
    return factor(so.Toeplitz(c, c.conj() * (1 if sides == 1 else 0.9)), method)


def lane_group(dtype, n):
    c = np.tile(typed(slow(n), dtype), (8 if dtype is float else 4, 1))
    return partial(solve_many, c, c.conj(), c[:, None])


def band(dtype, n, width):
    return so.Toeplitz(typed(slow(n) * np.maximum(1 - np.arange(n) / (width + 1), 0), dtype))


def blocks(method, dtype, n, p):
    return factor(so.BlockToeplitz(typed(covariance_blocks(n, p), dtype)), method)


def like(method, dtype, n, rank, sides=2):
    G, H = (typed(m, dtype) for m in generators(n, rank))
    return factor(so.ToeplitzLike(G, G if sides == 1 else H), method)


def hierarchical(dtype, n, rank):
    """Random blocks have the highest ranks that the compression can meet."""
    c, r = (typed(m, dtype) for m in noise(2, 2 * n // rank, rank // 2, rank // 2))
    return factor(so.BlockToeplitz(c, r), "hierarchical")


def forward(choose, dtype, n):
    return partial(choose(n, dtype).forward, typed(noise(n), dtype))


SIZES = [(2**k,) for k in (8, 11, 14, 17, 20)]
WORK = {
    "sweep": (lambda d, n: partial(np.multiply, typed(noise(n), d), 2.0), SIZES),
    "fft": (partial(forward, lambda n, d: padded_transform((n,), np.dtype(d))), SIZES),
    "scipy_fft": (partial(forward, lambda n, d: transform((n,), d is float)), SIZES),
    "matmul": (
        lambda d, m, k, n: partial(np.matmul, typed(noise(m, k), d), typed(noise(k, n), d)),
        [(30, 30, 1), (1000, 1000, 1), (300, 300, 300), (1500, 1500, 1500)],
    ),
    "levinson": (partial(toeplitz, "levinson"), [(n, s) for n in (64, 512, 4096) for s in (1, 2)]),
    "schur": (partial(toeplitz, "schur"), [(n, s) for n in (64, 512, 4096, 10**5) for s in (1, 2)]),
    "lane_group": (lane_group, [(8,), (32,), (128,), (512,)]),
    "block_levinson": (
        partial(blocks, "levinson"),
        [(8, 2), (200, 2), (2000, 2), (500, 8), (60, 32)],
    ),
    "block_schur": (partial(blocks, "schur"), [(40, 2), (200, 2), (8000, 2), (2000, 8), (200, 32)]),
    "bitmead_anderson": (
        partial(like, "bitmead-anderson"),
        [(32, 2, 1), (1000, 4, 1), (30_000, 4, 1), (10_000, 2, 2), (4000, 12, 2)],
    ),
    "pivoted": (partial(like, "pivoted"), [(32, 2), (500, 2), (3000, 2), (1000, 8)]),
    "hierarchical": (hierarchical, [(200, 2), (3000, 2), (30_000, 2), (8000, 8)]),
    "banded": (
        lambda d, n, lower, upper: factor(band(d, n, lower), "banded"),
        [(100, 2, 2), (10**5, 2, 2), (10**5, 40, 40), (20_000, 300, 300)],
    ),
    "banded_solve": (
        lambda d, n, w: partial(factor(band(d, n, w // 2), "banded")().solve, noise(1, n)),
        [(100, 4), (10**5, 4), (10**5, 80), (20_000, 600)],
    ),
    "lu": (
        lambda d, n: partial(scipy.linalg.lu_factor, typed(noise(n, n), d)),
        [(16,), (200,), (2000,)],
    ),
    "svd": (
        lambda d, m, n: partial(np.linalg.svd, typed(noise(m, n), d), False),
        [(8, 8), (100, 100), (3000, 100), (800, 800)],
    ),
}


def worst_miss(predicted, measured):
    return np.exp(np.abs(np.log(predicted / measured)).max())


def main():
    print(f"{'':17}{'overhead, rate, complex factor':32}{'miss':>5}   {'in use':32}{'miss':>5}")
    for name, (build, cases) in WORK.items():
        cost = getattr(costs, name)
        real, wide = (
            np.array([race(build(dtype, *sizes), seconds=0)[0][0] for sizes in cases])
            for dtype in (float, complex)
        )
        terms = np.array([[1, cost.work(*sizes)] for sizes in cases], float)
        overhead, rate = scipy.optimize.nnls(terms / real[:, None], np.ones(len(real)))[0]
        long = real > 3 * overhead
        factor = np.median((wide - overhead)[long] / (real - overhead)[long])
        columns = [
            f"{f'{a:.1e}, {b:.1e}, {c:.1f}':32}{worst_miss(terms @ [a, b], real):5.1f}"
            for a, b, c in ((overhead, rate, factor), cost[1:])
        ]
        print(f"{name:17}{'   '.join(columns)}", flush=True)


if __name__ == "__main__":
    main()
