"""Choosing reg from the data, by the rule that the user named."""

from typing import NamedTuple

from structops.inverse.regularisation.cross_validation import cross_validated
from structops.inverse.regularisation.discrepancy import matching_noise
from structops.inverse.regularisation.search import Search
from structops.inverse.regularisation.trials import Part
from structops.solvers.run import Run
from structops.support.arrays import Array, balancing_scale, largest
from structops.support.errors import ConvergenceWarning, warn
from structops.support.types import RuleName


class Choice(NamedTuple):
    """The reg that a rule has chosen, with a sentence that says how."""

    reg: float
    starts: list[Array | None]  #: For each part, a start close to its solution
    reason: str


def choose_reg(parts: list[Part], rule: RuleName, noise: float, run: Run) -> Choice:
    """One reg for all parts. Those whose solution is zero at every reg have no say."""
    starts: list[Array | None] = [None] * len(parts)
    counted = [k for k, (problem, y) in enumerate(parts) if y.any() and problem.gram._norm]
    if not counted:
        return Choice(0.0, starts, "No reg changes the result.")

    scale = balancing_scale(max(largest(part.y) for part in parts), parts[0].problem.dtype)
    balanced = [Part(parts[k].problem, parts[k].y * scale) for k in counted]
    search = Search(balanced, run, needs_freedom=rule == "gcv")
    if rule == "gcv":
        exponent, reason = cross_validated(search)
    else:
        exponent, reason = matching_noise(search, noise * scale)

    if any(trials.was_cut_short for trials in search.trials):
        warn(
            f"maxiter={run.maxiter} cut short the solves by which reg={rule!r} chooses, so its "
            "choice may be poor; raise maxiter, or give reg as a number",
            ConvergenceWarning,
        )
    for k, trials in zip(counted, search.trials):
        if trials.last_solution is not None:
            starts[k] = trials.last_solution / scale
    return Choice(search.reg(exponent), starts, reason)
