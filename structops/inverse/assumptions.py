"""What the caller assumes besides a penalty: bounds on x, the kind of noise, and a background."""

import contextlib
import math
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from structops.support.arrays import Array, Shape
from structops.support.errors import check_option
from structops.support.inputs import as_finite, as_floating
from structops.support.types import Bounds, Loss


class Assumptions:
    """The arguments `bounds`, `loss` and `background`, checked as far as they can be without y."""

    def __init__(
        self,
        bounds: Bounds | None = None,
        loss: Loss = "squared",
        background: ArrayLike | Literal["fit"] | None = None,
    ) -> None:
        check_option(loss, "loss", get_args(Loss))
        self.is_poisson = loss == "poisson"
        if bounds is None:
            bounds = (0 if self.is_poisson else None, None)
        self.lower, self.upper = _checked_bounds(bounds)
        self.is_bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

        self.fits_background = isinstance(background, str)
        #: The background, if it is known.
        self.background: Array | None = None
        if isinstance(background, str):
            check_option(background, "background, if not a number or an array,", ["fit"])
        elif background is not None:
            self.background = as_finite(background, "background")

    @property
    def are_linear(self) -> bool:
        """Whether, with a quadratic penalty, x is a linear function of the data."""
        return not (self.is_bounded or self.is_poisson or self.fits_background)

    def check_type(self, dtype: np.dtype) -> None:
        if dtype.kind == "c" and self.is_poisson:
            raise TypeError("loss='poisson' needs a real A and real counts y; got complex numbers")
        if dtype.kind == "c" and self.is_bounded:
            raise TypeError("bounds apply to real problems only; A or y is complex")


def _checked_bounds(bounds: Bounds) -> tuple[Array, Array]:
    try:
        given_lower, given_upper = bounds
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a pair (lower, upper), each a number, an array or None; got {bounds!r}"
        ) from None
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


def spread(values: Array, name: str, column: Shape, whole: Shape) -> Array:
    """One value for each entry of an array of shape `whole`, whose columns have shape `column`.

    Values that suit one column serve them all.
    """
    size = math.prod(column)
    if values.shape == whole:
        return values
    with contextlib.suppress(ValueError):
        flat = values if values.shape == (size,) else np.broadcast_to(values, column).reshape(-1)
        columns = math.prod(whole) // max(size, 1)
        return np.broadcast_to(flat[:, None], (size, columns)).reshape(whole)
    try:
        return np.broadcast_to(values, whole)
    except ValueError:
        raise ValueError(
            f"{name} must be a number, or an array that broadcasts to shape {whole}; "
            f"got shape {values.shape}"
        ) from None
