"""The reg of a linear least-squares call: the caller's number, or the choice of the named rule."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from structops.inverse.data import Data
from structops.inverse.least_squares.normal_equations import NormalEquations
from structops.inverse.model import Model
from structops.inverse.penalties.catalogue import make_penalty
from structops.inverse.regularisation.blurred_data import BlurredData
from structops.inverse.regularisation.choose import Choice, choose_reg
from structops.inverse.regularisation.convex import BY_SPECTRA
from structops.inverse.regularisation.many_kernels import choose_quadratic_reg
from structops.inverse.regularisation.periodic_twin import periodic_twin
from structops.inverse.regularisation.sampling import evenly_spread
from structops.inverse.regularisation.trials import Part
from structops.inverse.solve_convex import items_of
from structops.solvers.run import Run
from structops.support.arrays import Array

# A rule that searches does so on the items of at most this many kernels.
_MOST_KERNELS = 32


class RegChoice(NamedTuple):
    """A reg, and what the solve can reuse of the work that chose it."""

    reg: float
    reason: str = ""
    parts: Sequence[Part] = ()  #: The problems that the rule has set up, one for each task
    starts: Sequence[Array | None] = ()  #: For each of them, a start close to its solution
    blurred: BlurredData | None = None  #: For "gcv" on a blur, what its result is judged by


def chosen_reg(model: Model, data: Data, run: Run) -> RegChoice:
    """One reg for all the data.

    The rule "auto" reads reg off the spectra of the data. Without those, it cross-validates.
    """
    if model.rule is None:
        return RegChoice(model.reg)
    rows = _rows_of_some_kernels(data) if model.kernels else None
    parts = [
        Part(model.problem(weights, data.dtype, kernel), data.y[members])
        for kernel, weights, members in data.tasks(rows)
    ]
    if model.rule == "auto":
        reg = choose_quadratic_reg(model, data, items_of(model, data))
        if reg is not None:
            return RegChoice(reg, f"{BY_SPECTRA}.", parts, starts=[None] * len(parts))

    blurred = BlurredData.of(model, data) if model.rule == "gcv" else None
    choice = _cross_validated_on_twin(model, parts[0], blurred, run) if blurred else None
    if choice is None:
        noise = data.noise if rows is None else data.noise_of(rows.tolist())
        choice = choose_reg(parts, "gcv" if model.rule == "auto" else model.rule, noise, run)
    return RegChoice(choice.reg, choice.reason, parts, choice.starts, blurred)


def _cross_validated_on_twin(
    model: Model, part: Part, blurred: BlurredData, run: Run
) -> Choice | None:
    """The choice for a large image, if a periodic problem can stand in for it."""
    twin = periodic_twin(model.core, part.y, blurred)
    if twin is None:
        return None
    periodic = NormalEquations(
        twin.operator,
        weights=None,
        penalty=make_penalty(model.penalty, twin.operator, part.y.dtype),
        dtype=part.y.dtype,
    )
    choice = choose_reg([Part(periodic, twin.y)], "gcv", noise=0.0, run=run)
    return Choice(choice.reg * part.problem.largest_weight, starts=[None], reason=choice.reason)


def _rows_of_some_kernels(data: Data) -> Array:
    """The rows of a few kernels, evenly spread among those whose data is not all zero."""
    kernels = np.unique(data.kernel_numbers[data.y.any(axis=1)])
    sample = kernels[evenly_spread(len(kernels), most=_MOST_KERNELS)]
    return np.flatnonzero(np.isin(data.kernel_numbers, sample))
