"""The linear step of ADMM, which finds the x that comes closest to all the targets:

    (rho_data A^H A + rho_variation D^H D + rho_box I + 2 quadratic Q) x
        = rho_data A^H target + pull.

Q is the matrix of a quadratic penalty, if the step takes one. `pull` gathers the targets of the
prior. A step is `Diagonal` where a transform diagonalises all of these, and otherwise `Iterated`.

With unknown edges, zero edges or missing samples, no transform diagonalises A. But A is then a
window of a convolution on a larger periodic grid. Leave the window to the misfit, as weights of
zero, and the step is diagonal again (M. S. C. Almeida and M. A. T. Figueiredo, arXiv:1210.2687).
"""

import copy
import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np
import scipy

from structops.fft.convolver import Filter, embedding_lengths
from structops.fft.scrambled import padded_transform, periodic_transform
from structops.fft.stencil import Stencil
from structops.fft.transforms import Transform, cosine_forward, cosine_inverse, transform
from structops.inverse.convex.differences import Differences, laplacian_spectrum
from structops.inverse.convex.flat_arrays import cropped, inner, norm, padded
from structops.inverse.convex.objective import Map
from structops.jit.compiler import kernel
from structops.support.arrays import Array, Shape, in_precision, probes, squared
from structops.support.caching import cached
from structops.support.threads import for_slices

# Each solve by conjugate gradients starts from the last x, and cuts its residual by this factor.
# The errors then fall with the steps of ADMM, and solving more closely saves none of those.
_INNER_REDUCTION = 0.1
# What this many steps leave undone is taken up by the next solve.
_INNER_STEPS = 50
# The preconditioner averages this many neighbouring frequencies along each axis.
_SMOOTHING = 5
# Threads share the frequencies in pieces of this many.
_PIECE = 2**16


class Rhos(NamedTuple):
    """The weights of the four matrices in the linear step."""

    data: float
    box: float
    variation: float = 0.0
    quadratic: float = 0.0


class LinearStep(ABC):
    """A solver of the linear step, for one operator A.

    It works on a `grid` that has x, of shape `dims`, in its corner, and on a `data_grid` that has
    y, of shape `dimsd`, in its own. The rest of a grid is its *margin*.

    `solve` takes and gives *coefficients*: the Fourier or cosine transform of an array, or else the
    array itself. The transforms are separate methods, so that those of A x and of x can run on two
    threads.
    """

    #: Whether the margin of x would reach y, and so must be held at zero.
    margin_reaches_data = False
    #: Whether its products may run on two threads at once. A caller's operator may not allow it.
    is_thread_safe = False
    #: The norm of the residual that the last solve left. It is zero for a direct solve.
    residual_norm = 0.0
    #: The norm of A, or an estimate.
    norm: float

    def __init__(self, dims: Shape, dimsd: Shape, periodic: bool, dtype: np.dtype) -> None:
        self.dims, self.dimsd, self.periodic, self.dtype = dims, dimsd, periodic, dtype
        self.grid, self.data_grid = dims, dimsd
        self.differences = Differences.of_array(dims, periodic)

    def factored(self, rhos: Rhos) -> Self:
        """A copy that is ready to solve with these weights."""
        step = copy.copy(self)
        step._factor(rhos)
        return step

    @abstractmethod
    def _factor(self, rhos: Rhos) -> None: ...

    @abstractmethod
    def solve(self, target: Array, pull: Array) -> tuple[Array, Array]:
        """The coefficients of A x and of x. It may overwrite those that it is given."""

    @abstractmethod
    def product(self, x: Array) -> Array:
        """A x, from the grid to the data's grid."""

    def model(self, x: Array) -> Array:
        """A x without the margins, for use now and then."""
        image = self.product(padded(x, self.dims, self.grid, margin=0))
        return cropped(image, self.data_grid, self.dimsd)

    def coefficients(self, values: Array) -> Array:
        return values

    def values(self, coefficients: Array) -> Array:
        return coefficients

    def quadratic(self, x: Array) -> float:
        """x^H Q x."""
        return 0.0


