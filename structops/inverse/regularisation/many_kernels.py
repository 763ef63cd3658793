"""Choosing one reg for data that was made with many kernels, by the rules for one.

Frames are added up into one frame that says as much. Where the items of a batch have kernels of
their own, a few of them choose each for itself, and the median wins.
"""

import math
from typing import NamedTuple

import numpy as np

from structops.inverse.convex import objective
from structops.inverse.convex.objective import Prior
from structops.inverse.convex.problem import ConvexProblem, Item, Units
from structops.inverse.data import Data
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.model import Model
from structops.inverse.penalties.catalogue import make_penalty
from structops.inverse.regularisation.coaddition import Coaddition
from structops.inverse.regularisation.convex import (
    ConvexChoice,
    choose_convex_reg,
    matching_noise,
    quadratic_reg,
)
from structops.inverse.regularisation.convex_trials import whole_trials
from structops.inverse.regularisation.sampling import spread_sample
from structops.inverse.regularisation.trials import rough_solution
from structops.operators.boundaries import stationary
from structops.solvers.run import Run
from structops.structure.convolution import ConvolutionForm
from structops.structure.declarations import Structured
from structops.support.arrays import Array, in_double, in_precision
from structops.support.types import RuleName

# The rough solution for a coaddition has this much of the gradient penalty, beside the peak of the
# normal matrix. It need only follow the large features, so it gets this tolerance and these steps.
_ROUGH_REG, _ROUGH_TOLERANCE, _ROUGH_STEPS = 1e-3, 1e-4, 30


class _KernelGroup(NamedTuple):
    """The items that have one operator."""

    core: Structured
    items: list[Item]


def choose_quadratic_reg(model: Model, data: Data, items: list[Item]) -> float | None:
    """The reg that the rule "auto" gives a linear problem, if the data has spectra."""
    if not model.has_many_kernels:
        return quadratic_reg(model.convex_problem(data.dtype), items)
    groups = map(_as_one_frame, _sampled(model, data, items))
    regs = [quadratic_reg(_problem(model, data, core), own) for core, own in groups]
    found = [math.log(reg) for reg in regs if reg]
    return math.exp(np.median(found)) if found else None


