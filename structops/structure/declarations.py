"""Everything that a factorisation, a route or a rule may ask of an operator.

An operator must supply its products. Every other answer has a default, and an operator overrides
those that it knows better. Declaring one form implies the others that follow from it: a 1-D
convolution with zero edges is Toeplitz, and so banded and of low displacement rank.

The names begin with an underscore because users see the operators, and this interface is private.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from structops.linalg import costs
from structops.linalg.banded.band import probe_band
from structops.linalg.condition import acts_hermitian, estimate_norm
from structops.linalg.displacement.generators import Generators
from structops.structure.convolution import ConvolutionForm, KernelStack
from structops.structure.forms import (
    BandForm,
    DiagonalForm,
    DisplacementForm,
    ModulatedTerm,
    ToeplitzForm,
)
from structops.structure.rearrangement import BatchOrder, Rearrangement
from structops.support.arrays import Array, Shape
from structops.support.caching import cached
from structops.support.types import CirculantKind, Scalar


class LowRankForm(NamedTuple):
    """The form of a matrix that is base + U V^H."""

    base: "Structured"
    rank: int
    factors: Callable[[], tuple[Array, Array]]  #: U and V, in double precision
    #: V^H U, if the base is a multiple of the identity: nothing else is needed then
    inner_products: Callable[[], Array] | None = None


class RearrangedForm(NamedTuple):
    """The form of a matrix that is a plainer `core`, with x and y in another order."""

    core: "Structured"
    order: Rearrangement


class ItemsForm(NamedTuple):
    """The form of a matrix that convolves the items of a batch with different kernels."""

    stack: KernelStack  #: Each kernel once
    numbers: Array  #: The number of each item's kernel
    order: BatchOrder
    core: Callable[[int], "Structured"]  #: The operator for an item with the kernel of that number


class Structured:
    """A matrix A that maps arrays of shape `dims` to arrays of shape `dimsd`."""

    shape: tuple[int, int]
    dtype: np.dtype
    dims: Shape
    dimsd: Shape
    #: Whether A is linear over the complex numbers. Some of PyLops' are over the reals only.
    clinear = True

    # Products, and the operators that are made from A.

    def _product(self, x: Array, adjoint: bool = False) -> Array:
        """A, or its adjoint, times each row of x, as a new array."""
        raise NotImplementedError

    def todense(self) -> Array:
        raise NotImplementedError

    def _scaled(self, scalar: Scalar) -> "Structured":
        """The multiple scalar A. A NumPy scalar also widens the type."""
        raise NotImplementedError

    def _adjoint(self) -> "Structured":
        raise NotImplementedError

    def _gram(self, weights: Array | None) -> "Structured":
        """A^H diag(weights) A, in its most structured form."""
        raise NotImplementedError

    def _shifted(self, scalar: Scalar) -> "Structured | None":
        """A + scalar I, if that has the structure of A."""
        return None

    def _preconditioner(self, kind: CirculantKind) -> "Structured | None":
        """A fast approximate inverse, if one is known."""
        return None

    def _own_preconditioner(self) -> "Structured | None":
        """The preconditioner that `solve` uses, where the caller gives none."""
        return self._preconditioner("chan")

    # Forms. `None` means that A is not known to have that form.

    def _as_convolution(self) -> ConvolutionForm | None:
        return None

    def _as_frames(self) -> KernelStack | None:
        """A as several convolutions of the same x, one above the other: a stack of one item."""
        return None

    def _as_items(self) -> ItemsForm | None:
        return None

    def _as_diagonalised(self) -> DiagonalForm | None:
        convolution = self._as_convolution()
        return None if convolution is None else convolution.diagonal_form()

    def _as_toeplitz(self) -> ToeplitzForm | None:
        convolution = self._as_convolution()
        if convolution is None or convolution.boundary != "zero" or len(self.dims) > 1:
            return None
        return ToeplitzForm(convolution.stencil, *self.shape)

    def _as_banded(self) -> BandForm | None:
        if toeplitz := self._as_toeplitz():
            return toeplitz.band_form() if toeplitz.is_square else None
        convolution = self._as_convolution()
        if convolution is None or convolution.boundary != "reflect" or len(self.dims) > 1:
            return None
        return self._probed_band(reach=min(convolution.stencil.reach[0], self.shape[0] - 1))

    def _probed_band(self, reach: int) -> BandForm:
        """The form of a band with this many diagonals on either side, read from products."""
        dtype = np.result_type(self.dtype, float)
        entries = partial(probe_band, self._product, self.shape[0], reach, reach, dtype)
        return BandForm(reach, reach, entries, entries_cost=2 * reach * self._product_cost())

    def _as_displacement(self) -> DisplacementForm | None:
        toeplitz = self._as_toeplitz()
        return toeplitz.displacement_form() if toeplitz and toeplitz.is_square else None

    def _as_low_rank_update(self) -> LowRankForm | None:
        return None

    def _as_modulated(self) -> list[ModulatedTerm] | None:
        """A as roughly a sum of Toeplitz matrices between diagonal ones, to precondition with."""
        return None

    def _as_stored(self) -> Array | csr_array | None:
        """The entries, if A holds them as a dense or a sparse matrix. A vector is a diagonal."""
        return None

    def _entries(self) -> tuple[Array, Array] | None:
        """The dense matrix in double precision, and for each entry a size that bounds its rounding.

        `None` means that all that is known is the bound that `_magnitude` gives for every entry.
        """
        return None

    def _as_rearranged(self, whole_items: bool = False) -> RearrangedForm | None:
        """A as a reordered core. With `whole_items`, only the user's batch axes are split off."""
        return None

    def _as_adjoint(self) -> "Structured | None":
        """The operator whose adjoint A is, if A knows nothing else about itself."""
        return None

    def _diagonal(self) -> Array | None:
        """The diagonal of a square A, if there is a quick way to it that the forms do not show."""
        return None

    def _derived_generators(self) -> Generators | None:
        """The generators of a square A that is made from others of low displacement rank."""
        return None

    # Bounds and properties.

    @cached
    def _norm(self) -> float:
        """The 2-norm, within a small factor."""
        norm = estimate_norm(self._product, self.shape[1], self.dtype, self._has_adjoint)
        if math.isnan(norm):
            raise ValueError(f"a product with {self!r} contains NaN or infinity")
        return norm

    @property
    def _magnitude(self) -> float:
        """A size, at least the norm, for which A x has errors of about eps * magnitude * ||x||."""
        return self._norm

    @property
    def _least_singular_value(self) -> float:
        """A lower bound on the smallest singular value, if one is known without work."""
        return 0.0

    @cached
    def _hermitian(self) -> bool:
        m, n = self.shape
        if m != n:
            return False
        return acts_hermitian(self._product, n, self.dtype, self._magnitude, self._has_adjoint)

    @property
    def _has_adjoint(self) -> bool:
        return True

    #: If `_gram` gives a convolution that is only approximate, its relative error.
    _gram_error = 0.0

    # Costs, in seconds.

    def _product_cost(self) -> float:
        """The time of a product with one vector. An unknown operator counts as a convolution."""
        return 2 * costs.scipy_fft(self.dtype, max(self.shape))

    def _dense_cost(self) -> float:
        """The time of `todense`."""
        return self.shape[1] * self._product_cost()

    #: Whether a preconditioned iteration can be expected to take only a few steps.
    _converges_quickly = True

    # Keeping factors. No operator overrides these.

    @cached
    def _kept(self) -> dict[object, object]:
        """The inverses that have been set up for A. They live as long as it does."""
        return {}

    def _detached(self) -> Self:
        """A shallow copy of A without its `_kept`.

        What is in `_kept` refers to this copy and not to A, so no reference cycle keeps A alive.
        """
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin.__dict__.pop("_kept", None)
        return twin
