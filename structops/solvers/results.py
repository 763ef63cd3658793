"""What the front end returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from structops.support.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The answer of `solve`, `lstsq` or `deconvolve`, and how it was found.

    ``np.asarray(solution)`` is `x`, and ``print(solution)`` gives a summary.

    Attributes
    ----------
    x : ndarray
        The solution: a vector, columns, or an array of shape ``dims``, to match the data.
    method : str
        The algorithm that produced `x`.
    direct : bool
        Whether that is a direct method.
    reason : str
        Why that method ran, in a sentence.
    converged : bool
        Whether the tolerance was met. If not, there was a `ConvergenceWarning`.
    iterations : int
        The steps of conjugate gradients, steepest descent or GMRES that were taken.
    history : ndarray
        The relative residual after each of them; for `lstsq`, that of the normal equations.
    residual_norm : float
        The norm of ``A @ x - y``, computed from `x`, over all samples that are not missing.
    backward_error : float
        ``|b - A x| / (|A| |x| + |b|)``, the largest among the right-hand sides; for `lstsq`, that
        of the normal equations.
    reg : float
        The regularisation that was used, whether given or chosen.
    """

    x: Array
    method: str
    direct: bool
    reason: str
    converged: bool
    iterations: int
    history: Array
    residual_norm: float
    backward_error: float
    reg: float

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.x, dtype, copy=copy)

    def __repr__(self) -> str:
        how = "direct" if self.direct else "iterative"
        facts = [f"Solution of shape {self.x.shape} by {self.method} ({how})"]
        if not isinstance(self.x, np.ndarray):
            facts.append("not yet computed")
        else:
            if not self.direct:
                verdict = "converged" if self.converged else "NOT converged"
                facts.append(f"{verdict} after {self.iterations} steps")
            facts.append(f"residual {self.residual_norm:.3g}")
            facts.append(f"backward error {self.backward_error:.1e}")
        if self.reg:
            facts.append(f"reg {self.reg:.3g}")
        return f"{', '.join(facts)}\n{self.reason}"


class Alternative(NamedTuple):
    """One route that applies to a problem."""

    method: str
    direct: bool
    cost: float  #: The estimated time in seconds, on the machine that the constants come from


@dataclass(frozen=True, repr=False)
class Plan:
    """The route that `lstsq` would start on, as `plan` returns it.

    Attributes
    ----------
    method, direct, reason
        As in `Solution`.
    alternatives : tuple
        Every route that applies, cheapest first, each with its ``method``, ``direct`` and
        estimated ``cost`` in seconds.
    """

    method: str
    direct: bool
    reason: str
    alternatives: tuple[Alternative, ...]

    def __repr__(self) -> str:
        rows = (
            f"  {name:<18}{'direct' if direct else 'iterative':<11}{duration(cost):>8}"
            for name, direct, cost in self.alternatives
        )
        return "\n".join([f"Plan: {self.method}. {self.reason}", *rows])


def duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("s", 1), ("ms", 1e-3)):
        if seconds >= size or unit == "ms":
            value = seconds / size
            break
    return f"{value:.0f} {unit}" if value >= 10 else f"{value:.2g} {unit}"
