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

A Hermitian matrix takes half the work, in `hermitian_schur`. Blocks are in `block_schur`.
"""

import numpy as np

from structops.fft.scrambled import padded_transform
from structops.fft.transforms import Transform
from structops.jit.compiler import kernel, reciprocal
from structops.jit.planes import Planes, get, join, put, split
from structops.linalg.toeplitz.hermitian_schur import hermitian_schur
from structops.linalg.toeplitz.predictors import Predictors
from structops.support import progress
from structops.support.arrays import Array, ceil_divide
from structops.support.memory import LINE

# Up to this many steps are taken one by one, below which a doubling costs more than it saves
# (benchmarks/thresholds.py).
LEAF_STEPS = 640


def schur(diagonals: Array, hermitian: bool, stepwise: bool = False) -> Predictors:
    """The predictors of the Toeplitz matrix with entries t[1 - n], ..., t[n - 1].

    With `stepwise` it never doubles, which takes O(n^2) time and rounds less.
    """
    k = len(diagonals) // 2
    leaf_steps = k if stepwise else LEAF_STEPS
    if hermitian:
        return hermitian_schur(diagonals[k:], leaf_steps)
    t = diagonals
    window = np.array([[t[k + 1 :], t[1 : k + 1]], [t[k:-1], t[:k]]])  # From a = b = 1
    doubling = _GeneralDoubling(diagonals, leaf_steps)
    transfer = doubling.transfer_matrix(window, done=0)
    a = np.append(transfer[0, 0, :k], 0) if k else transfer[0, 0]
    a[1:] += transfer[0, 1, :k]
    b = np.append(transfer[1, 0, 1:], 0) + transfer[1, 1]
    return Predictors(a, b, doubling.reflection, doubling.pivots, stable_pivots=True)


class _GeneralDoubling:
    """The recursion on 2 x 2 matrices of polynomials, whose coefficients are on the last axis.

    A window has a row for a and one for zb, and a column for each side. The negative side is stored
    reversed, which turns its update into the same convolution as the positive side's.
    """

    def __init__(self, diagonals: Array, leaf_steps: int) -> None:
        n = (len(diagonals) + 1) // 2
        self.leaf_steps = leaf_steps
        self.reflection = np.empty_like(diagonals[: n - 1])
        self.pivots = np.empty_like(diagonals[:n])
        self.pivots[0] = diagonals[n - 1]
        self._transforms: dict[int, Transform] = {}

    def transfer_matrix(self, window: Array, done: int) -> Array:
        """The transfer matrix of the steps that `window` determines, after the first `done`."""
        k = window.shape[2]
        if k <= self.leaf_steps:
            progress.current().reach(done, len(self.pivots))
            return self._leaf(window, done)
        if k not in self._transforms:
            self._transforms[k] = padded_transform((k,), window.dtype)
        fourier, half = self._transforms[k], k // 2
        length = fourier.lengths[0]

        # The positive side is read from its start and the reversed negative side from its end.
        near = np.stack([window[:, 0, :half], window[:, 1, k - half :]], axis=1)
        first = fourier.forward(self.transfer_matrix(near, done))
        far = fourier.multiply(first, fourier.forward(window))
        far = fourier.inverse(far, (k,), half)
        second = fourier.forward(self.transfer_matrix(far, done + half))
        product = fourier.multiply(second, first)
        product = fourier.inverse(product, (min(length, k + 1),))
        if length > k:
            return product
        # z^k has wrapped around. The top row has no such term, and the bottom row no constant.
        transfer = np.zeros((2, 2, k + 1), product.dtype)
        transfer[..., :k] = product
        transfer[1, :, k] = fourier.wrap * product[1, :, 0]
        transfer[1, :, 0] = 0
        return transfer

    def _leaf(self, window: Array, done: int) -> Array:
        """Take the steps of a short window one by one, and return their transfer matrix.

        Each side of the window shares a *tape* with one column of the transfer matrix. The window
        shrinks by an entry each step while the column grows by one, so a step is one loop of fixed
        length. The bottom row stays in place, and the top row moves one to the left as it is
        rewritten. So the stores, which bound the speed, keep the alignment of their tape.
        """
        k = window.shape[2]
        length = ceil_divide(k + 2, LINE) * LINE  # One spare entry lets zeros move in at the end.
        tapes = np.zeros((2, 2, length + LINE), window.dtype)
        tapes[0, :, 1 : k + 1], tapes[1, :, :k] = window
        tapes[0, 0, k + 1] = tapes[1, 1, k] = 1
        top, bottom = split(tapes[0].ravel()), split(tapes[1].ravel())
        _take_steps(top, bottom, length, self.reflection[done:][:k], self.pivots[done:])
        upper, lower = join(top).reshape(2, -1), join(bottom).reshape(2, -1)
        return np.array([upper[:, 1 : k + 2], lower[:, : k + 1]])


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
                pivots[s + 1] = get(bottom, 0)
            put(bottom, start + last, 0.0)  # This entry passes from window to column.
        reflection[s] = alpha
