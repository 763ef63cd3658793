"""The part of an operator that reaches its factorisations, and gives its determinant."""

import numpy as np

from structops.fft.stencil import Stencil
from structops.linalg.factors import Slogdet
from structops.operators.interface import Interface
from structops.solvers.factorisations.catalogue import checked_inverse, factorisation_names
from structops.solvers.factorisations.checked import CheckedInverse
from structops.structure.forms import ONES, ModulatedTerm
from structops.structure.queries import stored_diagonal, widened
from structops.support.arrays import Array, in_double
from structops.support.errors import check_option, ignoring_underflow


class Invertible(Interface):
    """The base of `Operator` and of the lazy operators: all that needs no algebra on operators."""

    #: How deeply sums and products alternate inside it.
    _depth = 0
    #: Whether `todense` copies the entries from the data that define them, without arithmetic.
    _has_exact_entries = False

    def _entries(self) -> tuple[Array, Array] | None:
        if not self._has_exact_entries:
            return None
        matrix = in_double(self.todense())
        return matrix, np.abs(matrix)

    def _entries_or_bound(self) -> tuple[Array, Array]:
        """The dense matrix and the sizes of its entries, which are `_magnitude` if not known."""
        return self._entries() or (widened(self).todense(), np.full(self.shape, self._magnitude))

    def _nearest_stencil(self) -> Stencil | None:
        """The stencil of a multilevel Toeplitz matrix close to this one, to precondition with."""
        return None

    def _as_modulated(self) -> list[ModulatedTerm] | None:
        if (diagonal := stored_diagonal(self)) is not None:
            return [ModulatedTerm(diagonal)]
        stencil = self._nearest_stencil() if self.dims == self.dimsd else None
        if stencil is None or stencil.taps.ndim != len(self.dims):
            return None
        return [ModulatedTerm(ONES, stencil, self.dims)]

    def _is_normal(self) -> bool:
        """Whether A A^H = A^H A. A negligible singular value is then a negligible eigenvalue."""
        return self._hermitian

    def _require_square(
        self, purpose: str, advice: str = "use lstsq for the least-squares solution"
    ) -> None:
        if self.shape[0] != self.shape[1]:
            raise ValueError(
                f"{purpose} needs a square matrix, but this one is {self.shape[0]} x "
                f"{self.shape[1]}; {advice}"
            )

    def _direct_inverse(self, method: str, purpose: str) -> CheckedInverse:
        """The checked inverse, unless "auto" would have nothing but the dense matrix to go on."""
        if not (isinstance(method, str) and method == "auto"):
            check_option(method, "method", ("auto", "direct", *factorisation_names()))
        if purpose == "slogdet":
            self._require_square(purpose, advice="A.gram() is square, and has a determinant")
        else:
            self._require_square(purpose)
        inverse = checked_inverse(self, method)
        if inverse.choice == "auto" and not inverse.is_structured:
            iterate = "" if purpose == "slogdet" else "solve(A, b), which iterates, or "
            raise NotImplementedError(
                f"{self!r} has no fast direct factorisation; use {iterate}"
                f"{purpose}(method='dense') if the matrix is small"
            )
        return inverse

    @ignoring_underflow
    def slogdet(self, method: str = "auto") -> Slogdet:
        """The sign and the logarithm of the determinant, as from `numpy.linalg.slogdet`.

        The result comes from the factorisation of `inv`, unless that is not accurate enough: then
        one with pivoting runs. A singular matrix gives ``(0, -inf)``, and an ill-conditioned one
        a `scipy.linalg.LinAlgWarning`.

        Parameters
        ----------
        method : str
            As for `inv`.

        Examples
        --------
        >>> from structops import Toeplitz
        >>> sign, logabsdet = Toeplitz([2, 1, 0]).slogdet()
        >>> print(sign, np.exp(logabsdet).round(12))
        1.0 4.0
        """
        sign, logabsdet = self._slogdet(method)
        if self.dtype.kind != "c":
            sign = np.sign(np.real(sign))
        real_type = np.finfo(self.dtype).dtype.type
        return Slogdet(self.dtype.type(sign), real_type(logabsdet))

    def _slogdet(self, method: str) -> Slogdet:
        """The sign and the logarithm of the determinant, in double precision."""
        return self._direct_inverse(method, "slogdet").slogdet(self._is_normal)
