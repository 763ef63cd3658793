"""The linear step of ADMM as a division, in a transform that makes A and the gradient diagonal.

With unknown edges, zero edges or missing samples, no transform diagonalises A. But A is then a
window of a convolution on a larger periodic grid. Leave the window to the loss, as weights of zero,
and the step is diagonal again (M. S. C. Almeida and M. A. T. Figueiredo, arXiv:1210.2687).
"""

import math
from abc import abstractmethod
from typing import Literal

import numpy as np

from structops.fft.convolver import Filter, embedding_lengths
from structops.fft.scrambled import padded_transform, periodic_transform
from structops.fft.transforms import Transform, cosine_forward, cosine_inverse, transform
from structops.inverse.convex.linear_step import Grams, LinearStep
from structops.inverse.penalties.differences import Gradient, laplacian_spectrum
from structops.inverse.problem import Problem
from structops.jit.compiler import kernel
from structops.linalg.spectral.diagonalised import cosine_frequencies
from structops.structure.convolution import ConvolutionForm
from structops.structure.queries import convolutions_of
from structops.support.arrays import Array, in_precision, squared
from structops.support.caching import cached
from structops.support.threads import for_slices

# Threads share the frequencies in pieces of this many.
_PIECE = 2**16


def diagonalising_transform(problem: Problem) -> Literal["fft", "dct"] | None:
    """The transform that makes the problem's linear step diagonal, if one does."""
    forms = convolutions_of(problem.operator)
    if not forms or forms[0].is_tall:
        return None
    operators = (term.operator for term in problem.active_penalties)
    if not all(L.is_identity or (isinstance(L, Gradient) and L.order) for L in operators):
        return None
    if forms[0].boundary != "reflect":
        return "fft"
    return "dct" if all(form.is_even for form in forms) else None


def transform_step(problem: Problem) -> LinearStep:
    """The step for a problem that has a `diagonalising_transform`."""
    forms = convolutions_of(problem.operator)
    kind = CosineStep if forms[0].boundary == "reflect" else FourierStep
    steps: list[DiagonalStep] = [kind(form, problem.dtype) for form in forms]
    return steps[0] if problem.operator._as_convolution() else FramesStep(steps)


class DiagonalStep(LinearStep):
    """A step in a transform that makes A diagonal. Eigenvalues are flat, in its order."""

    is_thread_safe = True
    gain: Array  #: The eigenvalues of A

    @abstractmethod
    def frequencies(self) -> list[Array]:
        """The frequencies of the transform along each axis, in turns per sample."""

    @cached
    def power(self) -> Array:
        """The eigenvalues of A^H A."""
        return squared(self.gain)

    @cached
    def norm(self) -> float:
        return math.sqrt(self.power.max())

    @cached
    def _laplacians(self) -> dict[tuple[float, ...], Array]:
        """The eigenvalues of D^H D that have been needed so far, by the rates of the gradient D."""
        return {}

    def factor(self, rho: float, grams: Grams) -> None:
        total = rho * self.power
        for weight, L in grams:
            total += weight * self._laplacian(L) if isinstance(L, Gradient) else weight
        self._rho = total.dtype.type(rho)
        self._inverse = np.reciprocal(total, out=total)

    def _laplacian(self, D: Gradient) -> Array:
        if D.rates not in self._laplacians:
            spectrum = laplacian_spectrum(self.frequencies(), D.rates)
            self._laplacians[D.rates] = spectrum.astype(self.power.dtype).ravel()
        return self._laplacians[D.rates]

    def solve(self, target: Array, pull: Array) -> tuple[Array, Array]:
        gain = self.gain

        def divide(part: slice) -> None:
            _divide(target[part], pull[part], gain[part], self._inverse[part], self._rho)

        for_slices(divide, len(target), _PIECE)
        return target, pull

    def product(self, x: Array) -> Array:
        coefficients = self.coefficients(x)
        coefficients *= self.gain
        return self.values(coefficients)


@kernel
def _divide(target: Array, pull: Array, gain: Array, inverse: Array, rho: float) -> None:
    for i in range(len(gain)):
        x = (gain[i].conjugate() * target[i] * rho + pull[i]) * inverse[i]
        target[i] = gain[i] * x
        pull[i] = x


