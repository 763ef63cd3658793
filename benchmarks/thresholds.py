"""Time the thresholds at which the kernels change method, on this machine.

    python benchmarks/thresholds.py [part of a name ...]

Each constant is set to half, once and twice its value, on work at sizes either side of it. The
table gives the mean time relative to the value in use: a figure well below 1 calls for a change.
The last lines measure the two constants that are costs.
"""

import importlib
import sys
from functools import partial
from unittest import mock

import numpy as np
from covariances import covariances
from harness import race, seconds, table
from targets import covariance_blocks, generators, noise, slow

import structops as so
from structops.linalg.toeplitz.batches import durbin_many, solve_many


def solve(method, build, *arguments):
    b = noise(build(*arguments).shape[0])
    return lambda: so.solve(build(*arguments), b, method=method)


def symmetric(method, n):
    return solve(method, so.Toeplitz, slow(n))


def unsymmetric(method, n):
    return solve(method, so.Toeplitz, slow(n), 0.9 * slow(n))


def blocks(n, p):
    return solve("schur", so.BlockToeplitz, covariance_blocks(n, p))


def low_rank(n):
    return solve("bitmead-anderson", so.ToeplitzLike, *generators(n))


def replay(n):
    """A matrix so ill-conditioned that every solve replays the elimination."""
    return solve("pivoted", so.Toeplitz, np.exp(-((np.arange(n) / 3.3) ** 2)))


def whiten(n):
    c = slow(n)
    return lambda: so.Toeplitz(c).cholesky().inv() @ c


def convolve(n, taps):
    return partial(so.Convolution(noise(taps), n).matvec, noise(n))


LARGE = 3000, 10_000, 30_000
#: The work that each constant bears on, as a function of a size, and the sizes.
THRESHOLDS = {
    "solvers.square.catalogue.LARGEST": (partial(symmetric, "auto"), (1000, 2000)),
    "linalg.toeplitz.schur.LEAF_STEPS": (partial(unsymmetric, "schur"), LARGE),
    "linalg.toeplitz.hermitian_schur._SHORT_LEAF_STEPS": (partial(symmetric, "schur"), LARGE),
    "linalg.toeplitz.definite.LEAF_STEPS": (whiten, LARGE),
    "linalg.toeplitz.schur.LEAF_ROWS": (partial(blocks, p=4), (1000, 3000)),
    "linalg.toeplitz.block_steps.LARGEST_COMPILED": (partial(blocks, 64), (16, 32)),
    "linalg.displacement.bitmead_anderson.LEAF_SIZE": (low_rank, LARGE),
    "linalg.pivoting.pivoted.PANEL": (replay, (500, 1000)),
    "linalg.pivoting.hierarchical.LEAF_RATIO": (partial(unsymmetric, "hierarchical"), (3000, 5000)),
    "linalg.pivoting.hierarchical.LEAF_ROWS": (partial(unsymmetric, "hierarchical"), (3000, 5000)),
    "fft.convolver.DENSE_ENTRIES": (partial(convolve, taps=30), (90, 150)),
    "fft.convolver.DIRECT_TAPS": (partial(convolve, 10**5), (15, 30)),
    "fft.convolver.OVERLAP_SAVE_LENGTH": (partial(convolve, taps=101), (200_000, 400_000)),
}


def relative_times(name, prepare, sizes):
    """The value in use, and the relative times at half of it and at twice it."""
    path, constant = name.rsplit(".", 1)
    module = importlib.import_module(f"structops.{path}")
    value = getattr(module, constant)

    def best_times(trial):
        with mock.patch.object(module, constant, trial):
            return race(*map(prepare, sizes), seconds=0, turn=0.1)[0]

    trials = type(value)(value / 2), value, 2 * value
    half, once, twice = np.min([list(map(best_times, trials)) for _ in range(3)], axis=0)
    return value, f"{np.mean(half / once):.2f}", f"{np.mean(twice / once):.2f}"


def main(words):
    names = [name for name in THRESHOLDS if not words or any(word in name for word in words)]
    rows = [(name, *relative_times(name, *THRESHOLDS[name])) for name in names]
    print(table(["Constant", "Value", "Time at half", "Time at twice"], rows))

    c = covariances(2000, 128)
    (durbin, general), _ = race(partial(durbin_many, c), partial(solve_many, c, c, c[:, None]))
    print(f"\nyule_walker._DURBIN_SHARE: {durbin / general:.2f}")
    (set_up,), _ = race(lambda: so.Toeplitz(slow(8)).inv() @ noise(8))
    print(f"toeplitz_batch._SET_UP_SECONDS: {seconds(set_up)}")


if __name__ == "__main__":
    main(sys.argv[1:])
