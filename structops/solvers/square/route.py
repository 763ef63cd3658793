"""What the routes for a square system A x = b are told about it."""

import math
from typing import NamedTuple

from structops.linalg import costs
from structops.structure.declarations import Structured

# The steps to full accuracy with a circulant preconditioner that works, which gains a digit a step.
_CLUSTERED_STEPS = 16
# The steps with no such preconditioner: those of conjugate gradients at a condition number of 100.
_UNKNOWN_STEPS = 200
# A preconditioner costs this share of a product, as its transforms need no padding
# (benchmarks/fit_costs.py).
_PRECONDITIONER_SHARE = 0.6


class SquareRequest(NamedTuple):
    """What a route needs to know to say whether it applies, and at what cost."""

    operator: Structured
    nrhs: int  #: The number of right-hand sides
    method: str
    rtol: float | None
    preconditioner: Structured | None = None  #: The caller's approximate inverse

    def expected_steps(self) -> float:
        """The number of steps that an iteration should take to reach full accuracy."""
        A = self.operator
        if not A._converges_quickly:
            return _UNKNOWN_STEPS
        # A matrix that is known to be well-conditioned is close to its circulant.
        least = A._least_singular_value
        decades = math.log10(A._norm / least) if least else math.inf
        return min(_CLUSTERED_STEPS, 3 + 3 * decades)

    def step_cost(self) -> float:
        """The seconds for one preconditioned step on all right-hand sides."""
        A = self.operator
        products = (1 + _PRECONDITIONER_SHARE) * A._product_cost()
        return costs.krylov_step(A.dtype, A.shape[0], self.nrhs, products)
