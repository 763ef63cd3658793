"""The direct route: the checked inverse that the operator keeps."""

import math
from collections.abc import Iterator
from typing import Self

from structops.linalg.system import Outcome
from structops.solvers.factorisations.catalogue import checked_inverse, factorisation_names
from structops.solvers.factorisations.checked import CheckedInverse
from structops.solvers.factorisations.factorisation import first_choice, is_dense_only
from structops.solvers.factorisations.schemes import WITH_GMRES
from structops.solvers.factorisations.verification import Verified
from structops.solvers.route import Answer, Attempt
from structops.solvers.square.route import SquareRequest, SquareRoute
from structops.structure.declarations import Structured
from structops.structure.queries import cancellation_error, double_rows, widened
from structops.structure.stored import StoredMatrix
from structops.support.arrays import Array


class Factored(SquareRoute):
    """It takes its name, explanation and cost from the factorisation that it starts with."""

    #: Whether a matrix that is singular but for its scaling is solved all the same.
    allows_entrywise = True

    def __init__(self, A: Structured, method: str, nrhs: int) -> None:
        self.operator = A
        self.inverse = checked_inverse(A, method)
        if self.inverse.choice == "auto":
            first = first_choice(self.inverse.factorisations)
            self.name = first.name
        else:
            first = self.inverse.factorisations[method.removesuffix(WITH_GMRES)]
            self.name = method
        self.explanation = first.explanation
        setup_cost = 0 if self.inverse.is_factored else first.cost_of(1)
        self.cost = setup_cost + nrhs * (first.solve_cost + A._product_cost())

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return factorisation_names()

    @classmethod
    def offers(cls, request: SquareRequest) -> Iterator[Self]:
        route = cls(request.operator, request.method, request.nrhs)
        if request.method == "auto" and not is_dense_only(route.inverse.factorisations):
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

    def _answer(self, outcome: Outcome, verified: Verified, condition: float) -> Answer:
        return Answer(
            x=outcome.x,
            method=verified.scheme.name,
            direct=True,
            reason=_story(verified, outcome),
            residuals=outcome.residuals,
            errors=outcome.errors,
            condition=condition,
        )

    def condition(self, inverse: CheckedInverse, verified: Verified) -> float:
        return verified.condition

    def _usable_inverse(self) -> CheckedInverse:
        A = self.operator
        if is_dense_only(self.inverse.factorisations) and A._as_stored() is None:
            # An unknown operator may lack an adjoint, or the precision to check a solve with.
            return checked_inverse(
                StoredMatrix(A), "auto" if self.inverse.choice == "auto" else "dense"
            )
        return self.inverse


def _story(verified: Verified, outcome: Outcome) -> str:
    scheme = verified.scheme
    steps = outcome.steps
    story = scheme.explanation
    if scheme.gmres:
        story += f", and GMRES took {steps} steps with those factors"
        if scheme.shifted:
            story += " of a slightly shifted matrix"
    elif steps:
        story += f", and {steps} {'step' if steps == 1 else 'steps'} of refinement followed"
    if verified.findings.failures:
        story += f", after {'; '.join(verified.findings.failures)}"
    return f"{story}."
