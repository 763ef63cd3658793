"""The planner's decision as a record, and the words in which users see it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from structops.solvers.fallback import Failure, Method
from structops.support.progress import duration


class Alternative(NamedTuple):
    """One method that applies to a problem."""

    method: str
    direct: bool
    cost: float  #: The estimated time in seconds, on the machine that the constants come from


class Decision(NamedTuple):
    """Why one method ran and not another. Its `str` is the sentence for `Solution.reason`."""

    ground: Literal["named", "preconditioner", "dominant", "alone", "cheapest", "fallback"]
    #: If it was the cheapest, the method itself and the runner-up
    compared: tuple[Method, ...] = ()
    #: If it was a fallback, the attempts before it
    failures: tuple[Failure, ...] = ()

    def __str__(self) -> str:
        if self.ground == "fallback":
            return f"It took over when {', and '.join(map(str, self.failures))}."
        if self.ground == "cheapest":
            chosen, runner_up = self.compared
            return (
                f"Its time was estimated at {duration(chosen.cost)}, against "
                f"{duration(runner_up.cost)} for {runner_up.name}."
            )
        return {
            "named": "That method was asked for by name.",
            "preconditioner": "It went first because a preconditioner was given.",
            "dominant": "No other route comes close.",
            "alone": "No other route is feasible.",
        }[self.ground]


@dataclass(frozen=True, repr=False)
class Plan:
    """The route that `lstsq` would start on, as `plan` returns it.

    Attributes
    ----------
    method, direct, reason
        The fields that the `Solution` would have, if that route succeeds.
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
