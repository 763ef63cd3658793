"""Products with the transfer matrices of a Hermitian Toeplitz matrix, frequency by frequency.

The transfer matrix of k steps is [[u, v], [z^k v*, z^k u*]], where u*(z) is the conjugate of
u(1/z). On the unit circle u* is just the conjugate of u, so the spectra of the top row and of z^k
determine the rest.
"""

from typing import NamedTuple

import numpy as np

from structops.fft.butterflies import GRAIN, smooth_length
from structops.fft.scrambled import LINE_THREAD_ENTRIES, Lines, line_transform
from structops.jit.compiler import kernel
from structops.jit.lanes import WIDTH, conj, load, store
from structops.support.arrays import Array, ceil_divide
from structops.support.caching import MEBIBYTE, BoundedCache
from structops.support.threads import for_slices

#: A pair is a column that the matrix multiplies, a row that multiplies it, or a column that has
#: been advanced by k entries and that the adjoint brings back.
COLUMN, ROW, RETURNING = range(3)

# Halvings of up to this many steps are small enough to keep from one matrix to the next.
_SHORT = 2**13
# One matrix needs about six halvings, which take up to 2 MiB in all.
_KEPT_HALVING_BYTES = 8 * MEBIBYTE
# A thread multiplies this many frequencies at a time.
_SLICE_FREQUENCIES = 2**15


def tree_shape(steps: int, leaf_steps: int) -> tuple[int, int]:
    """The steps in a leaf and the depth of a full binary tree that has room for all the `steps`.

    Twice a leaf is a quick length for a transform, and so is every node above it.
    """
    if steps <= leaf_steps:
        return steps, 0
    depth = (ceil_divide(steps, max(leaf_steps, GRAIN)) - 1).bit_length()
    return smooth_length(ceil_divide(steps, 2**depth), GRAIN), depth


class Halving(NamedTuple):
    """The transform and the delay for the nodes that take `half` steps and then `half` more."""

    half: int
    fourier: Lines  #: The transform of length 2 `half`
    delay: Array  #: The spectrum of z^half

    @staticmethod
    def of(half: int, dtype: np.dtype) -> "Halving":
        return _short_halvings.get(half, dtype) if half <= _SHORT else _halving(half, dtype)


def _halving(half: int, dtype: np.dtype) -> Halving:
    fourier = line_transform(2 * half, dtype)
    if fourier.real:  # Folding makes the second half the imaginary part.
        return Halving(half, fourier, np.full(half, 1j))
    return Halving(half, fourier, fourier.forward(np.eye(1, half + 1, half)[0]))


_short_halvings = BoundedCache(_halving, _KEPT_HALVING_BYTES)


def multiply_pairs(tops: Array, delay: Array, pairs: Array, kind: int) -> None:
    """Multiply pairs of spectra in place. Each of the top rows serves an equal run of them.

    All the arrays are flat.
    """
    if len(pairs) < LINE_THREAD_ENTRIES:
        multiply_frequencies(tops, delay, pairs, kind, 0, len(delay))
        return

    def multiply(part: slice) -> None:
        multiply_frequencies(tops, delay, pairs, kind, part.start, part.stop)

    for_slices(multiply, len(delay), _SLICE_FREQUENCIES)


@kernel
def multiply_frequencies(
    tops: Array, delay: Array, pairs: Array, kind: int, start: int, stop: int
) -> None:
    """Do the work of `multiply_pairs` at the frequencies from `start` up to `stop`."""
    n = len(delay)
    run = len(pairs) // len(tops)
    for index in range(len(pairs) // (2 * n)):
        top, pair = 2 * n * (index // run), 2 * n * index
        for f in range(start, stop, WIDTH):
            u, v, z = load(tops, top + f), load(tops, top + n + f), load(delay, f)
            x, y = load(pairs, pair + f), load(pairs, pair + n + f)
            lower_left, lower_right = conj(v) * z, conj(u) * z
            if kind == ROW:
                v, lower_left = lower_left, v
            elif kind == RETURNING:
                u, lower_right = lower_right, u
            store(pairs, pair + f, u * x + v * y)
            store(pairs, pair + n + f, lower_left * x + lower_right * y)
