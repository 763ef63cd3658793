"""The rule "auto": the reg that the spectra of the data suggest, as a few trials amend it.

For quadratic penalties the spectra are enough. But they cannot tell a photograph from a signal that
is flat between a few steps, which gains from much more total variation. So the rule then tries
more, and takes it if cross-validation clearly agrees. It does not try less for that reason, because
coloured noise or a wrong kernel would make that look better than it is.

The spectrum of a sparse signal is flat, and can hide the noise at every frequency. There the misfit
of a trial says how large the noise can be at most, which may lower the weight of "l1".
"""

import math

import numpy as np
from scipy.linalg import LinAlgWarning

from structops.inverse.regularisation.choice import Choice, Criterion, width_finding
from structops.inverse.regularisation.convex_trials import ConvexSearch, ConvexTrials
from structops.inverse.regularisation.path import RegPath, median_path
from structops.inverse.regularisation.sampling import detailed_window
from structops.solvers.run import Run
from structops.support.errors import warn

# The rule tries more than the spectra suggest, going up by this many decades at a time.
_RAISE = math.log10(2.5)
# It goes on while each step lowers the score by this many of the score's standard errors.
_STILL_FALLING = 0.2
# The best x needs less reg than the best prediction. So it steps back while that gives up no more
# than this share of the gain, and this many standard errors.
_FORGONE_SHARE, _FORGONE_ERRORS = 0.05, 2.0

# Coloured noise may come through the kernel this many times as strongly as white noise would.
_COLOUR = 2.0
# A lower reg leaves a smaller misfit in turn. It is lowered at most this often, by this factor or
# more each time.
_LOWERINGS, _LEAST_LOWERING = 3, 1.3

# A kernel that is too wide by this factor gives a poor x at every reg. A narrow one leaves blur.
_FAR_TOO_WIDE = 1.18


def by_spectra(paths: list[RegPath], run: Run) -> Choice:
    """The choice for the kernels of these paths, which all suggest a reg. The median wins."""
    amended = sorted((_amended(path, run) for path in paths), key=lambda found: found[0])
    reg, criterion = amended[len(amended) // 2]
    path = median_path(paths)
    assert path.spectra is not None
    fitted = path.spectra.fitted
    if fitted.width < 1 / _FAR_TOO_WIDE:
        warn(
            f"{width_finding(fitted.width)}, or as if it had strongly coloured noise; reg is "
            "raised to keep x from ringing, so that x gains little on y; check the PSF, or give "
            "reg as a number",
            LinAlgWarning,
        )
    weights = np.array([path.weights(reg)])
    return Choice(reg, weights, criterion, blur_width=fitted.width, shows_noise=fitted.shows_noise)


def _amended(path: RegPath, run: Run) -> tuple[float, Criterion]:
    """The suggested reg, as trials on a window of the data amend it."""
    suggested, spectra, terms = path.suggested_reg, path.spectra, path.sample.penalties
    assert suggested is not None and spectra is not None
    if all(term.is_quadratic for term in terms) or not (window := detailed_window(path.sample)):
        return suggested, Criterion.SPECTRA
    trials = ConvexTrials(
        window, path.weights, suggested, run, needs_freedom=True, noise=spectra.fitted
    )
    search = ConvexSearch([trials], suggested, run)
    if len(terms) == 1 and terms[0].is_pointwise:
        misfit = spectra.loss_weight * spectra.fitted.noise_in_passband()
        if exponent := _within_misfit(search, misfit * trials.samples):
            return search.reg(exponent), Criterion.SPECTRA_LOWERED
    exponent = _clearly_better(search, trials.samples, path.significance)
    return search.reg(exponent), Criterion.SPECTRA_RAISED if exponent else Criterion.SPECTRA


def _within_misfit(search: ConvexSearch, presumed_misfit: float) -> float:
    """The exponent for "l1": 0, or less if the noise cannot have the misfit that was presumed.

    The score estimates the misfit of samples that were left out, which is no less than that of the
    noise. The weight of "l1" is in proportion to the root of the latter.
    """
    exponent = 0.0
    for _ in range(_LOWERINGS):
        most = _COLOUR * math.sqrt(math.exp(search.score(exponent)) / presumed_misfit)
        if not 0 < _LEAST_LOWERING * most < 10**exponent:
            break
        exponent = math.log10(most)
    return exponent


def _clearly_better(search: ConvexSearch, samples: int, significance: float) -> float:
    """The exponent that cross-validation clearly prefers, or 0. Two steps up must score better."""

    def score(steps: int) -> float:
        return search.score(steps * _RAISE)

    error = 1 / math.sqrt(max(samples, 1))  # About the standard error of a score
    if not score(2) < score(0):
        return 0.0
    steps = 2
    while score(steps + 1) < score(steps) - _STILL_FALLING * error:
        steps += 1
    if not score(steps) < score(0) - significance * error:
        return 0.0
    forgone = min(_FORGONE_SHARE * (score(0) - score(steps)), _FORGONE_ERRORS * error)
    allowed = score(steps) + forgone
    while score(steps - 1) < allowed:
        steps -= 1
    return steps * _RAISE