class Spectra(NamedTuple):
    """Eigenvalues, as flat arrays in the order of a transform."""

    gain: Array  #: Of A
    power: Array  #: Of A^H A
    laplacian: Array  #: Of D^H D
    shape: Shape  #: That of the transform's result

    @classmethod
    def of(cls, gain: Array, frequencies: list[Array]) -> Self:
        power = squared(gain)
        laplacian = laplacian_spectrum(frequencies).astype(power.dtype)
        return cls(gain.ravel(), power.ravel(), laplacian.ravel(), gain.shape)


class Diagonal(LinearStep):
    """A step in a transform that makes both A and D^H D diagonal. It is then a division."""

    is_thread_safe = True

    @abstractmethod
    def _find_spectra(self) -> Spectra: ...

    @cached
    def spectra(self) -> Spectra:
        return self._find_spectra()

    @cached
    def norm(self) -> float:
        return math.sqrt(self.spectra.power.max())

    def _factor(self, rhos: Rhos) -> None:
        _, power, laplacian, _ = self.spectra
        self._rho = power.dtype.type(rhos.data)
        self._inverse = 1 / (rhos.data * power + rhos.variation * laplacian + rhos.box)

    def solve(self, target: Array, pull: Array) -> tuple[Array, Array]:
        gain = self.spectra.gain

        def divide(part: slice) -> None:
            _divide(target[part], pull[part], gain[part], self._inverse[part], self._rho)

        for_slices(divide, len(target), _PIECE)
        return target, pull

    def product(self, x: Array) -> Array:
        coefficients = self.coefficients(x)
        coefficients *= self.spectra.gain
        return self.values(coefficients)


@kernel
def _divide(target: Array, pull: Array, gain: Array, inverse: Array, rho: float) -> None:
    for i in range(len(gain)):
        x = (gain[i].conjugate() * target[i] * rho + pull[i]) * inverse[i]
        target[i] = gain[i] * x
        pull[i] = x


class Periodic(Diagonal):
    """A convolution that wraps around, or one with zero edges on a grid large enough not to."""

    def __init__(
        self, stencil: Stencil, dims: Shape, dimsd: Shape, periodic: bool, dtype: np.dtype
    ) -> None:
        super().__init__(dims, dimsd, periodic, dtype)
        self._stencil = stencil
        if periodic:
            self._fourier = periodic_transform(dims, dtype, rough=True)
        else:
            lengths = embedding_lengths(stencil, dims, dimsd)
            self._fourier = padded_transform(lengths, dtype, rough=True)
            self.margin_reaches_data = any(
                last > 0 or m - first > n
                for n, m, first, last in zip(dims, dimsd, stencil.first, stencil.last)
            )
        self.grid = self.data_grid = self._fourier.lengths
        # The transform may flip the sign of what wraps around its last axis.
        wraps = (1,) * (len(dims) - 1) + (self._fourier.wrap,)
        self.differences = Differences(self.grid, wraps)

    def _gain_under(self, fourier: Transform) -> Array:
        return self._stencil.with_taps(self._stencil.taps.astype(self.dtype)).spectrum(fourier)

    def _find_spectra(self) -> Spectra:
        return Spectra.of(self._gain_under(self._fourier), self._fourier.frequencies())

    def model(self, x: Array) -> Array:
        """By SciPy's FFT, so that an iteration in single precision compiles nothing in double."""
        fourier, gain = self._scipy_filter
        return fourier.filter(x.reshape(self.dims), gain, self.dimsd).ravel()

    @cached
    def _scipy_filter(self) -> Filter:
        fourier = transform(self.grid, self.dtype.kind == "f")
        return fourier, self._gain_under(fourier)

    @cached
    def in_single(self) -> LinearStep:
        """The same step in single precision."""
        single = np.dtype(np.complex64 if self.dtype.kind == "c" else np.float32)
        return Periodic(self._stencil, self.dims, self.dimsd, self.periodic, single)

    def coefficients(self, values: Array) -> Array:
        return self._fourier.forward(values.reshape(self.grid)).ravel()

    def values(self, coefficients: Array) -> Array:
        values = self._fourier.inverse(coefficients.reshape(self.spectra.shape), self.grid)
        return in_precision(values, self.dtype).ravel()


