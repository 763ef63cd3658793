"""The bounds as a split of ADMM, fused with the penalties that act on each sample of x alone.

The joint proximal map of bounds, sum|x| and sum|x|^2 shrinks towards zero, scales, and then clips.
"""

import math
from collections.abc import Sequence

import numpy as np

from structops.inverse.convex.linear_step import LinearStep, padded
from structops.inverse.convex.split import Split
from structops.inverse.penalties.term import Term
from structops.inverse.problem import Problem
from structops.jit.compiler import kernel, subroutine
from structops.support.arrays import Array, inner


def pointwise_weights(terms: Sequence[Term]) -> tuple[float, float]:
    """The total weights of sum|x| and of sum|x|^2 among the terms."""
    sparsity, ridge = (
        sum((term.strength for term in terms if term.is_pointwise and term.degree == degree), 0.0)
        for degree in (1, 2)
    )
    return sparsity, ridge


class BoxSplit(Split):
    """sparsity sum|x| + ridge sum|x|^2, for lower <= x <= upper.

    The margin of the grid is either held at zero or free. A complex x has no order: its bounds are
    infinite, or both zero for a sample that is held there.
    """

    key = "box"

    def __init__(self, problem: Problem, step: LinearStep) -> None:
        real, size = np.finfo(step.dtype).dtype, math.prod(step.dims)
        margin = 0 if step.margin_reaches_data else math.inf
        self.shape = step.grid
        self.lower = padded(np.full(size, problem.lower, real), step.dims, step.grid, -margin)
        self.upper = padded(np.full(size, problem.upper, real), step.dims, step.grid, margin)
        self.sparsity, self.ridge = pointwise_weights(problem.penalties)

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
