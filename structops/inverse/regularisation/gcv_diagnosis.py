"""The warning that cross-validation has left x no closer to the truth than y was.

That happens if it takes coloured noise for signal, or if the penalty suits the signal so badly that
no reg is good. The truth is not known, but the spectra of the data give a good estimate r of it:
the solution with the gradient penalty at its best reg. If r is the mean of the truth t, given y,

    E |x - t|^2 - E |y - t|^2 = |x - r|^2 - |y - r|^2,

so whichever of x and y is closer to r is expected to be closer to the truth.
"""

import math
from typing import Self

import numpy as np
from scipy.linalg import LinAlgWarning

from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.penalties.differences import plain_gradient
from structops.inverse.problem import Problem
from structops.inverse.regularisation.linear_trials import rough_solution
from structops.inverse.regularisation.path import is_filter_of_its_kernel
from structops.inverse.spectra.power_spectra import PowerSpectra, fit_power_spectra
from structops.inverse.spectra.whittle import FOR_RECORDS, USUAL
from structops.structure.convolution import ConvolutionForm
from structops.structure.queries import is_blur, median_tap
from structops.support.arrays import Array, largest, safe_norms, squared
from structops.support.caching import cached
from structops.support.errors import warn

# The spectra come from items of at least this many samples, and from about so many in all.
_FEWEST_SAMPLES, _MOST_SAMPLES = 32, 2**18

# r is only an estimate, so x is in doubt from this share of the distance of y on.
_AS_FAR_AS_Y = 0.9
# r costs a solve. It is spared if the spectra expect under this share of the squared error of y.
_CLEARLY_BETTER = 0.6
# The noise is coloured if that part of it is this many times the white one at low frequencies.
_COLOURED = 10
# A reg below this share of what the spectra call for has taken the data to be exact.
_TINY = 1e-3
# The data is far from zero if its squared mean is this many times its variance.
_FAR_FROM_ZERO = 10
# r is solved to this tolerance, in this many steps at most.
_ESTIMATE_TOLERANCE, _ESTIMATE_STEPS = 1e-6, 200


class BlurredData:
    """A linear problem whose operator is the blur `form`. Its data has one weight, and no gaps.

    The choice of reg and the check of the result both need its spectra, which are fitted once.
    """

    def __init__(self, problem: Problem, form: ConvolutionForm) -> None:
        self.problem, self.form = problem, form
        #: The rows that stand for all in the spectra: evenly spread, and none of them blank.
        self.sampled_rows = _spread_rows(problem.y)
        self.sample = problem.y[self.sampled_rows]
        #: The spectra are those for the kernel divided by this, to keep their squares in range.
        self.largest_tap = largest(form.stencil.taps)

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """The problem as blurred data, if it is of that kind and its penalties are stationary."""
        A, form = problem.operator, problem.operator._as_convolution()
        if form is None or problem.kernels or is_filter_of_its_kernel(A) or not is_blur(A):
            return None
        if not all(term.is_stationary for term in problem.penalties):
            return None
        if problem.weights is not None and np.ptp(problem.weights):
            return None
        if problem.y.shape[1] < _FEWEST_SAMPLES or not problem.y.any():
            return None
        return cls(problem, form)

    @cached
    def spectra(self) -> PowerSpectra:
        items = self.sample.reshape(-1, *self.form.dimsd) / largest(self.sample)
        taps = self.form.stencil.taps / self.largest_tap
        # Records vary more than pictures do, in the roughness of both their signal and their noise.
        hypotheses = FOR_RECORDS if taps.ndim == 1 else (USUAL,)
        return fit_power_spectra(items, taps, is_exact=True, hypotheses=hypotheses)


def _spread_rows(y: Array) -> Array:
    rows = np.flatnonzero(y.any(axis=1))
    return rows[:: math.ceil(len(rows) * y.shape[1] / _MOST_SAMPLES)]


