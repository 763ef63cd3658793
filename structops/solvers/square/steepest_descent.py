"""Steepest descent: conjugate gradients without the conjugation, for comparison and teaching."""

from structops.linalg.krylov import cg
from structops.solvers.square.conjugate_gradients import ConjugateGradients
from structops.solvers.square.route import Request


class SteepestDescent(ConjugateGradients):
    name = "steepest-descent"
    explanation = "Steepest descent needs only products with the matrix"
    can_certify = False

    @classmethod
    def suits(cls, request: Request, structured: bool) -> bool:
        return False

    def cycle(self, squared: bool) -> cg.ConjugateGradients:
        """It takes no preconditioner but the caller's."""
        precondition = None if self.given is None else super().cycle(squared).precondition
        return cg.ConjugateGradients(precondition, steepest=True, squared=squared)
