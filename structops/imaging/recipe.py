"""The arguments of `deconvolve` or `restore`, in two parts.

`Samples` are those that may have a value for each sample. The others make up a `Recipe`, which can
pose the same kind of problem for all the data, for one chunk of it or for a few windows on it.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

from numpy.typing import ArrayLike

from structops.inverse.assumptions import Assumptions
from structops.inverse.data import Data
from structops.inverse.model import Model
from structops.inverse.regularisation.convex import ConvexChoice
from structops.inverse.solving import solve_least_squares
from structops.operators.acquisition import Acquisition
from structops.operators.convolution import Convolution
from structops.solvers.run import Run
from structops.solvers.solution import Solution
from structops.support.arrays import Array, Shape
from structops.support.types import Bounds, Loss, MatrixLike, PenaltyName, RuleName


class Samples(NamedTuple):
    """The arguments that may be arrays, as the caller gave them."""

    y: Array
    weights: ArrayLike | None = None
    bounds: Bounds | None = None
    background: ArrayLike | Literal["fit"] | None = None
    noise: ArrayLike | None = None
    x0: ArrayLike | None = None


class Posed(NamedTuple):
    """A problem that is ready to solve."""

    model: Model
    data: Data
    remarks: tuple[str, ...] = ()  #: What was chosen on the way, for `Solution.reason`


@dataclass(frozen=True)
class Recipe:
    """How `deconvolve` poses its problem. `Restoration` overrides what `restore` does otherwise."""

    acquisition: Acquisition
    reg: float | RuleName
    penalty: PenaltyName | MatrixLike | None
    loss: Loss
    #: Whether the penalty is `restore`'s blend.
    is_blend: bool = False
    #: The weights of the penalties of a convex problem, once a sample has settled them.
    choice: ConvexChoice | None = None

    @property
    def x_shape(self) -> Shape:
        """The shape of `Solution.x`."""
        return self.acquisition.dims

    @property
    def decisions(self) -> list[str]:
        """Sentences on what a sample has settled, besides reg."""
        return []

    def part(self, index: tuple[slice, ...]) -> Self:
        """The recipe for y[index]."""
        return replace(self, acquisition=self.acquisition.part(index))

    def stacked(self, indices: list[tuple[slice, ...]]) -> Self:
        """The recipe for some parts of one shape, stacked along a new first axis."""
        return replace(self, acquisition=self.acquisition.stacked(indices))

    def model(self, assumptions: Assumptions, noise: ArrayLike | None) -> Model:
        """The model of the convolution, with any weights that a sample has settled."""
        operator = Convolution._of(self.acquisition)
        model = Model(operator, self.reg, self.penalty, noise, assumptions, is_blend=self.is_blend)
        model.choice = self.choice
        return model

    def posed(self, samples: Samples) -> Posed:
        """The problem for these samples, with all arguments checked."""
        assumptions = Assumptions(samples.bounds, self.loss, samples.background)
        model = self.model(assumptions, samples.noise)
        return Posed(model, Data(model, samples.y, samples.weights, samples.x0))

    def solved(self, posed: Posed, run: Run) -> Solution:
        return solve_least_squares(posed.model, posed.data, run)

    def cropped(self, unknowns: Array) -> Array:
        """`Solution.x`: the unknowns, without any margins that were solved for too."""
        return unknowns

    def extended(self, values: Array) -> Array:
        """The reverse of `cropped`: values in the shape of x, continued over the margins."""
        return values

    def decided_by(self, indices: list[tuple[slice, ...]], sample: Samples) -> Self:
        """The recipe with its choices, other than reg, made from a sample of stacked parts of y."""
        return self
