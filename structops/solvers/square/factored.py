"""The direct route: the checked inverse that the operator keeps."""

import math
from collections.abc import Iterator
from typing import Self

from structops.linalg.system import Outcome
from structops.solvers.factorisations.catalogue import checked_inverse, factorisation_names
from structops.solvers.factorisations.checked import CheckedInverse
from structops.solvers.factorisations.verification import FactoredScheme
from structops.solvers.plan import Decision
from structops.solvers.route import Answer, Attempt
from structops.solvers.square.route import SquareRequest, SquareRoute
from structops.structure.declarations import Structured
from structops.structure.queries import cancellation_error, double_rows, widened
from structops.structure.stored import StoredMatrix
from structops.support.arrays import Array


class Factored(SquareRoute):
    """A solve with the checked inverse, under the name of the factorisation that it tries first."""

    #: Whether a matrix that is singular but for its scaling is solved all the same.
    allows_entrywise = True

    def __init__(self, A: Structured, method: str, nrhs: int) -> None:
        self.operator = A
        self.inverse = checked_inverse(A, method)
        first = self.inverse.first
        self.name = first.name if self.inverse.choice == "auto" else method
        self.explanation = first.explanation
        setup_cost = 0 if self.inverse.is_factored else first.cost_of(1)
        self.cost = setup_cost + nrhs * (first.solve_cost + A._product_cost())

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return factorisation_names()

    @classmethod
    def offers(cls, request: SquareRequest) -> Iterator[Self]:
        route = cls(request.operator, request.method, request.nrhs)
        if request.method == "auto" and route.inverse.is_structured:
            route.dominant = route.cost < request.expected_steps() * request.step_cost()
        yield route

    def solve(self, attempt: Attempt) -> Answer:
        A = self.operator
        inverse = self._usable_inverse()
        y = double_rows(A, attempt.y)
        outcome, verified = inverse.solve(y, allow_entrywise=self.allows_entrywise)
        if inverse is not self.inverse and (error := cancellation_error(widened(A))):
            # The dense copy has the same errors, which a check against it cannot show.
            outcome = outcome._replace(errors=outcome.errors + error)
        return self._answer(outcome, verified, self.condition(inverse, verified))

    def solve_unchecked(self, y: Array) -> Answer:
        """What elimination with pivoting gives, where the matrix is singular."""
        outcome, verified = self._usable_inverse().solve_unchecked(double_rows(self.operator, y))
        return self._answer(outcome, verified, condition=math.inf)

    def _answer(self, outcome: Outcome, verified: FactoredScheme, condition: float) -> Answer:
        failures = verified.failures
        return Answer(
            x=outcome.x,
            method=verified.scheme.name,
            direct=True,
            explanation=verified.scheme.explanation_after(outcome.steps),
            decision=Decision("fallback", failures=failures) if failures else None,
            residuals=outcome.residuals,
            errors=outcome.errors,
            condition=condition,
        )

    def condition(self, inverse: CheckedInverse, verified: FactoredScheme) -> float:
        """The condition number to report in the answer."""
        return verified.condition

    def _usable_inverse(self) -> CheckedInverse:
        A = self.operator
        if not self.inverse.is_structured and A._as_stored() is None:
            # An unknown operator may lack an adjoint, or the precision to check a solve with.
            return checked_inverse(
                StoredMatrix(A), "auto" if self.inverse.choice == "auto" else "dense"
            )
        return self.inverse
