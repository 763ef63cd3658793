"""One penalty of one problem, as the solvers see it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from structops.inverse.penalties.functions import Function
from structops.inverse.penalties.operators import PenaltyOperator, StackedOperator, WeightedOperator
from structops.support.arrays import Array, homogeneous_sum
from structops.support.caching import cached


@dataclass(frozen=True, eq=False)
class Term:
    """The penalty weight * function(operator @ (x - reference)).

    `reference` and `sample_weights` have a row for each item of the problem, or are flat if the
    problem is that of one item.
    """

    function: Function
    operator: PenaltyOperator
    weight: float = 1.0
    reference: Array | None = None
    #: A further weight for each sample of operator @ x. The components of a gradient share one.
    sample_weights: Array | None = None
    #: The factor by which x has been rescaled. Only a function that is no power needs to know.
    unit: float = 1.0

    @property
    def degree(self) -> int | None:
        """The power of |operator @ x| that is summed, or None for any other function."""
        return self.function.degree if self.function.is_power else None

    @property
    def is_quadratic(self) -> bool:
        return self.degree == 2

    @property
    def is_radial(self) -> bool:
        """Whether it is a sum of powers of the length of operator @ x at each sample."""
        is_isotropic = self.function.is_isotropic or self.operator.components == 1
        return self.function.is_power and is_isotropic and self.reference is None

    @property
    def is_pointwise(self) -> bool:
        """Whether it is a plain multiple of sum(|x|) or of sum(|x|^2)."""
        return self.is_radial and self.operator.is_identity and self.sample_weights is None

    @property
    def is_stationary(self) -> bool:
        """Whether it is the same at every sample, and so has a meaning for an x of any shape."""
        has_arrays = self.reference is not None or self.sample_weights is not None
        return self.function.is_power and self.operator.order is not None and not has_arrays

    @property
    def strength(self) -> float:
        """The weight that goes with `operator`, which may be a multiple of the caller's."""
        scale = self.operator.scale
        return self.weight / scale / scale ** (self.function.degree - 1)

    @cached
    def weighted_operator(self) -> PenaltyOperator:
        """The L of a quadratic term, with the sample weights of the first item inside it."""
        if self.sample_weights is None:
            return self.operator
        return WeightedOperator(self.operator, np.atleast_2d(self.sample_weights)[0])

    def argument(self, x: Array) -> Array:
        """operator @ (x - reference), with the axes (row of x, component, sample)."""
        rows = np.atleast_2d(x if self.reference is None else x - self.reference)
        return self.operator.apply(rows).reshape(len(rows), self.operator.components, -1)

    def value(self, x: Array) -> float:
        """The penalty at x, summed over its rows."""
        return self.value_of_argument(self.argument(x)) if self.weight else 0.0

    def value_of_argument(self, v: Array) -> float:
        """The penalty where `argument` is v."""
        weights = None if self.sample_weights is None else self.sample_weights[..., None, :]
        if self.degree:
            return homogeneous_sum(self.function.value, v, weights, self.degree, self.strength)
        value = self.function.value(v / self._argument_scale, weights)
        return self.weight * self.unit * self.unit * value

    def gradient(self, x: Array) -> Array:
        """The gradient of a quadratic term, at the x of one item."""
        offset = x if self.reference is None else x - self.reference
        return 2 * self.strength * self.weighted_operator.apply_gram(offset[None])[0]

    def prox(self, v: Array, rho: float) -> Array:
        """The z that minimises value_of_argument(z) + rho / 2 |z - v|^2, for one item."""
        step: Array | float = self.strength / rho
        if self.sample_weights is not None:
            step = (step * self.sample_weights).astype(v.real.dtype)
        if self.degree:
            return self.function.prox(v, step)
        return self.function.prox(v / self._argument_scale, step) * self._argument_scale

    def distance_to_domain(self, v: Array) -> float:
        """How far the `argument` v of one item is from the set on which the penalty is finite."""
        return self.function.distance_to_domain(v / self._argument_scale) * self._argument_scale

    @property
    def _argument_scale(self) -> float:
        """How many times larger `argument` is than in the caller's units."""
        return self.unit * self.operator.scale

    def select(self, rows: int | slice | Array) -> "Term":
        """The term for some items of the problem."""
        if self.reference is None and self.sample_weights is None:
            return self
        return replace(
            self,
            reference=None if self.reference is None else self.reference[rows],
            sample_weights=None if self.sample_weights is None else self.sample_weights[rows],
        )


def sum_of_quadratics(terms: Sequence[Term]) -> tuple[PenaltyOperator, float]:
    """One L and one reg such that reg ||L x||^2 is the sum of the terms, without references."""
    weights: dict[PenaltyOperator, float] = {}
    for term in [term for term in terms if term.weight] or terms[:1]:
        L = term.weighted_operator
        weights[L] = weights.get(L, 0.0) + term.weight
    if len(weights) == 1:
        return weights.popitem()
    reg = max(weights.values())
    sizes = [math.sqrt(weight / reg) / L.scale for L, weight in weights.items()]
    parts = [((size / max(sizes)) ** 2, L) for size, L in zip(sizes, weights)]
    return StackedOperator(parts, scale=1 / max(sizes)), reg
