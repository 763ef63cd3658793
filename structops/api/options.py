"""The options that `solve`, `lstsq`, `deconvolve` and `restore` share."""

import numpy as np
from numpy.typing import ArrayLike

from structops.inverse.convex import catalogue as convex
from structops.inverse.least_squares import catalogue as least_squares
from structops.inverse.unknowns import checked_spacing
from structops.operators.acquisition import Kernel
from structops.solvers.factorisations.schemes import WITH_GMRES
from structops.solvers.factorisations.toeplitz import Levinson
from structops.solvers.run import Run
from structops.solvers.square import catalogue as square
from structops.support.errors import check_option
from structops.support.types import Callback


def checked_run(
    method: str, rtol: float | None, maxiter: int | None, callback: Callback | None, progress: bool
) -> Run:
    # The usual names are spared the search, which takes a tenth as long as a small solve.
    if not (isinstance(method, str) and method in ("auto", "direct", Levinson.name)):
        _check_method(method)
    return Run(method, rtol, maxiter, callback, progress)


def _check_method(method: str) -> None:
    """Raise unless some route has this name. Whether it applies is for the planner to say."""
    names = ["auto", "direct"]
    for kind in (*square.ROUTES, *least_squares.ROUTES, *convex.ROUTES):
        if isinstance(method, str) and method in kind.names():
            return
        names += [name for name in kind.names() if not name.endswith(WITH_GMRES)]
    check_option(method, "method", dict.fromkeys(names))


def spacing_along(kernel: Kernel, spacing: ArrayLike | None) -> tuple[float, ...] | None:
    """The step along each convolved axis, in the order of the data's axes and not the kernel's."""
    if spacing is None:
        return None
    steps = checked_spacing(spacing, kernel.named_axes, kernel.taps.ndim)
    return tuple(steps[k] for k in np.argsort(kernel.named_axes))
