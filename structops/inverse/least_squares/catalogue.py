"""Every route of `lstsq` and `deconvolve`, and the planner that is given them."""

import math

import numpy as np

from structops.inverse.least_squares.banded import Banded
from structops.inverse.least_squares.bitmead_anderson import BitmeadAnderson
from structops.inverse.least_squares.border.route import Border
from structops.inverse.least_squares.cholesky import Cholesky
from structops.inverse.least_squares.conjugate_gradients import ConjugateGradients
from structops.inverse.least_squares.dense import DenseSvd
from structops.inverse.least_squares.edge_corrected import EdgeCorrected
from structops.inverse.least_squares.frames import FramesTransform
from structops.inverse.least_squares.gap_corrected import GapCorrected
from structops.inverse.least_squares.kronecker import Separable
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.least_squares.route import LeastSquaresRoute, Request
from structops.inverse.least_squares.square import SquareInverse
from structops.inverse.least_squares.steepest_descent import SteepestDescent
from structops.inverse.least_squares.toeplitz import BandedToeplitz, Levinson, Schur
from structops.inverse.least_squares.transform import Transform
from structops.linalg.balancing import Balance
from structops.solvers.planner import Planner
from structops.solvers.route import Answer
from structops.solvers.run import Run
from structops.support.arrays import Array, in_precision, safe_norms
from structops.support.errors import solution_in_range

#: A new route needs only an entry here. A dominant one goes first, which spares costing the rest.
ROUTES: list[type[LeastSquaresRoute]] = [
    Transform,
    FramesTransform,
    Separable,
    DenseSvd,
    SquareInverse,
    Cholesky,
    Banded,
    EdgeCorrected,
    GapCorrected,
    Levinson,
    Schur,
    BandedToeplitz,
    BitmeadAnderson,
    Border,
    ConjugateGradients,
    SteepestDescent,
]


class LeastSquaresPlanner(Planner):
    """The planner for one problem at one reg, with `nrhs` right-hand sides.

    Its routes work in the problem's balanced units. reg, y and x are in the caller's.
    """

    def __init__(self, problem: NormalEquations, reg: float, nrhs: int, run: Run) -> None:
        is_preconditioned = run.preconditioner is not None
        asks_for_cg = is_preconditioned or (run.maxiter is not None and not run.is_trial)
        request = Request(problem, problem.scaled_reg(reg), nrhs, run.method, run.rtol, asks_for_cg)
        routes = (route for kind in ROUTES for route in kind.offers(request))
        super().__init__(routes, run.method, iterates_first=is_preconditioned)
        self.scale = problem.scale
        self._problem, self._reg = problem, reg

    def solve(self, y: Array, start: Array | None, run: Run) -> Answer:
        balance = Balance(y, self.scale)

        def as_given(x: Array) -> Array:
            with solution_in_range():
                return in_precision(balance.restored(x), y.dtype)

        with run.converting(as_given):
            answer = super().solve(balance.data, balance.balanced(start), run)
        residuals = balance.restored_norms(answer.residuals)
        return answer._replace(x=as_given(answer.x), residuals=residuals)

    def objective(self, y: Array, answer: Answer) -> float:
        """The weighted misfit of an answer plus reg times its penalty, over all rows."""
        problem, residuals = self._problem, answer.residuals
        if problem.weights is not None:
            residual = problem.residual(y, answer.x / problem.scale)
            residuals = safe_norms(residual * np.sqrt(problem.weights))
        squares = float(np.vdot(answer.x, problem.penalty.apply_gram(answer.x)).real)
        penalty_norm = math.sqrt(max(squares, 0)) / problem.penalty.scale
        misfit_root = math.hypot(*residuals.tolist()) * math.sqrt(problem.largest_weight)
        penalty_root = math.sqrt(self._reg) * penalty_norm if self._reg else 0.0
        return misfit_root * misfit_root + penalty_root * penalty_root
