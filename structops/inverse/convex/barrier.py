"""The barrier method, for small real problems, however ill-conditioned.

S. Boyd and L. Vandenberghe, "Convex Optimization" (2004), chapter 11.

Newton's method minimises the objective plus mu times a logarithmic barrier for each constraint,
for ever smaller mu. The minimisers form the *central path*. On it, the objective exceeds its least
value by at most mu times the *degree* of the barrier, to which a bound adds 1 and a norm adds 2.

A term a |g| is the least a t over the cone |g| <= t. With the barrier -mu log(t^2 - |g|^2), and t
eliminated, it becomes

    R - mu log R,    R = mu + sqrt(mu^2 + a^2 |g|^2),

with the gradient a^2 g / R and the Hessian a^2 / R (I - a^2 g g^T / (R (R - mu))).
"""

import math
import operator
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_array

from structops.inverse.convex.differences import Differences
from structops.inverse.convex.misfits import deviance
from structops.inverse.convex.objective import Data, Minimum, Prior, Stopping, relative_excess
from structops.support.arrays import EPS, Array

# mu falls by this factor each time, which takes about six of Newton's steps.
_REDUCTION = 8.0
# A point counts as central once the square of Newton's decrement is below this many mu.
_CENTRAL = 0.1
# The start lies this share of the size of x inside the bounds, where the barriers are finite...
_INSET = 1e-2
# ...but no further than this share of the distance between the two.
_LARGEST_INSET = 0.25
# The line search accepts a step that gains this share of what the slope predicts.
_SUFFICIENT_DECREASE = 0.01
# It halves the step at most this often, after which the step would be lost in rounding.
_HALVINGS = 50


def barrier(
    matrix: Array,
    differences: Differences,
    quadratic: Array | None,
    data: Data,
    prior: Prior,
    start: Array,
    stopping: Stopping,
) -> Minimum:
    """Minimise the misfit of `matrix @ x`, the `prior`, and x^T `quadratic` x."""
    problem = _BarrierProblem(matrix, differences, quadratic, data, prior, start)
    v = problem.start
    excess, steps = 1.0, 0
    if not math.isfinite(problem.value(v, mu=1.0)):  # No strictly feasible point was found.
        return Minimum(start, 0.0, math.inf, excess, converged=False, steps=0)
    mu = (problem.objective(v) or 1.0) / problem.degree
    while excess > stopping.rtol and steps < stopping.maxiter:
        steps += 1
        gradient, hessian = problem.derivatives(v, mu)
        step = _newton_step(hessian, gradient)
        squared_decrement = -float(gradient @ step)
        length = _step_length(problem, v, mu, step, squared_decrement)
        v = v + length * step
        if squared_decrement <= _CENTRAL * mu:
            gap = mu * (problem.degree + 2 * problem.squared_distance_from_start(v))
            excess = relative_excess(problem.objective(v), gap, data.negligible())
            mu /= _REDUCTION
        if stopping.observe:
            stopping.observe(excess, problem.unknowns(v).copy)
        if not length and squared_decrement > _CENTRAL * _REDUCTION * mu:
            break  # Rounding allows no further progress.
    level = float(v[-1]) if data.fits_background else 0.0
    converged = bool(excess <= stopping.rtol)
    return Minimum(problem.unknowns(v), level, problem.objective(v), excess, converged, steps)


def _newton_step(hessian: Array, gradient: Array) -> Array:
    """The Hessian is scaled to a unit diagonal, and shifted until Cholesky's method takes it."""
    scale = 1 / np.sqrt(hessian.diagonal())
    scaled = hessian * scale * scale[:, None]
    shift = EPS
    while True:
        try:
            factor = scipy.linalg.cho_factor(scaled + shift * np.eye(len(scale)))
        except np.linalg.LinAlgError:
            shift *= 10
        else:
            return -scale * scipy.linalg.cho_solve(factor, scale * gradient)


def _step_length(
    problem: "_BarrierProblem", v: Array, mu: float, step: Array, squared_decrement: float
) -> float:
    """A backtracking line search. It returns zero if no step lowers the value enough."""
    here = problem.value(v, mu)
    for length in 0.5 ** np.arange(_HALVINGS):
        required = here - _SUFFICIENT_DECREASE * length * squared_decrement
        if problem.value(v + length * step, mu) < required:
            return float(length)
    return 0.0


