"""The second opinion: whether a matrix that looks ill-conditioned is only badly scaled.

The matrix is factored again from its exact entries, by one of the methods of `entrywise`. That
gives its condition number under the best scaling of rows and columns. If this is far smaller than
the usual one, the new factors are used instead.
"""

from collections.abc import Callable

import numpy as np
from numpy.linalg import LinAlgError

from structops.linalg.condition import SINGULAR
from structops.solvers.factorisations.factorisation import NEGLIGIBLE_TIME, Factorisation
from structops.solvers.factorisations.schemes import Scheme
from structops.solvers.factorisations.verification import Verified
from structops.solvers.fallback import Findings, first_success
from structops.support import progress

#: A second opinion may take this many seconds where the matrix would otherwise be refused as
#: singular. For any other matrix its time must be negligible.
SECOND_OPINION_TIME = 3.0
#: One is sought from this upper bound on the condition number. The bound is some 1e3 times the
#: number itself, so about half of the digits are then at stake.
SECOND_OPINION_CONDITION = 1e11
# It is followed if the best scaling lowers the condition number by this factor.
_WORTHWHILE_SCALING = 1e3


class SecondOpinion:
    """The entrywise factors of one matrix, which are computed when they are first needed.

    `offers` lists the entrywise factorisations, and `choice` is the user's `method`.
    """

    def __init__(self, offers: Callable[[], list[Factorisation]], choice: str) -> None:
        self.offers = offers
        self.choice = choice
        self._by_time_limit: dict[float, Verified | None] = {}

    def better_than(self, condition: float) -> Verified | None:
        """Entrywise factors, if they show that this condition number is due to scaling."""
        time_limit = SECOND_OPINION_TIME if condition > SINGULAR else NEGLIGIBLE_TIME
        if time_limit not in self._by_time_limit:
            self._by_time_limit[time_limit] = self._first_within(time_limit)
        second = self._by_time_limit[time_limit]
        return second if second and second.condition * _WORTHWHILE_SCALING < condition else None

    def is_out_of_reach(self) -> bool:
        """Whether scaling could be to blame, but it would take too long to find out."""
        return any(method.cost > SECOND_OPINION_TIME for method in self.offers())

    def is_left_to_other_methods(self) -> bool:
        """Whether scaling could be to blame, but the named method has no entrywise form."""
        names = [method.name for method in self.offers()]
        return bool(names) and self.choice not in names

    def _first_within(self, time_limit: float) -> Verified | None:
        if self.choice == "auto":
            queue = [method for method in self.offers() if method.cost <= time_limit]
        else:
            queue = [method for method in self.offers() if method.name == self.choice]
        try:
            return first_success(queue, _factored, Findings())
        except (LinAlgError, MemoryError):
            return None


def _factored(method: Factorisation) -> Verified:
    progress.current().begin(f"{method}, entry by entry", method.cost)
    with np.errstate(all="ignore"):
        factors = method.factor()
    return Verified(Scheme(method), factors, factors.scaled_condition, Findings())
