"""One least-squares problem at one reg: its routes, and the run of the best."""

from collections.abc import Iterator

import numpy as np

from structops.algorithms.condition import least_squares_limit
from structops.algorithms.ladder import WITH_GMRES
from structops.operators.invertible import CHOICES
from structops.solvers.descent import Descent
from structops.solvers.filtered import filtered_routes
from structops.solvers.normal import normal_routes
from structops.solvers.planner import Attempt, Planner, Route
from structops.solvers.problem import Problem
from structops.solvers.run import Run
from structops.solvers.square import Inverted
from structops.support.arrays import Array, in_precision, row_scales
from structops.support.errors import solution_in_range


def routes(
    problem: Problem, reg: float, method: str, count: int, rtol: float | None
) -> Iterator[Route]:
    """Every route that applies, for `count` rows of data. A new one needs only an entry here."""
    yield from filtered_routes(problem, reg, count)
    yield from _square_routes(problem, reg, method, count)
    yield from normal_routes(problem, reg, count)
    yield Descent(problem, reg, method if method == "steepest-descent" else "cg", count, rtol)


def _square_routes(problem: Problem, reg: float, method: str, count: int) -> Iterator[Route]:
    """Without regularisation, a square matrix needs no normal equations."""
    A, weights = problem.operator, problem.weights
    if reg or A.shape[0] != A.shape[1] or not A.clinear or method not in CHOICES:
        return
    if weights is not None and not weights.all():
        return
    known = set(A._methods()) - {"fft", "dct", "kronecker", "dense"}  # Those filter instead.
    if known and (method in ("auto", "direct") or method.removesuffix(WITH_GMRES) in known):
        route = Inverted(A, A._ladder(method), count)
        if route.method in known:
            route.method = route.method if method in ("auto", "direct") else method
            route.preferred, route.worrying = True, least_squares_limit(problem.precision)
            yield route


class Fit:
    """It takes and gives rows in the caller's units, and keeps its factors between calls."""

    def __init__(self, problem: Problem, reg: float, count: int, run: Run) -> None:
        self.problem = problem
        scaled = problem.scaled_reg(reg)
        self.planner = Planner(routes(problem, scaled, run.method, count, run.rtol), run.method)

    def __call__(self, y: Array, start: Array | None, run: Run) -> tuple[Attempt, Route, str]:
        scales, scale = row_scales(y), self.problem.scale
        if scales is None and scale == 1:
            attempt, route, reason = self.planner.solve(y, start, run)
            return attempt._replace(x=in_precision(attempt.x, y.dtype)), route, reason
        scales = np.ones((len(y), 1)) if scales is None else scales.astype(float)
        half = np.sqrt(scale) / np.sqrt(scales)  # Their ratio itself may be out of range.
        if start is not None:
            start = in_precision(start / half / half, y.dtype)
        scaled = in_precision(y * scales, y.dtype)
        with run.presenting(lambda x: in_precision(x * half * half, y.dtype)):
            attempt, route, reason = self.planner.solve(scaled, start, run)
        with solution_in_range():
            x = in_precision(attempt.x * half * half, y.dtype)
        return attempt._replace(x=x, residuals=attempt.residuals / scales[:, 0]), route, reason
