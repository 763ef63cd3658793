"""The weights of a problem's penalties, and the record of how they were chosen."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from structops.inverse.linear import Task
from structops.inverse.penalties.catalogue import FUNCTIONS
from structops.inverse.penalties.operators import Identity
from structops.inverse.penalties.term import Term
from structops.inverse.problem import Items, Problem, groups_of_equal_rows
from structops.inverse.regularisation.gcv_diagnosis import BlurredData
from structops.support.arrays import Array

_BY_SPECTRA = "The spectra of the signal and the noise chose reg"


class Criterion(Enum):
    """What decided reg. The value is the sentence for `Solution.reason`."""

    GIVEN = ""
    GIVEN_FOR_EACH = "Each item has its own reg."
    AUTO_FOR_EACH = "The rule 'auto' chose a reg for each item."
    IRRELEVANT = "No reg changes the result."
    SPECTRA = f"{_BY_SPECTRA}."
    SPECTRA_RAISED = f"{_BY_SPECTRA}, and cross-validation raised it."
    SPECTRA_LOWERED = f"{_BY_SPECTRA}, and a small misfit lowered it."
    DISCREPANCY = "The discrepancy principle chose reg."
    CROSS_VALIDATION = "Cross-validation chose reg."
    CLOSEST_TO_GRADIENT = (
        "Cross-validation favours penalty='gradient', and reg comes closest to that."
    )
    QUASI_OPTIMALITY = (
        "Cross-validation would have amplified the noise, which seems to be coloured, so a guard "
        "(quasi-optimality) raised reg."
    )


@dataclass(frozen=True, eq=False)
class Choice:
    """How much each penalty weighs."""

    reg: float | list[float] | Array  #: As `Solution.reg` reports it, to be passed back
    weights: Array  #: A column for each penalty, and a row for each item or one for all
    criterion: Criterion = Criterion.GIVEN
    #: Whether the caller has stated every weight. A zero then takes a penalty out of the problem.
    is_stated: bool = False

    #: The width of the blur that the data shows, over that of the kernel.
    blur_width: float = 1.0
    #: Whether the kernel stops some frequencies, at which the data shows the noise alone.
    shows_noise: bool = True

    #: The linear systems that a search has set up, each with a start close to its solution.
    tasks: Sequence[Task] = ()
    #: For cross-validation of a blur, the data by which its result is judged.
    blurred: BlurredData | None = None

    @property
    def reason(self) -> str:
        sentences = [self.criterion.value]
        if self.blur_width != 1:
            sentences.append(f"That is raised because {width_finding(self.blur_width)}.")
        if not self.shows_noise:
            sentences.append("The blur is so mild that fine texture may have been taken for noise.")
        return " ".join(sentences)

    def weighted_parts(self, problem: Problem) -> Iterator[tuple[Items, Problem]]:
        """Each set of items that share their weights, and its problem with those weights."""
        for items in groups_of_equal_rows([self.weights]):
            part = problem.select(items).weighted(self.weights[items][0])
            if self.is_stated:
                part = _without_unused_penalties(part, is_used=self.weights.max(axis=0) > 0)
            yield items, part

    def first_part(self, problem: Problem) -> Problem:
        """The weighted problem of the first such set, which is all items if they share one reg."""
        return next(self.weighted_parts(problem))[1]


def _without_unused_penalties(problem: Problem, is_used: Array) -> Problem:
    """Leave out the penalties that the caller has switched off, which may make it linear."""
    if is_used.all():
        return problem
    terms = tuple(term for term, used in zip(problem.penalties, is_used) if used)
    identity = Identity(problem.operator.dims, np.finfo(problem.dtype).dtype)
    return replace(problem, penalties=terms or (Term(FUNCTIONS["squared"], identity, weight=0.0),))


def width_finding(width: float) -> str:
    return f"the data looks as if the blur were {width:.2f} times as wide as the kernel"
