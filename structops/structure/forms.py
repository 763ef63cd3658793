"""The simple forms that an operator can declare.

Declaring one must be cheap, because the planner asks before it knows what it will use. So whatever
takes work to compute is given as a function. It is pickled with the factors, so it must not be a
lambda.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from structops.fft.stencil import Stencil
from structops.linalg.displacement.generators import Generators
from structops.linalg.spectral.diagonalised import CosineDiagonal, FourierDiagonal
from structops.support.arrays import Array, Shape
from structops.support.types import Scalar

#: The diagonal of the identity, of any size.
ONES = np.ones(1)


class DiagonalForm(NamedTuple):
    """The form of a matrix that a fast transform diagonalises."""

    transform: Literal["fft", "dct"]
    transform_cost: float  #: Seconds for one transform
    decompose: Callable[[], FourierDiagonal | CosineDiagonal]  #: In double precision


class BandForm(NamedTuple):
    """The form of a square matrix that is zero outside a band."""

    lower: int  #: The number of diagonals below the main one
    upper: int  #: The number above it
    #: The band in double precision: entry (i, j) of the matrix is at [j, upper + i - j]
    entries: Callable[[], Array]
    hermitian: bool = False
    entries_cost: float = 0.0  #: Seconds for `entries`, if that is more than a copy


class DisplacementForm(NamedTuple):
    """The form of a square R for which R - Z R Z^T has low rank. Z shifts down by one block."""

    rank: int
    block: int  #: The number of rows in a block
    generators: Callable[[], Generators]


class ModulatedTerm(NamedTuple):
    """diag(left) T diag(right). The *modulated* form of a matrix is a sum of such terms.

    T is close to the multilevel Toeplitz matrix of the stencil, and without one is the identity.
    A diagonal has all its entries, or the one that they share.
    """

    left: Array
    stencil: Stencil | None = None
    dims: Shape = ()  #: The shape of the grid that the stencil acts on
    right: Array = ONES

    def scaled(self, scalar: Scalar) -> "ModulatedTerm":
        return self._replace(left=self.left * scalar)

    def adjoint(self) -> "ModulatedTerm":
        if self.stencil is None:
            return ModulatedTerm(self.left.conj())
        return ModulatedTerm(self.right.conj(), self.stencil.adjoint(), self.dims, self.left.conj())

    def times(self, other: "ModulatedTerm") -> "ModulatedTerm":
        """The product of two terms. A diagonal between stencils is moved out, as if it commuted."""
        if self.stencil is None:
            return other._replace(left=self.left * other.left)
        if other.stencil is None:
            return self._replace(right=self.right * other.left)
        stencil = self.stencil.convolved(other.stencil).within(self.dims, self.dims)
        return ModulatedTerm(self.left * self.right * other.left, stencil, self.dims, other.right)


def grids(terms: list[ModulatedTerm]) -> set[Shape]:
    """The shapes that the stencils act on."""
    return {term.dims for term in terms if term.stencil is not None}
