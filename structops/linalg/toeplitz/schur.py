"""Schur doubling: the predictors of a Toeplitz matrix in O(n log^2 n) time.

G. S. Ammar and W. B. Gragg, "Superfast solution of real positive definite Toeplitz systems", SIAM
J. Matrix Anal. Appl. 9 (1988), here also for matrices that are not Hermitian.

Read sequences as polynomials in z. One step of the Levinson recursion is then

    [ a  ]     [    1      -alpha ] [ a  ]
    [ zb ]  <- [ -beta z      z   ] [ zb ],

and k steps are a 2 x 2 *transfer matrix* of degree k. The products t a and t zb obey the same
recursion, and alpha and beta are ratios of their coefficients, so k steps depend only on a *window*
of k coefficients on either side of those already zeroed. To take them: take the first half, advance
the window by its transfer matrix, take the second half, and multiply the two transfer matrices.

A Hermitian matrix takes half the work, in `hermitian_schur`. For n blocks of p x p the time is
O(p^3 n log n + p^2 n log^2 n). Blocks act from the right, so the arrays here are the transposes of
those above: a window holds [t a, t zb] on the positive side, above the same on the negative side.
"""

import numpy as np

from structops.fft.matrices import MatrixTransform
from structops.fft.scrambled import padded_transform
from structops.jit.compiler import kernel, reciprocal
from structops.jit.planes import Planes, get, join, put, split
from structops.linalg.toeplitz.block_steps import FEWEST_COMPILED, take_block_steps
from structops.linalg.toeplitz.hermitian_schur import hermitian_schur
from structops.linalg.toeplitz.predictors import Predictors
from structops.support import progress
from structops.support.arrays import Array, ceil_divide
from structops.support.memory import LINE

# Up to this many steps are taken one by one, below which a doubling costs more than it saves
# (benchmarks/thresholds.py).
LEAF_STEPS = 640
# For blocks, the same limit is this many rows.
LEAF_ROWS = 384
# Large blocks take up to this many steps all the same, so that half as many are still compiled.
LEAF_BLOCKS = 2 * FEWEST_COMPILED


def schur(diagonals: Array, hermitian: bool, stepwise: bool = False) -> Predictors:
    """The predictors of the Toeplitz matrix with entries t[1 - n], ..., t[n - 1].

    With `stepwise` it never doubles, which takes O(n^2) time and rounds less.
    """
    k = len(diagonals) // 2
    leaf_steps = k if stepwise else LEAF_STEPS
    if hermitian:
        return hermitian_schur(diagonals[k:], leaf_steps)
    a, b, reflection, pivots, *_ = _ScalarDoubling(diagonals[:, None, None], leaf_steps).run()
    pivots = pivots.ravel()
    return Predictors(
        a.ravel(), b.ravel(), reflection.ravel(), pivots, pivots[-1], stable_pivots=True
    )


