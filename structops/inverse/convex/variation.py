"""A penalty on the length t of the gradient of x: variation t + roughness t^2, for each sample.

The first part is total variation (L. I. Rudin, S. Osher and E. Fatemi, Physica D 60, 1992). The
proximal map takes the same *share* off each component of the gradient s at a sample:

    z = (1 - share) s,        share = min(1, (variation / |s| + 2 roughness) / (rho + 2 roughness)).
"""

from typing import Any

import numpy as np

from structops.inverse.convex.differences import Differences
from structops.inverse.convex.terms import Term
from structops.jit.compiler import kernel, subroutine
from structops.support.arrays import Array


class Variation(Term):
    """The penalty on the `differences` of a grid.

    `counted` marks those that lie within x. The others reach into its margin, and are free.
    """

    def __init__(
        self, differences: Differences, counted: Array, variation: float, roughness: float
    ) -> None:
        self.differences = differences
        self._counted = counted.view(np.uint8)  # The kernels multiply by it.
        self.variation, self.roughness = variation, roughness

    def apply(self, argument: Array) -> Array:
        return self.differences(argument).ravel()

    def value(self, z: Array) -> float:
        counted = self._stacked(self._counted)
        of_line = np.empty(counted.shape[-1])
        lengths, squares = _sums(self._stacked(z), counted, of_line)
        return self.variation * lengths + self.roughness * squares

    def begin(self, z: Array, rho: float) -> None:
        self._shares = np.zeros(self._counted.shape[1], z.real.dtype)
        super().begin(z, rho)

    def proximal(self) -> Array:
        """z, from the shares that the last `advance` found."""
        z = np.empty_like(self.state)
        by_axis = self._counted.shape
        _shrink(self.state.reshape(by_axis), self._counted, self._shares, z.reshape(by_axis))
        return z

    def advance(self, x: Array, relaxation: float, pull: Array) -> None:
        """Move the state towards D x, and add rho D^H target to `pull`."""
        D = self.differences
        lines = (-1, D.shape[-1])
        curvature = self.rho + 2 * self.roughness
        # A threshold that is not zero keeps 0 / 0 out of a flat region.
        threshold = max(self.variation / curvature, float(np.finfo(x.dtype).tiny))
        least_share = 2 * self.roughness / curvature
        _advance(
            self._stacked(self.state),
            self._stacked(self._counted),
            self._shares.reshape(lines),
            x.reshape(lines),
            pull.reshape(lines),
            D.ahead,
            *self.rounded(D.wraps[-1], threshold, least_share, relaxation, self.rho),
        )

    def _stacked(self, gradient: Array) -> Array:
        """A view with the axes (component, line, sample of the line)."""
        shape = self.differences.shape
        return gradient.reshape(len(shape), -1, shape[-1])


@subroutine
def _squared_lengths(gradient: Array, counted: Array, line: int, out: Array) -> None:
    for i in range(len(out)):
        out[i] = 0
    for axis in range(len(gradient)):
        s, counts = gradient[axis, line], counted[axis, line]
        for i in range(len(out)):
            out[i] += np.float32(counts[i]) * (s[i] * s[i].conjugate()).real


@kernel
def _sums(gradient: Array, counted: Array, of_line: Array) -> tuple[float, float]:
    """The sums of the gradient's lengths and of their squares. `of_line` is room for one line."""
    lengths, squares = 0.0, 0.0
    for line in range(gradient.shape[1]):
        _squared_lengths(gradient, counted, line, of_line)
        for i in range(len(of_line)):
            lengths += np.sqrt(of_line[i])
            squares += of_line[i]
    return lengths, squares


@kernel
def _shrink(state: Array, counted: Array, shares: Array, z: Array) -> None:
    for axis in range(len(state)):
        for i in range(len(shares)):
            z[axis, i] = state[axis, i] - np.float32(counted[axis, i]) * shares[i] * state[axis, i]


@subroutine
def _moved(s: Any, difference: Any, is_counted: int, share: float, relaxation: float) -> Any:
    """s + relaxation (D x - z)."""
    return s + relaxation * (difference - s + np.float32(is_counted) * share * s)


@subroutine
def _target(s: Any, is_counted: int, share: float) -> Any:
    """2 z - s."""
    return s - np.float32(is_counted) * (share + share) * s


@kernel
def _advance(
    state: Array,
    counted: Array,
    shares: Array,
    x: Array,
    pull: Array,
    ahead: Array,
    wrap: float,
    threshold: float,
    least_share: float,
    relaxation: float,
    rho: float,
) -> None:
    """`Variation.advance`, a line of the grid at a time, so that each is loaded only once."""
    axes, lines, n = state.shape
    last = axes - 1
    for line in range(lines):
        here, share, out = x[line], shares[line], pull[line]

        # Move the state.
        for axis in range(last):
            s, counts, there = state[axis, line], counted[axis, line], x[ahead[axis, line]]
            for i in range(n):
                s[i] = _moved(s[i], there[i] - here[i], counts[i], share[i], relaxation)
        s, counts, there = state[last, line], counted[last, line], here[1:]
        for i in range(n - 1):
            s[i] = _moved(s[i], there[i] - here[i], counts[i], share[i], relaxation)
        if wrap:
            s[-1] = _moved(s[-1], wrap * here[0] - here[-1], counts[-1], share[-1], relaxation)

        # Find its shares.
        _squared_lengths(state, counted, line, share)
        for i in range(n):
            share[i] = min(threshold / np.sqrt(share[i]) + least_share, np.float32(1))

        # Each difference pulls on the two samples that it joins.
        for axis in range(last):
            s, counts, there = state[axis, line], counted[axis, line], pull[ahead[axis, line]]
            for i in range(n):
                force = rho * _target(s[i], counts[i], share[i])
                out[i] -= force
                there[i] += force
        s, counts, there = state[last, line], counted[last, line], out[1:]
        for i in range(n):
            out[i] -= rho * _target(s[i], counts[i], share[i])
        for i in range(n - 1):
            there[i] += rho * _target(s[i], counts[i], share[i])
        out[0] += rho * wrap * _target(s[-1], counts[-1], share[-1])
