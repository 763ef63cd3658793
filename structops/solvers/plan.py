"""The planner's choice, as users see it."""

from dataclasses import dataclass
from typing import NamedTuple

from structops.support.progress import duration


class Alternative(NamedTuple):
    """One method that applies to a problem."""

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
        Every method that applies, cheapest first, each with its ``method``, ``direct`` and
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
