"""The base of the routes that solve all items of a batch at once, each with its own kernel.

A route solves the normal equations of a few dozen items in each call of NumPy, and refines them as
`seminormal` describes. It vouches only for the items that are clearly well-conditioned. The others
are solved again, one at a time, by the usual routes.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from structops.fft.transforms import CACHE_POINTS
from structops.inverse.least_squares.seminormal import Seminormal, solve_seminormal
from structops.inverse.penalties.operators import PenaltyOperator
from structops.inverse.problem import Problem
from structops.linalg import costs
from structops.linalg.condition import WELL_CONDITIONED
from structops.linalg.refinement import Rows
from structops.linalg.spectral.diagonalised import CosineDiagonal, FourierDiagonal
from structops.solvers.route import Answer, Attempt, Route
from structops.structure.convolution import KernelStack
from structops.support.arrays import Array, by_parts, in_double, norms, probes, squared
from structops.support.caching import cached
from structops.support.threads import for_slices

# Besides its factors, an item takes about this many products...
_PRODUCTS = 4
# ...and this many passes over its samples.
_PASSES = 40

#: A function from b, of the shape (rows, items, samples), to about N^-1 b with each item's own
#: N. An item whose N cannot be factored gets NaN.
StackInverse = Callable[[Array], Array]


class StackRequest(NamedTuple):
    """What a route needs to know to say whether it applies, and at what cost."""

    problem: Problem
    stack: KernelStack
    penalty: PenaltyOperator
    reg: float  #: The weight of the rescaled penalty
    tolerance: float
    row_count: int

    @property
    def is_dual(self) -> bool:
        """Whether x = A^H u with (A A^H + reg I) u = y, which is the smaller system."""
        stack = self.stack
        is_wide = stack.frame_count == 1 and math.prod(stack.dimsd) < math.prod(stack.dims)
        return is_wide and self.problem.weights is None and self.is_plain_penalty

    @property
    def is_plain_penalty(self) -> bool:
        return not self.reg or self.penalty.is_identity


class StackRoute(Route):
    """A route for all items at once. A subclass costs and inverts their normal equations."""

    #: Whether `inverse` can also invert the dual equations.
    has_dual = False

    def __init__(self, request: StackRequest, factoring: float) -> None:
        self.request = request
        stack = request.stack
        self._samples = max(math.prod(stack.dims), stack.frame_count * math.prod(stack.dimsd))
        passes = costs.sweep(stack.dtype, _PASSES * self._samples)
        self.cost = request.row_count * (factoring + _PRODUCTS * stack.product_cost() + passes)

    def is_affordable(self, seconds: float) -> bool:
        return True  # The time limit is for one kernel, not for the batch.

    def inverse(self, stack: KernelStack, weights: Array | None, regs: Array) -> StackInverse:
        """The inverse of N = A^H W A + reg L^H L. Each item has its own weights and reg."""
        raise NotImplementedError

    def solve(self, attempt: Attempt) -> Answer:
        """Solve for each row of y. The rows that are left unsolved get an infinite error."""
        stack, problem, y = self.request.stack, self.request.problem, attempt.y
        x = np.empty((len(y), math.prod(stack.dims)), y.dtype)
        residuals, errors = np.empty((2, len(y)))

        def solve_part(part: slice) -> None:
            assert problem.kernel_numbers is not None
            taps = in_double(stack.taps[problem.kernel_numbers[part]])
            weights = None if problem.weights is None else in_double(problem.weights[part])
            with np.errstate(all="ignore"):
                found = self._solve_balanced(taps, in_double(y[part]), weights)
                x[part], residuals[part], errors[part] = found
            errors[part][~np.isfinite(x[part]).all(axis=1)] = np.inf

        for_slices(solve_part, len(y), step=max(1, CACHE_POINTS // self._samples))
        left = np.count_nonzero(errors == np.inf)
        detail = f". It left {left} ill-conditioned items to be solved alone" if left else ""
        return self.answer(x, residuals, errors, detail=detail)

    def _solve_balanced(self, taps: Array, y: Array, weights: Array | None) -> tuple[Array, ...]:
        """Return x, and each item's residual norm and backward error.

        Each kernel, y and weights are first scaled to near 1, which keeps their squares in range.
        """
        flat = taps.reshape(len(y), -1)
        of_taps, of_data = _inverse_sizes(flat), _inverse_sizes(y)
        of_weights = np.ones(len(y)) if weights is None else _inverse_sizes(weights)
        taps = (flat * of_taps[:, None]).reshape(taps.shape)
        y = y * of_data[:, None]
        weights = None if weights is None else weights * of_weights[:, None]
        regs = self.request.reg * of_taps * of_taps * of_weights

        def select(rows: Rows) -> Seminormal:
            own_weights = None if weights is None else weights[rows]
            return self._factored(taps[rows], own_weights, regs[rows])

        system = select(slice(None))
        first_solve = partial(_solve_and_probe, system)
        found = solve_seminormal(system, y, self.request.tolerance, first_solve, select)
        return (
            found.x * (of_taps / of_data)[:, None],
            found.residuals / of_data,
            np.where(found.is_solved, found.backward_errors, np.inf),
        )

    def _factored(self, taps: Array, weights: Array | None, regs: Array) -> Seminormal:
        """The normal equations of the items that have these taps."""
        stack, penalty = self.request.stack.with_taps(taps), self.request.penalty
        is_dual = self.has_dual and self.request.is_dual
        invert = self.inverse(stack.adjoint() if is_dual else stack, weights, regs)
        operator_norms = stack.norms()
        return Seminormal(
            lambda x, adjoint: stack.product(x[None], adjoint)[0],
            weights,
            penalty,
            regs,
            operator_norm=operator_norms,
            norm=np.maximum(operator_norms**2, regs * penalty.gram_norm),
            inverse=lambda b: invert(b.reshape(-1, *b.shape[-2:])).reshape(b.shape),
            is_dual=is_dual,
        )


def _solve_and_probe(system: Seminormal, b: Array) -> tuple[Array, Array]:
    """N^-1 b, and the condition numbers: from reg if that bounds them, or from a random probe.

    An ill-conditioned item gets NaN, which ends its refinement and leaves it unsolved.
    """
    if system.penalty.is_identity and np.all(system.norm < system.reg * WELL_CONDITIONED):
        return system.inverse(b), np.divide(system.norm, system.reg)
    probe = np.broadcast_to(probes(1, b.shape[1]), b.shape)
    step, response = system.inverse(np.stack([b, probe]))
    conditions = system.norm * norms(response)
    step[~(conditions < WELL_CONDITIONED)] = np.nan
    return step, conditions


def _inverse_sizes(rows: Array) -> Array:
    """For each row, the power of two that brings its largest entry just below 1."""
    return np.ldexp(1.0, -np.frexp(np.abs(rows).max(axis=1))[1])


class TransformStack(StackRoute):
    """Division by each item's eigenvalues, in the Fourier or the cosine basis."""

    def __init__(self, request: StackRequest) -> None:
        form = request.stack.first.diagonal_form()
        assert form is not None
        super().__init__(request, factoring=(2 + request.stack.frame_count) * form.transform_cost)
        self.name = form.transform
        self.explanation = f"The {self.name.upper()} diagonalises every item's convolution"
        self._decompose = form.decompose

    @classmethod
    def offers(cls, request: StackRequest) -> Iterator[Self]:
        is_custom = bool(request.reg) and request.penalty.order is None
        if request.stack.is_diagonalised and request.problem.weights is None and not is_custom:
            yield cls(request)

    @cached
    def _basis(self) -> FourierDiagonal | CosineDiagonal:
        return self._decompose()

    @cached
    def _penalty_eigenvalues(self) -> Array | float:
        return self.request.penalty.eigenvalues(self._basis) if self.request.reg else 0.0

    def inverse(self, stack: KernelStack, weights: Array | None, regs: Array) -> StackInverse:
        basis, n = self._basis, math.prod(stack.dims)
        # The eigenvalues are the coefficients of a first column, over those of the impulse.
        impulse = np.eye(1, n, dtype=stack.dtype)
        columns = stack.product(np.broadcast_to(impulse, (1, stack.item_count, n)))
        powers = squared(basis.analyse(columns.reshape(-1, n))) / squared(basis.analyse(impulse))
        normal = powers.reshape(stack.item_count, -1, *powers.shape[1:]).sum(axis=1)
        normal += regs.reshape(-1, *[1] * (normal.ndim - 1)) * self._penalty_eigenvalues
        gain = 1 / normal

        def filtered(b: Array) -> Array:
            coefficients = basis.analyse(b.reshape(-1, n))
            by_row = coefficients.reshape(len(b), *gain.shape) * gain
            return basis.synthesise(by_row.reshape(coefficients.shape)).reshape(b.shape)

        return partial(by_parts, filtered) if basis.real else filtered