def choose_prior(model: Model, data: Data, items: list[Item], run: Run) -> ConvexChoice:
    """The weights of the penalties of a convex problem, by the model's rule or from its reg."""
    is_blend = model.convex_penalty == "blend"
    if model.choice:
        return model.choice
    if not (model.rule or is_blend):
        return ConvexChoice(model.reg, roughness=0.0, reason="")
    if not model.has_many_kernels:
        problem = model.convex_problem(data.dtype)
        return choose_convex_reg(problem, items, model.rule or model.reg, data.noise, run)

    groups = _sampled(model, data, items)
    judged = groups if model.rule == "gcv" and not is_blend else list(map(_as_one_frame, groups))
    problems = [_problem(model, data, group.core) for group in judged]

    def median_choice(rule: RuleName | float) -> ConvexChoice:
        choices = [
            choose_convex_reg(problem, group.items, rule, noise=0.0, run=run)
            for problem, group in zip(problems, judged)
        ]
        choices = [choice for choice in choices if choice.reg] or choices
        return sorted(choices)[len(choices) // 2]

    if model.rule != "discrepancy":
        return median_choice(model.rule or model.reg)
    guess = median_choice("auto")
    if not guess.reg:
        return guess
    misfits = _Misfits(model, data, groups, guess.roughness, run)
    sampled = {id(item) for group in groups for item in group.items}
    noise = data.noise_of([row for row, item in enumerate(items) if id(item) in sampled])
    reg = matching_noise(misfits, guess.reg, noise)
    return guess._replace(reg=reg, reason="The discrepancy principle chose reg.")


class _Misfits:
    """The misfit of all groups together as a function of reg, in the caller's units."""

    def __init__(
        self, model: Model, data: Data, groups: list[_KernelGroup], roughness: float, run: Run
    ) -> None:
        self._parts = []
        for core, items in groups:
            problem = _problem(model, data, core)
            units = Units(problem, [item.data for item in items])
            blended = [Item(own, prior._replace(roughness=roughness)) for own, prior in items]
            trials = whole_trials(problem, list(map(units.item, blended)), problem.prior, run)
            self._parts.append((trials, units, units.penalty(problem.degree)))
        self.total_weight = sum(t.total_weight / units.weights for t, units, _ in self._parts)

    def squared_residual(self, reg: float) -> float:
        return sum(
            trials.squared_residual(reg * scale) / units.weights / units.y / units.y
            for trials, units, scale in self._parts
        )


def _problem(model: Model, data: Data, core: Structured) -> ConvexProblem:
    return ConvexProblem(core, model.convex_penalty, data.dtype)


def _sampled(model: Model, data: Data, items: list[Item]) -> list[_KernelGroup]:
    """The kernels of a few items that are not blank, each with all the items that have it."""
    sample = set(map(id, spread_sample(items)))
    numbers = {int(k) for k, item in zip(data.kernel_numbers, items) if id(item) in sample}
    return [
        _KernelGroup(
            model.core_for(k), [items[row] for row in np.flatnonzero(data.kernel_numbers == k)]
        )
        for k in sorted(numbers)
    ]


def _as_one_frame(group: _KernelGroup) -> _KernelGroup:
    """The group with the frames of each item added up into one, if it has frames."""
    frames = group.core._as_frames()
    if frames is None:
        return group
    items = spread_sample(group.items)
    weights = [_gaussian_weights(item.data, frames.frame_count) for item in items]
    means = np.mean([own.reshape(frames.frame_count, -1).mean(axis=1) for own in weights], axis=0)
    if not frames.weighted(means).taps.any():
        return group
    stencils = [form.stencil for form in frames.convolutions]
    coaddition = Coaddition(stencils, means, frames.dims, frames.dimsd)

    def coadded(item: Item, own_weights: Array) -> Item:
        data, prior = item
        y = data.y if data.background is None else data.y - data.background
        x = _smooth_scene(group.core, y, own_weights)
        residuals = own_weights * (y - group.core._product(x[None])[0])
        z = objective.Data(coaddition.frame(x, residuals), fits_background=data.fits_background)
        return Item(z, Prior(lower=float(np.min(prior.lower)), upper=float(np.max(prior.upper))))

    stencil, shape = coaddition.stencil, coaddition.shape
    stencil = stencil.with_taps(in_precision(stencil.taps, group.core.dtype))
    dims = tuple(n + count - 1 for n, count in zip(shape, stencil.taps.shape))
    core = stationary(ConvolutionForm(stencil, "zero", dims, shape))
    return _KernelGroup(core, list(map(coadded, items, weights)))


def _gaussian_weights(data: objective.Data, frame_count: int) -> Array:
    """The weights of the squared residuals in the misfit.

    For counts, they approximate the deviance: each frame is divided by its mean count.
    """
    weights = np.ones(len(data.y)) if data.weights is None else in_double(data.weights)
    if not data.is_poisson:
        return weights
    by_frame, counts = weights.reshape(frame_count, -1), data.y.reshape(frame_count, -1)
    totals = np.sum(by_frame * counts, axis=1, keepdims=True)
    return (by_frame * by_frame.sum(axis=1, keepdims=True) / np.where(totals, totals, 1)).ravel()


def _smooth_scene(core: Structured, y: Array, weights: Array) -> Array:
    """A smooth x that follows the large features of the frames y."""
    problem = NormalEquations(core, weights, make_penalty("gradient", core, y.dtype), y.dtype)
    reg = _ROUGH_REG * problem.gram._norm / problem.scaled_reg(1.0)
    return rough_solution(problem, reg, y[None], rtol=_ROUGH_TOLERANCE, maxiter=_ROUGH_STEPS)[0]
