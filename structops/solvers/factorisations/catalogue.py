"""Every factorisation, and which of them apply to an operator."""

from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np

from structops.linalg.factors import AdjointFactors
from structops.linalg.system import System
from structops.solvers.factorisations.checked import CheckedInverse
from structops.solvers.factorisations.diagonalising import (
    CosineFactorisation,
    DiagonalFactorisation,
    FourierFactorisation,
    KroneckerFactorisation,
)
from structops.solvers.factorisations.displacement import BitmeadAnderson, Hierarchical, Pivoted
from structops.solvers.factorisations.elimination import Banded, Dense, Sparse
from structops.solvers.factorisations.entrywise import entrywise_factorisations
from structops.solvers.factorisations.factorisation import DerivedFactorisation, Factorisation
from structops.solvers.factorisations.low_rank import Woodbury
from structops.solvers.factorisations.schemes import WITH_GMRES
from structops.solvers.factorisations.toeplitz import Levinson, Schur, Triangular
from structops.structure.declarations import Structured
from structops.structure.queries import system_of
from structops.support.arrays import balancing_scale

#: The factorisations that need only the operator's declarations. A new one is one more entry.
FACTORISATIONS: list[type[Factorisation]] = [
    FourierFactorisation,
    CosineFactorisation,
    KroneckerFactorisation,
    DiagonalFactorisation,
    Levinson,
    Schur,
    Banded,
    Triangular,
    BitmeadAnderson,
    Pivoted,
    Hierarchical,
    Sparse,
    Dense,
]


def factorisation_names() -> tuple[str, ...]:
    """The name of each factorisation, alone and with GMRES on top of it."""
    names = [Woodbury.name, *(kind.name for kind in FACTORISATIONS)]
    return (*names, *(name + WITH_GMRES for name in names))


def factorisations_of(A: Structured) -> dict[str, Factorisation]:
    """The factorisations that apply to the square operator A, by name, the first choice first."""
    return {method.name: method for method in sorted(_offers(A), key=Factorisation.rank)}


def _offers(A: Structured) -> Iterator[Factorisation]:
    # Three forms make A out of another operator, whose factorisations they build on.
    if rearranged := A._as_rearranged():
        for of_core in _offers(rearranged.core):
            yield DerivedFactorisation.rearranged(of_core, rearranged.order)
        return
    if parent := A._as_adjoint():
        for of_parent in _offers(parent):
            yield DerivedFactorisation(of_parent, AdjointFactors)
        return
    if update := A._as_low_rank_update():
        # Most bases are diagonal, which spares costing their other factorisations.
        diagonal = DiagonalFactorisation.for_matrix(update.base)
        of_base = diagonal or min(_offers(update.base), key=Factorisation.rank)
        if of_base.uses_structure:
            yield Woodbury(update, A.dtype, of_base, checked_inverse)
    for kind in FACTORISATIONS:
        if factorisation := kind.for_matrix(A):
            yield factorisation


def checked_inverse(A: Structured, method: str = "auto") -> CheckedInverse:
    """The inverse of A by that method, which A keeps. Nothing is factored until it is used."""
    choice = "auto" if method == "direct" else method
    if choice not in A._kept:
        A._kept.setdefault(choice, _set_up(A, choice))
    return cast(CheckedInverse, A._kept[choice])


def _set_up(A: Structured, choice: str) -> CheckedInverse:
    if not A.shape[0]:
        empty = System(A._detached()._product, size=0, norm=1, magnitude=1, least=1)
        identity = DiagonalFactorisation(np.ones(1), n=0)
        return CheckedInverse(empty, A.dtype, {identity.name: identity}, "auto", 1, entrywise=list)
    scale = balancing_scale(A._norm, np.dtype(float))
    scaled = A if scale == 1 else A._scaled(np.float64(scale))
    _ = scaled._least_singular_value  # Found first, so that the detached copy shares it.
    balanced = scaled._detached()
    factorisations = factorisations_of(balanced)
    if choice != "auto" and choice.removesuffix(WITH_GMRES) not in factorisations:
        raise ValueError(
            f"method {choice!r} does not apply to {A!r}; "
            f"the direct methods that do are {', '.join(map(repr, factorisations))}"
        )
    entrywise = partial(entrywise_factorisations, balanced)
    return CheckedInverse(system_of(balanced), A.dtype, factorisations, choice, scale, entrywise)
