"""The penalty that `restore` chooses: total variation, blended with the squared gradient.

Total variation keeps edges, and the squared gradient keeps texture and slopes. Each has a best
weight of its own, which the spectra of the data suggest. reg weighs total variation, and the
squared gradient gives way as reg nears that best weight.
"""

from structops.inverse.penalties.penalty import as_penalties
from structops.inverse.regularisation.path import (
    DataSpectra,
    RegPath,
    is_filter_of_its_kernel,
    spectra_of,
)
from structops.support.caching import cached

BLENDED_PENALTIES = as_penalties(["tv", "gradient"])

# The blend starts with this share of the best total variation. Pictures have more edges than
# records do, because one thing hides another.
_SHARE_FOR_RECORDS, _SHARE_FOR_PICTURES = 0.4, 0.6


class Blend(RegPath):
    """The path for `BLENDED_PENALTIES`. Without spectra, it is total variation alone."""

    depends_on_data = True
    # Going up leaves total variation alone. That may predict a smooth signal a little better, and
    # restore it much worse, so the blend asks more of cross-validation.
    significance = 3.0

    def weights(self, reg: float) -> list[float]:
        variation, roughness = self._best_regs
        if not (variation and roughness) or is_filter_of_its_kernel(self.sample.operator):
            return [reg, 0.0]
        return [reg, roughness * max(1 - reg / variation, 0)]

    @cached
    def spectra(self) -> DataSpectra | None:
        spectra = spectra_of(self.sample)
        if spectra is None or not self._is_picture:
            return spectra
        # An exact picture would get so little reg that it took tens of thousands of steps.
        return spectra._replace(fitted=spectra.fitted.with_noise_floor())

    @cached
    def suggested_reg(self) -> float | None:
        variation, _ = self._best_regs
        return variation and variation * (
            _SHARE_FOR_PICTURES if self._is_picture else _SHARE_FOR_RECORDS
        )

    @cached
    def _best_regs(self) -> list[float | None]:
        return [self.reg_alone(term) for term in self.sample.penalties]

    @property
    def _is_picture(self) -> bool:
        return len(self.sample.operator.dims) > 1
