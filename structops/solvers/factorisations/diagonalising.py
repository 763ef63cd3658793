"""The factorisations that make a matrix diagonal."""

import math
from typing import Self

from structops.linalg import costs
from structops.linalg.factors import Factors
from structops.linalg.spectral.diagonalised import KroneckerSvd
from structops.linalg.woodbury import DiagonalFactors
from structops.solvers.factorisations.factorisation import Factorisation
from structops.structure.convolution import ConvolutionForm
from structops.structure.declarations import Structured
from structops.structure.forms import DiagonalForm
from structops.structure.queries import stored_diagonal
from structops.support import memory
from structops.support.arrays import Array, in_double

# The eigenvectors of a Hermitian matrix cost this share of an SVD (benchmarks/fit_costs.py).
_HERMITIAN_SHARE = 1 / 3


class TransformFactorisation(Factorisation):
    """The base of the factorisations by a fast transform. Each has the name of its transform."""

    stable = True

    def __init__(self, form: DiagonalForm) -> None:
        super().__init__(setup_cost=0, solve_cost=2 * form.transform_cost)
        self.form = form

    @classmethod
    def for_matrix(cls, A: Structured) -> Self | None:
        form = A._as_diagonalised()
        return cls(form) if form and form.transform == cls.name else None

    def factor(self, shift: complex = 0) -> Factors:
        return self.form.decompose()


class FourierFactorisation(TransformFactorisation):
    name = "fft"
    explanation = "The Fourier transform diagonalises a periodic convolution"


class CosineFactorisation(TransformFactorisation):
    name = "dct"
    explanation = "The cosine transform diagonalises a symmetric kernel with reflecting edges"


class KroneckerFactorisation(Factorisation):
    """The SVD of each 1-D factor of a separable convolution, which need not be square."""

    name = "kronecker"
    explanation = "The kernel is separable, so each axis is decomposed on its own"
    stable = True

    def __init__(self, form: ConvolutionForm) -> None:
        self.lines = form.kronecker_factors
        distinct = {
            (line.dims, line.dimsd, line.stencil.taps.tobytes()): line for line in self.lines
        }
        size = max(math.prod(form.dims), math.prod(form.dimsd))
        super().__init__(
            setup_cost=sum(map(_svd_cost, distinct.values())),
            solve_cost=costs.matmul(form.dtype, size, 1, sum(form.dims) + sum(form.dimsd)),
        )

    @classmethod
    def for_matrix(cls, A: Structured) -> Self | None:
        return cls.for_any_shape(A) if A.dims == A.dimsd else None

    @classmethod
    def for_any_shape(cls, A: Structured) -> Self | None:
        form = A._as_convolution()
        if form is None or not form.kronecker_factors:
            return None
        fits = all(memory.fits((m, n), complex) for m, n in zip(form.dimsd, form.dims))
        return cls(form) if fits else None

    def factor(self, shift: complex = 0) -> KroneckerSvd:
        return KroneckerSvd([line.dense_1d() for line in self.lines])


def _svd_cost(line: ConvolutionForm) -> float:
    cost = costs.svd(line.dtype, *line.dimsd, *line.dims)
    hermitian = line.dims == line.dimsd and line.stencil.is_hermitian()
    return cost * _HERMITIAN_SHARE if hermitian else cost


class DiagonalFactorisation(Factorisation):
    name = "diagonal"
    explanation = "The matrix is diagonal"
    stable = True

    def __init__(self, entries: Array, n: int) -> None:
        """`entries` holds all n diagonal entries, or the one that they share."""
        super().__init__(setup_cost=0, solve_cost=costs.sweep(entries.dtype, n))
        self.entries = entries
        self.size = n

    @classmethod
    def for_matrix(cls, A: Structured) -> Self | None:
        entries = stored_diagonal(A)
        return None if entries is None else cls(entries, A.shape[0])

    def factor(self, shift: complex = 0) -> Factors:
        return DiagonalFactors(in_double(self.entries), self.size)
