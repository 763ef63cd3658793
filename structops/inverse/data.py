"""The arguments of `lstsq` that make up the data: y, its weights and the start."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from structops.inverse.assumptions import spread
from structops.inverse.model import Model
from structops.structure.declarations import Structured
from structops.structure.rows import Rows
from structops.support.arrays import Array, Shape
from structops.support.caching import cached
from structops.support.inputs import as_floating, as_weights, check_finite, with_masks


class Group(NamedTuple):
    """Rows that share their weights, and so a factorisation."""

    weights: Array | None
    members: slice | list[int]


class Task(NamedTuple):
    """Rows that share their kernel and their weights, and so are solved together."""

    kernel: int
    weights: Array | None
    members: slice | list[int]


class Data:
    """`y`, `weights` and `x0`, checked, as rows for the model's core. Missing samples are zero."""

    def __init__(
        self, model: Model, y: ArrayLike, weights: ArrayLike | None, x0: ArrayLike | None
    ) -> None:
        y, missing = without_mask(y)
        self.rows = Rows(model.operator, y.shape, "y", model.order)
        if weights is not None:
            weights = _weights_like(y.shape, weights, model.operator)
        if missing is not None:
            weights = np.where(missing, 0.0, 1.0 if weights is None else weights)
        if weights is not None and not weights.all():
            y = np.where(weights > 0, y, 0)
        check_finite(y, "y", "; give a missing sample a weight of zero")

        self.dtype = np.promote_types(model.dtype, y.dtype)
        self.y = self.rows.of_data(y).astype(self.dtype, copy=False)
        #: A known background, unless the problem is linear and it has been taken from y.
        self.background: Array | None = None
        if model.assumptions.background is not None:
            self._set_background(model, y.shape, model.assumptions.background, weights)
        self.start = self.rows.of_start(x0, self.dtype)
        self.weights = None if weights is None or not y.size else self.rows.of_data(weights)
        self._deviations = np.zeros(()) if model.noise is None else model.noise
        if self._deviations.ndim:
            given = spread(self._deviations.astype(float), "noise", model.operator.dimsd, y.shape)
            self._deviations = self.rows.of_data(given)
        self._kernels = model.kernels

    @cached
    def groups(self) -> list[Group]:
        """The rows grouped by their weights, whatever their kernels."""
        return grouped(self.weights)

    @cached
    def kernel_numbers(self) -> Array:
        """For each row, the number of its kernel."""
        if self._kernels is None:
            return np.zeros(len(self.y), int)
        return np.tile(self._kernels.numbers, self.rows.columns)

    def by_kernel(self, rows: Array | None = None) -> list[tuple[int, list[int]]]:
        """Pairs of a kernel's number and the rows that have it, among `rows` or among all."""
        members: dict[int, list[int]] = {}
        for row in range(len(self.y)) if rows is None else rows.tolist():
            members.setdefault(self.kernel_numbers.item(row), []).append(row)
        return list(members.items())

    def tasks(self, rows: Array | None = None) -> Iterator[Task]:
        """The tasks for all rows. Where items have kernels of their own, `rows` may select some."""
        if not self._kernels:
            yield from (Task(0, *group) for group in self.groups)
            return
        for kernel, own in self.by_kernel(rows):
            for weights, places in grouped(None if self.weights is None else self.weights[own]):
                yield Task(kernel, weights, np.array(own)[places].tolist())

    @property
    def noise(self) -> float:
        """One standard deviation for the noise in all rows, or 0 if none was given."""
        return self.noise_of(slice(None))

    def noise_of(self, rows: slice | list[int]) -> float:
        """The one standard deviation that gives these rows the misfit that the caller's would."""
        if not self._deviations.ndim:
            return float(self._deviations)
        noise = self._deviations[rows]
        weights = None if self.weights is None else self.weights[rows]
        scale = noise.max(initial=0)
        if not scale or (weights is not None and not weights.any()):
            return scale
        return scale * math.sqrt(np.average((noise / scale) ** 2, weights=weights))

    def _set_background(
        self, model: Model, shape: Shape, background: Array, weights: Array | None
    ) -> None:
        if background.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError("background is complex, but the problem is real")
        background = spread(
            background.astype(self.dtype), "background", model.operator.dimsd, shape
        )
        if weights is not None:
            background = np.where(weights > 0, background, 0)
        if model.is_convex:
            self.background = self.rows.of_data(background)
        else:
            self.y = self.y - self.rows.of_data(background)


def grouped(weights: Array | None) -> list[Group]:
    """The groups among rows with these weights."""
    if weights is None:
        return [Group(None, slice(None))]
    if (weights == weights[0]).all():
        return [Group(weights[0], slice(None))]
    members: dict[bytes, list[int]] = {}
    for number, row in enumerate(weights):
        members.setdefault(row.tobytes(), []).append(number)
    return [Group(weights[numbers[0]], numbers) for numbers in members.values()]


def without_mask(y: ArrayLike) -> tuple[Array, Array | None]:
    """The values with zero for those that are masked, and the mask if any is."""
    given = with_masks(y)
    if not np.ma.is_masked(given):
        return as_floating(given, "y"), None
    return as_floating(given.filled(0), "y"), np.ma.getmaskarray(given)


def _weights_like(shape: Shape, weights: ArrayLike, A: Structured) -> Array:
    """One weight for each sample of the data. Those for one column serve all."""
    weights = as_weights(weights, A.dimsd, shape)
    if weights.shape == shape:
        return weights
    columns = math.prod(shape) // max(A.shape[0], 1)
    return np.broadcast_to(weights.reshape(-1, 1), (A.shape[0], columns)).reshape(shape)
