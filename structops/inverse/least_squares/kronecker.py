"""Filtering with the singular value decomposition of each axis of a separable kernel."""

from collections.abc import Iterator
from typing import Self

from structops.inverse.least_squares.filtering import Filtering
from structops.inverse.least_squares.route import Request
from structops.linalg.spectral.diagonalised import Diagonalised
from structops.solvers.factorisations.diagonalising import KroneckerFactorisation


class Separable(Filtering):
    name = KroneckerFactorisation.name
    explanation = KroneckerFactorisation.explanation

    def __init__(self, request: Request, factorisation: KroneckerFactorisation) -> None:
        checks = 3 * request.nrhs * request.problem.operator._product_cost()
        super().__init__(request, cost=factorisation.cost_of(request.nrhs) + checks)
        self.factorisation = factorisation

    @classmethod
    def offers(cls, request: Request) -> Iterator[Self]:
        if request.problem.weights is not None or not request.is_plain_penalty:
            return
        if factorisation := KroneckerFactorisation.for_any_shape(request.problem.operator):
            yield cls(request, factorisation)

    def decompose(self) -> Diagonalised:
        return self.factorisation.factor()
