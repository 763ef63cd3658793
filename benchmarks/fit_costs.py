"""Measure the constants of the cost model on this machine.

    python benchmarks/fit_costs.py [name ...]

For each algorithm in `structops/linalg/costs.py` it fits the overhead, the rate and the keyword
defaults of the work function, in relative error over a range of sizes. It prints them beside the
ones in use, with the worst factor by which either misses a measurement. Then it measures the ratios
of times that other modules hold as constants. Names restrict it to those rows.
"""

import sys
from functools import partial

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal
import scipy.sparse
from harness import race
from targets import covariance_blocks, generators, noise, slow

import structops as so
from structops.fft.scrambled import padded_transform
from structops.fft.transforms import cosine_forward, transform
from structops.linalg import costs
from structops.linalg.krylov.cg import ConjugateGradients
from structops.linalg.krylov.iteration import Iteration
from structops.linalg.system import System
from structops.linalg.toeplitz.batches import solve_many
from structops.linalg.toeplitz.levinson import solve_in_one_pass
from structops.operators import nonuniform
from structops.solvers.factorisations import diagonalising, elimination, entrywise, schemes
from structops.solvers.factorisations.catalogue import factorisations_of
from structops.solvers.factorisations.toeplitz import _TRANSFORMS_PER_RECIPROCAL
from structops.solvers.square import krylov
from structops.structure import convolution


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


def one_pass(dtype, n):
    c = typed(slow(n), dtype)
    return partial(solve_in_one_pass, np.r_[c[:0:-1].conj(), c], typed(noise(n), dtype), True)


def direct_sums(dtype, n):
    A = so.Convolution(typed(noise(9), dtype), n, "same")
    return partial(A.dot, typed(noise(n), dtype))


def cg_steps(dtype, n):
    """`STEPS` steps on a diagonal matrix, whose products take next to no time."""
    diagonal = np.geomspace(1e-6, 1, n)
    system = System(lambda x, adjoint: x * diagonal, n, norm=1, magnitude=1, least=0)
    b = typed(noise(n), dtype)[None]
    return lambda: Iteration(system, b, 0.0, STEPS).run(ConjugateGradients())


