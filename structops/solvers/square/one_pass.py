"""The shortcut for a small Toeplitz system, which `solve` tries before it plans.

The shortcut is no `Route`, because planning and factoring take longer than it does: at n = 256 a
planned solve takes 7 times as long, and at n = 1024, which benchmarks/targets.py times, 2.5 times.
"""

import numpy as np

from structops.linalg.toeplitz.one_pass import LARGEST, OnePass, solve_in_one_pass
from structops.solvers.factorisations.toeplitz import Levinson
from structops.structure.declarations import Structured
from structops.support.arrays import Array, is_single

NAME = Levinson.name
REASON = "The Toeplitz system is so small that one pass of Levinson's recursion beats any set-up."


def try_one_pass(A: Structured, b: Array, method: str) -> OnePass | None:
    """The checked solution, if the shortcut applies and can vouch for it."""
    n = A.shape[0]
    if method not in ("auto", "direct", NAME) or b.shape != (n,) or is_single(A.dtype):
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
    return solve_in_one_pass(diagonals, b.astype(dtype, copy=False), form.hermitian)
