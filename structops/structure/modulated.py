"""The *modulated* form: a sum of terms, each a Toeplitz matrix between two diagonal ones."""

from typing import NamedTuple

import numpy as np

from structops.fft.stencil import Stencil
from structops.support.arrays import Array, Shape
from structops.support.types import Scalar

#: The diagonal of the identity, of any size.
ONES = np.ones(1)


class ModulatedTerm(NamedTuple):
    """diag(left) T diag(right), where T is close to the multilevel Toeplitz matrix of the stencil.

    A diagonal has all its entries, or the one that they share. Without a stencil, T is the
    identity.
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
