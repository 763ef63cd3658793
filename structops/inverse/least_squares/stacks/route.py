"""What the routes for a stack of items have in common: the checks, and the sharing of the work.

A route solves the normal equations of a few dozen items in each call of NumPy, and refines against
the convolutions themselves, as `FactoredNormal` does for one. It marks an item as solved only if
that is clearly well-conditioned. The others are solved again, one at a time, by the usual routes.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np

from structops.fft.transforms import CACHE_POINTS
from structops.inverse.penalties.operators import PenaltyOperator
from structops.linalg import costs
from structops.linalg.condition import WELL_CONDITIONED
from structops.solvers.fallback import Method
from structops.structure.stack import KernelStack
from structops.support.arrays import EPS, Array, in_double, norms, probes, ratio, real_dots
from structops.support.threads import for_slices

# An item that is not accurate after this many solves is too ill-conditioned for these routes.
_MOST_SOLVES = 3
# The rounding error of a residual, in units of eps.
_PRODUCT_ERROR = 16
# Besides its factors, an item takes about this many products...
_PRODUCTS = 4
# ...and this many passes over its samples.
_PASSES = 40

#: Takes b of the shape (rows, items, samples) to about N^-1 b, with each item's own normal matrix
#: N. An item whose N cannot be factored gets NaN.
StackInverse = Callable[[Array], Array]


class StackRequest(NamedTuple):
    """What a route needs to know to say whether it applies, and at what cost."""

    stack: KernelStack
    penalty: PenaltyOperator
    reg: float  #: For the penalty as it is rescaled
    is_weighted: bool
    tolerance: float

    @property
    def is_dual(self) -> bool:
        """Whether x = A^H u with (A A^H + reg I) u = y, which is the smaller system."""
        stack = self.stack
        is_wide = stack.frame_count == 1 and math.prod(stack.dimsd) < math.prod(stack.dims)
        return is_wide and not self.is_weighted and self.is_plain_penalty

    @property
    def is_plain_penalty(self) -> bool:
        return not self.reg or self.penalty.is_identity


class StackAnswer(NamedTuple):
    """The results, with an entry for each item. They mean something only where `is_solved`."""

    x: Array
    is_solved: Array
    residuals: Array
    errors: Array
    objectives: Array


class StackRoute(Method):
    """A subclass says what an item costs to factor, and inverts the normal equations."""

    #: Whether it can take the dual equations.
    has_dual = False

    def __init__(self, request: StackRequest, factoring: float) -> None:
        self.request = request
        stack = request.stack
        self._samples = max(math.prod(stack.dims), stack.frame_count * math.prod(stack.dimsd))
        passes = costs.sweep(stack.dtype, _PASSES * self._samples)
        #: The seconds for one item.
        self.cost = factoring + _PRODUCTS * stack.product_cost() + passes

    @classmethod
    def offers(cls, request: StackRequest) -> Iterator[Self]:
        raise NotImplementedError

    def inverse(self, stack: KernelStack, weights: Array | None, regs: Array) -> StackInverse:
        """The inverse of N = A^H W A + reg L^H L. Each item has its own weights and reg."""
        raise NotImplementedError

    def solve(self, numbers: Array, y: Array, weights: Array | None) -> StackAnswer:
        """Solve for each row of y. `numbers` says which kernel of the stack each row has."""
        count = len(y)
        answer = StackAnswer(
            x=np.empty((count, math.prod(self.request.stack.dims)), y.dtype),
            is_solved=np.empty(count, bool),
            residuals=np.empty(count),
            errors=np.empty(count),
            objectives=np.empty(count),
        )

        def solve_part(part: slice) -> None:
            own_weights = None if weights is None else in_double(weights[part])
            with np.errstate(all="ignore"):
                found = self._solve_balanced(numbers[part], in_double(y[part]), own_weights)
                for whole, values in zip(answer, found):
                    whole[part] = values
            answer.is_solved[part] &= np.isfinite(answer.x[part]).all(axis=1)

        for_slices(solve_part, count, step=max(1, CACHE_POINTS // self._samples))
        return answer

    def _solve_balanced(self, numbers: Array, y: Array, weights: Array | None) -> StackAnswer:
        """Solve with each kernel, y and weights scaled to near 1, which keeps squares in range."""
        stack = self.request.stack
        taps = in_double(stack.taps[numbers]).reshape(len(y), -1)
        of_taps, of_data = _inverse_sizes(taps), _inverse_sizes(y)
        of_weights = np.ones(len(y)) if weights is None else _inverse_sizes(weights)
        found = self._solve_and_refine(
            stack.with_taps((taps * of_taps[:, None]).reshape(-1, *stack.taps.shape[1:])),
            y * of_data[:, None],
            weights=None if weights is None else weights * of_weights[:, None],
            regs=self.request.reg * of_taps * of_taps * of_weights,
        )
        return found._replace(
            x=found.x * (of_taps / of_data)[:, None],
            residuals=found.residuals / of_data,
            objectives=found.objectives / of_data / of_data / of_weights,
        )

    def _solve_and_refine(
        self, stack: KernelStack, y: Array, weights: Array | None, regs: Array
    ) -> StackAnswer:
        request, penalty = self.request, self.request.penalty
        is_dual = self.has_dual and request.is_dual
        invert = self.inverse(stack.adjoint() if is_dual else stack, weights, regs)
        normal_norms = np.maximum(stack.norms() ** 2, regs * penalty.gram_norm)

        def weighted(r: Array) -> Array:
            return r if weights is None else r * weights

        def backproject(r: Array) -> Array:
            return stack.product(r[None], adjoint=True)[0]

        r = y  # The residual of the data
        g = backproject(weighted(y))  # The residual of the normal equations
        b_norms = norms(g)
        floors = _PRODUCT_ERROR * EPS * stack.norms() * norms(y)
        step, conditions = self._first_step(invert, y if is_dual else g, regs, normal_norms)
        is_well_conditioned = conditions < WELL_CONDITIONED
        x = u = np.zeros(())
        for solves in range(1, _MOST_SOLVES + 1):
            if is_dual:
                u = u + step
                step = backproject(step)
            x = x + step
            r = y - stack.product(x[None])[0]
            of_penalty = regs[:, None] * penalty.apply_gram(x) if request.reg else np.zeros_like(x)
            g = backproject(weighted(r)) - of_penalty

            x_norms, g_norms = norms(x), norms(g)
            errors = ratio(g_norms, normal_norms * x_norms + b_norms)
            rounding = floors + _PRODUCT_ERROR * EPS * normal_norms * x_norms
            is_residual_small = g_norms <= np.maximum(request.tolerance * b_norms, rounding)
            # Both the last step and the condition number bound the relative error in x.
            x_errors = np.minimum(ratio(norms(step), x_norms), conditions * np.maximum(errors, EPS))
            is_solved = is_well_conditioned & is_residual_small & (x_errors <= request.tolerance)
            if solves == _MOST_SOLVES or (is_solved == is_well_conditioned).all():
                break
            step = invert((r - regs[:, None] * u if is_dual else g)[None])[0]

        residuals = norms(r if weights is None else r * (weights > 0))
        objectives = real_dots(r, weighted(r)) + real_dots(x, of_penalty)
        return StackAnswer(x, is_solved, residuals, errors, objectives)

    def _first_step(
        self, invert: StackInverse, b: Array, regs: Array, normal_norms: Array
    ) -> tuple[Array, Array]:
        """N^-1 b, and the condition numbers: from reg if that bounds them, or from a probe."""
        if self.request.penalty.is_identity and (normal_norms < regs * WELL_CONDITIONED).all():
            return invert(b[None])[0], normal_norms / regs
        step, response = invert(np.stack([b, np.broadcast_to(probes(1, b.shape[1]), b.shape)]))
        return step, normal_norms * norms(response)


def _inverse_sizes(rows: Array) -> Array:
    """For each row, the power of two that brings its largest entry just below 1."""
    return np.ldexp(1.0, -np.frexp(np.abs(rows).max(axis=1))[1])
