"""The alternating direction method of multipliers, for a sum of terms g_i(K_i x).

S. Boyd, N. Parikh, E. Chu, B. Peleato and J. Eckstein, Found. Trends Mach. Learn. 3 (2011). For its
use in deconvolution, see M. S. C. Almeida and M. A. T. Figueiredo, arXiv:1210.2687.

Each term gets its own copy z_i of K_i x, and a weight rho_i for the constraint that the two are
equal. A step is one linear solve for x (`linear_steps`), and then each term's proximal map
(`terms`).

**Balancing the weights.** Progress is measured by

    sum rho_i |z_i - z_i*|^2 + |p_i - p_i*|^2 / rho_i,

where p_i is the multiplier and a star marks the solution. That is least at rho_i = |p_i - p_i*| /
|z_i - z_i*|. So whenever the number of steps has doubled, each rho_i moves towards the ratio of the
distances that p_i and z_i have travelled since the last time. This is the same in any units.

**The duality gap.** p_i is a subgradient of g_i at z_i. With r_i = K_i x - z_i, the linear step
makes sum K_i^H (p_i + rho_i r_i) zero, so that

    least objective >= sum g_i(z_i) + <p_i, r_i> - rho_i |r_i| |K_i (x - x*)|.

All of this is known but the last factor, the distance still to go. The distance travelled while
the steps last doubled stands in for it. That is the larger of the two if the error falls as fast
as 1 / steps, and the inequality of Cauchy and Schwarz leaves room besides.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from structops.inverse.convex.box import Box
from structops.inverse.convex.flat_arrays import cropped, padded
from structops.inverse.convex.linear_steps import LinearStep, Rhos
from structops.inverse.convex.misfits import Deviance, Misfit, Squares
from structops.inverse.convex.objective import Data, Minimum, Prior, Stopping, relative_excess
from structops.inverse.convex.terms import Term
from structops.inverse.convex.variation import Variation
from structops.support.arrays import Array, largest
from structops.support.threads import for_slices, workers

# Any over-relaxation below 2 converges. This one takes about 40% fewer steps than none at all.
_RELAXATION = 1.8

# The first weights. They change the number of steps, and not the result.
# That of the misfit is this share of its curvature.
_DATA_RHO = 0.3
# That of the box is this share of the misfit's, times the squared norm of A...
_BOX_RHO = 2e-3
# ...and this many times more where the box is sure to bind.
_BINDING_FACTOR = 10.0
# That of total variation makes its proximal map shrink by this share of the spread of x.
_VARIATION_THRESHOLD = 0.12
# The proximal map of the l1 penalty shrinks by this many times more, since spikes stand far out.
_SPARSITY_THRESHOLD_FACTOR = 20.0

# The weights are first balanced after this many steps, when the start has been forgotten.
_FIRST_BALANCE = 6
# One balancing changes a weight by this factor at most...
_LARGEST_CHANGE = 10.0
# ...and all of them together by this one.
_WIDEST_RANGE = 1e6
# The slowest errors lie where nothing was measured, and the misfit's weight only holds them back.
# So each balancing lowers that weight by this factor besides.
_DATA_DISCOUNT = 0.65

# Checking the gap doubles the cost of a step. The next check comes when the gap would be small
# enough if it fell like the steps to this power, which is faster than usual...
_FASTEST_ORDER = 2.5
# ...but not before the steps have grown by this factor.
_LEAST_CHECK_SPACING = 1.12

# The distance to go is taken to be a safety factor times that just travelled. Under total variation
# on many samples, errors decay at every rate at once, and the gap is already about twice the truth.
_SMOOTH_SAFETY = 1.5
# Among few samples, or few that are not zero, one slow error can hide behind the quick ones. There
# the bare estimate was up to five times too small, in one problem in a hundred.
_SPARSE_SAFETY = 10.0
_SMALL_PROBLEM_SAFETY = 30.0
# The last factor holds up to this many samples, and then falls like the root of their number.
_FEW_SAMPLES = 2**10

# From this many samples on, the work on A x and that on x are worth a thread each.
_SIDE_BY_SIDE = 2**15
# From this many on, the transforms themselves make better use of more than two threads.
_THREADED_TRANSFORMS = 2**20

# The place of each term in `Splitting.terms`. Total variation, if there is any, comes last.
_MISFIT, _BOX = range(2)


def admm(step: LinearStep, data: Data, prior: Prior, start: Array, stopping: Stopping) -> Minimum:
    """Minimise the misfit to `data` plus the `prior`, from the flat array `start`."""
    splitting = Splitting(step, data, prior, start, stopping.floor)
    excess = splitting.excess(bound=0.0)
    steps = 0
    next_balance = next_check = _FIRST_BALANCE
    while excess > stopping.rtol and steps < stopping.maxiter:
        steps += 1
        if steps < min(next_check, next_balance, stopping.maxiter):
            splitting.plain_step()
        else:
            rtol = math.inf if steps == stopping.maxiter else stopping.rtol
            excess = splitting.checked_step(rtol, is_balancing=steps == next_balance)
            if steps == next_balance:
                next_balance *= 2
            next_check = _next_check(steps, excess, stopping.rtol, next_balance)
        if stopping.observe:
            is_last = excess <= stopping.rtol or steps == stopping.maxiter
            stopping.observe(excess, splitting.result if is_last else splitting.iterate)
    _, level, objective = splitting.found
    converged = excess <= stopping.rtol
    return Minimum(splitting.result(), level, objective, excess, converged, steps)


def _next_check(steps: int, excess: float, rtol: float, next_balance: int) -> int:
    """The step at which to check the gap again. It is at most twice as far as this one."""
    growth = (excess / rtol) ** (1 / _FASTEST_ORDER) if rtol else 2
    next_check = math.ceil(steps * min(max(growth, _LEAST_CHECK_SPACING), 2))
    is_near_balancing = next_check * _LEAST_CHECK_SPACING > next_balance  # That checks anyway.
    return next_balance if is_near_balancing else next_check


class _TermCheck(NamedTuple):
    """What one term contributes to a checked step."""

    value: float  #: g_i(z_i) + <p_i, r_i>
    gap: float  #: rho_i |r_i| times the distance to go
    rho: float  #: The weight that it should have from now on


class Candidate(NamedTuple):
    """A result that could be returned: an x within the bounds, on the grid."""

    x: Array
    level: complex
    objective: float


class Splitting:
    """The terms of one problem, laid out on the grid of a linear step, and their iteration."""

    def __init__(
        self, step: LinearStep, data: Data, prior: Prior, start: Array, floor: float
    ) -> None:
        self.step = step
        self._quadratic = prior.quadratic
        self.misfit = _misfit(step, data)
        self.box = _box(step, prior)
        self.variation = _variation(step, prior)
        self.terms: list[Term] = [self.misfit, self.box]
        if self.variation:
            self.terms.append(self.variation)
        self._negligible = max(data.negligible(), floor)
        x = self.box.clipped(padded(start, step.dims, step.grid, margin=0))
        images = self._images(step.product(x), x)
        #: What would be returned if the iteration stopped now.
        self.found = self._candidate(images)
        self._safety_factor = _safety_factor(prior, len(start))
        #: For each term, how far its state moved between the last two balancings.
        self._travelled = [math.inf] * len(self.terms)
        self._first_rhos = _first_rhos(self.misfit, data, prior, step)[: len(self.terms)]
        for term, z, rho in zip(self.terms, images, self._first_rhos):
            term.begin(z, rho)
        self._refactor()

    def plain_step(self) -> None:
        image, x = self.step.solve(self._target, self._pull)
        self._together(
            lambda: self._advance_data(self.step.values(image)),
            lambda: self._advance_prior(self.step.values(x)),
        )

    def checked_step(self, rtol: float, is_balancing: bool) -> float:
        """A step that also estimates the relative excess of the objective.

        The true objective takes a product with A, so `found` is brought up to date only when the
        excess may be within `rtol`.
        """
        # Each thread replaces its own array of coefficients by the values.
        image, x = self.step.solve(self._target, self._pull)
        del self._target, self._pull
        data_checks: list[_TermCheck] = []
        prior_checks: list[_TermCheck] = []

        def check_data() -> None:
            nonlocal image
            image = self.step.values(image)
            data_checks.append(self._check_term(_MISFIT, image, is_balancing))

        def check_prior() -> None:
            nonlocal x
            x = self.step.values(x)
            for i in range(_BOX, len(self.terms)):
                prior_checks.append(self._check_term(i, x, is_balancing))

        self._together(check_data, check_prior)
        checks = data_checks + prior_checks
        gap = sum([check.gap for check in checks] + self._further_gaps(image, x))
        value = sum(check.value for check in checks) + self._quadratic * self.step.quadratic(x)
        excess = relative_excess(abs(value), gap, self._negligible)
        if excess <= rtol:
            self._update_found(x)
            excess = self.excess(bound=value - gap)

        if is_balancing:
            for term, check in zip(self.terms, checks):
                term.restart(check.rho)
            self._refactor()
        else:
            self._together(lambda: self._advance_data(image), lambda: self._advance_prior(x))
        return excess

    def _check_term(self, i: int, argument: Array, is_balancing: bool) -> _TermCheck:
        term = self.terms[i]
        z = term.proximal()
        residual_norm, product = term.residual(term.apply(argument), z)
        rho = self._balanced_rho(i, *term.checkpoint(z)) if is_balancing else term.rho
        gap = self._safety_factor * term.rho * residual_norm * self._travelled[i]
        return _TermCheck(term.value(z) + product, gap, rho)

    def _further_gaps(self, image: Array, x: Array) -> list[float]:
        """What a fitted level and an inexact linear step add to the gap."""
        gaps = []
        if self.misfit.fits_level:
            # The level can trade with a constant in x so slowly that no travel shows it. So the
            # distance to go that way is taken to be the size of the whole model.
            model_size = self.step.norm * largest(x) + largest(self.misfit.y)
            gaps.append(self.misfit.rho * self.misfit.constant_residual(image) * model_size)
        if self.step.residual_norm:  # The sum that should be zero is this large instead.
            gaps.append(self.step.residual_norm * self._travelled[_BOX])
        return gaps

    def excess(self, bound: float) -> float:
        """The relative excess of `found`, given a lower bound on the least objective."""
        gap = abs(self.found.objective - bound)
        return relative_excess(self.found.objective, gap, self._negligible)

    def result(self) -> Array:
        return cropped(self.found.x, self.step.grid, self.step.dims)

    def iterate(self) -> Array:
        """The current x, for a callback."""
        return cropped(self.box.proximal(), self.step.grid, self.step.dims)

    def _images(self, image: Array, x: Array) -> list[Array]:
        """K_i x for each term, given A x and x."""
        return [image, *(term.apply(x) for term in self.terms[1:])]

    def _candidate(self, images: list[Array]) -> Candidate:
        image, x = images[:2]
        level = self.misfit.feasible_level(image)
        penalties = sum(term.value(z) for term, z in zip(self.terms[1:], images[1:]))
        penalties += self._quadratic * self.step.quadratic(x)
        return Candidate(x, level, self.misfit.value_at(image, level) + penalties)

    def _update_found(self, x: Array) -> None:
        """Make `found` an x within the bounds, unless its objective would become infinite.

        The box's own copy of x has the exact zeros that an l1 penalty calls for. Under total
        variation, x itself is only clipped.
        """
        x = self.box.clipped(x) if self.variation else self.box.proximal()
        found = self._candidate(self._images(self.step.product(x), x))
        if math.isfinite(found.objective) or not math.isfinite(self.found.objective):
            self.found = found

    def _balanced_rho(self, i: int, primal: float, dual: float) -> float:
        """Record how far term i has come, and go halfway to the rho that this suggests.

        `primal` is the distance that z has moved, and `dual` that of the multiplier over rho.
        """
        rho, first = self.terms[i].rho, self._first_rhos[i]
        self._travelled[i] = math.hypot(primal, dual)
        if not self._travelled[i]:
            return rho
        change = math.sqrt(dual / primal) if primal else math.inf
        if i == _MISFIT:
            change *= _DATA_DISCOUNT
        rho *= min(max(change, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        return min(max(rho, first / _WIDEST_RANGE), first * _WIDEST_RANGE)

    def _refactor(self) -> None:
        """Set up the linear step, and its targets, for the terms' weights."""
        rhos = Rhos(*(term.rho for term in self.terms))
        self.step = self.step.factored(rhos._replace(quadratic=self._quadratic))
        self._together(
            lambda: self._advance_data(self.misfit.state.copy(), relaxation=0),
            lambda: self._advance_prior(self.box.state, relaxation=0),
        )

    def _advance_data(self, image: Array, relaxation: float = _RELAXATION) -> None:
        self._target = self.step.coefficients(self.misfit.advance(image, relaxation))

    def _advance_prior(self, x: Array, relaxation: float = _RELAXATION) -> None:
        pull = self.box.advance(x, relaxation)
        if self.variation:
            self.variation.advance(x, relaxation, pull)
        self._pull = self.step.coefficients(pull)

    def _together(self, *tasks: Callable[[], None]) -> None:
        """Run the tasks on a thread each if that pays, and else in turn."""
        size = len(self.box.lower)
        is_worth_it = size >= _SIDE_BY_SIDE and (size < _THREADED_TRANSFORMS or workers() == 2)
        if is_worth_it and self.step.is_thread_safe:
            for_slices(lambda part: tasks[part.start](), len(tasks), 1)
        else:
            for task in tasks:
                task()