class Cosine(Diagonal):
    """A convolution with mirrored edges, whose stencil is even along every axis."""

    def __init__(self, stencil: Stencil, dims: Shape, dtype: np.dtype) -> None:
        super().__init__(dims, dims, periodic=False, dtype=dtype)
        self._stencil = stencil

    def _find_spectra(self) -> Spectra:
        gain = in_precision(self._stencil.cosine_spectrum(self.dims), self.dtype)
        return Spectra.of(gain, _cosine_frequencies(self.dims))

    def coefficients(self, values: Array) -> Array:
        return cosine_forward(values.reshape(self.grid), len(self.grid)).ravel()

    def values(self, coefficients: Array) -> Array:
        return cosine_inverse(coefficients.reshape(self.grid), len(self.grid)).ravel()


def _cosine_frequencies(dims: Shape) -> list[Array]:
    return list(np.ix_(*(np.arange(n) / (2 * n) for n in dims)))


class Products(NamedTuple):
    """An operator A, and a quadratic penalty, that are known by their products only."""

    forward: Map
    adjoint: Map
    #: A^H A x, which some operators have a quicker way to.
    gram: Map
    norm: float
    #: Q x, if there is a quadratic penalty.
    quadratic: Map | None = None


class Iterated(LinearStep):
    """The step for any operator, by conjugate gradients with a cosine transform to precondition."""

    def __init__(
        self, products: Products, dims: Shape, dimsd: Shape, periodic: bool, dtype: np.dtype
    ) -> None:
        super().__init__(dims, dimsd, periodic, dtype)
        self.products, self.norm = products, products.norm
        self._x = np.zeros(math.prod(dims), dtype)
        self._laplacian = laplacian_spectrum(_cosine_frequencies(dims))
        self._power = self._cosine_diagonal(products.gram)
        self._quadratic = self._cosine_diagonal(products.quadratic) if products.quadratic else 0.0

    def _cosine_diagonal(self, apply: Map) -> Array:
        """Estimate the diagonal of a semidefinite matrix in the cosine basis, from one product.

        Neighbouring frequencies share their estimates, which evens out the random error.
        """
        signs = np.sign(probes(1, len(self._x))).reshape(self.dims).astype(self.dtype)
        image = apply(cosine_inverse(signs.copy(), signs.ndim).ravel())
        sizes = np.abs(cosine_forward(image.reshape(self.dims), signs.ndim))
        return np.maximum(scipy.ndimage.uniform_filter(sizes, _SMOOTHING), 0)

    def _factor(self, rhos: Rhos) -> None:
        self._rhos = rhos
        diagonal = rhos.data * self._power + rhos.variation * self._laplacian
        diagonal += 2 * rhos.quadratic * self._quadratic
        self._inverse = in_precision(1 / (diagonal + rhos.box), self.dtype)

    def solve(self, target: Array, pull: Array) -> tuple[Array, Array]:
        x = self._solve_normal(self._rhos.data * self.products.adjoint(target) + pull)
        return self.product(x), x

    def product(self, x: Array) -> Array:
        return np.array(self.products.forward(x), self.dtype)

    def quadratic(self, x: Array) -> float:
        return inner(x, self.products.quadratic(x)) if self.products.quadratic else 0.0

    def _normal(self, x: Array) -> Array:
        """The matrix of the step, times x."""
        out = self._rhos.data * self.products.gram(x) + self._rhos.box * x
        if self._rhos.variation:
            out += self._rhos.variation * self.differences.laplacian(x)
        if self.products.quadratic:
            out += 2 * self._rhos.quadratic * self.products.quadratic(x)
        return out

    def _precondition(self, residual: Array) -> Array:
        ndim = len(self.dims)
        spectrum = cosine_forward(residual.reshape(self.dims), ndim)
        return cosine_inverse(spectrum * self._inverse, ndim).ravel()

    def _solve_normal(self, rhs: Array) -> Array:
        """Preconditioned conjugate gradients, from the x of the last step."""
        x = self._x.copy()
        residual = rhs - self._normal(x)
        direction = self._precondition(residual)
        energy = inner(residual, direction)
        goal = _INNER_REDUCTION**2 * energy
        for _ in range(_INNER_STEPS):
            image = self._normal(direction)
            curvature = inner(direction, image)
            if curvature <= 0:
                break
            x += energy / curvature * direction
            residual -= energy / curvature * image
            preconditioned = self._precondition(residual)
            previous, energy = energy, inner(residual, preconditioned)
            if energy <= goal:
                break
            direction = preconditioned + energy / previous * direction
        self._x, self.residual_norm = x, norm(residual)
        return x.copy()
