"""A square system as the solvers see it, and what it means to have solved one.

Accuracy is the normwise backward error ||b - A x|| / (||A|| ||x|| + ||b||): the smallest relative
change to A and b that makes x exact (Rigal and Gaches, J. ACM 14, 1967).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from structops.support.arrays import Array, eps_of, norms, ratio
from structops.support.errors import solution_in_range

# Solvers go on until the backward error is this many eps.
TARGET = 4
# If they stall first, this many will do. It keeps the promise of 50 eps with a norm that is
# overestimated 2.5 times, as it can be when it is read from a spectrum.
PROMISED, ACCEPTED = 50, 20
# Terms this many times the size of their sum are usual. Larger ones cancel, and blur the matrix.
_USUAL_CANCELLATION = 16


class System(NamedTuple):
    apply: Callable[[Array, bool], Array]  #: A, or its adjoint, times each row
    size: int
    norm: float  #: The 2-norm, within a small factor
    magnitude: float  #: Rounding errors in A x are about eps * magnitude * ||x||
    least: float  #: A lower bound on the smallest singular value

    @property
    def extent(self) -> float:
        """The size against which a singular value is small."""
        return max(self.norm, self.magnitude / _USUAL_CANCELLATION)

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

    def unscaled(self, scale: float, row_scales: Array | None) -> "Outcome":
        """The outcome for A and b, given that for `scale` A and `row_scales` b."""
        if row_scales is None:
            if scale == 1:
                return self
            row_scales = np.ones((len(self.x), 1), self.residuals.dtype)
        exponents = math.frexp(scale)[1] - np.frexp(row_scales)[1]
        with solution_in_range():
            x = self.x * np.ldexp(np.ones_like(row_scales), exponents // 2)
            x *= np.ldexp(np.ones_like(row_scales), exponents - exponents // 2)
        return self._replace(x=x, residuals=self.residuals / row_scales[:, 0])
