"""A penalty as users state it, before the shape of x is known."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from structops.inverse.penalties.catalogue import FUNCTIONS, PENALTIES
from structops.inverse.penalties.functions import ExternalFunction, Function, Proximable
from structops.operators.base import Operator
from structops.operators.foreign import recognised
from structops.support.errors import check_option
from structops.support.types import MatrixLike


class StatedPenalty(NamedTuple):
    """The parts of a penalty, checked as far as they can be without the shape of x."""

    function: Function
    operator: str | Operator | None = None  #: A name stands for differences, and None for I
    reference: ArrayLike | None = None


class Penalty:
    """The penalty ``function(operator @ (x - reference))``, for the argument `penalty`.

    Pass one, or a list of them, to `lstsq`, `deconvolve`, `restore` or `plan`, and weigh it with
    `reg`. Sums of squares keep the direct routes. Anything else is solved iteratively, usually by
    some hundreds of steps of ADMM. For a convolution, a step costs a few FFTs if every operator is
    None or "gradient", and a few steps of conjugate gradients otherwise.

    Parameters
    ----------
    function : "squared", "l1" or object
        ``sum(abs(v)**2)``, ``sum(abs(v))``, or a convex function with pyproximal's interface:
        ``f(v)`` is its value at a flat vector, and ``f.prox(v, tau)`` is the z that minimises
        ``tau * f(z) + sum(abs(z - v)**2) / 2``. A constraint, whose ``f(v)`` says whether v is
        allowed, holds to within `rtol` of the size of v.
    operator : operator, matrix, "gradient" or "laplacian", optional
        The identity by default. "gradient" gives the forward differences D along each axis, as a
        flattened array of shape ``(x.ndim, *x.shape)``; the last along an axis is zero, unless the
        problem is periodic. "laplacian" is ``D.H @ D``. In a batch, the penalty acts on each item
        by itself, unless its operator or its function takes only the size of the whole x. The
        columns of a matrix y are always solved apart.
    reference : float or array_like, optional
        The x that is expected, such as a background model. It broadcasts to the shape of x.

    Examples
    --------
    An x that differs from a known one in few places:

    >>> from structops import Penalty, lstsq
    >>> near_known = Penalty("l1", reference=[1, 2, 3])
    >>> lstsq(np.eye(3), [1.1, 1.9, 5], penalty=near_known, reg=1, rtol=1e-10).x.round(3)
    array([1. , 2. , 4.5])

    A sum of two penalties, each with its own weight:

    >>> lstsq(np.eye(2), [0, 6], penalty=[Penalty("squared"), "gradient"], reg=[1, 0.5]).x
    array([0.5, 2.5])
    """

    def __init__(
        self,
        function: str | Proximable,
        operator: str | MatrixLike | None = None,
        *,
        reference: ArrayLike | None = None,
    ) -> None:
        self._stated = StatedPenalty(_as_function(function), _as_operator(operator), reference)
        self._given_function = function

    def __repr__(self) -> str:
        reference = "" if self._stated.reference is None else ", reference=..."
        return f"Penalty({self._given_function!r}, {self._stated.operator!r}{reference})"


#: What users may pass as one penalty, and as the argument `penalty`.
OnePenalty: TypeAlias = str | Penalty | Proximable | MatrixLike | None
PenaltyLike: TypeAlias = OnePenalty | Sequence[OnePenalty]


def as_penalties(penalty: PenaltyLike) -> tuple[StatedPenalty, ...]:
    """The terms of the argument `penalty`. None stands for no terms, and so for sum(|x|^2)."""
    if penalty is None:
        return ()
    if not isinstance(penalty, list | tuple) or _is_nested_matrix(penalty):
        return (_as_penalty(penalty),)
    if not penalty:
        raise ValueError("penalty must not be an empty list; for no penalty, leave reg at 0")
    return tuple(map(_as_penalty, penalty))


def _is_nested_matrix(entries: Sequence[Any]) -> bool:
    """Whether a list holds the numbers or the rows of one matrix, and not penalties."""
    first = entries[0] if entries else None
    if first is None or isinstance(first, str | Penalty) or hasattr(first, "prox"):
        return False
    return len(np.shape(first)) < 2


def _as_penalty(penalty: Any) -> StatedPenalty:
    if isinstance(penalty, Penalty):
        return penalty._stated
    if isinstance(penalty, str):
        check_option(penalty, "penalty", PENALTIES)
        return StatedPenalty(*PENALTIES[penalty])
    if hasattr(penalty, "prox"):
        return StatedPenalty(_as_function(penalty))
    return StatedPenalty(FUNCTIONS["squared"], _as_operator(penalty))


def _as_function(function: str | Proximable) -> Function:
    if isinstance(function, str):
        check_option(function, "the function of a Penalty, if it is a name,", FUNCTIONS)
        return FUNCTIONS[function]
    if isinstance(function, type) or not isinstance(function, Proximable):
        raise TypeError(
            "the function of a Penalty must be 'squared', 'l1', or an object f with both f(v) and "
            f"f.prox(v, tau), such as pyproximal.L1(); got {function!r}"
        )
    return ExternalFunction(function)


def _as_operator(operator: str | MatrixLike | None) -> str | Operator | None:
    if isinstance(operator, str):
        name = "the operator of a Penalty, if it is a name,"
        check_option(operator, name, ["gradient", "laplacian"])
    if operator is None or isinstance(operator, str):
        return operator
    checked = recognised(operator, "penalty")._plain()
    if not checked._has_adjoint:
        raise TypeError("penalty must have an adjoint; define its rmatvec")
    return checked