def _safety_factor(prior: Prior, samples: int) -> float:
    """What the distance travelled is multiplied by, to stand in for the distance to go."""
    for_penalty = _SMOOTH_SAFETY if prior.penalises_gradient else _SPARSE_SAFETY
    for_size = _SMALL_PROBLEM_SAFETY * min(1, math.sqrt(_FEW_SAMPLES / samples))
    return max(for_penalty, for_size)


def _first_rhos(misfit: Misfit, data: Data, prior: Prior, step: LinearStep) -> list[float]:
    """The first weights of the misfit, the box and the variation, from the problem's scales."""
    gain = step.norm or 1.0
    mean, variance, _ = data.moments()
    threshold = _VARIATION_THRESHOLD * (math.sqrt(variance) or abs(mean) or 1.0) / gain
    of_data = _DATA_RHO * misfit.curvature()
    of_data_on_x = of_data * gain**2  # Its largest eigenvalue in the linear step

    of_box = _BOX_RHO * of_data_on_x
    if step.margin_reaches_data or not prior.penalises_gradient:
        of_box *= _BINDING_FACTOR
    # Both penalties' weights have a limit. Beyond it the penalty has flattened x, and a larger
    # weight would only keep x from moving.
    of_sparsity = prior.sparsity / (_SPARSITY_THRESHOLD_FACTOR * threshold)
    of_box += min(of_sparsity, of_data_on_x) + 2 * prior.ridge
    of_variation = prior.variation / threshold + 2 * prior.roughness
    return [of_data, of_box, min(of_variation, of_data_on_x * max(step.dims))]