class _SumOfNorms(NamedTuple):
    """The penalty a sum |g|, with a vector g for each sample. It is total variation or l1."""

    weight: float  #: a
    components: list[csr_array]  #: For each component of g, the matrix that takes v to it

    def terms(self, v: Array) -> Array:
        """a |g| for each sample."""
        return self.weight * np.linalg.norm([G @ v for G in self.components], axis=0)

    def smoothed(self, v: Array, mu: float) -> float:
        """The sum of R - mu log R."""
        R = mu + np.hypot(mu, self.terms(v))
        return np.sum(R - mu * np.log(R))

    def derivatives(self, v: Array, mu: float) -> tuple[Array, Array]:
        """The gradient and the Hessian of `smoothed` with respect to v."""
        root = np.hypot(mu, self.terms(v))  # R - mu
        curvature = self.weight * self.weight / (mu + root)  # a^2 / R
        # Row i of this matrix is the gradient of |g|^2 / 2 at sample i.
        along = reduce(operator.add, (G * (G @ v)[:, None] for G in self.components))
        isotropic = sum(G.T @ (G * curvature[:, None]) for G in self.components)
        hessian = isotropic - along.T @ (along * (curvature**2 / root)[:, None])
        return along.T @ curvature, hessian.toarray()


class _BarrierProblem:
    """The objective with its barriers, as a function of v: x and then the level, if that is fitted.

    It also has mu times the squared distance from the start. That keeps the barriers from pushing
    v without limit in a direction that the objective does not see.
    """

    def __init__(
        self,
        matrix: Array,
        differences: Differences,
        quadratic: Array | None,
        data: Data,
        prior: Prior,
        start: Array,
    ) -> None:
        self.n = len(start)
        self.is_poisson = data.is_poisson
        self.fits_level = data.fits_background
        self._set_misfit(matrix, data)
        self._set_penalties(differences, quadratic, prior)

        lower = self._with_level(np.full(self.n, prior.lower, float), -np.inf)
        upper = self._with_level(np.full(self.n, prior.upper, float), np.inf)
        # Equal bounds leave no interior. Such a sample gets no barrier, and is never moved.
        self.is_fixed = lower == upper
        self.lower = np.where(self.is_fixed, -np.inf, lower)
        self.upper = np.where(self.is_fixed, np.inf, upper)

        # Counts need a positive model, which is one more bound for each of them.
        bounds = np.isfinite(self.lower).sum() + np.isfinite(self.upper).sum()
        if self.is_poisson:
            bounds += len(self.y)
        self.degree = 1 + int(bounds) + 2 * self.n * len(self.norms)

        y_size = np.abs(self.y).max(initial=0) or 1.0
        gain = np.abs(matrix).sum(axis=1).max() or 1.0
        x_size = max(np.abs(start).max(), y_size / gain)
        #: The typical size of each entry of v.
        self.scales = self._with_level(np.full(self.n, x_size), y_size)

        inset = np.minimum(_INSET * self.scales, _LARGEST_INSET * (upper - lower))
        #: A point that is strictly feasible, if one could be found.
        self.start = np.clip(self._with_level(start, 0.0), lower + inset, upper - inset)
        if self.fits_level:  # A high level makes the model positive.
            self.start[-1] = y_size - self._model(self.start).min(initial=0)
        elif not math.isfinite(self.value(self.start, mu=1.0)):  # Under a blur, so does a flat x.
            self.start = np.clip(self.scales, lower + inset, upper - inset)

    def _with_level(self, x: Array, level: float) -> Array:
        return np.append(x, level) if self.fits_level else x

    def _set_misfit(self, matrix: Array, data: Data) -> None:
        """The model is `self.matrix @ v + self.background`, without the rows that cannot matter."""
        weights = np.ones(len(data.y)) if data.weights is None else data.weights
        background = np.zeros(len(data.y)) if data.background is None else data.background
        if self.fits_level:
            matrix = np.pad(matrix, [(0, 0), (0, 1)], constant_values=1)
        is_used = (weights > 0) & (matrix.any(axis=1) | (data.y != 0) | (background != 0))
        self.matrix = matrix[is_used]
        self.y = data.y[is_used]
        self.weights = weights[is_used]
        self.background = background[is_used]

    def _set_penalties(
        self, differences: Differences, quadratic: Array | None, prior: Prior
    ) -> None:
        """They are v^T `self.quadratic` v, and the `self.norms`."""
        n = self.n
        # The x that each entry of v stands for. That of the level is zero.
        unit_vectors = np.eye(self.matrix.shape[1], n)
        dense_gradient = np.array([differences(x) for x in unit_vectors]).transpose(1, 2, 0)
        gradient = [csr_array(component) for component in dense_gradient]
        self.norms = []
        if prior.variation:
            self.norms.append(_SumOfNorms(prior.variation, gradient))
        if prior.sparsity:
            self.norms.append(_SumOfNorms(prior.sparsity, [csr_array(unit_vectors.T)]))

        laplacian = reduce(operator.add, (D.T @ D for D in gradient))
        self.quadratic = prior.roughness * laplacian.toarray()
        self.quadratic[:n, :n] += prior.ridge * np.eye(n)
        if quadratic is not None:
            self.quadratic[:n, :n] += quadratic

    def unknowns(self, v: Array) -> Array:
        return v[: self.n]

    def squared_distance_from_start(self, v: Array) -> float:
        return float(np.sum(((v - self.start) / self.scales) ** 2))

    def objective(self, v: Array) -> float:
        """That of the problem itself, without barriers."""
        return self._smooth_part(v) + float(sum(norm.terms(v).sum() for norm in self.norms))

    def value(self, v: Array, mu: float) -> float:
        """What Newton's method minimises. It is infinite unless v is strictly feasible."""
        slacks = np.concatenate([v - self.lower, self.upper - v])
        if self.is_poisson:
            slacks = np.concatenate([slacks, self._model(v)])
        if not (slacks > 0).all():
            return math.inf
        barriers = self.squared_distance_from_start(v) - np.log(slacks[slacks < np.inf]).sum()
        total = self._smooth_part(v) + mu * barriers
        for norm in self.norms:
            total += norm.smoothed(v, mu)
        return float(total)

    def derivatives(self, v: Array, mu: float) -> tuple[Array, Array]:
        """The gradient and the Hessian of `value`."""
        model = self._model(v)
        if self.is_poisson:  # The deviance and the barrier both have a term in log(model).
            of_logarithm = (2 * self.weights * self.y + mu) / model
            slopes = 2 * self.weights - of_logarithm
            curvatures = of_logarithm / model
        else:
            slopes = 2 * self.weights * (model - self.y)
            curvatures = 2 * self.weights
        gradient = self.matrix.T @ slopes + 2 * self.quadratic @ v
        hessian = self.matrix.T @ (curvatures[:, None] * self.matrix) + 2 * self.quadratic

        below, above = 1 / (v - self.lower), 1 / (self.upper - v)
        gradient += mu * (above - below + 2 * (v - self.start) / self.scales**2)
        hessian += np.diag(mu * (above**2 + below**2 + 2 / self.scales**2))
        for norm in self.norms:
            norm_gradient, norm_hessian = norm.derivatives(v, mu)
            gradient += norm_gradient
            hessian += norm_hessian

        # A fixed sample gets a row and a column of the identity, and so a step of zero.
        gradient[self.is_fixed] = 0
        hessian[self.is_fixed] = 0
        hessian[:, self.is_fixed] = 0
        hessian[self.is_fixed, self.is_fixed] = 1
        return gradient, hessian

    def _model(self, v: Array) -> Array:
        return self.matrix @ v + self.background

    def _smooth_part(self, v: Array) -> float:
        """The misfit and the quadratic penalties."""
        model = self._model(v)
        penalty = float(v @ self.quadratic @ v)
        if self.is_poisson:
            return deviance(model, self.y, self.weights) + penalty
        return float(self.weights @ (model - self.y) ** 2) + penalty
