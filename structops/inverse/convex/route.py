"""What the routes for a convex problem have in common."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from structops.inverse.convex.objective import Minimum, Stopping
from structops.inverse.convex.problem import TOLERANCE, ConvexProblem, Item
from structops.solvers.route import Answer, Attempt, Route
from structops.solvers.run import Run
from structops.support.arrays import Array, largest

# A start whose model can be this many times the data is compared with the usual start. False
# convergence was seen only from starts that were far larger still.
_FAR_START = 1e3


class Request:
    """One item, in balanced units, and how far the routes have come with it."""

    def __init__(self, problem: ConvexProblem, item: Item, run: Run) -> None:
        self.problem = problem
        self.data, self.prior = item
        self.method = run.method
        self.rtol = TOLERANCE if run.rtol is None else run.rtol
        self.steps_left = run.step_limit()
        #: The lowest point so far, from which the next route starts.
        self.best: Minimum | None = None


class ConvexRoute(Route):
    """A subclass says whether it applies and at what cost, and minimises from a given start."""

    direct = False
    needs_full_rank = False

    def __init__(self, request: Request, cost: float) -> None:
        self.request = request
        self.problem = request.problem
        self.cost = cost

    @classmethod
    def offers(cls, request: Request) -> Iterator[Self]:
        """The routes of this class that apply."""
        raise NotImplementedError

    def minimise(self, start: Array, stopping: Stopping) -> Minimum:
        raise NotImplementedError

    def _usable_start(self, start: Array) -> Array:
        """The caller's start, unless it is both far too large and worse than the usual one.

        From such a start the objective falls by a tiny share in each step, or is lost in rounding.
        The stopping rules would take either for convergence.
        """
        request = self.request
        model_size = largest(start) * self.problem.operator._norm
        if not request.steps_left or model_size <= _FAR_START * largest(request.data.y):
            return start
        no_steps = Stopping(request.rtol, maxiter=0)
        candidates = start, self.problem.first_guess(request.data)
        return min(candidates, key=lambda x: self.minimise(x, no_steps).objective)

    def solve(self, attempt: Attempt) -> Answer:
        request, best = self.request, self.request.best
        if best is not None:
            start = best.x
        elif attempt.start is not None:
            start = self._usable_start(attempt.start)
        else:
            start = self.problem.first_guess(request.data)
        stopping = Stopping(request.rtol, request.steps_left, attempt.run.observe)
        found = self.minimise(start, stopping)
        request.steps_left -= found.steps
        if best is None or found.converged or found.objective <= best.objective:
            best = request.best = found
        # `ConvexPlanner` fills in the residual, once the last route has had its turn.
        errors = np.array([best.excess])
        return self.answer(best.x, residuals=np.zeros(0), errors=errors, converged=best.converged)
