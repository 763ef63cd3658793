"""What ``A[rows, columns]`` selects, and one entry of a convolution."""

import operator
from typing import Any

import numpy as np

from structops.structure.convolution import ConvolutionForm
from structops.support.arrays import Array

#: Some of the rows, or of the columns: evenly spaced, or any that are listed.
Selection = range | Array


def selections(key: Any, shape: tuple[int, int]) -> tuple[int | Selection, int | Selection]:
    """The rows and the columns that an index names, by NumPy's rules."""
    parts = list(key) if isinstance(key, tuple) else [key]
    for place, part in enumerate(parts):
        if part is Ellipsis:
            parts[place : place + 1] = [slice(None)] * (3 - len(parts))
            break
    if len(parts) > 2:
        raise IndexError(f"an operator has 2 axes, but {len(parts)} were indexed")
    parts += [slice(None)] * (2 - len(parts))
    rows, columns = parts
    if np.ndim(rows) and np.ndim(columns):
        is_grid = np.shape(rows)[1:] == (1,) and np.shape(columns)[:-1] in ((), (1,))
        if not is_grid:
            raise IndexError(
                "two arrays would select single entries, as they do in NumPy; for the submatrix, "
                "use A[np.ix_(rows, columns)]"
            )
        rows, columns = np.ravel(rows), np.ravel(columns)
    return _selection(rows, shape[0], "row"), _selection(columns, shape[1], "column")


def _selection(index: Any, count: int, name: str) -> int | Selection:
    if isinstance(index, slice):
        return range(count)[index]
    listed = np.asarray(index)
    if listed.dtype == bool and listed.shape == (count,):
        return np.flatnonzero(listed)
    if listed.ndim > 1 or (listed.dtype.kind not in "iu" and listed.size):
        raise IndexError(
            f"a {name} index must be an integer, a slice, a vector of integers or a mask of "
            f"{count} entries; got {index!r}"
        )
    outside = listed[(listed < -count) | (listed >= count)]
    if outside.size:
        raise IndexError(f"{name} {outside[0]} is out of bounds for an operator with {count}")
    places = listed.astype(np.intp) % max(count, 1)
    return places if listed.ndim else operator.index(places)


def as_slice(selection: range) -> slice:
    """The slice that picks these places from an array."""
    if not selection:
        return slice(0)
    return slice(selection.start, selection.stop if selection.stop >= 0 else None, selection.step)


def convolution_entry(form: ConvolutionForm, row: int, column: int) -> np.inexact:
    """The sum of the taps that carry an input, or its images past the edges, to an output."""
    taps, origins = form.stencil
    outputs, inputs = np.unravel_index(row, form.dimsd), np.unravel_index(column, form.dims)
    places: list[list[Any]] = []
    for i, j, n, origin, count in zip(outputs, inputs, form.dims, origins, taps.shape):
        if form.boundary == "zero":
            places.append([i - j + origin] if 0 <= i - j + origin < count else [])
            continue
        period, images = (n, [j]) if form.boundary == "wrap" else (2 * n, [j, -1 - j])
        firsts = [(i - image + origin) % period for image in images]
        places.append([place for first in firsts for place in range(first, count, period)])
    return taps[np.ix_(*places)].sum()
