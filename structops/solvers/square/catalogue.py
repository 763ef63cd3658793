"""Every route of `solve`, and the shortcut that it tries before it plans."""

import numpy as np

from structops.linalg.toeplitz.levinson import LARGEST, solve_in_one_pass
from structops.solvers.factorisations.toeplitz import Levinson
from structops.solvers.planner import Planner
from structops.solvers.route import Route, offered
from structops.solvers.run import Run
from structops.solvers.solution import Solution
from structops.solvers.square.factored import Factored
from structops.solvers.square.krylov import ITERATIONS, SquareRequest
from structops.structure.declarations import Structured
from structops.support.arrays import Array, is_single

#: The classes of route that `solve` plans with. A new route needs only an entry here.
ROUTES: list[type[Route]] = [Factored, *ITERATIONS]


def square_planner(A: Structured, nrhs: int, run: Run) -> Planner:
    """The planner for A x = b, with `nrhs` right-hand sides."""
    request = SquareRequest(A, nrhs, run.method, run.rtol, run.preconditioner)
    kinds = ROUTES
    if run.method not in ("auto", "direct"):
        # `Factored` answers for any other name, with an error that lists those that apply.
        kinds = [kind for kind in ROUTES if run.method in kind.names()] or [Factored]
    return Planner(
        offered(kinds, request), run.method, iterates_first=run.preconditioner is not None
    )


def try_one_pass(A: Structured, b: Array, method: str) -> Solution | None:
    """The checked solution of a small Toeplitz system, if one pass of Levinson can vouch for it.

    This is no `Route`, because planning and factoring take longer than it does. A planned solve
    takes 7 times as long at n = 256, and 2.5 times at n = 1024, which benchmarks/targets.py times.
    """
    n = A.shape[0]
    if method not in ("auto", "direct", Levinson.name) or b.shape != (n,) or is_single(A.dtype):
        return None
    dtype = np.promote_types(A.dtype, b.dtype)
    if not 0 < n <= (LARGEST // 2 if dtype.kind == "c" else LARGEST):
        return None
    form = A._as_toeplitz()
    if form is None or form.has_blocks:
        return None
    if A._kept or len(form.stencil.taps) <= n:  # Existing factors, or a narrow band, are faster.
        return None
    diagonals = form.diagonals().astype(dtype, copy=False)
    found = solve_in_one_pass(diagonals, b.astype(dtype, copy=False), form.hermitian)
    if found is None:
        return None
    return Solution(
        x=found.x,
        method=Levinson.name,
        direct=True,
        reason="The Toeplitz system is so small that one pass of Levinson's recursion beats any "
        "set-up.",
        residual_norm=found.residual_norm,
        backward_error=found.backward_error,
    )
