"""A square system as the solvers see it, and what it means to have solved one.

Accuracy is the normwise backward error ||b - A x|| / (||A|| ||x|| + ||b||): the smallest relative
change to A and b that makes x exact (Rigal and Gaches, J. ACM 14, 1967).
"""

from collections.abc import Callable
from typing import NamedTuple

from structops.support.arrays import Array, eps_of, norms, ratio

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
