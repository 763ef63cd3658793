"""Choosing reg for a convex problem, by the rule that the user named.

"auto" starts from the spectra of the data (`spectra`). They cannot tell a photograph from a signal
that is flat between a few steps, which gains from much more total variation. So it then tries more,
and takes it if cross-validation clearly agrees. It does not try less for that reason, because
coloured noise or a wrong kernel would make that look better than it is.

The spectrum of a sparse signal is flat, and can hide the noise at every frequency. There the misfit
of a trial says how large the noise can be at most, which may lower the weight of "l1".

Without spectra, "auto" is cross-validation.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
import scipy
from scipy.linalg import LinAlgWarning

from structops.inverse.convex.objective import Prior
from structops.inverse.convex.problem import ConvexProblem, Item, Units
from structops.inverse.regularisation.convex_trials import (
    Trials,
    Weighting,
    whole_trials,
    window_shape,
    window_trials,
)
from structops.inverse.regularisation.sampling import spread_sample, without_blanks
from structops.inverse.regularisation.spectra import Spectra, spectra_of
from structops.inverse.spectra.power_spectra import ORDERS
from structops.solvers.run import Run
from structops.support.arrays import largest
from structops.support.errors import ConvergenceWarning, warn
from structops.support.types import RuleName

# A search moves reg by these factors in turn.
_FACTORS = (4.0, 2.0, 2**0.5)
# It ends at this factor from its start.
_FARTHEST = 1e8
# The discrepancy principle finds the logarithm of reg to within this.
_PRECISION = 5e-3
# "auto" tries more than the spectra suggest, going up by this factor at a time.
_RAISE = 2.5
# It goes on while each step lowers the score by this many of the score's standard errors.
_STILL_FALLING = 0.2
# It keeps the result if that is two steps up or more, and has gained this many standard errors.
_SIGNIFICANT = 1.0
# The blend asks for more, because going up leaves total variation alone. That may predict a smooth
# signal a little better, and restore it much worse.
_SIGNIFICANT_FOR_BLEND = 3.0
# The best x needs less reg than the best prediction. So it steps back while that gives up no more
# than this share of the gain, and this many standard errors.
_FORGONE_SHARE, _FORGONE_ERRORS = 0.05, 2.0
# Coloured noise may come through the kernel this many times as strongly as white noise would.
_COLOUR = 2.0
# A lower reg leaves a smaller misfit in turn. It is lowered at most this often, by this factor or
# more each time.
_LOWERINGS, _LEAST_LOWERING = 3, 1.3
# A window of more samples than this would take too long to try more on.
_LARGEST_WINDOW = 2**16
# `restore`'s blend has this share of the best total variation, and the rest of the best gradient
# penalty. Pictures have more edges than records do, because one thing hides another.
_BLEND_OF_RECORDS, _BLEND_OF_PICTURES = 0.4, 0.6
# Without spectra, a search starts at this share of the weight that would flatten x.
_FIRST_SHARE = 1e-2
# A kernel that is too wide by this factor gives a poor x at every reg. A narrow one leaves blur.
_FAR_TOO_WIDE = 1.18
#: The start of the reason for a reg that the spectra have chosen.
BY_SPECTRA = "The spectra of the signal and the noise chose reg"


class ConvexChoice(NamedTuple):
    """The weights of the penalties that a rule has chosen, with a sentence that says how."""

    reg: float
    #: The weight of the gradient penalty in a blend.
    roughness: float
    reason: str


class Misfits(Protocol):
    """What the discrepancy principle needs of some trials."""

    total_weight: float

    def squared_residual(self, reg: float) -> float: ...


def choose_convex_reg(
    problem: ConvexProblem, items: list[Item], rule: RuleName | float, noise: float, run: Run
) -> ConvexChoice:
    """One reg for all items. If `rule` is a number, only the blend's other weight is chosen."""
    # The discrepancy principle is a sum over all the data.
    items = without_blanks(items) if rule == "discrepancy" else spread_sample(items)
    units = Units(problem, [item.data for item in items])
    items = [units.item(item) for item in items]
    spectra = spectra_of(problem, [item.data for item in spread_sample(items)])
    if spectra and problem.penalty == "blend" and len(problem.operator.dims) > 1:
        # An exact picture would get so little reg that it took tens of thousands of steps.
        spectra = spectra._replace(fitted=spectra.fitted.with_noise_floor())
    guess = _from_spectra(problem, spectra) if spectra else None
    weighting: Weighting = problem.prior
    if spectra and guess and problem.penalty == "blend":
        weighting = _blend(guess, spectra.quadratic(1))
        guess *= _BLEND_OF_RECORDS if len(problem.operator.dims) == 1 else _BLEND_OF_PICTURES

    scale = units.penalty(problem.degree)
    if not isinstance(rule, str):
        reg, reason = rule * scale, ""
    elif rule == "auto" and spectra and guess:
        reg, reason = _amended_by_trials(problem, items, weighting, spectra, guess, run)
    elif not (guess := guess or _from_scales(problem, items)):
        reg, reason = 0.0, "No reg changes the result."
    elif rule == "discrepancy":
        reg = matching_noise(whole_trials(problem, items, weighting, run), guess, noise * units.y)
        reason = "The discrepancy principle chose reg."
    else:
        reg = _cross_validated(whole_trials(problem, items, weighting, run), guess)
        reason = "Cross-validation chose reg."
    if spectra and rule == "auto":
        reason += _remark_on_width(spectra)
        if not spectra.fitted.shows_noise:
            reason += " The blur is so mild that fine texture may have been taken for noise."
    roughness = weighting(reg, Prior()).roughness if problem.penalty == "blend" else 0.0
    return ConvexChoice(reg / scale, roughness / units.penalty(2), reason)


