"""The arguments that have a value for each sample, beside a y that is a Dask array."""

import math
import sys
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from structops.imaging.recipe import Samples
from structops.inverse.assumptions import Assumptions
from structops.support.arrays import Array, Shape
from structops.support.errors import optional_module
from structops.support.inputs import as_finite, as_floating, as_weights

#: A `dask.array.Array`. Dask is optional, so its own type cannot be named here.
DaskArray: TypeAlias = Any
#: The lengths of the chunks along each axis.
Chunks = tuple[Shape, ...]
Index = tuple[slice, ...]

# These arguments have the shape of x. The others have that of y.
_LIKE_X = ("lower", "upper", "x0")


def is_dask(value: object) -> bool:
    kind = getattr(sys.modules.get("dask.array"), "Array", None)
    return kind is not None and isinstance(value, kind)


def dask_array() -> ModuleType:
    return optional_module("dask.array", "dask", "A Dask array")


def known_shape(y: Array | DaskArray) -> Shape:
    """The shape of y. Dask may not know it, and then the error says what to do."""
    if any(math.isnan(n) for n in y.shape):
        raise ValueError("y has chunks of unknown size; call y.compute_chunk_sizes() first")
    return tuple(y.shape)


class LazySamples:
    """`Samples`, taken apart into the arrays, of which each chunk has a part, and the rest."""

    def __init__(self, samples: Samples, x_shape: Shape) -> None:
        self.y: DaskArray = samples.y
        self._x_shape = x_shape
        self.given_background: Array | DaskArray = samples.background
        self._has_bounds = samples.bounds is not None
        named = samples._asdict()
        bounds = named.pop("bounds")
        if not (isinstance(bounds, tuple | list) and any(map(is_dask, bounds))):
            Assumptions(bounds)  # It names what is wrong with them.
        named["lower"], named["upper"] = (None, None) if bounds is None else bounds
        self._constants = {name: value for name, value in named.items() if not np.ndim(value)}
        #: The arguments that are arrays, by name. They broadcast to the shape of y or of x.
        self.arrays = {
            name: _checked(value, name, self.shape_of(name))
            for name, value in named.items()
            if name not in self._constants
        }

    def forget_noise(self) -> None:
        """Drop `noise`, which no chunk needs once the discrepancy principle has chosen reg."""
        self.arrays.pop("noise", None)
        self._constants["noise"] = None

    @property
    def assembly(self) -> "Assembly":
        return Assembly(tuple(self.arrays), self._constants, has_bounds=self._has_bounds)

    def shape_of(self, name: str) -> Shape:
        """The shape to which the array of this name broadcasts."""
        return self._x_shape if name in _LIKE_X else self.y.shape

    def gathered(self, indices: list[Index]) -> Samples:
        """The parts of the arrays at these indices into y, computed, and stacked on a new axis."""
        stacks = [
            np.stack([array[self._index_into(array, index)] for index in indices])
            for array in self.arrays.values()
        ]
        computed = dask_array().compute(*stacks)
        y_shape = computed[0].shape
        sides = zip(y_shape[1:], self._x_shape, self.y.shape)
        x_shape = (len(indices), *(size if n == m else n for size, n, m in sides))
        shapes = (x_shape if name in _LIKE_X else y_shape for name in self.arrays)
        whole = (a if a.shape == to else np.broadcast_to(a, to) for a, to in zip(computed, shapes))
        return self.assembly.samples(*whole)

    def _index_into(self, array: Array | DaskArray, index: Index) -> Index:
        """An index into y, adapted to an array. Axes of another length are taken whole."""
        sides = zip(index, array.shape, self.y.shape)
        return tuple(part if n == m else slice(None) for part, n, m in sides)


class Assembly:
    """The way to put `Samples` together again from parts of the arrays. It holds no array."""

    def __init__(
        self, names: tuple[str, ...], constants: dict[str, Any], *, has_bounds: bool
    ) -> None:
        self._names, self._constants, self._has_bounds = names, dict(constants), has_bounds

    def samples(self, *arrays: Array | float) -> Samples:
        """The samples with these values for the arrays, in the order of their names."""
        named: dict[str, Any] = self._constants | dict(zip(self._names, arrays))
        bounds = named.pop("lower"), named.pop("upper")
        return Samples(bounds=bounds if self._has_bounds else None, **named)

    def example(self) -> Samples:
        """Samples with a harmless number for each array, to check and to plan with."""
        huge = float(np.finfo(np.float32).max)
        numbers = {"lower": -huge, "upper": huge}
        return self.samples(*(numbers.get(name, 1.0) for name in self._names))


def _checked(value: Any, name: str, shape: Shape) -> Array | DaskArray:
    """An argument as an array with as many axes as `shape`, to which it must broadcast."""
    if name == "weights" and not is_dask(value):
        value = as_weights(value, np.shape(value)).copy()  # It is read long after the call.
    elif not is_dask(value):
        value = (as_floating if name in ("lower", "upper") else as_finite)(value, name).copy()
    if value.shape == (math.prod(shape),):
        value = value.reshape(shape)
    sides = zip(value.shape[::-1], shape[::-1])
    if value.ndim > len(shape) or any(n not in (1, m) for n, m in sides):
        raise ValueError(
            f"{'bounds' if name in ('lower', 'upper') else name} must be a number, or an array "
            f"that broadcasts to shape {shape}; got shape {value.shape}"
        )
    return value if value.ndim == len(shape) else value[(None,) * (len(shape) - value.ndim)]
