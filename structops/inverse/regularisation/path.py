"""The regularisation path: how the weights of the penalties follow from reg, and where to start."""

import math

import numpy as np

from structops.inverse.convex.units import Units
from structops.inverse.penalties.term import Term
from structops.inverse.problem import Problem
from structops.inverse.regularisation.coaddition import coadded
from structops.inverse.regularisation.sampling import kernel_groups, spread_sample
from structops.inverse.regularisation.spectra import DataSpectra, spectra_of
from structops.support.arrays import largest, probes
from structops.support.caching import cached

# Without spectra, a search starts at this share of the weight that would flatten x.
_FIRST_SHARE = 1e-2


class Path:
    """The path on which every penalty has the weight reg, for a problem with one kernel.

    A subclass may tie the weights together in another way. The first of them must be reg.
    """

    #: Whether `weights` needs the data, so that it must be asked even if reg is given.
    depends_on_data = False
    #: To overrule the spectra, cross-validation must gain this many of its standard errors.
    significance = 1.0

    def __init__(self, problem: Problem) -> None:
        sample = problem.select(spread_sample(problem))
        #: A few of the items, in balanced units.
        self.sample = Units(sample).balanced(sample)

    def weights(self, reg: float) -> list[float]:
        """The weight of each penalty."""
        return [reg] * len(self.sample.penalties)

    @cached
    def spectra(self) -> DataSpectra | None:
        """The spectra of the sample, if it has any and they say something of its penalties."""
        if not all(term.is_stationary for term in self.sample.penalties):
            return None
        return spectra_of(self.sample)

    def reg_alone(self, term: Term) -> float | None:
        """The reg that the spectra suggest if this were the sample's only penalty."""
        if self.spectra is None or term.operator.order is None:
            return None
        weight = term.function.suggested_weight(self.spectra.fitted, term.operator.order)
        return weight and self.spectra.loss_weight * weight / term.weight

    @cached
    def suggested_reg(self) -> float | None:
        """The reg that the spectra suggest: the shares that the penalties get add up to 1."""
        regs = [reg for term in self.sample.penalties if (reg := self.reg_alone(term))]
        if len(regs) < len(self.sample.penalties):
            return None
        return min(regs) / sum(min(regs) / reg for reg in regs)

    def reg_from_scales(self) -> float:
        """A reg at which the penalties matter, but have not yet flattened x.

        It compares the pull of the data on x with the slope of the penalties along a random x.
        """
        item = self.sample.item(int(np.abs(self.sample.y).max(axis=1).argmax()))
        mean = item.y.mean()
        weights = np.ones(1, item.y.real.dtype) if item.weights is None else item.weights
        weights = weights / (float(item.loss.variance(abs(mean))) or 1.0)
        pull = largest(item.adjoint_product(weights * (item.y - mean)))
        if not pull:
            return 0.0
        size = pull / item.operator._norm**2 / float(weights.mean())
        x = (size * probes(1, item.operator.shape[1])[0]).astype(item.dtype)
        slope = abs(item.penalty(x)) / float(np.abs(x).sum())
        return _FIRST_SHARE * 2 * pull / slope if 0 < slope < math.inf else 1.0


def paths_of(problem: Problem, kind: type[Path]) -> list[Path]:
    """A path for each of a few kernels of the problem. Frames are added up into one."""
    return [kind(coadded(group)) for group in kernel_groups(problem)]


def median_path(paths: list[Path]) -> Path:
    """The path whose suggested reg is the median, which then stands for all."""
    suggesting = [path for path in paths if path.suggested_reg] or paths
    return sorted(suggesting, key=lambda path: path.suggested_reg or 0.0)[len(suggesting) // 2]
