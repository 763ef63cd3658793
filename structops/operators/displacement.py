"""The generators of an operator or of its inverse, from the forms that the operator declares.

Sums, products and inverses of matrices of low displacement rank have low displacement rank again.
So their generators G and H, with R - Z R Z^T = G H^H, can be found without forming a matrix.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from structops.fft.stencil import Stencil
from structops.linalg.displacement.generators import Generators, shifted
from structops.solvers.factorisations.checked import CheckedInverse
from structops.structure.convolution import ConvolutionForm
from structops.structure.declarations import Structured
from structops.structure.queries import unit_vectors
from structops.structure.toeplitz import ToeplitzForm
from structops.support import memory
from structops.support.arrays import EPS, largest, probes, safe_norms

# The generators of an inverse are used if they miss a solve by at most this many eps times the
# condition number, which is what the solve itself may be off by.
_GENERATOR_ERROR = 1000
# No other formula is tried once one misses by at most this many eps times the condition number.
_GOOD_GENERATOR_ERROR = 4
# Gohberg and Semencul divide by the corner of the inverse, which must be this share of its column.
_LEAST_CORNER = 1e-3
# With their spectra and those of the inverse, generators take this many vectors a lag of reach.
_COPIES_OF_GENERATORS = 64


def generators_of(A: Structured) -> Generators | None:
    """The generators of A, if it is square and known to have a low displacement rank."""
    if A.shape[0] != A.shape[1]:
        return None
    if displacement := A._as_displacement():
        return displacement.generators()
    if parent := A._as_adjoint():
        return adjoint_generators(generators_of(parent))
    if (convolution := A._as_convolution()) and len(A.dims) == 1:
        return _edge_generators(A, convolution)
    if update := A._as_low_rank_update():
        base = generators_of(update.base)
        if base is None:
            return None
        U, V = (factor.T for factor in update.factors())
        p = base.block
        return base.plus(Generators.from_rows([U, -shifted(U, p)], [V, shifted(V, p)], p))
    return A._derived_generators()


def adjoint_generators(generators: Generators | None) -> Generators | None:
    return None if generators is None else Generators(generators.right, generators.left)


def generators_of_all(operators: Sequence[Structured]) -> list[Generators] | None:
    """The generators of each operator, in one type, if all have some and their blocks match."""
    found: list[Generators] = []
    for operator in operators:
        generators = generators_of(operator)
        if generators is None or (found and generators.block != found[0].block):
            return None
        found.append(generators)
    dtype = np.result_type(*(generators.dtype for generators in found))
    return [generators.astype(dtype) for generators in found]


def inverse_generators(A: Structured, checked: CheckedInverse) -> Generators | None:
    """The generators of the inverse of A, if a formula gives some as accurate as a solve."""
    own = generators_of(A)
    if own is None:
        return None
    probe = probes(1, own.size).astype(own.dtype)
    outcome, verified = checked.solve(probe)
    solve_error = EPS * verified.condition * safe_norms(outcome.x)[0]
    best, least = None, _GENERATOR_ERROR * solve_error
    for generators in _formulas_for_inverse(A, own, checked):
        error = safe_norms(generators.apply(probe) - outcome.x)[0]
        if error <= least:
            best, least = generators, error
        if error <= _GOOD_GENERATOR_ERROR * solve_error:
            break
    return best


def _formulas_for_inverse(
    A: Structured, own: Generators, checked: CheckedInverse
) -> Iterator[Generators]:
    """Candidates for the generators of the inverse.

    Gohberg and Semencul's formula comes first where it is likely to be stable. It divides by the
    corner of the inverse, which the general formula after it does not.
    """
    toeplitz = A._as_toeplitz()
    if toeplitz and toeplitz.hermitian and not toeplitz.has_blocks:
        first = checked.solutions(unit_vectors(np.arange(1), A))
        corner = first[0, 0].real
        if abs(corner) > _LEAST_CORNER * largest(first):
            right = np.concatenate([first, shifted(first[:, ::-1].conj(), 1)]) / corner
            yield Generators.from_rows(right * [[corner], [-corner]], right, 1)
    yield own.inverse(checked.solutions).reversed()


def _edge_generators(A: Structured, form: ConvolutionForm) -> Generators | None:
    """The generators of a periodic or a reflecting convolution, both Toeplitz but for end rows."""
    n = A.shape[0]
    if form.boundary == "wrap":
        column = form.stencil.wrapped((n,))
        diagonals = Stencil(np.concatenate([column[1:], column]), (n - 1,))
        return ToeplitzForm(diagonals, n, n).displacement_form().generators()
    reach = form.stencil.reach[0]
    if 2 * reach >= n or not memory.fits((_COPIES_OF_GENERATORS * reach, n), A.dtype):
        return None
    units = unit_vectors(np.r_[: reach + 1, n - reach : n], A)
    # Only the rows of A - Z A Z^T near the two ends are not zero.
    rows = A._product(units, adjoint=True)
    rows -= shifted(A._product(shifted(units, -1), adjoint=True), 1)
    return Generators.from_rows(units, rows, 1)
