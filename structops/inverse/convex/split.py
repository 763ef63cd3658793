"""A term g(K x) that ADMM has split off from the objective, with its half of each step.

A split keeps one flat array, its *state* s. That holds both its copy z of K x and the multiplier of
the constraint z = K x:

    z = prox(s) = argmin g(z) + rho / 2 |z - s|^2,        multiplier = rho (s - z).

Given a new K x, a split moves its state and finds the next *target* of the linear step:

    s <- s + relaxation (K x - z),        target = 2 prox(s) - s.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from structops.inverse.convex.linear_step import LinearStep, cropped, padded
from structops.inverse.convex.minimum import Dual
from structops.inverse.losses import Measured
from structops.inverse.penalties.operators import PenaltyOperator
from structops.inverse.penalties.term import Term
from structops.inverse.problem import Problem
from structops.jit.compiler import kernel
from structops.support.arrays import Array, Shape, corner, eps_of, in_precision, inner, norm

# Newton's method for the level takes at most this many steps. It starts from the last level, so two
# or three are usual.
_NEWTON_STEPS = 30
# It stops once the level changes by less than this many rounding errors of a typical sample.
_LEVEL_ROUNDING = 8

# A caller's proximal map must do as well as the points at these shares of the way elsewhere.
_RIVAL_SHARES = (1e-3, 1e-2, 1e-1, 1.0)


class Split(ABC):
    """One term g(K x) of the objective."""

    #: The name under which its `Dual` is kept for a warm start.
    key: str | int
    #: The shape of z.
    shape: Shape
    #: The penalty parameter: the weight of the constraint z = K x in the augmented Lagrangian.
    rho: float
    #: The rho that suits the scales of the problem, and the usual distance between entries of z.
    first_rho: float
    spread: float
    state: Array

    def apply(self, argument: Array) -> Array:
        """K x. The argument is x, except that the loss is given A x, which is its K x already."""
        return argument

    @abstractmethod
    def value(self, z: Array) -> float:
        """g(z)."""

    @abstractmethod
    def proximal(self) -> Array:
        """z, as an array that is not changed later."""

    def begin(self, z: Array, earlier: Dual | None) -> None:
        """Start from this z: with an earlier dual, or with `first_rho` and no multiplier."""
        multiplier, rho = np.zeros_like(z), self.first_rho
        if earlier is not None:  # Its problem may have had other scales, and another grid.
            shared = tuple(map(min, earlier.multiplier.shape, self.shape))
            kept = cropped(earlier.multiplier, earlier.multiplier.shape, shared).astype(z.dtype)
            kept *= rho * self.spread / earlier.multiplier_unit
            multiplier, rho = padded(kept, shared, self.shape), rho * earlier.rho_share
        self.state = np.empty_like(z)
        #: Where z and the multiplier stood at the last `checkpoint`.
        self._at_checkpoint = z.copy(), multiplier
        self.restart(rho)

    def end(self) -> Dual:
        """The dual for a warm start. It takes over the memory of the state."""
        self.state -= self.proximal()
        self.state *= self.rho
        unit = self.first_rho * self.spread
        return Dual(self.state.reshape(self.shape), unit, self.rho / self.first_rho)

    def checkpoint(self, z: Array) -> tuple[float, float]:
        """Record z and the multiplier. Return how far z and multiplier / rho have moved."""
        primal, dual = _checkpoint(self.state, z, *self._at_checkpoint, *self.rounded(self.rho))
        return math.sqrt(primal), math.sqrt(dual) / self.rho

    def restart(self, rho: float) -> None:
        """Take up the iteration from the last checkpoint, with another rho."""
        self.rho = rho
        z, multiplier = self._at_checkpoint
        np.multiply(multiplier, 1 / rho, out=self.state)
        self.state += z

    def residual(self, image: Array, z: Array) -> tuple[float, float]:
        """The norm of r = `image` - z, and the inner product of the multiplier with r."""
        squares, product = _residual_sums(self.state, z, image)
        return math.sqrt(squares), self.rho * product

    def rounded(self, *numbers: float) -> tuple[float, ...]:
        """Numbers in the precision of the state, so that a kernel stays in that precision."""
        return tuple(map(self.state.real.dtype.type, numbers))


class PenaltySplit(Split):
    """A split whose K is the operator of one or more penalties."""

    #: K^H K is the Gram matrix of this operator on the grid.
    operator: PenaltyOperator

    @abstractmethod
    def advance(self, x: Array, relaxation: float, pull: Array) -> None:
        """Move the state towards K x, and add rho K^H target to `pull`."""

    def prox_shortfall(self) -> float:
        """At least how far z is above the minimum that defines the proximal map of the state."""
        return 0.0


@kernel
def _checkpoint(
    state: Array, z: Array, old_z: Array, old_multiplier: Array, rho: float
) -> tuple[float, float]:
    primal, dual = 0.0, 0.0
    for i in range(len(z)):
        multiplier = rho * (state[i] - z[i])
        move, change = z[i] - old_z[i], multiplier - old_multiplier[i]
        primal += (move * move.conjugate()).real
        dual += (change * change.conjugate()).real
        old_z[i], old_multiplier[i] = z[i], multiplier
    return primal, dual


@kernel
def _residual_sums(state: Array, z: Array, image: Array) -> tuple[float, float]:
    squares, product = 0.0, 0.0
    for i in range(len(z)):
        r = image[i] - z[i]
        squares += (r * r.conjugate()).real
        product += ((state[i] - z[i]) * r.conjugate()).real
    return squares, product


class LossSplit(Split):
    """The loss of one item, whose z is a copy of A x. The grid's margin has weights of zero.

    The model is z + background + level, where the *level* is zero unless it is fitted. The loss is
    then the least over all levels, which is where the multipliers sum to zero.
    """

    key = "loss"

    def __init__(self, problem: Problem, step: LinearStep, level: complex) -> None:
        def on_grid(values: Array) -> Array:
            return padded(values, step.dimsd, step.data_grid)

        real = np.finfo(step.dtype).dtype
        self.shape = step.data_grid
        self.loss = problem.loss
        self.y = on_grid(problem.y)
        self.weights = on_grid(problem.every_weight.astype(real, copy=False))
        self.background = None if problem.background is None else on_grid(problem.background)
        if self.background is None and not self.loss.is_quadratic:
            self.background = np.zeros_like(self.y)
        self.fits_level = problem.fits_background
        self.level = level if self.fits_level else 0.0
        self._samples = max(int(np.count_nonzero(self.weights)), 1)

    def curvature(self) -> float:
        """A typical second derivative of the loss, near the data."""
        total_weight = float(self.weights.sum(dtype=float)) or 1.0
        variance = self.loss.variance(inner(self.weights, self.y) / total_weight)
        return 2 * total_weight / self._samples / float(variance or 1.0)

    def value(self, z: Array) -> float:
        model = z if self.background is None else z + self.background
        return self.loss.value(model + self.level if self.level else model, self.y, self.weights)

    def feasible_level(self, image: Array) -> complex:
        """The level, raised if need be to where the loss of `image` is defined."""
        if not (self.fits_level and self.loss.is_nonnegative):
            return self.level
        return max(self.level.real, -float(np.min(image, where=self.weights > 0, initial=np.inf)))

    def advance(self, image: Array, relaxation: float) -> Array:
        """Move the state towards `image`, which is A x, and overwrite that with the target."""
        if not self.fits_level:
            self._advance(self.state, image, relaxation)
            return image
        with_level = self.state + self.level
        self._advance(with_level, image + self.level, relaxation)
        self.state = with_level - self.level
        self._fit_level()
        return 2 * self.proximal() - self.state

    def proximal(self) -> Array:
        with_level = self.state + self.level if self.fits_level else self.state
        # Without relaxation the state stays, and the loss only writes the target 2 z - s.
        z = with_level.copy()
        self._advance(with_level, z, relaxation=0)
        z += with_level
        z *= 0.5
        return z - self.level if self.fits_level else z

    def constant_residual(self, image: Array) -> float:
        """The size of the constant part of `image` - z: its sum over the samples that count."""
        return abs(self._sum(image - self.proximal()))

    def _advance(self, state: Array, image: Array, relaxation: float) -> None:
        data = Measured(self.y, self.weights, self.background)
        self.loss.advance(state, image, data, self.rho, relaxation)

    def _sum(self, values: Array) -> complex:
        return np.sum(values, where=self.weights > 0, dtype=complex).item()

    def _fit_level(self) -> None:
        """Move the level to where the multipliers, which are rho (s - z), sum to zero."""
        size = norm(self.state + self.level)
        rounding = _LEVEL_ROUNDING * eps_of(self.y.dtype) * size / math.sqrt(self._samples)
        for _ in range(_NEWTON_STEPS):
            z = self.proximal()
            slopes = self.loss.prox_slopes(z + self.level, self.y, self.weights, self.rho)
            change = self._sum(self.state - z) / (self._sum(slopes).real or self._samples)
            self.level -= change if z.dtype.kind == "c" else change.real
            if abs(change) <= rounding:
                return


class ProximalSplit(PenaltySplit):
    """Any one penalty, through its own proximal map. `number` is its place in the problem.

    On a grid with a margin, the linear step needs the identity or the gradient of the whole grid.
    The entries of that which are not the penalty's own are appended to z, and are free.
    """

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

    def advance(self, x: Array, relaxation: float, pull: Array) -> None:
        if relaxation:
            self.state += relaxation * (self.apply(x) - self._z)
            self._find_z()
        pull += self.rho * self._adjoint(2 * self._z - self.state)

    def prox_shortfall(self) -> float:
        """A caller's map is tested against points on the ways back to s and on to prox(z)."""
        if self.term.degree:
            return 0.0
        s, z = self._argument(self.state), self._argument(self._z)

        def cost(v: Array) -> float:
            return self.term.value_of_argument(v) + self.rho / 2 * inner(v - s, v - s)

        ends = s, self.term.prox(z, self.rho)
        rivals = (z + share * (end - z) for end in ends for share in _RIVAL_SHARES)
        allowed = (v for v in rivals if not self.term.distance_to_domain(v))
        return cost(z) - min(map(cost, [z, *allowed]))

    def _find_z(self) -> None:
        """Take the proximal map of the state, once, since the caller's may be costly."""
        moved = self.term.prox(self._argument(self.state), self.rho)
        self._z = self.state.copy()
        self._z[: self._own_size] = moved.ravel() + self._origin
