"""The problem that `restore` poses: the scene that the data has seen, and what is assumed of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from structops.imaging.outliers import defective_samples, saturated_samples
from structops.imaging.recipe import Posed, Recipe, Samples
from structops.inverse.assumptions import Assumptions, spread
from structops.inverse.data import Data, without_mask
from structops.inverse.spectra.power_spectra import fit_power_spectra
from structops.operators.acquisition import Acquisition
from structops.solvers.run import Run
from structops.solvers.solution import Solution
from structops.structure.rearrangement import Layout
from structops.support.arrays import Array, Shape, largest
from structops.support.inputs import as_finite, as_weights

# With its own penalty, `restore` stops here: the picture no longer changes.
_TOLERANCE = 1e-3
# Noise about zero goes down to this many standard deviations.
_DEEPEST_NOISE = 6.0
# Its negative part has a root mean square of 0.71 standard deviations. This leaves some room.
_NEGATIVE_NOISE = 0.8
# The noise is measured on the data of at most this many kernels.
_MOST_KERNELS = 4
_BLEND = "The penalty is total variation."
_NOT_NEGATIVE = "The data is not negative, so neither is x."
# The faults of a detector, and how they are found.
_FAULTS: dict[str, Callable[[Array, Array, Array, Shape], Array]] = {
    "Hot or dead": defective_samples,
    "Saturated": saturated_samples,
}


@dataclass(frozen=True)
class Restoration(Recipe):
    """The recipe of `restore`. Its acquisition is that of the whole scene, whose middle is x."""

    #: The samples of the scene before x and after it, on each axis.
    margins: tuple[tuple[int, int], ...] = ()
    #: Whether x is taken not to be negative, once a sample has settled that.
    is_intensity: bool | None = None
    #: The standard deviation of the noise in that sample.
    deviation: float = 0.0

    @property
    def x_shape(self) -> Shape:
        return tuple(n - sum(margins) for n, margins in zip(self.acquisition.dims, self.margins))

    @property
    def decisions(self) -> list[str]:
        if not (self.is_blend and self.choice):
            return []
        blend = f"The gradient penalty is blended in, with the weight {self.choice.roughness:.3g}."
        sentences = [_BLEND, blend] if self.choice.roughness else [_BLEND]
        return [*sentences, _NOT_NEGATIVE] if self.is_intensity else sentences

    def stacked(self, indices: list[tuple[slice, ...]]) -> Self:
        return replace(super().stacked(indices), margins=((0, 0), *self.margins))

    def posed(self, samples: Samples) -> Posed:
        y, weights = _with_gaps(samples)
        assumptions = Assumptions(samples.bounds, self.loss, samples.background)
        assumptions.lower = self._for_unknowns(assumptions.lower, "bounds")
        assumptions.upper = self._for_unknowns(assumptions.upper, "bounds")
        remarks: list[str] = []
        if self.is_blend:
            weights, remarks = _without_faults(y, weights, self.acquisition)
            remarks.append(_BLEND)
            if samples.bounds is None and self._is_intensity(y, weights, assumptions):
                assumptions = Assumptions((0, None), self.loss, samples.background)
                remarks.append(_NOT_NEGATIVE)
        model = self.model(assumptions, samples.noise)
        start = None
        if samples.x0 is not None:
            start = self._for_unknowns(as_finite(samples.x0, "x0"), "x0")
        return Posed(model, Data(model, y, weights, start), tuple(remarks))

    def solved(self, posed: Posed, run: Run) -> Solution:
        if self.is_blend and run.rtol is None:
            run.rtol = _TOLERANCE
        with run.converting(self.cropped):
            return super().solved(posed, run)

    def cropped(self, unknowns: Array) -> Array:
        window = (slice(before, before + n) for n, (before, _) in zip(self.x_shape, self.margins))
        return np.ascontiguousarray(unknowns[tuple(window)])

    def extended(self, values: Array) -> Array:
        return np.pad(values, self.margins, "edge")

    def decided_by(self, indices: list[tuple[slice, ...]], sample: Samples) -> Self:
        if not self.is_blend or sample.bounds is not None:
            return self
        stacked = self.stacked(indices)
        y, weights = _with_gaps(sample)
        weights, _ = _without_faults(y, weights, stacked.acquisition)
        assumptions = Assumptions(None, self.loss, sample.background)
        if not stacked._is_intensity(y, weights, assumptions):
            return replace(self, is_intensity=False)
        is_observed = _is_observed(weights, y.shape)
        deviation = _deviation(_less_background(y, assumptions), is_observed, stacked.acquisition)
        return replace(self, is_intensity=True, deviation=deviation)

    def _for_unknowns(self, values: Array, name: str) -> Array:
        """An argument in the shape of x, continued over the margins. A number stays as it is."""
        if not values.ndim:
            return values
        return self.extended(spread(values, name, self.x_shape, self.x_shape))

    def _is_intensity(self, y: Array, weights: ArrayLike | None, assumptions: Assumptions) -> bool:
        """Whether the data, less its background, is negative only as far as its noise explains."""
        if assumptions.is_poisson or (assumptions.fits_background and y.dtype.kind == "f"):
            return True
        y = _less_background(y, assumptions)
        if self.is_intensity is False or "c" in (y.dtype.kind, self.acquisition.dtype.kind):
            return False
        is_observed = _is_observed(weights, y.shape)
        observed = y if weights is None else y[is_observed]
        if observed.min(initial=0) >= 0:
            return True
        # A part of an intensity may be all noise. It goes along with the sample unless it cannot.
        if self.is_intensity and observed.min() >= -2 * _DEEPEST_NOISE * self.deviation:
            return True
        if not 0 < observed.mean(dtype=float) < math.inf:
            return False
        deviation = _deviation(y, is_observed, self.acquisition)
        if not deviation:
            return False
        negative = np.minimum(observed, 0) / deviation
        is_shallow = negative.min() >= -_DEEPEST_NOISE
        return bool(is_shallow and np.mean(negative**2) <= _NEGATIVE_NOISE**2)


def _with_gaps(samples: Samples) -> tuple[Array, ArrayLike | None]:
    """The values and their weights, with zero in both for those that are missing."""
    y, is_masked = without_mask(samples.y)
    is_missing = np.isnan(y) if is_masked is None else np.isnan(y) | is_masked
    if not is_missing.any():
        return y, samples.weights
    return np.where(is_missing, 0, y), _without(is_missing, samples.weights)


def _without(is_left_out: Array, weights: ArrayLike | None) -> Array:
    """The weights, with zero for some samples."""
    return ~is_left_out * (1.0 if weights is None else as_weights(weights, is_left_out.shape))


def _less_background(y: Array, assumptions: Assumptions) -> Array:
    if assumptions.background is None:
        return y
    return y - spread(assumptions.background, "background", y.shape, y.shape)


def _is_observed(weights: ArrayLike | None, shape: Shape) -> Array:
    return np.broadcast_to(True if weights is None else as_weights(weights, shape) > 0, shape)


def _without_faults(
    y: Array, weights: ArrayLike | None, acquisition: Acquisition
) -> tuple[ArrayLike | None, list[str]]:
    """The weights with zero where the detector was at fault, and sentences that say so."""
    remarks: list[str] = []
    if "c" in (y.dtype.kind, acquisition.dtype.kind):
        return weights, remarks
    for name, find in _FAULTS.items():
        is_observed, is_faulty = _is_observed(weights, y.shape), np.zeros(y.shape, bool)
        for index, taps in acquisition.kernels():
            is_faulty[index] = find(y[index], is_observed[index], taps, acquisition.axes)
        if is_faulty.any():
            weights = _without(is_faulty, weights)
            remarks.append(f"{name} samples count as missing: {is_faulty.sum()} of them.")
    return weights, remarks


def _deviation(y: Array, is_observed: Array, acquisition: Acquisition) -> float:
    """The noise's standard deviation, from the spectra. Under several kernels, the largest."""
    scale = largest(y[is_observed])
    if not scale or math.prod(y.shape[axis] for axis in acquisition.axes) < 2:
        return 0.0
    filled = np.where(is_observed, y, y[is_observed].mean(dtype=float)) / scale
    kernels = acquisition.kernels()
    variances = []
    for index, taps in kernels[:: math.ceil(len(kernels) / _MOST_KERNELS)]:
        layout = Layout(filled[index].shape, acquisition.axes)
        items = layout.to_items(filled[index].reshape(1, -1)).reshape(-1, *layout.item)
        spectra = fit_power_spectra(items, taps, is_exact=True)
        variances.append(spectra.shares @ spectra.noise)
    return scale * math.sqrt(max(variances))