def warn_if_no_gain(x: Array, blurred: BlurredData, reg: float) -> None:
    """Warn if the rows x, which cross-validation has found at this reg, seem no better than y."""
    problem, spectra = blurred.problem, blurred.spectra
    order = max(term.operator.order or 0 for term in problem.penalties)
    weight = 1.0 if problem.weights is None else float(problem.weights.flat[0])
    scaled_reg = reg / weight / blurred.largest_tap / blurred.largest_tap

    # The spectra predict the error of x, but know nothing of the edges, where these two go wrong.
    is_reg_tiny = scaled_reg < _TINY * spectra.best_reg(order)
    are_edges_shrunk = order == 0 and _has_hidden_edges(blurred.form)
    (expected_error,) = spectra.errors(np.array([scaled_reg]), order)
    is_clearly_better = expected_error < _CLEARLY_BETTER * spectra.error_of_data()
    if is_clearly_better and len(problem.penalties) == 1 and not (is_reg_tiny or are_edges_shrunk):
        return
    if not _is_as_far_as_y(x, blurred):
        return

    is_far_from_zero = _is_far_from_zero(blurred.sample)
    is_coloured = is_reg_tiny or spectra.coloured > _COLOURED * spectra.white
    if are_edges_shrunk and (is_far_from_zero or not is_coloured):
        cause = "the default penalty pulls the unknown edges to zero"
    elif order == 0 and is_far_from_zero:
        cause = "y is far from zero, which leaves the default penalty too weak to damp the noise"
    elif is_coloured:
        cause = "the noise seems to be coloured"
    else:
        cause = "the penalty lets too much of the noise through"
    warn(
        f"{cause}, and x seems no closer to the truth than y is; use restore, or "
        "penalty='gradient' with reg='auto'",
        LinAlgWarning,
    )


def _is_far_from_zero(rows: Array) -> bool:
    rows = rows / largest(rows)
    return bool(squared(rows.mean(axis=1)).sum() > _FAR_FROM_ZERO * rows.var(axis=1).sum())


def _has_hidden_edges(form: ConvolutionForm) -> bool:
    """Whether x may have samples at its edges that the data hardly sees."""
    if form.boundary == "reflect":
        return not form.is_even
    return any(n > m for n, m in zip(form.dims, form.dimsd))


def _is_as_far_as_y(x_rows: Array, blurred: BlurredData) -> bool:
    """Whether x is about as far from the estimate r as y is, in the samples that both have."""
    form, y_rows = blurred.form, blurred.sample
    A, dtype = blurred.problem.operator, y_rows.dtype
    equations = NormalEquations(A, weights=None, penalty=plain_gradient(A, dtype), dtype=dtype)
    reg = blurred.spectra.best_reg(order=1) * blurred.largest_tap * blurred.largest_tap
    r_rows = rough_solution(
        equations, reg, y_rows, rtol=_ESTIMATE_TOLERANCE, maxiter=_ESTIMATE_STEPS
    )

    in_x, in_y = _overlap(form)
    r = r_rows.reshape(-1, *form.dims)[:, *in_x]
    x = x_rows[blurred.sampled_rows].reshape(-1, *form.dims)[:, *in_x]
    y = y_rows.reshape(-1, *form.dimsd)[:, *in_y] / form.stencil.taps.sum()
    x_distance, y_distance = safe_norms(np.array([(x - r).ravel(), (y - r).ravel()]))
    return bool(x_distance > _AS_FAR_AS_Y * y_distance)


def _overlap(form: ConvolutionForm) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """The indices into x and into y of the samples that the middle of the kernel pairs up."""
    in_x, in_y = [], []
    for axis, (n, m) in enumerate(zip(form.dims, form.dimsd)):
        lag = form.stencil.first[axis] + median_tap(form.stencil.taps, axis)
        start = max(-lag, 0)
        stop = max(min(n, m - lag), start)
        in_x.append(slice(start, stop))
        in_y.append(slice(start + lag, stop + lag))
    return tuple(in_x), tuple(in_y)
