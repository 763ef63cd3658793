"""The arguments of a call of `deconvolve`, from which the problem for any part of y is posed."""

from dataclasses import dataclass, replace
from typing import Literal, Self

from numpy.typing import ArrayLike

from structops.inverse.penalties.penalty import StatedPenalty
from structops.inverse.posing import pose
from structops.inverse.problem import Problem
from structops.inverse.regularisation.choice import Choice
from structops.inverse.regularisation.choose import is_for_each_item
from structops.inverse.regularisation.path import Path
from structops.operators.acquisition import Acquisition
from structops.operators.convolution import Convolution
from structops.support.arrays import Array, Shape
from structops.support.types import Bounds, LossName, Reg


@dataclass(frozen=True, eq=False)
class Deconvolution:
    """A convolution and its data, as the caller gave them. `restore` has a subclass of its own.

    It is pickled for Dask, which poses it for a sample of y, and then for each chunk or tile.
    """

    acquisition: Acquisition
    y: Array | None  #: None stands for data that is not yet computed
    penalties: tuple[StatedPenalty, ...]
    reg: Reg
    bounds: Bounds | None
    loss: LossName
    background: ArrayLike | Literal["fit"] | None
    weights: ArrayLike | None
    noise: ArrayLike | None
    x0: ArrayLike | None
    spacing: tuple[float, ...] | None  #: The step along each convolved axis of y

    #: How the weights of the penalties follow from reg.
    path: type[Path] = Path
    #: The `rtol` to use where the caller gives none, if it is not that of the solver.
    tolerance: float | None = None

    @property
    def x_shape(self) -> Shape:
        """The shape of `Solution.x`."""
        return self.acquisition.dims

    def pose(self) -> Problem:
        """The problem, with all arguments checked."""
        return pose(
            Convolution._of(self.acquisition),
            self.y,
            penalties=self.penalties,
            bounds=self.bounds,
            loss=self.loss,
            background=self.background,
            weights=self.weights,
            noise=self.noise,
            x0=self.x0,
            spacing=self.spacing,
            whole_items=is_for_each_item(self.reg),
        )

    def part(self, index: tuple[slice, ...]) -> Self:
        """The call for y[index]. Its arrays are still to be replaced."""
        return replace(self, acquisition=self.acquisition.part(index))

    def stacked(self, indices: list[tuple[slice, ...]]) -> Self:
        """The call for some parts of y of one shape, stacked along a new first axis."""
        return replace(self, acquisition=self.acquisition.stacked(indices))

    # `deconvolve` assumes nothing of its own, so these do nothing here.

    def inspected(self) -> Self:
        """The call with what its data shows of the instrument."""
        return self

    def following(self, sample: Self) -> Self:
        """The call with the decisions that an inspected sample of its data has made for all."""
        return self

    def remarks(self, choice: Choice | None) -> list[str]:
        """The sentences for `Solution.reason` on what has been assumed."""
        return []

    def cropped(self, unknowns: Array) -> Array:
        """`Solution.x`: the unknowns, without any margins that were solved for too."""
        return unknowns

    def extended(self, values: Array) -> Array:
        """Values in the shape of x, continued over those margins."""
        return values