def _misfit(step: LinearStep, data: Data) -> Misfit:
    """The misfit on the step's grid, whose margin has weights of zero."""

    def on_grid(values: Array) -> Array:
        return padded(values, step.dimsd, step.data_grid, margin=0)

    real = np.finfo(step.dtype).dtype
    weights = np.ones(len(data.y), real) if data.weights is None else data.weights.astype(real)
    background = None if data.background is None else on_grid(data.background)
    data = data._replace(y=on_grid(data.y), weights=on_grid(weights), background=background)
    return Deviance(data) if data.is_poisson else Squares(data)


def _box(step: LinearStep, prior: Prior) -> Box:
    """The bounds on the step's grid, whose margin is either held at zero or free."""
    real = np.finfo(step.dtype).dtype
    size = math.prod(step.dims)
    margin = 0 if step.margin_reaches_data else math.inf
    lower = padded(np.full(size, prior.lower, real), step.dims, step.grid, -margin)
    upper = padded(np.full(size, prior.upper, real), step.dims, step.grid, margin)
    return Box(lower, upper, prior.sparsity, prior.ridge)


def _variation(step: LinearStep, prior: Prior) -> Variation | None:
    if not prior.penalises_gradient:
        return None
    counted = step.differences.within(step.dims, step.periodic)
    return Variation(step.differences, counted, prior.variation, prior.roughness)
