"""Runs of conjugate gradients on the normal equations of one problem, within one budget."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.linalg.krylov.cg import ConjugateGradients
from structops.linalg.krylov.iteration import Iteration, Lanczos, Observer
from structops.linalg.system import Outcome, System
from structops.support.arrays import Array, RowMap, norms, ratio
from structops.support.errors import NotPositiveDefinite

# The approximate Gram matrix of a wide A is used only if reg is this many times its error, which
# would otherwise compete with reg in the null space.
_SURROGATE_MARGIN = 10
# While the spectrum reaches below what k steps resolve, the condition number that they show grows
# like k^2: fourfold as the steps double. A factor above this says that no end is in sight.
_UNRESOLVED_GROWTH = 2.5
# The growth is looked at once in this many steps, beside which it costs nothing.
_REVIEW_INTERVAL = 250


@dataclass
class NormalIteration:
    """Conjugate gradients on N x = b. A subclass may put another method in `_finish`."""

    equations: NormalEquations
    reg: float
    budget: float  #: In steps, for each run
    precondition: RowMap | None = None
    steepest: bool = False
    #: From this many steps on, a run with no end in sight gives up
    review_steps: float = math.inf

    def run(
        self,
        b: Array,
        tolerances: Array,
        limit: int,
        start: Array | None = None,
        observer: Observer | None = None,
    ) -> tuple[Outcome, float]:
        """Iterate until the residual norm of each row is within its entry of `tolerances`.

        Return the outcome, and a lower bound on the condition number of N.
        """
        norm = self.equations.normal_norm(self.reg)
        product = self.equations.exact_normal_product(self.reg)
        system = System(lambda x, _: product(x), b.shape[1], norm, magnitude=norm, least=0.0)
        b = b.astype(np.result_type(b, self.equations.dtype), copy=False)
        iteration = Iteration(system, b, ratio(tolerances, norms(b)), limit, self.budget, observer)
        outcome = self._finish(iteration, start)
        if self.precondition or self.steepest:  # Then the coefficients are not those of N.
            return outcome, 1.0
        return outcome, max(map(Lanczos.condition, iteration.lanczos), default=1.0)

    def _finish(self, iteration: Iteration, start: Array | None) -> Outcome:
        """Run the iteration to its end."""
        if self.review_steps < iteration.limit:
            iteration.should_give_up = partial(self._has_no_end_in_sight, iteration)
        cycle = ConjugateGradients(self.precondition, self.steepest)

        for surrogate in self._surrogates():
            iteration.surrogate = surrogate
            try:
                outcome = iteration.run(cycle, start)
            except NotPositiveDefinite:  # Rounding has led it into the null space.
                outcome = iteration.halted()
            if outcome.converged or iteration.stopped:
                break
            start = outcome.x
        iteration.should_give_up = None  # Break the cycle of references, to free the arrays now.
        return outcome

    def _surrogates(self) -> list[RowMap | None]:
        """What to multiply by: a fast approximation of N if there is one, and then N itself."""
        equations = self.equations
        error = equations.operator._gram_error * equations.normal_norm(self.reg)
        if error and (not equations.is_wide or self.reg > _SURROGATE_MARGIN * error):
            return [equations.normal_product(self.reg), None]
        return [None]

    def _has_no_end_in_sight(self, iteration: Iteration) -> bool:
        steps = iteration.steps
        if steps < self.review_steps or steps % _REVIEW_INTERVAL:
            return False
        if steps + iteration.steps_to_go() <= iteration.limit:
            return False
        record = iteration.lanczos[-1]
        return record.condition() > _UNRESOLVED_GROWTH * record.condition(len(record.alphas) // 2)
