"""What the routes for a least-squares problem have in common."""

from typing import NamedTuple

from structops.inverse.least_squares.conditioning import Conditioning
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.solvers.fallback import ILL_POSED, Findings
from structops.solvers.route import Route

#: The seconds that a route may take on a problem that is known to need reg and has none. Its x is
#: mostly noise, and not worth a longer wait.
SHORT_WAIT = 5.0
# The seconds that dense algebra may take unasked, without reg, on a problem that may need it.
_LONG_WAIT = 10.0
# Either wait is stretched to the time of this many products, which an iteration would take anyway.
_ITERATION_PRODUCTS = 4000
# From this condition number on, the noise of any measurement swamps x.
_NOISE_DOMINATED = 1e4


class LeastSquaresRequest(NamedTuple):
    """What a route needs to know to say whether it applies, and at what cost."""

    equations: NormalEquations
    reg: float  #: In the problem's own scale
    nrhs: int  #: The number of right-hand sides
    method: str
    rtol: float | None
    #: Whether the caller relies on the steps of conjugate gradients, as by stopping them early
    asks_for_cg: bool = False

    @property
    def is_plain_penalty(self) -> bool:
        """Whether the penalty is the identity, or absent."""
        return not self.reg or self.equations.penalty.is_identity


class LeastSquaresRoute(Route):
    """A route for one set of normal equations at one reg."""

    def __init__(self, request: LeastSquaresRequest, cost: float) -> None:
        self.equations = request.equations
        self.reg = request.reg
        self.cost = cost

    def is_ruled_out(self, findings: Findings) -> bool:
        is_ill_posed = findings.singular or findings.condition >= ILL_POSED
        if is_ill_posed and self.direct and self.cost > self._time_allowed(SHORT_WAIT):
            return True
        return super().is_ruled_out(findings)

    def _time_allowed(self, wait: float) -> float:
        return max(wait, _ITERATION_PRODUCTS * self.equations.operator._product_cost())

    def limit_dense_time(self) -> None:
        """Keep the planner from picking slow dense algebra for a problem that may need reg."""
        if self.reg or not SHORT_WAIT < self.cost <= self.time_limit:
            return
        vanishes = Conditioning(self.equations, self.reg).of_vanishing_symbol > _NOISE_DOMINATED**2
        self.time_limit = self._time_allowed(SHORT_WAIT if vanishes else _LONG_WAIT)
