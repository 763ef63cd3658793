"""Conjugate gradients, with the operator's preconditioner."""

from functools import partial

from structops.linalg.krylov import cg
from structops.linalg.krylov.iteration import Iteration
from structops.linalg.probing import Product
from structops.solvers.factorisations.modulated import as_modulated
from structops.solvers.fallback import Findings
from structops.solvers.square.krylov import Iterated, Krylov
from structops.solvers.square.route import Request
from structops.support.arrays import Array, RowMap
from structops.support.errors import NotPositiveDefinite, singular

# Where only GMRES can have a good preconditioner, it takes at least this many times as long.
_POORLY_PRECONDITIONED = 3


class ConjugateGradients(Krylov):
    """It needs a Hermitian positive definite matrix. Asked for by name, it squares any other."""

    name = "cg"
    explanation = "Conjugate gradients need only products with the matrix"
    needs_hermitian = True

    def __init__(self, request: Request, certify: bool) -> None:
        super().__init__(request, certify)
        modulated = None if request.preconditioner else as_modulated(self.operator)
        if modulated and not modulated.suits_conjugate_gradients:
            self.cost *= _POORLY_PRECONDITIONED

    @classmethod
    def suits(cls, request: Request, structured: bool) -> bool:
        given = request.preconditioner
        return request.operator._hermitian and (given is None or given._hermitian)

    def is_ruled_out(self, findings: Findings) -> bool:
        return findings.indefinite or super().is_ruled_out(findings)

    def cycle(self, squared: bool) -> cg.ConjugateGradients:
        """The method on A or, if `squared`, on A A^H."""
        if not squared:
            return cg.ConjugateGradients(self.preconditioner)
        return cg.ConjugateGradients(self._squared_preconditioner(), squared=True)

    def _squared_preconditioner(self) -> RowMap | None:
        """One for A A^H."""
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

    def iterate(self, iteration: Iteration, start: Array | None, named: bool) -> Iterated:
        if self.operator._hermitian:
            cycle = self.cycle(squared=False)
            detail = self.preconditioner_detail if cycle.precondition else ""
            try:
                return Iterated(iteration.run(cycle, start), cycle, detail)
            except NotPositiveDefinite:
                if not named:
                    raise
                start = iteration.x

        cycle = self.cycle(squared=True)
        detail = ", here on the normal equations because it is not Hermitian positive definite"
        try:
            return Iterated(iteration.run(cycle, start), cycle, detail)
        except NotPositiveDefinite:
            raise singular("the iteration met a null vector") from None


def _gram_product(product: Product, x: Array) -> Array:
    return product(product(x, False), True)