def quadratic_reg(problem: ConvexProblem, items: list[Item]) -> float | None:
    """The reg of least expected error for a linear problem, if the data has spectra."""
    items = spread_sample(items)
    units = Units(problem, [item.data for item in items])
    spectra = spectra_of(problem, [units.item(item).data for item in items])
    reg = _from_spectra(problem, spectra) if spectra else None
    if spectra is None or reg is None:
        return None
    _remark_on_width(spectra)
    return reg / units.penalty(2)


def _remark_on_width(spectra: Spectra) -> str:
    """A sentence for the reason if the kernel seems wrong, and a warning if that matters much."""
    width = spectra.fitted.width
    if width == 1:
        return ""
    finding = f"the data looks as if the blur were {width:.2f} times as wide as the kernel"
    if width < 1 / _FAR_TOO_WIDE:
        warn(
            f"{finding}, or as if it had strongly coloured noise; reg is raised to keep x from "
            "ringing, so that x gains little on y; check the PSF, or give reg as a number",
            LinAlgWarning,
        )
    return f" That is raised because {finding}."


def _from_spectra(problem: ConvexProblem, spectra: Spectra) -> float | None:
    """The reg that the spectra suggest, unless the penalty is an operator."""
    penalty = problem.penalty
    if not (penalty is None or isinstance(penalty, str)):
        return None
    if penalty in ORDERS:
        return spectra.quadratic(ORDERS[penalty])
    return spectra.sparsity() if penalty == "l1" else spectra.variation()


def _from_scales(problem: ConvexProblem, items: list[Item]) -> float:
    """A weight at which the penalty matters, but has not yet flattened x."""
    data = max((item.data for item in items), key=lambda data: largest(data.y))
    weights = np.ones(1, data.y.real.dtype) if data.weights is None else data.weights
    if data.is_poisson:  # The deviance is about (m - y)^2 / m.
        weights = weights / (float(data.y.mean()) or 1.0)
    if problem.degree == 1:
        return _FIRST_SHARE * 2 * largest(problem.adjoint(weights * (data.y - data.y.mean())))
    quadratic = problem.quadratic
    penalty_size = quadratic.gram_norm / quadratic.scale**2 if quadratic else 1.0
    return _FIRST_SHARE * problem.operator._norm**2 * float(weights.mean()) / (penalty_size or 1)


