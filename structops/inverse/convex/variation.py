"""The penalties on the length t of the gradient, fused into one split of ADMM.

At each sample they add up to variation t + roughness t^2: total variation, and the squared
gradient. The proximal map takes the same *share* off each component of the gradient s there:

    z = (1 - share) s,        share = min(1, (variation / |s| + 2 roughness) / (rho + 2 roughness)).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from structops.inverse.convex.linear_step import LinearStep, padded
from structops.inverse.convex.split import PenaltySplit
from structops.inverse.penalties.differences import Gradient
from structops.inverse.penalties.term import Term
from structops.jit.compiler import kernel, subroutine
from structops.support.arrays import Array, Shape


class VariationSplit(PenaltySplit):
    """Radial `terms` that all have the same gradient for their operator.

    The kernels see the grid as lines along its last axis. A weight has a row for each line, or one
    row for all.
    """

    key = "variation"
    operator: Gradient

    def __init__(self, terms: Sequence[Term], step: LinearStep) -> None:
        gradient = step.on_grid(terms[0].operator)
        assert isinstance(gradient, Gradient)
        self.operator = gradient
        self.shape = (len(step.grid), *step.grid)
        #: 1 for the differences within x. The others reach into its margin, and are free.
        self._counted = step.own_entries(terms[0].operator).view(np.uint8)
        self._ahead = _following_lines(step.grid, gradient.wraps)
        real = np.finfo(step.dtype).dtype
        self._rates = np.array(gradient.rates, real)
        self._shares = np.zeros(math.prod(step.grid), real)
        self._variation, self._roughness = (
            _total_weights([term for term in terms if term.degree == degree], step).astype(real)
            for degree in (1, 2)
        )

    def apply(self, argument: Array) -> Array:
        return self.operator.apply(argument[None])[0]

    def value(self, z: Array) -> float:
        of_line = np.empty(self.shape[-1])
        counted = self._stacked(self._counted)
        return _value(self._stacked(z), counted, self._variation, self._roughness, of_line)

    def restart(self, rho: float) -> None:
        super().restart(rho)
        curvature = rho + 2 * self._roughness
        # A threshold that is not zero keeps 0 / 0 out of a flat region.
        self._thresholds = np.maximum(self._variation / curvature, np.finfo(curvature.dtype).tiny)
        self._least_shares = 2 * self._roughness / curvature

    def proximal(self) -> Array:
        """z, from the shares that the last `advance` found."""
        z = np.empty_like(self.state)
        by_axis = self._counted.shape
        _shrink(self.state.reshape(by_axis), self._counted, self._shares, z.reshape(by_axis))
        return z

    def advance(self, x: Array, relaxation: float, pull: Array) -> None:
        lines = (-1, self.shape[-1])
        _advance(
            self._stacked(self.state),
            self._stacked(self._counted),
            self._shares.reshape(lines),
            x.reshape(lines),
            pull.reshape(lines),
            self._ahead,
            self._rates,
            self._thresholds,
            self._least_shares,
            *self.rounded(self.operator.wraps[-1], relaxation, self.rho),
        )

    def _stacked(self, gradient: Array) -> Array:
        """A view with the axes (component, line, sample of the line)."""
        return gradient.reshape(self.shape[0], -1, self.shape[-1])


def _following_lines(grid: Shape, wraps: Shape) -> Array:
    """For each axis but the last, the number of the line that follows each line along it."""
    lines = np.arange(math.prod(grid[:-1])).reshape(grid[:-1])
    ahead = np.empty((lines.ndim, lines.size), np.intp)
    for axis, n in enumerate(lines.shape):
        following = lines.take(range(1, n + 1), axis, mode="wrap" if wraps[axis] else "clip")
        ahead[axis] = following.ravel()
    return ahead


def _total_weights(terms: Sequence[Term], step: LinearStep) -> Array:
    """The sum of the terms' weights at each sample, as lines of the grid."""
    total = np.zeros((1, step.grid[-1]))
    for term in terms:
        if term.sample_weights is None:
            total = total + term.strength
        else:
            on_grid = padded(term.strength * term.sample_weights, step.dims, step.grid)
            total = total + on_grid.reshape(-1, step.grid[-1])
    return total


@subroutine
def _squared_lengths(gradient: Array, counted: Array, line: int, out: Array) -> None:
    for i in range(len(out)):
        out[i] = 0
    for axis in range(len(gradient)):
        s, counts = gradient[axis, line], counted[axis, line]
        for i in range(len(out)):
            out[i] += np.float32(counts[i]) * (s[i] * s[i].conjugate()).real


@kernel
def _value(
    gradient: Array, counted: Array, variation: Array, roughness: Array, of_line: Array
) -> float:
    """The sum of variation t + roughness t^2. `of_line` is room for one line."""
    total = 0.0
    for line in range(gradient.shape[1]):
        _squared_lengths(gradient, counted, line, of_line)
        linear, quadratic = variation[line % len(variation)], roughness[line % len(roughness)]
        for i in range(len(of_line)):
            total += linear[i] * np.sqrt(of_line[i]) + quadratic[i] * of_line[i]
    return total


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
    rates: Array,
    thresholds: Array,
    least_shares: Array,
    wrap: float,
    relaxation: float,
    rho: float,
) -> None:
    """Advance the split a line of the grid at a time, so that each is loaded only once."""
    axes, lines, n = state.shape
    last = axes - 1
    for line in range(lines):
        here, share, out = x[line], shares[line], pull[line]

        # Move the state.
        for axis in range(last):
            s, counts, there = state[axis, line], counted[axis, line], x[ahead[axis, line]]
            rate = rates[axis]
            for i in range(n):
                s[i] = _moved(s[i], rate * (there[i] - here[i]), counts[i], share[i], relaxation)
        s, counts, there = state[last, line], counted[last, line], here[1:]
        rate = rates[last]
        for i in range(n - 1):
            s[i] = _moved(s[i], rate * (there[i] - here[i]), counts[i], share[i], relaxation)
        if wrap:
            across = rate * (wrap * here[0] - here[-1])
            s[-1] = _moved(s[-1], across, counts[-1], share[-1], relaxation)

        # Find its shares.
        _squared_lengths(state, counted, line, share)
        threshold = thresholds[line % len(thresholds)]
        least_share = least_shares[line % len(least_shares)]
        for i in range(n):
            share[i] = min(threshold[i] / np.sqrt(share[i]) + least_share[i], np.float32(1))

        # Each difference pulls on the two samples that it joins.
        for axis in range(last):
            s, counts, there = state[axis, line], counted[axis, line], pull[ahead[axis, line]]
            weight = rho * rates[axis]
            for i in range(n):
                force = weight * _target(s[i], counts[i], share[i])
                out[i] -= force
                there[i] += force
        s, counts, there = state[last, line], counted[last, line], out[1:]
        weight = rho * rates[last]
        for i in range(n):
            out[i] -= weight * _target(s[i], counts[i], share[i])
        for i in range(n - 1):
            there[i] += weight * _target(s[i], counts[i], share[i])
        out[0] += weight * wrap * _target(s[-1], counts[-1], share[-1])
