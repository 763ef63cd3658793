"""The terms that act on each sample of x alone: its bounds, an l1 penalty and a ridge.

Their joint proximal map shrinks towards zero, scales, and then clips.
"""

import numpy as np

from structops.inverse.convex.flat_arrays import inner
from structops.inverse.convex.terms import Term
from structops.jit.compiler import kernel, subroutine
from structops.support.arrays import Array


class Box(Term):
    """sparsity sum|x| + ridge sum|x|^2, for lower <= x <= upper.

    A complex x has no order. Its bounds are infinite, or both zero for a sample that is held there.
    """

    def __init__(self, lower: Array, upper: Array, sparsity: float, ridge: float) -> None:
        self.lower, self.upper = lower, upper
        self.sparsity, self.ridge = sparsity, ridge

    def value(self, z: Array) -> float:
        total = self.ridge * inner(z, z) if self.ridge else 0.0
        if self.sparsity:
            total += self.sparsity * float(np.abs(z).sum(dtype=float))
        return total

    def clipped(self, x: Array) -> Array:
        if x.dtype.kind == "c":
            return np.where(self.upper > 0, x, 0)
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def proximal(self) -> Array:
        z = np.empty_like(self.state)
        project = _project_complex if z.dtype.kind == "c" else _project
        project(self.state, z, self.lower, self.upper, *self._shrinkage())
        return z

    def advance(self, x: Array, relaxation: float) -> Array:
        """Move the state towards x, and return rho times the target."""
        if x.dtype.kind == "c":
            self.state += relaxation * (x - self.proximal())
            return (2 * self.proximal() - self.state) * self.rho
        threshold, scale = self._shrinkage()
        rho, relaxation = self.rounded(self.rho, relaxation)
        pull = np.empty_like(x)
        _advance(self.state, x, pull, self.lower, self.upper, threshold, scale, rho, relaxation)
        return pull

    def _shrinkage(self) -> tuple[float, ...]:
        """The threshold that the l1 penalty takes off each sample, and the ridge's scale."""
        return self.rounded(self.sparsity / self.rho, self.rho / (self.rho + 2 * self.ridge))


@subroutine
def _prox(s: float, lower: float, upper: float, threshold: float, scale: float) -> float:
    """The proximal map of one real sample."""
    shrunk = s - min(max(s, -threshold), threshold)
    return min(max(scale * shrunk, lower), upper)


@kernel
def _project(
    state: Array, z: Array, lower: Array, upper: Array, threshold: float, scale: float
) -> None:
    for i in range(len(state)):
        z[i] = _prox(state[i], lower[i], upper[i], threshold, scale)


@kernel
def _project_complex(
    state: Array, z: Array, lower: Array, upper: Array, threshold: float, scale: float
) -> None:
    for i in range(len(state)):
        size = np.sqrt(state[i].real ** 2 + state[i].imag ** 2)
        is_kept = size > threshold and lower[i] < upper[i]
        z[i] = state[i] * (scale * (size - threshold) / size) if is_kept else 0


@kernel
def _advance(
    state: Array,
    x: Array,
    pull: Array,
    lower: Array,
    upper: Array,
    threshold: float,
    scale: float,
    rho: float,
    relaxation: float,
) -> None:
    for i in range(len(state)):
        s = state[i]
        s += relaxation * (x[i] - _prox(s, lower[i], upper[i], threshold, scale))
        z = _prox(s, lower[i], upper[i], threshold, scale)
        state[i] = s
        pull[i] = rho * (z + z - s)
