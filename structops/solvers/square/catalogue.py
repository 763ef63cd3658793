"""Every route of `solve`."""

from structops.solvers.planner import Planner
from structops.solvers.run import Run
from structops.solvers.square.factored import Factored
from structops.solvers.square.iterations import ITERATIONS
from structops.solvers.square.route import SquareRequest, SquareRoute
from structops.structure.declarations import Structured

#: The classes of route that `solve` plans with. A new route needs only an entry here.
ROUTES: list[type[SquareRoute]] = [Factored, *ITERATIONS]


def square_planner(A: Structured, nrhs: int, run: Run) -> Planner:
    """The planner for A x = b, with `nrhs` right-hand sides."""
    request = SquareRequest(A, nrhs, run.method, run.rtol, run.preconditioner)
    kinds = ROUTES
    if run.method not in ("auto", "direct"):
        # `Factored` answers for any other name, with an error that lists those that apply.
        kinds = [kind for kind in ROUTES if run.method in kind.names()] or [Factored]
    routes = (route for kind in kinds for route in kind.offers(request))
    return Planner(routes, run.method, iterates_first=run.preconditioner is not None)