def _blend(variation: float, roughness: float) -> Weighting:
    """The weights of the blend for each reg, from the best weight of each penalty on its own.

    The gradient penalty gives way as total variation nears its own best weight.
    """

    def weighting(reg: float, bounded: Prior) -> Prior:
        return bounded._replace(variation=reg, roughness=roughness * max(1 - reg / variation, 0))

    return weighting


def _amended_by_trials(
    problem: ConvexProblem,
    items: list[Item],
    weighting: Weighting,
    spectra: Spectra,
    guess: float,
    run: Run,
) -> tuple[float, str]:
    """The guess from the spectra, as trials on a window of the data amend it."""
    form = problem.convolution
    assert form is not None
    window = math.prod(window_shape(form.dimsd, form.stencil.taps.shape))
    if problem.degree != 1 or window > _LARGEST_WINDOW:
        return guess, f"{BY_SPECTRA}."
    trials = window_trials(problem, items, weighting, run, spectra.fitted)
    if problem.penalty == "l1" and (reg := _within_misfit(trials, spectra, guess)) < guess:
        return reg, f"{BY_SPECTRA}, and a small misfit lowered it."
    significant = _SIGNIFICANT_FOR_BLEND if problem.penalty == "blend" else _SIGNIFICANT
    reg = _clearly_better(trials, guess, significant)
    return reg, BY_SPECTRA + (", and cross-validation raised it." if reg > guess else ".")


def _within_misfit(trials: Trials, spectra: Spectra, reg: float) -> float:
    """The same weight of "l1", or less if the noise cannot be as large as that presumes."""
    for _ in range(_LOWERINGS):
        most = _COLOUR * spectra.sparsity(misfit=trials.prediction_error(reg))
        if not 0 < _LEAST_LOWERING * most < reg:
            break
        reg = most
    return reg


def _clearly_better(trials: Trials, guess: float, significant: float) -> float:
    """The higher reg that cross-validation clearly prefers, or else the guess."""

    def score(steps: int) -> float:
        return trials.score(guess * _RAISE**steps)

    error = 1 / math.sqrt(max(trials.samples, 1))  # About the standard error of a score
    if not score(2) < score(0):
        return guess
    steps = 2
    while score(steps + 1) < score(steps) - _STILL_FALLING * error:
        steps += 1
    if not score(steps) < score(0) - significant * error:
        return guess
    forgone = min(_FORGONE_SHARE * (score(0) - score(steps)), _FORGONE_ERRORS * error)
    allowed = score(steps) + forgone
    while score(steps - 1) < allowed:
        steps -= 1
    return guess * _RAISE**steps


def _cross_validated(trials: Trials, guess: float) -> float:
    """The reg of the least score, found by walking downhill in ever smaller steps."""
    reg = guess
    for factor in _FACTORS:
        for step in (1 / factor, factor):
            start = reg
            while 1 / _FARTHEST < step * reg / guess < _FARTHEST:
                if not trials.score(step * reg) < trials.score(reg):
                    break
                reg *= step
            if reg != start:
                break
    return reg


def matching_noise(trials: Misfits, guess: float, noise: float) -> float:
    """The reg whose misfit is that of noise with this standard deviation."""
    target = noise**2 * trials.total_weight or 1.0
    excesses: dict[float, float] = {}

    def excess(exponent: float) -> float:
        if exponent not in excesses:
            misfit = trials.squared_residual(guess * math.exp(exponent))
            excesses[exponent] = math.log(max(misfit / target, 1e-300))
        return excesses[exponent]

    # The misfit grows with reg. Walk until the next step is across the root.
    here = 0.0
    step = math.copysign(math.log(_FACTORS[0]), -excess(here))
    while excess(here + step) * step < 0:
        here += step
        if abs(here) > math.log(_FARTHEST):
            verdict = "larger" if step < 0 else "smaller"
            warn(
                f"the residual is {verdict} than `noise` explains at every reg, so the search "
                "ended at its limit; check noise, or use reg='auto'",
                ConvergenceWarning,
            )
            return guess * math.exp(here)
    return guess * math.exp(scipy.optimize.brentq(excess, here, here + step, xtol=_PRECISION))