def block_schur(diagonals: Array) -> Predictors:
    """The predictors of the matrix with blocks t[1 - n], ..., t[n - 1]."""
    leaf_steps = max(LEAF_ROWS // diagonals.shape[1], LEAF_BLOCKS)
    return _Doubling(diagonals, leaf_steps).run()


class _Doubling:
    """The recursion on blocks, which takes up to `leaf_steps` steps one by one."""

    def __init__(self, diagonals: Array, leaf_steps: int) -> None:
        k = len(diagonals) // 2
        self._diagonals, self._leaf_steps = diagonals, leaf_steps
        self._reflection = np.empty_like(diagonals[:k], order="C")
        self._pivots = np.empty_like(diagonals[k:], order="C")
        self._pivots[0] = self._backward_pivot = diagonals[k].copy()
        self._transforms: dict[int, MatrixTransform] = {}

    def run(self) -> Predictors:
        k, p, _ = self._reflection.shape
        t = self._diagonals.transpose(1, 2, 0)
        window = np.empty((2 * p, 2 * p, k), t.dtype)
        window[:p, :p], window[:p, p:] = t[..., k + 1 :], t[..., k:-1]
        window[p:, :p], window[p:, p:] = t[..., 1 : k + 1], t[..., :k]
        transfer = self._transfer_matrix(window, done=0)

        # The predictors start from [a, zb] = [I, z I].
        a, b = transfer[:p, :p].copy(), transfer[p:, p:].copy()
        a[..., 1:] += transfer[p:, :p, :-1]
        b[..., :-1] += transfer[:p, p:, 1:]
        record = self._reflection, self._pivots, self._backward_pivot
        return Predictors(a.transpose(2, 0, 1), b.transpose(2, 0, 1), *record, stable_pivots=True)

    def _transfer_matrix(self, window: Array, done: int) -> Array:
        """The transfer matrix of the steps that `window` determines, after the first `done`."""
        k = window.shape[2]
        if k <= self._leaf_steps:
            progress.current().reach(done, len(self._pivots))
            return self._leaf(window, self._reflection[done : done + k], self._pivots[done + 1 :])
        return self._double(window, k, done)

    def _first_half(self, window: Array, done: int) -> Array:
        """The transfer matrix of the first half of the steps."""
        # They use up the positive side from its start, and the negative side from its end.
        p, half = len(window) // 2, window.shape[2] // 2
        near = np.concatenate([window[:p, :, :half], window[p:, :, -half:]])
        return self._transfer_matrix(near, done)

    def _double(self, window: Array, k: int, done: int) -> Array:
        if k not in self._transforms:
            self._transforms[k] = MatrixTransform(k, window.dtype)
        fourier, half = self._transforms[k], k // 2
        first = fourier.forward(self._first_half(window, done)[None])
        (far,) = fourier.middle_product(fourier.forward(window[None]), first, half, k)
        second = fourier.forward(self._transfer_matrix(far, done + half)[None])
        del far
        return fourier.product(first, second)[0]

    def _leaf(self, window: Array, reflection: Array, pivots: Array) -> Array:
        return take_block_steps(window, reflection, pivots, self._backward_pivot)


class _ScalarDoubling(_Doubling):
    """The recursion on blocks of 1 x 1, where F equals E and goes unrecorded.

    Its nodes are so quick that the bookkeeping of a `MatrixTransform` would add a tenth to them.
    """

    def _double(self, window: Array, k: int, done: int) -> Array:
        fourier, half = padded_transform((k,), window.dtype), k // 2
        (length,) = fourier.lengths
        first = fourier.forward(self._first_half(window, done))
        far = fourier.inverse(fourier.multiply(fourier.forward(window), first), (k,), half)
        second = fourier.forward(self._transfer_matrix(far, done + half))
        product = fourier.inverse(fourier.multiply(first, second), (min(length, k + 1),))
        if length > k:
            return product
        # z^k has wrapped around. The column of a has no such term, and that of zb no constant.
        transfer = np.zeros((2, 2, k + 1), product.dtype)
        transfer[..., :k] = product
        transfer[:, 1, k] = fourier.wrap * product[:, 1, 0]
        transfer[:, 1, 0] = 0
        return transfer

    def _leaf(self, window: Array, reflection: Array, pivots: Array) -> Array:
        """Take the steps of a short window one by one, and return their transfer matrix.

        Each side of the window shares a *tape* with one column of the transfer matrix. The window
        shrinks by an entry each step while the column grows by one, so a step is one loop of fixed
        length. The bottom row stays in place, and the top row moves one to the left as it is
        rewritten. So the stores, which bound the speed, keep the alignment of their tape.
        """
        k = window.shape[2]
        length = ceil_divide(k + 2, LINE) * LINE  # One spare entry lets zeros move in at the end.
        tapes = np.zeros((2, 2, length + LINE), window.dtype)
        tapes[0, :, 1 : k + 1], tapes[1, :, :k] = window[:, 0], window[:, 1]
        tapes[0, 0, k + 1] = tapes[1, 1, k] = 1
        top, bottom = split(tapes[0].ravel()), split(tapes[1].ravel())
        _take_steps(top, bottom, length, reflection.ravel(), pivots.ravel())
        upper, lower = join(top).reshape(2, -1), join(bottom).reshape(2, -1)
        return np.array([[upper[side, 1 : k + 2], lower[side, : k + 1]] for side in range(2)])


@kernel
def _take_steps(top: Planes, bottom: Planes, length: int, reflection: Array, pivots: Array) -> None:
    """Take a leaf's steps. The two sides' tapes lie end to end, with a cache line after each."""
    k, stride = len(reflection), length + LINE
    for s in range(k):
        last = k - 1 - s
        alpha = get(top, 1) * reciprocal(get(bottom, 0))
        beta = get(bottom, stride + last) * reciprocal(get(top, stride + last + 1))
        for start in range(0, 2 * stride, stride):
            for m in range(start, start + length):
                upper, lower = get(top, m + 1), get(bottom, m)
                put(top, m, upper - alpha * lower)
                put(bottom, m, lower - beta * upper)
            if start == 0:
                pivots[s] = get(bottom, 0)
            put(bottom, start + last, 0.0)  # This entry passes from window to column.
        reflection[s] = alpha
