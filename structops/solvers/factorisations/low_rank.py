"""The factorisation of a matrix plus a low-rank term, from that of the matrix alone."""

from collections.abc import Callable

import numpy as np

from structops.linalg import costs
from structops.linalg.factors import Factors
from structops.linalg.woodbury import DiagonalFactors, WoodburyFactors
from structops.solvers.factorisations.checked import CheckedInverse
from structops.solvers.factorisations.factorisation import Factorisation
from structops.structure.declarations import LowRankForm, Structured
from structops.support.arrays import in_double
from structops.support.errors import Breakdown


class Woodbury(Factorisation):
    name = "woodbury"
    explanation = "The Woodbury identity reduces the low-rank term to a small system"

    def __init__(
        self,
        form: LowRankForm,
        dtype: np.dtype,
        of_base: Factorisation,
        invert: Callable[[Structured], CheckedInverse],
    ) -> None:
        """`of_base` is the base's first factorisation, for its costs. `factor` calls `invert`."""
        self.form = form
        self.invert = invert
        n = form.base.shape[0]
        rank = form.rank
        super().__init__(
            setup_cost=of_base.cost_of(rank) + costs.matmul(dtype, rank, rank, n),
            solve_cost=of_base.solve_cost + costs.sweep(dtype, 2 * n * rank),
        )

    def factor(self, shift: complex = 0) -> Factors:
        form = self.form
        diagonal = form.base._as_stored()
        if form.inner_products is None or diagonal is None:
            return WoodburyFactors(self._base_factors(shift), *form.factors(), inner=None)
        gamma = in_double(diagonal) + shift
        if not gamma[0]:
            raise Breakdown("gamma is zero")
        base = DiagonalFactors(gamma, form.base.shape[0])
        return WoodburyFactors(base, *form.factors(), inner=form.inner_products())

    def _base_factors(self, shift: complex) -> Factors:
        base = self.form.base
        shifted = base._shifted(np.complex128(shift)) if shift else base._detached()
        if shifted is None:
            raise Breakdown("A cannot be shifted")
        inverse = self.invert(shifted)
        try:
            return inverse.factors("bare", allow_entrywise=False)
        except np.linalg.LinAlgError as error:
            raise Breakdown("the matrix without its low-rank term is singular") from error
