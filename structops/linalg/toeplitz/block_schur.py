"""Schur doubling for n blocks of p x p, in O(p^3 n log n + p^2 n log^2 n) time.

The method of `schur` is applied to the recursion of `block_levinson`. Blocks act from the right, so
one step is

                          [    I     -beta z ]
    [a, zb]  <-  [a, zb]  [ -alpha       z   ],

and k steps are a *transfer matrix* of 2 p x 2 p and degree k. A *window* has the same shape. It
holds k coefficients of [t a, t zb] on the positive side, above k on the negative side.
"""

from functools import cache, partial

import numpy as np

from structops.fft.matrices import MatrixTransform
from structops.linalg.toeplitz.block_predictors import BlockPredictors
from structops.linalg.toeplitz.block_steps import FEWEST_COMPILED, take_block_steps
from structops.support import progress
from structops.support.arrays import Array

# Steps are taken one by one up to this many rows, below which a doubling costs more than it saves
# (benchmarks/thresholds.py).
LEAF_ROWS = 384
# Large blocks take up to this many steps all the same, so that half as many are still compiled.
LEAF_STEPS = 2 * FEWEST_COMPILED


def block_schur(diagonals: Array) -> BlockPredictors:
    """The predictors of the matrix with blocks t[1 - n], ..., t[n - 1]."""
    k, p = len(diagonals) // 2, diagonals.shape[1]
    t = diagonals.transpose(1, 2, 0)
    window = np.empty((2 * p, 2 * p, k), t.dtype)
    window[:p, :p], window[:p, p:] = t[..., k + 1 :], t[..., k:-1]
    window[p:, :p], window[p:, p:] = t[..., 1 : k + 1], t[..., :k]
    doubling = _BlockDoubling(corner=diagonals[k], steps=k)
    transfer = doubling.transfer_matrix(window, done=0)

    # The predictors start from [a, zb] = [I, z I].
    a, b = transfer[:p, :p].copy(), transfer[p:, p:].copy()
    a[..., 1:] += transfer[p:, :p, :-1]
    b[..., :-1] += transfer[:p, p:, 1:]
    return BlockPredictors(
        forward=a.transpose(2, 0, 1),
        backward=b.transpose(2, 0, 1),
        reflection=doubling.reflection,
        pivots=doubling.pivots,
        backward_pivot=doubling.backward_pivot,
        stable_pivots=True,
    )


class _BlockDoubling:
    """The recursion from the block `corner` = t[0], which records its coefficients and pivots."""

    def __init__(self, corner: Array, steps: int) -> None:
        self.reflection = np.empty((steps, *corner.shape), corner.dtype)
        self.pivots = np.empty((steps + 1, *corner.shape), corner.dtype)
        self.pivots[0] = corner
        self.backward_pivot = corner.copy()
        self._transform = cache(partial(MatrixTransform, dtype=corner.dtype))

    def transfer_matrix(self, window: Array, done: int) -> Array:
        """The transfer matrix of the steps that `window` determines, after the first `done`."""
        p, k = len(window) // 2, window.shape[2]
        if k * p <= LEAF_ROWS or k <= LEAF_STEPS:
            progress.current().reach(done, len(self.pivots))
            reflection, pivots = self.reflection[done : done + k], self.pivots[done + 1 :]
            return take_block_steps(window, reflection, pivots, self.backward_pivot)
        fourier = self._transform(k)
        half = k // 2

        # The steps use up the positive side from its start, and the negative side from its end.
        near = np.concatenate([window[:p, :, :half], window[p:, :, k - half :]])
        first = fourier.forward(self.transfer_matrix(near, done)[None])
        del near
        (far,) = fourier.middle_product(fourier.forward(window[None]), first, half, k)
        second = fourier.forward(self.transfer_matrix(far, done + half)[None])
        del far
        return fourier.product(first, second)[0]
