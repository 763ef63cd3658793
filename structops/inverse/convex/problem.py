"""A problem with bounds, a penalty that is not quadratic, counts, or a background to fit.

It is to minimise misfit(A x + background, y) + reg penalty(x) within the bounds. The items of a
batch are solved one by one, and share what depends on A alone.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from structops.fft.stencil import Stencil
from structops.inverse.convex.frames import FrameSteps
from structops.inverse.convex.linear_steps import (
    Cosine,
    Diagonal,
    Iterated,
    LinearStep,
    Periodic,
    Products,
)
from structops.inverse.convex.objective import Data, Prior
from structops.inverse.penalties.catalogue import PenaltyChoice, make_penalty
from structops.inverse.penalties.operators import PenaltyOperator
from structops.structure.convolution import ConvolutionForm
from structops.structure.declarations import Structured
from structops.structure.kernel_shape import is_mostly_one_signed, median_tap
from structops.structure.queries import convolutions_of, is_periodic, widened
from structops.support.arrays import Array, Shape, balancing_scale, in_precision, largest
from structops.support.caching import cached

#: "blend" is `restore`'s own: total variation, plus the gradient penalty with a weight of its own.
ConvexPenalty: TypeAlias = PenaltyChoice | Literal["tv", "l1", "blend"]

#: The default relative excess of the objective over its least value.
TOLERANCE = 1e-4


class Item(NamedTuple):
    """One row of data, with its bounds and its weights of the penalties."""

    data: Data
    prior: Prior


class ConvexProblem:
    """The operator and the kind of penalty, without data or reg.

    Its `operator` is A times `scale`, which keeps squares in range.
    """

    def __init__(self, A: Structured, penalty: ConvexPenalty, dtype: np.dtype) -> None:
        self.penalty = penalty
        self.dtype = dtype
        self.scale = balancing_scale(A._magnitude, dtype)
        self.operator = A if self.scale == 1 else A._scaled(np.finfo(dtype).dtype.type(self.scale))
        self.convolution = self.operator._as_convolution()
        #: The convolution, or that of each frame. Any other operator has none.
        self.convolutions = convolutions_of(self.operator)
        self.periodic = is_periodic(self.operator)
        #: The penalty, if it is one that only a linear step can take.
        self.quadratic: PenaltyOperator | None = None
        if isinstance(penalty, Structured):
            self.quadratic = make_penalty(penalty, A, dtype)
        elif penalty == "laplacian":
            self.quadratic = make_penalty("laplacian", A, dtype)

    def prior(self, reg: float, bounded: Prior) -> Prior:
        """The prior that has the bounds of `bounded`, and this problem's penalty weighed by reg."""
        if self.quadratic:
            return bounded._replace(quadratic=reg / self.quadratic.scale**2)
        if self.penalty in ("tv", "blend"):
            return bounded._replace(variation=reg)
        if self.penalty == "l1":
            return bounded._replace(sparsity=reg)
        if self.penalty == "gradient":
            return bounded._replace(roughness=reg)
        return bounded._replace(ridge=reg)

    @property
    def degree(self) -> int:
        """The degree of the penalty: multiplying x by s multiplies it by s to this power."""
        return 1 if isinstance(self.penalty, str) and self.penalty in ("tv", "l1", "blend") else 2

    def forward(self, x: Array) -> Array:
        return in_precision(self.operator._product(x[None])[0], x.dtype)

    def adjoint(self, y: Array) -> Array:
        return in_precision(self.operator._product(y[None], adjoint=True)[0], y.dtype)

    @cached
    def matrix(self) -> Array:
        return np.asarray(widened(self.operator).todense())

    @cached
    def double(self) -> "ConvexProblem":
        """The same scaled operator in double precision."""
        twin = ConvexProblem(widened(self.operator), self.penalty, np.dtype(float))
        assert twin.scale == 1
        return twin

    @property
    def transform(self) -> Literal["fft", "dct"] | None:
        """The transform that makes the linear step diagonal, if one does."""
        forms = self.convolutions
        if not forms or forms[0].is_tall or self.quadratic:
            return None
        if forms[0].boundary != "reflect":
            return "fft"
        return "dct" if all(form.is_even for form in forms) else None

    @cached
    def linear_step(self) -> LinearStep:
        """The solver for the linear step of a splitting: by a transform if one applies."""
        if self.transform is None:
            return self.iterated_step
        steps = list(map(self._diagonal_step, self.convolutions))
        return steps[0] if self.convolution else FrameSteps(steps)

    def _diagonal_step(self, form: ConvolutionForm) -> Diagonal:
        if self.transform == "dct":
            return Cosine(form.stencil, form.dims, self.dtype)
        return Periodic(form.stencil, form.dims, form.dimsd, self.periodic, self.dtype)

    @cached
    def iterated_step(self) -> Iterated:
        """The solver for the linear step that needs only products with A."""
        A = self.operator

        def on_vectors(apply: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda x: in_precision(apply(x[None])[0], x.dtype)

        products = Products(
            forward=on_vectors(A._product),
            adjoint=on_vectors(lambda rows: A._product(rows, adjoint=True)),
            gram=on_vectors(A._gram(None)._product),
            norm=A._norm,
            quadratic=on_vectors(self.quadratic.apply_gram) if self.quadratic else None,
        )
        return Iterated(products, A.dims, A.dimsd, self.periodic, self.dtype)

    def first_guess(self, data: Data) -> Array:
        """A start for x: under a blur the data, else zero or, for counts, a constant that fits."""
        forms = self.convolutions
        if forms and all(is_mostly_one_signed(f.stencil.taps) and not f.is_tall for f in forms):
            frames = _frames_of(data, len(forms))
            guesses = [unblurred(f.stencil, f.dims, f.dimsd, own) for f, own in zip(forms, frames)]
            if len(forms) == 1:
                return guesses[0]
            shares = [1.0 if own.weights is None else own.weights.sum() for own in frames]
            mean = np.average(guesses, axis=0, weights=shares if any(shares) else None)
            return mean.astype(self.dtype)
        ones = np.ones(self.operator.shape[1], self.dtype)
        total = float(self.forward(ones).sum(dtype=float)) if data.is_poisson else 0.0
        return ones * (float(data.y.sum(dtype=float)) / total if total else 0.0)


def _frames_of(data: Data, count: int) -> list[Data]:
    """The data of one item, split into that of each of its frames."""
    arrays = (data.y, data.weights, data.background)
    parts = ([None] * count if array is None else np.split(array, count) for array in arrays)
    return [Data(*frame) for frame in zip(*parts)]


def unblurred(stencil: Stencil, dims: Shape, dimsd: Shape, data: Data) -> Array:
    """The x that would give the data if the blur were one tap, continued past the edges."""
    y = data.y if data.background is None else data.y - data.background
    if data.weights is not None and data.weights.any():
        y = np.where(data.weights > 0, y, np.mean(y, where=data.weights > 0))
    x = y.reshape(dimsd)
    for axis, (n, first) in enumerate(zip(dims, stencil.first)):
        lag = first + median_tap(stencil.taps, axis)
        x = x.take(np.arange(n) + lag, axis, mode="clip")
    return (x / stencil.taps.sum().item()).astype(data.y.dtype, copy=False).ravel()


class Units:
    """The powers of two that bring the data and its weights near 1. They round nothing."""

    def __init__(self, problem: ConvexProblem, items: list[Data]) -> None:
        limit = int(np.finfo(problem.dtype).maxexp) - 2

        def inverse_size(arrays: list[Array | None]) -> float:
            size = max((largest(array) for array in arrays if array is not None), default=0.0)
            return math.ldexp(1, min(max(-math.frexp(size)[1], -limit), limit))

        #: What the caller's y, weights, x and objective are multiplied by.
        self.y = inverse_size([array for data in items for array in (data.y, data.background)])
        self.weights = inverse_size([data.weights for data in items])
        self.x = self.y / problem.scale
        self._per_y = 1.0 if items[0].is_poisson else self.y
        self._scale = problem.scale

    def penalty(self, degree: int) -> float:
        """What the weight of a penalty is multiplied by."""
        return self.weights * self._scale * (self._per_y if degree == 1 else self._per_y / self.x)

    def objective(self, balanced: float) -> float:
        """The objective in the caller's units, from its value in these."""
        return balanced / self.weights / self.y / self._per_y

    def item(self, item: Item) -> Item:
        """The item in these units, from the caller's."""
        data, prior = item
        real = data.y.real.dtype
        data = data._replace(
            y=data.y * self.y,
            weights=None if data.weights is None else (data.weights * self.weights).astype(real),
            background=None if data.background is None else data.background * self.y,
        )
        linear, quadratic = self.penalty(1), self.penalty(2)
        prior = Prior(
            lower=prior.lower * self.x,
            upper=prior.upper * self.x,
            sparsity=prior.sparsity * linear,
            variation=prior.variation * linear,
            ridge=prior.ridge * quadratic,
            roughness=prior.roughness * quadratic,
            quadratic=prior.quadratic * quadratic,
        )
        return Item(data, prior)
