"""The sample of a Dask array by which a rule chooses one reg for all of it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from structops.distributed.arrays import Index, LazySamples
from structops.imaging.recipe import Posed, Recipe, Samples
from structops.inverse.regularisation.linear_reg import chosen_reg
from structops.inverse.regularisation.many_kernels import choose_prior
from structops.inverse.regularisation.sampling import MOST_SAMPLES, evenly_spread, item_count
from structops.inverse.solve_convex import checked_items
from structops.operators.acquisition import Acquisition
from structops.solvers.run import Run
from structops.support.arrays import Array, Shape, ceil_divide, in_double, largest, squared
from structops.support.errors import ConvergenceWarning, warn

# A window on an item that is too large has about this many samples, and spans this many kernels.
_WINDOW, _KERNELS_PER_WINDOW = 2**16, 3
# If the windows show nothing, others are drawn, up to this many times in all.
_MOST_DRAWS = 8
# A blurred scene shows if neighbouring samples have this correlation. White noise has none.
_LEAST_CORRELATION = 0.1


class Settled(NamedTuple):
    """What a sample has decided for all chunks."""

    recipe: Recipe  #: Its reg is a number
    reason: str
    sample: Posed


def settled(recipe: Recipe, lazy: LazySamples, cut_axes: Shape, run: Run) -> Settled:
    """Compute a sample of y, and make from it every choice that depends on the data.

    The windows of the sample may cut the items along `cut_axes`.
    """
    indices, sample = _drawn(recipe, lazy, cut_axes)
    recipe = recipe.decided_by(indices, sample)
    model, data, _ = posed = recipe.stacked(indices).posed(sample)
    if model.is_convex:
        choice = choose_prior(model, data, checked_items(model, data), run)
        recipe, reason = replace(recipe, reg=choice.reg, choice=choice), choice.reason
    elif model.rule:
        linear_choice = chosen_reg(model, data, run)
        recipe, reason = replace(recipe, reg=linear_choice.reg), linear_choice.reason
    else:
        reason = ""
    if model.rule and data.y.size < lazy.y.size:
        reason += f" It went by a sample, which is {data.y.size / lazy.y.size:.2g} of y."
    return Settled(recipe, reason, posed)


def _drawn(recipe: Recipe, lazy: LazySamples, cut_axes: Shape) -> tuple[list[Index], Samples]:
    """The first set of windows that shows something, or else the last that is tried."""
    acquisition = recipe.acquisition
    window = _window(acquisition, cut_axes)
    is_cut = any(window[axis] < acquisition.dimsd[axis] for axis in cut_axes)
    seen = 0
    for indices in islice(_draws(acquisition.dimsd, window, is_cut=is_cut), _MOST_DRAWS):
        sample = lazy.gathered(indices)
        if any(_has_signal(y, acquisition.axes, is_cut=is_cut) for y in sample.y):
            return indices, sample
        seen += sample.y.size
    if seen < lazy.y.size and (isinstance(recipe.reg, str) or recipe.is_blend):
        warn(
            "the sample of y from which the penalty's weight is chosen shows no signal, so it may "
            "not suit the rest; choose it on a part that does, and pass penalty and reg",
            ConvergenceWarning,
        )
    return indices, sample


def _window(acquisition: Acquisition, cut_axes: Shape) -> Shape:
    """The shape of a window: one item with all its frames or, if that is large, a part of one."""
    whole_axes = acquisition.axes + acquisition.frame_axes
    window = [n if axis in whole_axes else 1 for axis, n in enumerate(acquisition.dimsd)]
    if math.prod(acquisition.dimsd) <= MOST_SAMPLES:
        return tuple(window)
    room = _WINDOW / math.prod(window[axis] for axis in acquisition.axes if axis not in cut_axes)
    # The shortest axes go first, and leave to the others the room that they cannot use.
    for done, axis in enumerate(sorted(cut_axes, key=window.__getitem__)):
        side = round(room ** (1 / (len(cut_axes) - done)))
        least = _KERNELS_PER_WINDOW * acquisition.stencil.taps.shape[axis]
        window[axis] = min(window[axis], max(side, least))
        room /= window[axis]
    return tuple(window)


def _draws(shape: Shape, window: Shape, *, is_cut: bool) -> Iterator[list[Index]]:
    """Sets of windows, each with one from every stretch of the array, until all have been drawn."""
    grid = tuple(map(ceil_divide, shape, window))
    total = math.prod(grid)
    # With the rules' own limit, a small array gets the choice that it would get in NumPy.
    count = min(total, item_count(math.prod(window)))
    starts = np.arange(count + 1) * total // count
    sizes = np.diff(starts)
    offsets = evenly_spread(total, count) - starts[:-1]
    if is_cut:  # The middles of the stretches might all lie in one column.
        offsets = np.random.default_rng(0x5EED).integers(sizes)
    stride = ceil_divide(int(sizes.max()), _MOST_DRAWS)
    for shift in range(0, sizes.max(), stride):
        positions = np.unravel_index(starts[:-1] + (offsets + shift) % sizes, grid)
        corners = np.minimum(np.transpose(positions) * window, np.subtract(shape, window))
        yield [tuple(map(slice, c.tolist(), (c + window).tolist())) for c in corners]


def _has_signal(y: Array, axes: Shape, *, is_cut: bool) -> bool:
    """Whether a window has a signal to choose reg by.

    A whole item need only vary. A part of one must show more than noise, because most of the item
    may be background.
    """
    values = np.ma.masked_invalid(in_double(np.ma.asarray(y) * 1.0))
    if not values.count():
        return False
    deviations = (values - values.mean()).filled(0)
    if not is_cut or not deviations.any():
        return bool((values != values.compressed()[0]).any())
    deviations /= largest(deviations)
    changes = min(squared(np.diff(deviations, axis=a)).mean() for a in axes if y.shape[a] > 1)
    return bool(changes < 2 * (1 - _LEAST_CORRELATION) * squared(deviations).mean())
