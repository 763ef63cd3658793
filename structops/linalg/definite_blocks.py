"""The inverses of many small positive definite matrices, by Gauss-Jordan elimination.

LAPACK would take them one by one, and spend most of its time getting started. Positive definite
matrices need no pivoting, so all take the same steps, each in a lane of a vector.
"""

import numpy as np

from structops.jit.compiler import kernel
from structops.jit.lanes import WIDTH, inverted, load, store
from structops.jit.planes import get
from structops.support.arrays import Array
from structops.support.memory import aligned_empty

#: Fewer matrices than these are not worth loading the compiler for.
FEWEST_MATRICES = 64
# This many entries are copied out and eliminated together, in the fastest cache.
_CACHE_ENTRIES = 2**10


def definite_inverses(spectrum: Array) -> Array | None:
    """The inverse at each frequency of a Hermitian matrix, whose entries are the first two axes.

    Return None if one is not positive definite, and for the short spectra that SciPy transforms.
    """
    p = len(spectrum)
    count = spectrum[0, 0].size
    if count < FEWEST_MATRICES or count % WIDTH or spectrum.dtype != complex:
        return None
    inverses = aligned_empty(spectrum.shape)
    run = WIDTH * max(1, _CACHE_ENTRIES // (WIDTH * p * p))
    matrices = np.ascontiguousarray(spectrum).ravel()
    if _invert(matrices, inverses.ravel(), aligned_empty((p * p * run,)), p, run):
        return inverses
    return None


def largest_trace(spectrum: Array) -> float:
    """A bound on the eigenvalues of positive definite matrices, at most p times too high."""
    return float(np.einsum("ii...", spectrum.real).max())


@kernel
def _invert(matrices: Array, inverses: Array, work: Array, p: int, run: int) -> bool:
    """Invert the matrices, `run` at a time in `work`. Return False if a pivot is not positive."""
    count = len(matrices) // (p * p)
    for first in range(0, count, run):
        size = min(run, count - first)
        for entry in range(p * p):
            for f in range(0, size, WIDTH):
                store(work, entry * run + f, load(matrices, entry * count + first + f))

        for k in range(p):
            for f in range(size):
                if not get(work, (k * p + k) * run + f).real > 0:
                    return False
            for f in range(0, size, WIDTH):
                row, column = k * p * run + f, k * run + f  # Where number k of each begins
                inverse = inverted(load(work, row + k * run))
                for j in range(p):
                    store(work, row + j * run, load(work, row + j * run) * inverse)
                store(work, row + k * run, inverse)
                for i in range(p):
                    if i == k:
                        continue
                    # Column k is cleared, and takes that of the inverse in its place.
                    factor = load(work, column + i * p * run)
                    store(work, column + i * p * run, 0.0 * factor)
                    for j in range(p):
                        at = (i * p + j) * run + f
                        store(work, at, load(work, at) - load(work, row + j * run) * factor)

        for entry in range(p * p):
            for f in range(0, size, WIDTH):
                store(inverses, entry * count + first + f, load(work, entry * run + f))
    return True
