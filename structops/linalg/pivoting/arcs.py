"""The Cauchy kernel between an arc of the circle and the rest, by rational interpolation.

Positions are integers, 2 n of them to the circle, and S(x) = sin(pi x / 2 n). For any k *poles* p
on the arc and k *proxies* z off it, let R(x) be the product of S(x - z) / S(x - p). Then

    1 / S(x - s) = sum_q l_q(x) / S(z_q - s) + R(x) / R(s) / S(x - s),

where l_q(x) is R(x) / S(x - z_q), scaled to be 1 at z_q. So all that the columns of an arc do to
the rows outside it follows from what they do at the proxies, to a relative error of R(x) / R(s).
With each new proxy where |R| is largest and each new pole where it is smallest, k grows only like
log(length of the arc) log(1 / error).
"""

from typing import NamedTuple

import numpy as np

from structops.jit.compiler import kernel
from structops.support.arrays import Array

# The bound on the relative error in each entry of the kernel. Few entries come near it, so that the
# error in norm is some hundred times smaller, and about that of rounding.
_TOLERANCE = 1e-12
# Stands in for S(0), so that it cancels in l_q(z_q). Its product with an error cannot underflow.
_NEARLY_ZERO = 2.0**-200
# Proxies and poles are chosen among positions whose distances from an end of the arc grow by this
# factor. The chosen ones lie some ten such steps apart.
_CANDIDATE_RATIO = 1.03


class Arc(NamedTuple):
    """The proxies and the poles of an arc that starts at position 0."""

    proxies: Array  #: Even positions, like the nodes of the rows
    poles: Array  #: Odd positions, like the nodes of the columns
    weights: Array  #: The scale of each l_q


class Circle:
    """The circle of 2 n positions. Arcs of the same length share their proxies, by rotation."""

    def __init__(self, n: int) -> None:
        self.n = n
        x = np.arange(2 * n)
        half = np.sin(np.pi / (2 * n) * np.minimum(x, 2 * n - x))  # Accurate near both zeros
        half[0] = _NEARLY_ZERO
        # 1 / S over one period, so that negative indices work too.
        self._cosecants = 1 / np.concatenate([half, -half])
        self._arcs: dict[int, Arc] = {}

    def divide(self, matrix: Array, x: Array, y: Array) -> Array:
        """Divide entry (i, j) of a complex matrix by S(x[i] - y[j]), in place, and return it."""
        _times_cosecants(matrix.view(float), self._cosecants, x, y)
        return matrix

    def arc(self, length: int) -> Arc:
        """The arc of the first `length` rows and columns. The whole circle has no proxies."""
        if length not in self._arcs:
            self._arcs[length] = self._choose_arc(length)
        return self._arcs[length]

    def interpolation(self, arc: Arc, x: Array) -> Array:
        """The matrix of l_q(x[i]), for positions x off the arc."""
        out = np.empty((len(x), len(arc.proxies)), complex)
        _interpolate(self._cosecants, x, *arc, out)
        return out

    def _choose_arc(self, length: int) -> Arc:
        """Add a proxy and a pole at a time, until |R| is far smaller off the arc than on it."""
        if length == self.n:
            return Arc(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        inside = 2 * _candidates(length) + 1
        outside = 2 * (length + _candidates(self.n - length))
        positions = np.concatenate([inside, outside])
        sizes = np.ones(len(positions))  # |R|
        on_arc, off_arc = np.split(sizes, [len(inside)])  # Views, which follow the changes below
        proxies, poles = [], []
        while off_arc.max() > _TOLERANCE * on_arc.min():
            proxies.append(outside[off_arc.argmax()])
            poles.append(inside[on_arc.argmin()])
            sizes *= np.abs(self._cosecants[positions - poles[-1]])
            sizes /= np.abs(self._cosecants[positions - proxies[-1]])
        unscaled = Arc(np.array(proxies), np.array(poles), np.ones(len(poles)))
        at_own_proxy = self.interpolation(unscaled, unscaled.proxies).diagonal().real
        return unscaled._replace(weights=1 / at_own_proxy)


def _candidates(count: int) -> Array:
    """Some of the numbers below `count`: all near either end, and ever fewer toward the middle."""
    steps = int(np.log(count) / np.log(_CANDIDATE_RATIO)) + 1
    distances = np.geomspace(1, count // 2 + 1, steps + 1).round().astype(int) - 1
    return np.union1d(distances, count - 1 - distances)


@kernel
def _times_cosecants(parts: Array, cosecants: Array, x: Array, y: Array) -> None:
    for i in range(len(x)):
        for j in range(len(y)):
            cosecant = cosecants[x[i] - y[j]]
            parts[i, 2 * j] *= cosecant
            parts[i, 2 * j + 1] *= cosecant


@kernel
def _interpolate(
    cosecants: Array, x: Array, proxies: Array, poles: Array, weights: Array, out: Array
) -> None:
    """Set out[i, q] to l_q(x[i])."""
    for i in range(len(x)):
        value = 1.0  # R(x[i])
        for q in range(len(proxies)):
            value *= cosecants[x[i] - poles[q]] / cosecants[x[i] - proxies[q]]
        for q in range(len(proxies)):
            out[i, q] = value * cosecants[x[i] - proxies[q]] * weights[q]
