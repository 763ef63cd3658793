"""What the routes for a square system A x = b have in common."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

from structops.linalg import costs
from structops.solvers.route import Route
from structops.structure.declarations import Structured

# Steps to full accuracy: with a circulant preconditioner that works, and with nothing known.
_CLUSTERED_STEPS = 16
_UNKNOWN_STEPS = 200


class SquareRequest(NamedTuple):
    """What a route needs to know to say whether it applies, and at what cost."""

    operator: Structured
    nrhs: int  #: The number of right-hand sides
    method: str
    rtol: float | None
    preconditioner: Structured | None = None  #: The caller's

    def expected_steps(self) -> float:
        """Those of an iteration, to full accuracy."""
        A = self.operator
        if not A._converges_quickly:
            return _UNKNOWN_STEPS
        # A matrix that is known to be well-conditioned is close to its circulant.
        least = A._least_singular_value
        decades = math.log10(A._norm / least) if least else math.inf
        return min(_CLUSTERED_STEPS, 3 + 3 * decades)

    def step_cost(self) -> float:
        """The seconds for a step, whose preconditioner costs about 0.6 of a product with A."""
        A = self.operator
        return costs.krylov_step(A.dtype, A.shape[0], self.nrhs, 1.6 * A._product_cost())


class SquareRoute(Route):
    @classmethod
    def offers(cls, request: SquareRequest) -> Iterator[Self]:
        """The routes of this class that apply."""
        raise NotImplementedError
