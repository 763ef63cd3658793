"""Trying methods in turn until one succeeds, and passing on what each failure has shown.

There are two kinds of method, because they are kept for different lengths of time:

- A *factorisation* depends on the matrix alone. It is chosen once and stays with the operator, for
  `inv`, `slogdet` and every later solve. It is tried as part of a `Scheme`, which also corrects it.
- A *route* takes the data of one call to its answer, through a factorisation or by iterating. It
  is chosen for that call's number of right-hand sides and its tolerance.

Both are a `Method`, and both are chosen in the same three steps: sort those that apply by cost,
keep the `candidates` that the user's `method` allows, and run them until the `first_success`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from numpy.linalg import LinAlgError

from structops.support import errors

#: A fallback that is expected to take longer than this many seconds runs only if it is named.
TIME_LIMIT = 600.0
#: From this condition number on, the normal equations hold no digits.
ILL_POSED = 1e7


class Failure(NamedTuple):
    """One failed attempt. The error itself is not kept, as its traceback holds large arrays."""

    method: "Method"
    error_type: type[Exception]
    evidence: str  #: Such as "a leading principal minor is singular"

    def __str__(self) -> str:
        return f"{self.method} failed ({self.evidence})"


@dataclass
class Findings:
    """What the failed attempts on one problem have shown about it."""

    failures: tuple[Failure, ...] = ()
    #: The condition number is at least this, unless the matrix is exactly singular.
    condition: float = 0.0
    singular: bool = False
    indefinite: bool = False

    def record(self, method: "Method", error: LinAlgError | MemoryError) -> None:
        evidence = error.evidence if isinstance(error, errors.SolverError) else str(error)
        self.failures += (Failure(method, type(error), evidence),)
        self.singular |= isinstance(error, errors.SingularMatrixError)
        self.indefinite |= isinstance(error, errors.NotPositiveDefinite)
        if isinstance(error, errors.Breakdown):
            self.condition = max(self.condition, error.condition)


class Method:
    """One way to solve. Its class holds its name, its explanation, its cost and its code."""

    #: What users pass as `method`, and read in `Solution.method`.
    name: str
    #: Why it applies and what it does, for `Solution.reason`: a sentence without its full stop.
    explanation: str
    #: The estimated time in seconds.
    cost: float
    #: Whether it is of no use on a singular matrix.
    needs_full_rank = True
    #: Whether it may run without being asked for by name.
    automatic = True

    def is_affordable(self, seconds: float) -> bool:
        """Whether it may run unasked, where no method should take longer than this."""
        return self.cost <= seconds

    def is_ruled_out(self, findings: Findings) -> bool:
        """Whether earlier failures show that it would fail too."""
        return findings.singular and self.needs_full_rank

    def __str__(self) -> str:
        return self.name


AnyMethod = TypeVar("AnyMethod", bound=Method)
Result = TypeVar("Result")


def candidates(methods: Iterable[AnyMethod], choice: str, seconds: float) -> list[AnyMethod]:
    """The methods that the user named as `choice` or, for "auto", those that may run unasked."""
    if choice == "auto":
        return [method for method in methods if method.automatic and method.is_affordable(seconds)]
    return [method for method in methods if method.name == choice]


def first_success(
    queue: list[AnyMethod], attempt: Callable[[AnyMethod], Result], findings: Findings
) -> Result:
    """Take methods off the front of `queue` until `attempt` returns a result for one.

    An attempt fails by raising a `LinAlgError` or a `MemoryError`, which goes into `findings`. It
    may also reorder what is left of the queue. If all fail, the last error is raised.
    """
    last_error: Exception = errors.Breakdown("no method is left")
    while queue:
        method = queue.pop(0)
        if method.is_ruled_out(findings):
            continue
        try:
            return attempt(method)
        except (LinAlgError, MemoryError) as error:
            findings.record(method, error)
            if not queue:
                raise
            last_error = error.with_traceback(None)  # The frames would keep their arrays alive.
    try:
        raise last_error
    finally:
        del last_error  # Or it would hold this frame and be held by it, with all the factors.