STEPS = 20
SIZES = [(2**k,) for k in (8, 11, 14, 17, 20)]
WORK = {
    "sweep": (lambda d, n: partial(np.multiply, typed(noise(n), d), 2.0), SIZES),
    "fft": (partial(forward, lambda n, d: padded_transform((n,), np.dtype(d))), SIZES),
    "scipy_fft": (partial(forward, lambda n, d: transform((n,), d is float)), SIZES),
    "matmul": (
        lambda d, m, k, n: partial(np.matmul, typed(noise(m, k), d), typed(noise(k, n), d)),
        [(30, 30, 1), (1000, 1000, 1), (1000, 1000, 8), (300, 300, 300), (1500, 1500, 1500)],
    ),
    "direct_sums": (direct_sums, SIZES),
    "cg_step": (cg_steps, SIZES[:-1]),
    "one_pass": (one_pass, [(8,), (64,), (256,), (700,)]),
    "levinson": (partial(toeplitz, "levinson"), [(n, s) for n in (64, 512, 4096) for s in (1, 2)]),
    "schur": (partial(toeplitz, "schur"), [(n, s) for n in (64, 512, 4096, 10**5) for s in (1, 2)]),
    "lane_group": (lane_group, [(8,), (32,), (128,), (512,)]),
    "block_levinson": (
        partial(blocks, "levinson"),
        [(8, 2), (200, 2), (2000, 2), (1000, 4), (20, 8), (500, 8), (8, 32), (60, 32)],
    ),
    "block_schur": (
        partial(blocks, "schur"),
        [(40, 2), (200, 2), (8000, 2), (4000, 4), (40, 8), (2000, 8), (20, 32), (200, 32)],
    ),
    "bitmead_anderson": (
        partial(like, "bitmead-anderson"),
        [(32, 2, 1), (1000, 4, 1), (30_000, 4, 1), (10_000, 2, 2), (300, 12, 2), (4000, 12, 2)],
    ),
    "pivoted": (partial(like, "pivoted"), [(32, 2), (500, 2), (3000, 2), (200, 8), (1000, 8)]),
    "hierarchical": (hierarchical, [(200, 2), (3000, 2), (30_000, 2), (8000, 8)]),
    "banded": (
        lambda d, n, lower, upper: factor(band(d, n, lower), "banded"),
        [(100, 2, 2), (10**5, 2, 2), (10**5, 10, 10), (10**5, 40, 40), (20_000, 300, 300)],
    ),
    "banded_solve": (
        lambda d, n, w: partial(factor(band(d, n, w // 2), "banded")().solve, noise(1, n)),
        [(100, 4), (10**5, 4), (10**5, 80), (20_000, 600)],
    ),
    "lu": (
        lambda d, n: partial(scipy.linalg.lu_factor, typed(noise(n, n), d)),
        [(16,), (60,), (200,), (700,), (2000,)],
    ),
    "svd": (
        lambda d, m, n: partial(np.linalg.svd, typed(noise(m, n), d), False),
        [(8, 8), (100, 100), (3000, 100), (800, 800)],
    ),
}


def seconds(call):
    return race(call, seconds=0)[0][0]


def ratio(first, second):
    """The time of one call over that of another."""
    (one, other), _ = race(first, second, seconds=0.5)
    return one / other


def filter_transforms():
    A, x = so.Circulant(noise(2**14)), noise(2**14)
    return ratio(partial(A.dot, x), partial(padded_transform(x.shape, x.dtype).forward, x))


def hermitian_share():
    matrix = scipy.linalg.toeplitz(slow(500))
    return ratio(partial(np.linalg.eigh, matrix), partial(np.linalg.svd, matrix))


def slow_length_cost():
    prime, fast = (partial(transform((n,), True).forward, noise(n)) for n in (65_537, 65_536))
    return ratio(prime, fast)


def cosine_cost():
    x = noise(1, 256, 256)
    return ratio(partial(cosine_forward, x, 2), partial(transform((256, 256), True).forward, x))


def sparse_solve_products():
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(100, 100))
    grid, b = scipy.sparse.kronsum(line, line, "csr"), noise(10_000)
    return ratio(partial(scipy.sparse.linalg.splu(grid.tocsc()).solve, b), partial(grid.dot, b))


def passes_per_tap():
    x, taps = noise(2**16), 0.5 ** np.arange(32)
    filtered = partial(scipy.signal.lfilter, [1.0], taps, x)
    return ratio(filtered, partial(np.multiply, x, 2.0)) / len(taps)


def batch_speedup():
    solve = partial(
        scipy.linalg.lu_solve, scipy.linalg.lu_factor(noise(1000, 1000)), check_finite=False
    )
    return 8 * ratio(partial(solve, noise(1000)), partial(solve, noise(1000, 8)))


def shifted_cost():
    schur = factor(so.Toeplitz(slow(8192), 0.9 * slow(8192)), "schur")
    return ratio(partial(schur, 1e-6j), schur)


def reciprocal_transforms():
    n = 2**14
    A = so.Toeplitz(0.5 ** np.arange(n), np.zeros(n))
    fourier = padded_transform((2 * n,), A.dtype)
    return ratio(factor(A, "triangular"), partial(fourier.forward, noise(2 * n)))


def cholesky_product():
    c = slow(8192)
    return ratio(partial(so.Toeplitz(c).cholesky().dot, c), factor(so.Toeplitz(c), "schur"))


def preconditioner_share():
    A, x = so.Toeplitz(slow(2**14)), noise(2**14)
    return ratio(partial(A.preconditioner().dot, x), partial(A.dot, x))


def iteration(method):
    """The seconds for a step of an iterative solve, and for all that precedes the steps."""
    c, b = slow(2**14), noise(2**14)
    calls = [
        lambda rtol=rtol: so.solve(so.Toeplitz(c), b, method=method, rtol=rtol)
        for rtol in (0.1, 1e-13)
    ]
    (short, long), (few, many) = race(*calls, seconds=0.5)
    step = (long - short) / (many.iterations - few.iterations)
    return step, short - few.iterations * step


def setup_steps():
    step, setup = iteration("cg")
    return setup / step


def gmres_step_cost():
    return iteration("gmres")[0] / iteration("cg")[0]


def plan_time():
    return seconds(partial(so.NonuniformFourier(noise(10, 2), (16, 16)).dot, noise(256)))


#: How to measure each ratio, and the value in use. A truncated Gram matrix should be under 1.
RATIOS = {
    filter_transforms: costs.FILTER_TRANSFORMS,
    hermitian_share: diagonalising._HERMITIAN_SHARE,
    slow_length_cost: convolution._SLOW_LENGTH_COST,
    cosine_cost: convolution._COSINE_COST,
    sparse_solve_products: elimination._SPARSE_SOLVE_PRODUCTS,
    passes_per_tap: entrywise._PASSES_PER_TAP,
    batch_speedup: entrywise._BATCH_SPEEDUP,
    shifted_cost: schemes._SHIFTED_COST,
    reciprocal_transforms: _TRANSFORMS_PER_RECIPROCAL,
    cholesky_product: 0.5,
    preconditioner_share: krylov._PRECONDITIONER_SHARE,
    setup_steps: krylov._SETUP_STEPS,
    gmres_step_cost: krylov.SquareGmresRoute.relative_step_cost,
    plan_time: nonuniform._PLAN_TIME,
}


def refit(name, cost, build, cases):
    """Print the constants that fit the measurements best, and under them the ones in use."""
    repeats = STEPS if name == "cg_step" else 1
    real, wide = (
        np.array([seconds(build(dtype, *sizes)) for sizes in cases]) / repeats
        for dtype in (float, complex)
    )
    weights = cost.work.__kwdefaults__ or {}
    in_use = np.array([cost.overhead, cost.rate, *weights.values()])

    def log_misses(constants):
        overhead, rate, *values = constants
        work = np.array([cost.work(*sizes, **dict(zip(weights, values))) for sizes in cases])
        return np.log((overhead + rate * work) / real)

    def residuals(log_changes):  # A constant that the timings hardly see stays where it is.
        return np.r_[log_misses(in_use * np.exp(log_changes)), 0.03 * log_changes]

    fitted = in_use * np.exp(scipy.optimize.least_squares(residuals, np.zeros(len(in_use))).x)
    excess = real - fitted[0]
    long = excess >= min(2 * fitted[0], excess.max())
    complex_factor = np.median((wide - fitted[0])[long] / excess[long])
    for label, constants, wider in (
        (name, fitted, complex_factor),
        ("  in use", in_use, cost.complex_factor),
    ):
        miss = np.exp(np.abs(log_misses(constants)).max())
        others = ", ".join(f"{key}={value:.3g}" for key, value in zip(weights, constants[2:]))
        print(
            f"{label:22}{constants[0]:9.1e}{constants[1]:9.1e}{wider:8.1f}{miss:6.1f}  {others}",
            flush=True,
        )


def main(names):
    print(f"{'':22}{'overhead':>9}{'rate':>9}{'complex':>8}{'miss':>6}")
    for name, (build, cases) in WORK.items():
        if name in names or not names:
            refit(name, getattr(costs, name), build, cases)
    print(f"\n{'':22}{'measured':>9}{'in use':>9}")
    for measure, in_use in RATIOS.items():
        if measure.__name__ in names or not names:
            print(f"{measure.__name__:22}{measure():9.2g}{in_use:9.2g}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
