"""The iterative routes of `solve`: conjugate gradients, steepest descent and GMRES."""

from functools import partial

from structops.linalg.krylov.cg import ConjugateGradients
from structops.linalg.krylov.gmres import Gmres
from structops.linalg.krylov.iteration import Iteration
from structops.linalg.probing import RowProduct
from structops.solvers.factorisations.modulated import as_modulated
from structops.solvers.fallback import Findings
from structops.solvers.square.krylov import Krylov, KrylovResult
from structops.solvers.square.route import SquareRequest
from structops.support.arrays import Array, RowMap
from structops.support.errors import NotPositiveDefinite, singular

# Where only GMRES can have a good preconditioner, it takes at least this many times as long.
_POORLY_PRECONDITIONED = 3
# Where GMRES goes before conjugate gradients for its preconditioner, it gets this many steps.
_STEPS_BEFORE_CG = 200


class SquareCgRoute(Krylov):
    """Conjugate gradients on a Hermitian positive definite A. If named, on A A^H for any other."""

    name = "cg"
    explanation = "Conjugate gradients need only products with the matrix"
    needs_hermitian = True

    def __init__(self, request: SquareRequest, certify: bool) -> None:
        super().__init__(request, certify)
        modulated = None if request.preconditioner else as_modulated(self.operator)
        if modulated and not modulated.suits_conjugate_gradients:
            self.cost *= _POORLY_PRECONDITIONED

    @classmethod
    def suits(cls, request: SquareRequest, structured: bool) -> bool:
        given = request.preconditioner
        return request.operator._hermitian and (given is None or given._hermitian)

    def is_ruled_out(self, findings: Findings) -> bool:
        return findings.indefinite or super().is_ruled_out(findings)

    def cycle(self, squared: bool) -> ConjugateGradients:
        """One cycle of the iteration, on A or, if `squared`, on A A^H."""
        if not squared:
            return ConjugateGradients(self.preconditioner)
        return ConjugateGradients(self._squared_preconditioner(), squared=True)

    def _squared_preconditioner(self) -> RowMap | None:
        """A preconditioner for A A^H, if there is one for A."""
        if self.given is not None:
            if not self.given._has_adjoint:
                raise TypeError(
                    "'cg' squares this matrix, so the preconditioner must have an adjoint; define "
                    "its rmatvec, or use method='gmres'"
                )
            return partial(_gram_product, self.given._product)
        if modulated := as_modulated(self.operator):
            return partial(_gram_product, modulated.inverse(hermitian=False).product)
        if self.preconditioner is None:
            return None
        inverse = self.operator._adjoint()._gram(None)._preconditioner("chan")
        return None if inverse is None else inverse._product

    def iterate(self, iteration: Iteration, start: Array | None, named: bool) -> KrylovResult:
        if self.operator._hermitian:
            cycle = self.cycle(squared=False)
            detail = self.preconditioner_detail if cycle.precondition else ""
            try:
                return KrylovResult(iteration.run(cycle, start), cycle, detail)
            except NotPositiveDefinite:
                if not named:
                    raise
                start = iteration.x

        cycle = self.cycle(squared=True)
        detail = ", here on the normal equations because it is not Hermitian positive definite"
        try:
            return KrylovResult(iteration.run(cycle, start), cycle, detail)
        except NotPositiveDefinite:
            raise singular("the iteration met a null vector") from None


def _gram_product(product: RowProduct, x: Array) -> Array:
    return product(product(x, False), True)


class SquareSteepestDescentRoute(SquareCgRoute):
    name = "steepest-descent"
    explanation = "Steepest descent needs only products with the matrix"
    can_certify = False

    @classmethod
    def suits(cls, request: SquareRequest, structured: bool) -> bool:
        return False

    def cycle(self, squared: bool) -> ConjugateGradients:
        """One cycle of steepest descent, which takes no preconditioner but the caller's."""
        precondition = None if self.given is None else super().cycle(squared).precondition
        return ConjugateGradients(precondition, steepest=True, squared=squared)


class SquareGmresRoute(Krylov):
    name = "gmres"
    explanation = "GMRES needs only products with the matrix, and no symmetry"
    relative_step_cost = 1.5  # Measured by benchmarks/fit_costs.py

    def __init__(self, request: SquareRequest, certify: bool) -> None:
        super().__init__(request, certify)
        is_planned = request.method == "auto" and request.preconditioner is None
        modulated = as_modulated(self.operator) if is_planned else None
        if modulated and self.operator._hermitian and not modulated.suits_conjugate_gradients:
            self.most_steps = _STEPS_BEFORE_CG

    @classmethod
    def suits(cls, request: SquareRequest, structured: bool) -> bool:
        """On a Hermitian matrix, GMRES is a fallback only where no fast direct method is one."""
        return request.preconditioner is not None or not (
            request.operator._hermitian and structured
        )

    def iterate(self, iteration: Iteration, start: Array | None, named: bool) -> KrylovResult:
        if self.preconditioner is not None:
            cycle = Gmres(self.preconditioner)
            outcome = iteration.run(cycle, start)
            if outcome.converged or iteration.stopped:
                return KrylovResult(outcome, cycle, self.preconditioner_detail)
            start = outcome.x  # GMRES has stalled: a cropped circulant inverse can be singular.
        cycle = Gmres()
        return KrylovResult(iteration.run(cycle, start), cycle, "")


ITERATIONS = SquareCgRoute, SquareSteepestDescentRoute, SquareGmresRoute
