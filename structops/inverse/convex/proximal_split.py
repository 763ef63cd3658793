"""Any one penalty as a split of ADMM, through its own proximal map.

On a grid with a margin, the linear step needs the identity or the gradient of the whole grid. The
entries of that which do not belong to the penalty's own operator are appended to z, and are free.
"""

import numpy as np

from structops.inverse.convex.linear_step import LinearStep
from structops.inverse.convex.split import PenaltySplit
from structops.inverse.penalties.term import Term
from structops.inverse.sums import inner
from structops.support.arrays import Array, corner, in_precision

# A caller's proximal map must do as well as the points at these shares of the way back.
_RIVAL_SHARES = (1e-3, 1e-2, 1e-1)


class ProximalSplit(PenaltySplit):
    """The penalty of this number in its problem."""

    def __init__(self, term: Term, number: int, step: LinearStep) -> None:
        self.term, self.key = term, number
        self.operator = step.on_grid(term.operator)
        self.is_copy_of_x = term.operator.is_identity
        self._step = step
        self._own_size = term.operator.output_size
        self.shape = (self._own_size,)
        if step.wraps is not None:
            is_own = step.own_entries(term.operator)
            self._free = np.flatnonzero(~is_own)
            self._is_own = is_own.reshape(-1, *step.grid)[corner(step.dims)]
            self.shape = (self._own_size + len(self._free),)
        #: The operator times the reference, which the function takes for its zero.
        self._origin: Array | float = 0.0
        if term.reference is not None:
            self._origin = term.operator.apply(term.reference[None])[0]

    def apply(self, argument: Array) -> Array:
        step = self._step
        image = in_precision(self.operator.apply(argument[None])[0], step.dtype)
        if step.wraps is None:
            return image
        own = image.reshape(-1, *step.grid)[corner(step.dims)] * self._is_own
        return np.concatenate([own.ravel(), image[self._free]])

    def _adjoint(self, z: Array) -> Array:
        step = self._step
        if step.wraps is not None:
            image = np.zeros((len(self._is_own), *step.grid), z.dtype)
            image[corner(step.dims)] = z[: self._own_size].reshape(self._is_own.shape)
            image.ravel()[self._free] = z[self._own_size :]
            z = image.ravel()
        return self.operator.adjoint(z[None])[0]

    def _argument(self, z: Array) -> Array:
        return (z[: self._own_size] - self._origin).reshape(self.term.operator.components, -1)

    def value(self, z: Array) -> float:
        return self.term.value_of_argument(self._argument(z))

    def restart(self, rho: float) -> None:
        super().restart(rho)
        self._find_z()

    def proximal(self) -> Array:
        return self._z

    def own_part(self) -> Array:
        """z without its free entries."""
        return self._z[: self._own_size]

    def advance(self, x: Array, relaxation: float, pull: Array) -> None:
        if relaxation:
            self.state += relaxation * (self.apply(x) - self._z)
            self._find_z()
        pull += self.rho * self._adjoint(2 * self._z - self.state)

    def prox_shortfall(self) -> float:
        """A caller's map is tested against points on the way from z to the state."""
        if self.term.degree:
            return 0.0
        s, z = self._argument(self.state), self._argument(self._z)

        def cost(v: Array) -> float:
            return self.term.value_of_argument(v) + self.rho / 2 * inner(v - s, v - s)

        rivals = (z + share * (s - z) for share in _RIVAL_SHARES)
        allowed = (v for v in rivals if not self.term.distance_to_domain(v))
        return cost(z) - min(map(cost, [z, *allowed]))

    def _find_z(self) -> None:
        """Take the proximal map of the state, once, since the caller's may be costly."""
        moved = self.term.prox(self._argument(self.state), self.rho)
        self._z = self.state.copy()
        self._z[: self._own_size] = moved.ravel() + self._origin
