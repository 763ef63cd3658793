"""Data under one known blur, and its power spectra, for `reg="gcv"`.

Both the choice of reg (`periodic_twin`) and the check of the result (`worse_than_data`) need the
spectra. They are fitted once, when the first of them asks.
"""

import math
from typing import Self

import numpy as np

from structops.inverse.data import Data
from structops.inverse.model import Model
from structops.inverse.spectra.power_spectra import PowerSpectra, fit_power_spectra
from structops.inverse.spectra.whittle import FOR_RECORDS, USUAL
from structops.structure.convolution import ConvolutionForm
from structops.structure.declarations import Structured
from structops.structure.queries import is_blur
from structops.support.arrays import Array, largest
from structops.support.caching import cached

# The spectra come from items of at least this many samples, and from about so many in all.
_FEWEST_SAMPLES, _MOST_SAMPLES = 32, 2**18


class BlurredData:
    """The rows `y` that the blur `form` has made. They have no gaps, and one weight."""

    def __init__(self, form: ConvolutionForm, y: Array) -> None:
        self.form = form
        #: The rows that stand for all in the spectra: evenly spread, and none of them blank.
        self.sampled_rows = _spread_rows(y)
        self.sample = y[self.sampled_rows]
        #: The spectra are those for the kernel divided by this, to keep their squares in range.
        self.largest_tap = largest(form.stencil.taps)

    @classmethod
    def of(cls, model: Model, data: Data) -> Self | None:
        """`None` unless the data is of that kind, and the penalty is one with a name."""
        form = model.core._as_convolution()
        if form is None or model.is_filter or model.kernels or not is_blur(model.core):
            return None
        if isinstance(model.penalty, Structured):
            return None
        if data.weights is not None and np.ptp(data.weights):
            return None
        if data.y.shape[1] < _FEWEST_SAMPLES or not data.y.any():
            return None
        return cls(form, data.y)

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
