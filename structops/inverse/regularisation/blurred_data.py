"""Data under one known blur, and its power spectra, for `reg="gcv"`.

Both the choice of reg (`periodic_surrogate`) and the check of the result (`gcv_diagnosis`) need
the spectra. They are fitted once, when the first of them asks.
"""

import math
from typing import Self

import numpy as np

from structops.inverse.problem import Problem
from structops.inverse.regularisation.spectra import is_filter_of_its_kernel
from structops.inverse.spectra.power_spectra import PowerSpectra, fit_power_spectra
from structops.inverse.spectra.whittle import FOR_RECORDS, USUAL
from structops.structure.convolution import ConvolutionForm
from structops.structure.queries import is_blur
from structops.support.arrays import Array, largest
from structops.support.caching import cached

# The spectra come from items of at least this many samples, and from about so many in all.
_FEWEST_SAMPLES, _MOST_SAMPLES = 32, 2**18


class BlurredData:
    """A linear problem whose operator is the blur `form`. Its data has one weight, and no gaps."""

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

    def gradient_reg(self) -> float:
        """The reg of least expected error for the gradient penalty, with weights of 1."""
        return self.spectra.best_reg(order=1) * self.largest_tap * self.largest_tap


def _spread_rows(y: Array) -> Array:
    rows = np.flatnonzero(y.any(axis=1))
    return rows[:: math.ceil(len(rows) * y.shape[1] / _MOST_SAMPLES)]
