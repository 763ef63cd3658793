"""The arguments of one call of `restore`: the scene that y has seen, and what is assumed of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from structops.imaging.deconvolution import Deconvolution
from structops.imaging.instrument import is_intensity, noise_deviation, without_faults
from structops.imaging.scene import Margins
from structops.inverse.losses import LOSSES
from structops.inverse.penalties.penalty import StatedPenalty
from structops.inverse.posing import checked_bounds, without_mask
from structops.inverse.problem import Problem
from structops.inverse.regularisation.choice import Choice
from structops.structure.rows import spread
from structops.support.arrays import Array, Shape
from structops.support.errors import check_option
from structops.support.inputs import as_finite, as_weights


@dataclass(frozen=True, eq=False)
class Restoration(Deconvolution):
    """A deconvolution whose unknowns are the whole scene that y has seen. x is their middle."""

    margins: Margins = ()
    #: How many samples have been left out for each fault of the detector.
    faults: Mapping[str, int] = field(default_factory=dict)
    #: Whether x is taken not to be negative, once that has been decided.
    is_intensity: bool | None = None
    #: The noise's standard deviation in a sample of a Dask array, if that has set `is_intensity`.
    sample_noise: float | None = None

    @property
    def x_shape(self) -> Shape:
        return tuple(n - sum(margins) for n, margins in zip(self.acquisition.dims, self.margins))

    def inspected(self) -> Self:
        """The call with weights of zero for NaN and masked samples.

        Under the default penalty, faulty samples are left out too, and the sign of x is decided.
        """
        assert self.y is not None
        y, is_masked = without_mask(self.y)
        is_missing = np.isnan(y) if is_masked is None else np.isnan(y) | is_masked
        call = replace(self, y=y)
        if is_missing.any():
            call = replace(self, y=np.where(is_missing, 0, y))._keeping(~is_missing)
        if not self.is_automatic or "c" in (y.dtype.kind, self.acquisition.dtype.kind):
            return call
        assert call.y is not None
        is_sound, faults = without_faults(call.y, call._is_observed(), self.acquisition)
        if faults:
            call = replace(call._keeping(is_sound), faults=faults)
        return replace(call, is_intensity=self.bounds is None and call._seems_intensity())

    def _is_observed(self) -> Array:
        shape = self.acquisition.dimsd
        is_weighted = True if self.weights is None else as_weights(self.weights, shape) > 0
        return np.broadcast_to(is_weighted, shape)

    def _keeping(self, is_kept: Array) -> Self:
        """The call with a weight of zero wherever `is_kept` is false."""
        weights = 1.0 if self.weights is None else as_weights(self.weights, is_kept.shape)
        return replace(self, weights=is_kept * weights)

    def _net_y(self) -> Array:
        """The data less its known background."""
        assert self.y is not None
        if self.background is None or isinstance(self.background, str):
            return self.y
        background = as_finite(self.background, "background")
        return self.y - spread(background, "background", self.y.shape, self.y.shape).real

    def _seems_intensity(self) -> bool:
        check_option(self.loss, "loss", LOSSES)
        if LOSSES[self.loss].is_nonnegative or isinstance(self.background, str):
            return True
        if self.is_intensity is False:  # A sample of a larger array has decided so.
            return False
        return is_intensity(self._net_y(), self._is_observed(), self.acquisition, self.sample_noise)

    def following(self, sample: Self) -> Self:
        if not sample.is_intensity:
            return replace(self, is_intensity=sample.is_intensity)
        noise = noise_deviation(sample._net_y(), sample._is_observed(), sample.acquisition)
        return replace(self, is_intensity=True, sample_noise=noise)

    def pose(self) -> Problem:
        """The problem for the whole scene. What was given for x is continued over the margins."""
        bounds = (0, None) if self.is_intensity else self.bounds
        if bounds is not None:
            lower, upper = checked_bounds(bounds)
            bounds = self._over_scene(lower, "bounds"), self._over_scene(upper, "bounds")
        x0 = None if self.x0 is None else self._over_scene(as_finite(self.x0, "x0"), "x0")
        penalties = tuple(map(self._on_scene, self.penalties))
        return Deconvolution.pose(replace(self, bounds=bounds, x0=x0, penalties=penalties))

    def _over_scene(self, values: Array, name: str) -> ArrayLike:
        """An argument in the shape of x, continued over the margins. A number stays as it is."""
        if not values.ndim:
            return values
        return self.extended(spread(values, name, self.x_shape, self.x_shape))

    def _on_scene(self, penalty: StatedPenalty) -> StatedPenalty:
        if penalty.reference is None:
            return penalty
        reference = as_finite(penalty.reference, "reference")
        return penalty._replace(reference=self._over_scene(reference, "reference"))

    def remarks(self, choice: Choice | None) -> list[str]:
        sentences = [
            f"{name} samples count as missing: {n} of them." for name, n in self.faults.items()
        ]
        if self.is_automatic:
            sentences.append("The penalty is total variation.")
            if choice and choice.weights[:, 1].any():
                weight = f", with the weight {choice.weights[0, 1]:.3g}" * (
                    len(choice.weights) == 1
                )
                sentences.append(f"The gradient penalty is blended in{weight}.")
        if self.is_intensity and isinstance(self.background, str):
            sentences.append("Above its fitted background, x is taken not to be negative.")
        elif self.is_intensity:
            sentences.append("The data is not negative, so neither is x.")
        return sentences

    def stacked(self, indices: list[tuple[slice, ...]]) -> Self:
        return replace(super().stacked(indices), margins=((0, 0), *self.margins))

    def cropped(self, unknowns: Array) -> Array:
        window = (slice(before, before + n) for n, (before, _) in zip(self.x_shape, self.margins))
        return np.ascontiguousarray(unknowns[tuple(window)])

    def extended(self, values: Array) -> Array:
        return np.pad(values, self.margins, "edge")
