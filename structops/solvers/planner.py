"""The one place that chooses among routes, direct or iterative.

Every route that applies to a problem states its cost, and the cheapest runs. An iteration's cost is
only a guess, so it runs on a budget: the cost of the next direct route, which takes over as soon as
it looks the faster. A direct route that fails hands over to the next one too.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

from numpy.linalg import LinAlgError

from structops.algorithms.ladder import PATIENCE
from structops.solvers.results import Alternative, Plan, duration
from structops.solvers.run import Run
from structops.support.arrays import Array
from structops.support.errors import SingularMatrixError

#: Beyond this condition number the normal equations hold no digits, and x is mostly noise.
ILL_POSED = 1e7
# Such an x is not worth a direct route of more than this many seconds.
_BRIEF = 5.0


class Attempt(NamedTuple):
    """What a route returns: a solution for each row of the data."""

    x: Array
    method: str
    residuals: Array  #: The norm of A x - y for each row
    errors: Array  #: The backward error of each
    converged: bool = True
    condition: float = 0.0  #: The condition number, where it is known to be large
    note: str = ""  #: What to add to the reason


class Route(ABC):
    method: str
    cost: float
    #: Why the route applies and what it does: a sentence without its full stop.
    why: str
    direct = True
    #: Whether the route is of no use once the matrix has been found singular.
    needs_full_rank = True
    #: Whether the planner may pick the route unasked.
    automatic = True
    #: Whether it is so much more accurate than the other direct routes that it goes before them.
    preferred = False
    #: Whether it needs no fallback, and costs no more than a few steps of any iteration.
    unbeatable = False

    @abstractmethod
    def __call__(self, y: Array, start: Array | None, run: Run, budget: float) -> Attempt:
        """Solve for each row of y. `budget` is in seconds. Failure is a `LinAlgError`."""


def _rank(route: Route, bar: float) -> tuple[float, bool]:
    outranked = route.direct and route.needs_full_rank
    return max(route.cost, bar) if outranked else route.cost, not route.preferred


class Planner:
    """The routes that `method` allows, in the order in which they will be tried."""

    def __init__(self, routes: Iterable[Route], method: str) -> None:
        self.method, self._unseen = method, iter(routes)
        self.routes: list[Route] = []
        for route in self._unseen:
            self.routes.append(route)
            if route.unbeatable and method in ("auto", "direct", route.method):
                break  # Costing the others would take as long as this one.
        bar = max((route.cost for route in self.routes if route.preferred), default=0.0)
        self.routes.sort(key=lambda route: _rank(route, bar))
        self.order = self._allowed()

    def _allowed(self) -> list[Route]:
        if self.method == "auto":
            usable = [route for route in self.routes if route.automatic]
            return [route for route in usable if not route.direct or route.cost <= PATIENCE]
        if self.method == "direct":
            order = [route for route in self.routes if route.direct and route.cost <= PATIENCE]
        else:
            order = [route for route in self.routes if route.method == self.method]
        if not order:
            names = dict.fromkeys(route.method for route in self.routes if route.cost < math.inf)
            verdict = (
                "finds no feasible route for" if self.method == "direct" else "does not apply to"
            )
            raise ValueError(
                f"method {self.method!r} {verdict} this problem; "
                f"those that can be named are {', '.join(map(repr, names))}"
            )
        return order

    def plan(self) -> Plan:
        first = self.order[0]
        routes = self.routes + sorted(self._unseen, key=lambda route: route.cost)
        feasible = (route for route in routes if route.automatic and route.cost < math.inf)
        costed = (Alternative(route.method, route.direct, route.cost) for route in feasible)
        return Plan(first.method, first.direct, self._reason(first, [], ""), tuple(costed))

    def solve(self, y: Array, start: Array | None, run: Run) -> tuple[Attempt, Route, str]:
        """The answer, the route that gave it, and the reason."""
        queue, story = list(self.order), []
        while True:
            route, *queue = queue
            budget = next((other.cost for other in queue if other.direct), math.inf)
            steps = len(run.history)
            try:
                attempt = route(y, start, run, budget)
            except LinAlgError as error:
                if isinstance(error, SingularMatrixError):
                    queue = [other for other in queue if not other.needs_full_rank]
                if not queue:
                    raise
                story.append(f"{route.method} failed ({str(error).split('; use lstsq')[0]})")
                continue
            steps = len(run.history) - steps
            futile = attempt.condition > ILL_POSED and budget > _BRIEF
            if attempt.converged or futile or not queue or steps == run.maxiter:
                if attempt.method != route.method and not story:  # Its ladder has climbed.
                    return attempt, route, f"{route.why}{attempt.note}."
                return attempt, route, self._reason(route, story, attempt.note)
            story.append(f"{route.method} had not converged after {steps} steps")
            if budget < math.inf:  # Should the direct routes fail, it goes on without a budget.
                queue, start = [other for other in queue if other.direct] + [route], attempt.x

    def _reason(self, route: Route, story: list[str], note: str) -> str:
        if story:
            choice = f"It took over when {', and '.join(story)}."
        elif self.method not in ("auto", "direct"):
            choice = "That method was asked for by name."
        elif route.unbeatable:
            choice = "No other route comes close."
        elif rival := next((r for r in self.order if r.method != route.method), None):
            choice = (
                f"That should take {duration(route.cost)}, against {duration(rival.cost)} for "
                f"{rival.method}."
            )
        else:
            choice = "No other route is feasible."
        return f"{route.why}{note}. {choice}"