class FourierStep(DiagonalStep):
    """A convolution that wraps around, or one with zero edges on a grid large enough not to."""

    def __init__(self, form: ConvolutionForm, dtype: np.dtype) -> None:
        super().__init__(form.dims, form.dimsd, dtype)
        self._form = form
        if form.boundary == "wrap":
            self._fourier = periodic_transform(form.dims, dtype, rough=True)
        else:
            lengths = embedding_lengths(form.stencil, form.dims, form.dimsd)
            self._fourier = padded_transform(lengths, dtype, rough=True)
            # The transform may flip the sign of what wraps around its last axis.
            self.wraps = (1,) * (len(lengths) - 1) + (self._fourier.wrap,)
            sides = zip(form.dims, form.dimsd, form.stencil.first, form.stencil.last)
            self.margin_reaches_data = any(last > 0 or m - first > n for n, m, first, last in sides)
        self.grid = self.data_grid = self._fourier.lengths

    @cached
    def in_single(self) -> "FourierStep":
        """The same step in single precision."""
        single = np.dtype(np.complex64 if self.dtype.kind == "c" else np.float32)
        return FourierStep(self._form, single)

    def _spectrum_under(self, fourier: Transform) -> Array:
        stencil = self._form.stencil
        return stencil.with_taps(stencil.taps.astype(self.dtype)).spectrum(fourier)

    @cached
    def _spectrum(self) -> Array:
        return np.ascontiguousarray(self._spectrum_under(self._fourier))

    @cached
    def gain(self) -> Array:
        return self._spectrum.ravel()

    def frequencies(self) -> list[Array]:
        return self._fourier.frequencies()

    def bare_product(self, x: Array) -> Array:
        """A x by SciPy's FFT, so that a run in single precision compiles nothing in double."""
        fourier, gain = self._scipy_filter
        return fourier.filter(x.reshape(self.dims), gain, self.dimsd).ravel()

    @cached
    def _scipy_filter(self) -> Filter:
        fourier = transform(self.grid, self.dtype.kind == "f")
        return fourier, self._spectrum_under(fourier)

    def coefficients(self, values: Array) -> Array:
        return self._fourier.forward(values.reshape(self.grid)).ravel()

    def values(self, coefficients: Array) -> Array:
        values = self._fourier.inverse(coefficients.reshape(self._spectrum.shape), self.grid)
        return in_precision(values, self.dtype).ravel()


class CosineStep(DiagonalStep):
    """A convolution with mirrored edges, whose stencil is even along every axis."""

    def __init__(self, form: ConvolutionForm, dtype: np.dtype) -> None:
        super().__init__(form.dims, form.dims, dtype)
        self.gain = in_precision(form.stencil.cosine_spectrum(form.dims), dtype).ravel()

    def frequencies(self) -> list[Array]:
        return cosine_frequencies(self.dims)

    def coefficients(self, values: Array) -> Array:
        return cosine_forward(values.reshape(self.grid), len(self.grid)).ravel()

    def values(self, coefficients: Array) -> Array:
        return cosine_inverse(coefficients.reshape(self.grid), len(self.grid)).ravel()


class FramesStep(DiagonalStep):
    """Several frames of one x, given the step of each frame alone. All must have the same grid.

    A^H A is then the sum over the frames. Coefficients have a row for each grid that they fill.
    """

    def __init__(self, steps: list[DiagonalStep]) -> None:
        first, count = steps[0], len(steps)
        super().__init__(first.dims, (count, *first.dimsd), first.dtype)
        self.grid, self.data_grid = first.grid, (count, *first.data_grid)
        self.wraps, self.margin_reaches_data = first.wraps, first.margin_reaches_data
        self._first = first  # It lends its transform, which is that of every frame.
        self.gain = np.array([step.gain for step in steps])
        self.power = squared(self.gain).sum(axis=0)

    def frequencies(self) -> list[Array]:
        return self._first.frequencies()

    def solve(self, target: Array, pull: Array) -> tuple[Array, Array]:
        x = pull[0]
        for gain, of_frame in zip(self.gain, target):
            of_frame *= gain.conj()
        x += self._rho * target.sum(axis=0)
        x *= self._inverse
        return np.multiply(self.gain, x, out=target), pull

    def product(self, x: Array) -> Array:
        return self.values(self.gain * self.coefficients(x))

    def coefficients(self, values: Array) -> Array:
        grids = values.reshape(-1, math.prod(self.grid))
        return np.array([self._first.coefficients(grid) for grid in grids])

    def values(self, coefficients: Array) -> Array:
        return np.concatenate([self._first.values(row) for row in coefficients])
