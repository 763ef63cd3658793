"""GMRES, with the operator's preconditioner."""

from structops.linalg.krylov import gmres
from structops.linalg.krylov.iteration import Iteration
from structops.solvers.factorisations.modulated import as_modulated
from structops.solvers.square.krylov import Iterated, Krylov
from structops.solvers.square.route import Request
from structops.support.arrays import Array

# Where it goes before conjugate gradients for its preconditioner, it is worth this many steps.
_STEPS_BEFORE_CG = 200


class Gmres(Krylov):
    name = "gmres"
    explanation = "GMRES needs only products with the matrix, and no symmetry"
    relative_step_cost = 1.5

    def __init__(self, request: Request, certify: bool) -> None:
        super().__init__(request, certify)
        is_planned = request.method == "auto" and request.preconditioner is None
        modulated = as_modulated(self.operator) if is_planned else None
        if modulated and self.operator._hermitian and not modulated.suits_conjugate_gradients:
            self.most_steps = _STEPS_BEFORE_CG

    @classmethod
    def suits(cls, request: Request, structured: bool) -> bool:
        """It backs up conjugate gradients, on an indefinite matrix, if nothing faster can."""
        return request.preconditioner is not None or not (
            request.operator._hermitian and structured
        )

    def iterate(self, iteration: Iteration, start: Array | None, named: bool) -> Iterated:
        if self.preconditioner is not None:
            cycle = gmres.Gmres(self.preconditioner)
            outcome = iteration.run(cycle, start)
            if outcome.converged or iteration.stopped:
                return Iterated(outcome, cycle, self.preconditioner_detail)
            start = outcome.x  # It has stalled: a cropped circulant inverse can be singular.
        cycle = gmres.Gmres()
        return Iterated(iteration.run(cycle, start), cycle, "")
