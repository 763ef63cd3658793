"""A system as the solvers see it: its products, its units, and what it means to have solved one.

Accuracy is the normwise backward error ||b - A x|| / (||A|| ||x|| + ||b||): the smallest relative
change to A and b that makes x exact (Rigal and Gaches, J. ACM 14, 1967).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from structops.support.arrays import Array, eps_of, in_precision, norms, ratio, row_scales
from structops.support.errors import solution_in_range

#: The backward error that the manual promises, in units of eps.
PROMISED = 50
#: Solvers go on until the backward error is this many eps.
TARGET = 4
#: A solver that stalls may stop at this many eps. That keeps the promise even with a norm that is
#: overestimated 2.5 times, as it can be when it is read from a spectrum.
ACCEPTED = 20
#: Terms this many times the size of their sum are usual. Larger ones cancel, and blur the matrix.
USUAL_CANCELLATION = 16


class System(NamedTuple):
    """A square matrix A, known by its products and by bounds on its singular values."""

    apply: Callable[[Array, bool], Array]  #: A, or its adjoint, times each row
    size: int
    norm: float  #: The 2-norm, within a small factor
    magnitude: float  #: Rounding errors in A x are about eps * magnitude * ||x||
    least: float  #: A lower bound on the smallest singular value

    @property
    def reference_norm(self) -> float:
        """The size against which a singular value is small: the norm, unless terms cancel."""
        return max(self.norm, self.magnitude / USUAL_CANCELLATION)

    def backward_errors(self, residual_norms: Array, x: Array, b_norms: Array) -> Array:
        return ratio(residual_norms, self.norm * norms(x) + b_norms)

    def accepted(self, x: Array) -> float:
        """The largest backward error that counts as solved in the precision of x."""
        noise = 2 * self.magnitude / self.norm if self.norm else 0
        return max(ACCEPTED, noise) * eps_of(x.dtype)


class Outcome(NamedTuple):
    """Solutions as rows, with the residual norm and the backward error of each."""

    x: Array
    residuals: Array
    errors: Array
    converged: bool
    steps: int


class Balance:
    """The change of units from A x = y to its balanced form, in which no square leaves the range.

    The balanced matrix is `matrix_scale` A, and each row of y has its own scale. Powers of four
    cause no rounding. Ordinary data needs no scale at all, and is not copied.
    """

    def __init__(self, y: Array, matrix_scale: float) -> None:
        scales = row_scales(y)
        #: The balanced rows.
        self.data = y if scales is None else y * scales
        self._needed = scales is not None or matrix_scale != 1
        if self._needed:
            self._scales = np.ones((len(y), 1)) if scales is None else scales.astype(float)
            # The ratio of the two scales may be out of range, so x gets its root twice.
            self._root = math.sqrt(matrix_scale) / np.sqrt(self._scales)

    def balanced(self, x: Array | None) -> Array | None:
        """Unknowns in the balanced units."""
        if x is None or not self._needed:
            return x
        return in_precision(x / self._root / self._root, x.dtype)

    def restored(self, x: Array) -> Array:
        """Unknowns in the original units. Raise `OverflowError` if they do not fit their type."""
        if not self._needed:
            return x
        with solution_in_range():
            return in_precision(x * self._root * self._root, x.dtype)

    def restored_norms(self, residual_norms: Array) -> Array:
        """The norm of each row's residual in the original units."""
        return residual_norms / self._scales[:, 0] if self._needed else residual_norms
