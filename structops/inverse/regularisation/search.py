"""All parts of a batch together, as functions of the exponent of reg: log10(reg / unit).

The unit is ||A||^2 / ||L||^2, so the exponent does not depend on the scale of anything.
"""

import math

import numpy as np

from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.regularisation.trials import TYPICAL, Fit, Part, Trials
from structops.solvers.run import Run
from structops.support.arrays import Array

#: The exponent at which a search starts: CG is still quick there.
START = -2
# Beyond these exponents, the penalty or the data is lost to rounding.
_HIGHEST = 12
_LOWEST_IN_DOUBLE = -12
_LOWEST_IN_SINGLE = -7
# The unit must leave some room in floating point, which ends near 10**307.
_LARGEST_UNIT = 1e304
_LARGEST_DECADE = 307


def typical_reg(problem: NormalEquations) -> float:
    """A value that a rule might choose, to plan with."""
    return 10**TYPICAL * problem.gram._norm / problem.scaled_reg(1.0)


class Search:
    """The trials of all parts, none of which may be empty. Each exponent is fitted only once.

    Only if it `needs_freedom` do the fits have their degrees of freedom, which cost more solves.
    """

    def __init__(self, parts: list[Part], run: Run, *, needs_freedom: bool) -> None:
        self.parts = parts
        self.run = run
        # The part with the most weight sets the unit, in whatever order the parts come.
        _, self.unit = max((part.total_weight, _unit(part.problem)) for part in parts)
        decade = math.log10(self.unit)
        is_single = parts[0].problem.precision == np.float32
        lowest = _LOWEST_IN_SINGLE if is_single else _LOWEST_IN_DOUBLE
        self.lowest = max(lowest, -_LARGEST_DECADE - decade)
        self.highest = min(_HIGHEST, _LARGEST_DECADE - decade)
        self.trials = [Trials(part, self.unit, run, needs_freedom=needs_freedom) for part in parts]
        self._fits: dict[float, list[Fit]] = {}

    def reg(self, exponent: float) -> float:
        return self.unit * 10**exponent

    def fits(self, exponent: float) -> list[Fit]:
        """The fit of each part at this exponent."""
        if exponent not in self._fits:
            self._fits[exponent] = [trials.fit(exponent) for trials in self.trials]
            self.run.progress.advance(f"trying reg {self.reg(exponent):.1e}", steps=0)
        return self._fits[exponent]

    def solutions(self, exponent: float) -> list[Array]:
        return [trials.solution(exponent) for trials in self.trials]

    def distance(self, exponent: float, other: float | None = None) -> float:
        """The distance between the solutions at two exponents. Without `other`, it is from zero."""
        return math.hypot(*(trials.distance(exponent, other) for trials in self.trials))


def _unit(problem: NormalEquations) -> float:
    """||A||^2 / ||L||^2, in the caller's units of reg."""
    scale = problem.scaled_reg(1.0)
    unit = problem.gram._norm / (problem.penalty.gram_norm or 1) / scale if scale else math.inf
    if not 1 / _LARGEST_UNIT < unit < _LARGEST_UNIT:
        raise ValueError("reg would be out of floating-point range at this scale; rescale A")
    return unit
