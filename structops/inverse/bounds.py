"""The argument `bounds`: checking it, and rounding it to the precision of x."""

import math

import numpy as np

from structops.support.arrays import Array
from structops.support.inputs import as_floating
from structops.support.types import Bounds


def as_pair(bounds: Bounds) -> Bounds:
    """The lower and the upper bound as the caller gave them, or an error if they are no pair."""
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a pair (lower, upper), each a number, an array or None; got {bounds!r}"
        ) from None
    return lower, upper


def checked_bounds(bounds: Bounds) -> tuple[Array, Array]:
    """The lower and the upper bound as real arrays, which are infinite where x is free."""
    given_lower, given_upper = as_pair(bounds)
    lower = as_floating(-math.inf if given_lower is None else given_lower, "the lower bound")
    upper = as_floating(math.inf if given_upper is None else given_upper, "the upper bound")
    if "c" in (lower.dtype.kind, upper.dtype.kind):
        raise TypeError("bounds must be real")
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise ValueError(
            "bounds must not be NaN; an infinite bound, or None, leaves that side free"
        )
    if (lower == math.inf).any() or (upper == -math.inf).any():
        raise ValueError("no x lies within bounds with a lower one of +inf or an upper one of -inf")
    if not (lower.ndim and upper.ndim):  # Two arrays are compared once both have the shape of x.
        check_order(lower, upper)
    return lower, upper


def check_order(lower: Array, upper: Array) -> None:
    """Raise if a lower bound exceeds its upper one."""
    is_crossed = lower > upper
    if is_crossed.any():
        low, high = (np.broadcast_to(b, is_crossed.shape)[is_crossed][0] for b in (lower, upper))
        raise ValueError(f"the bounds contradict each other: lower {low:g} exceeds upper {high:g}")


def rounded_inwards(lower: Array, upper: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """Bounds in the precision of x, such that what lies within them lies within those given."""
    real = np.finfo(dtype).dtype
    with np.errstate(over="ignore"):
        low, high = lower.astype(real), upper.astype(real)
    raised = np.where(low < lower, np.nextafter(low, real.type(np.inf)), low)
    lowered = np.where(high > upper, np.nextafter(high, real.type(-np.inf)), high)
    has_room = raised <= lowered
    if has_room.all():
        return raised, lowered
    return np.where(has_room, raised, low), np.where(has_room, lowered, high)
