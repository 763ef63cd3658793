"""The compiled transform of real and complex n-D data, and the choice between it and SciPy's."""

import math
from collections.abc import Callable
from typing import cast
from weakref import WeakValueDictionary

import numpy as np

from structops.fft.butterflies import GRAIN, THREAD_ENTRIES, Axis, is_smooth, smooth_length
from structops.fft.packing import fold, join_lines, split_lines, unfold
from structops.fft.transforms import Transform, fast_length, is_fast, transform
from structops.jit.compiler import kernel, read_only
from structops.jit.lanes import WIDTH, load, store
from structops.support.arrays import Array, Index, Shape, in_precision, is_single
from structops.support.caching import MEBIBYTE, BoundedCache
from structops.support.memory import aligned_empty, retain_freed_memory
from structops.support.threads import for_slices

# Fewer points than these are not worth loading the compiler for.
PADDED_POINTS = 2**7
PERIODIC_POINTS = 2**13
# Volumes this large are bound by memory, so singles are transformed in single precision.
_SINGLE_POINTS = 2**22
# Transforms are kept for the next operator, because their twiddle factors cost more than a product.
# This is room for all the transforms that a complex system of a million unknowns needs.
_KEPT_TRANSFORM_BYTES = 48 * MEBIBYTE
# Layouts are kept too, for small products, which would otherwise spend much of their time on them.
_KEPT_LAYOUT_BYTES = 4 * MEBIBYTE
# A periodic transform of real data is split this often at most; a sixteenth is then redundant.
_SPLITS = 4
# `_multiply` works through the frequencies in runs of this many, which stay in cache.
_RUN = 128
# Lines are transformed about this many entries at a time, which stay in cache.
_SLAB = 2**16
#: Whole 1-D transforms need one hand-over between threads, which pays from this many entries on.
LINE_THREAD_ENTRIES = 2**16


class Scrambled(Transform):
    """The compiled transform, with its spectrum in scrambled order.

    Real data is folded along the last axis (see `packing`), so `wrap` is -1. A *line* is a run of
    entries along one axis, and kernels find it by the index of its start in the flat array.
    """

    def __init__(self, lengths: Shape, real: bool, single: bool = False) -> None:
        self.lengths = lengths
        self.real = real
        self.single = single
        # The types of a spectrum and of the data.
        self._complex = np.dtype("F" if single else "D")
        self._dtype = np.dtype("f" if single else "d") if real else self._complex
        self.wrap = -1 if real and not isinstance(self, RealPeriodic) else 1
        self._pieces = self._split(lengths[-1])
        # The shape and the size of one spectrum.
        self._shape = (*lengths[:-1], sum(piece.size for piece in self._pieces))
        self._size = math.prod(self._shape)
        # The transforms along all axes but the last.
        self._axes = [
            Axis(length, self._complex, stride=math.prod(self._shape[axis + 1 :]))
            for axis, length in enumerate(lengths[:-1])
        ]

    def __reduce__(self) -> tuple[object, ...]:
        periodic = self.wrap == 1
        return _shared, (self.lengths, self.real, periodic, self.single)

    def _split(self, n: int) -> list[Axis]:
        """The transforms that lie end to end along the last axis of a spectrum."""
        if self.real:
            return [Axis(n // 2, self._complex, quarter_turns=1)]
        return [Axis(n, self._complex)]

    def _pack(self, x: Array, z: Array, starts: Array) -> None:
        """Copy the lines of the data x to the complex array z, where they are transformed."""
        fold(x, z, starts, self._shape[-1])

    def _unpack(self, z: Array, x: Array, starts: Array, skip: int) -> None:
        """The reverse of `_pack`, with the division that the inverse transform left out."""
        unfold(z, x, starts, self._shape[-1], skip, x.real.dtype.type(1 / self._size))

    def forward(self, x: Array) -> Array:
        shape, lines = _layouts.get(self._shape, x.shape[:-1])
        z = aligned_empty(shape, self._complex)
        for axis in range(-len(lines), -1):
            later_axes = (slice(None),) * (-1 - axis)
            padding: Index = (..., slice(x.shape[axis], None), *later_axes)
            z[padding] = 0
        return self._transformed(x, z, lines)

    def forward_from(self, x: Array, row: int) -> Array:
        shape, lines = _layouts.get(self._shape, x.shape[:-1])
        z = aligned_empty(shape, self._complex)
        z.fill(0)
        moved = [(starts + row * z[0].size) % self._size for starts in lines[1:]]
        return self._transformed(x, z, [lines[0], *moved])

    def _transformed(self, x: Array, z: Array, lines: list[Array]) -> Array:
        """Fill z, whose padding is zero already, with the spectrum of x."""
        flat = z.ravel()
        data = read_only(np.ascontiguousarray(x, self._dtype))
        self._by_lines(self._forward_lines, data, lines[-1], flat)
        for k in range(len(self._axes) - 1, -1, -1):
            self._axes[k].run(flat, lines[k], inverse=False)
        return z

    def inverse(self, spectrum: Array, shape: Shape, skip: int = 0) -> Array:
        leading = spectrum.shape[: -len(shape)] + shape[:-1]
        x = np.empty((*leading, shape[-1] - skip), self._dtype)
        _, lines = _layouts.get(self._shape, leading)
        flat = spectrum.ravel()
        for axis, starts in zip(self._axes, lines):
            axis.run(flat, starts, inverse=True)
        self._by_lines(self._inverse_lines, x.ravel(), lines[-1], flat, skip)
        return x

    def _forward_lines(self, x: Array, starts: Array, z: Array) -> None:
        self._pack(x, z, starts)
        for piece in self._pieces:
            piece.run(z, starts, inverse=False)

    def _inverse_lines(self, x: Array, starts: Array, z: Array, skip: int) -> None:
        for piece in self._pieces:
            piece.run(z, starts, inverse=True)
        self._unpack(z, x, starts, skip)

    def _by_lines(self, work: Callable[..., None], x: Array, starts: Array, *rest: object) -> None:
        """Do the last axis a few lines at a time, which stay in cache, on all threads."""
        if len(starts) * self._shape[-1] < THREAD_ENTRIES:
            work(x, starts, *rest)
        else:
            self._share(work, x, starts, *rest)

    def _share(self, work: Callable[..., None], x: Array, starts: Array, *rest: object) -> None:
        count = len(starts)
        rows = x.reshape(count, -1)
        step = max(1, min(_SLAB // self._shape[-1], count // 2))
        for_slices(lambda part: work(rows[part].ravel(), starts[part], *rest), count, step)

    def filter(self, x: Array, gain: Array, shape: Shape) -> Array:
        spectrum = self.forward(x)
        if gain.dtype.kind == "c":
            rows = spectrum.reshape(1, -1, self._size)
            _multiply(gain.reshape(1, 1, -1), rows, rows)
        else:
            _weigh(gain.ravel(), spectrum.reshape(-1, self._size).view(spectrum.real.dtype))
        return in_precision(self.inverse(spectrum, shape), x.dtype)

    def multiply(self, left: Array, right: Array) -> Array:
        out = aligned_empty((len(left), *right.shape[1:]), self._complex)
        _multiply(np.ascontiguousarray(left), np.ascontiguousarray(right), out)
        return out

    def unpaired(self) -> Index:
        return ..., slice(0)

    def frequencies(self) -> list[Array]:
        last = np.concatenate([piece.frequencies() for piece in self._pieces])
        return list(np.ix_(*(axis.frequencies() for axis in self._axes), last))


class Lines(Scrambled):
    """The padded 1-D transform in double precision, with the least work around each call."""

    def __init__(self, lengths: Shape, real: bool, single: bool = False) -> None:
        super().__init__(lengths, real, single)
        self.axis = self._pieces[0]

    def forward(self, x: Array) -> Array:
        z = aligned_empty((*x.shape[:-1], self._size))
        self.forward_into(np.ascontiguousarray(x, self._dtype), z.ravel())
        return z

    def inverse(self, spectrum: Array, shape: Shape, skip: int = 0) -> Array:
        x = np.empty((*spectrum.shape[:-1], shape[0] - skip), self._dtype)
        self.inverse_into(spectrum.ravel(), x.ravel(), skip)
        return x

    def forward_into(self, x: Array, z: Array) -> None:
        """Write the spectra of the rows of x into the flat array z."""
        starts = np.arange(0, len(z), self._size)
        if len(z) >= LINE_THREAD_ENTRIES:
            self._share(self._forward_lines, read_only(x), starts, z)
            return
        fold(read_only(x), z, starts, self._size)
        self.axis.run(z, starts, False)

    def inverse_into(self, z: Array, x: Array, skip: int) -> None:
        """Write the signals of the spectra in z, from entry `skip` on, into x. Both are flat."""
        starts = np.arange(0, len(z), self._size)
        if len(z) >= LINE_THREAD_ENTRIES:
            self._share(self._inverse_lines, x, starts, z, skip)
            return
        self.axis.run(z, starts, True)
        unfold(z, x, starts, self._size, skip, 1 / self._size)


class RealPeriodic(Scrambled):
    """The transform of real data that wraps around without a change of sign."""

    def _split(self, n: int) -> list[Axis]:
        pieces: list[Axis] = []
        offset = 0
        while n % (4 * WIDTH) == 0 and len(pieces) < _SPLITS:
            pieces.append(Axis(n // 4, self._complex, quarter_turns=1, offset=offset))
            offset += n // 4
            n //= 2
        return [*pieces, Axis(n, self._complex, offset=offset)]

    def _pack(self, x: Array, z: Array, starts: Array) -> None:
        split_lines(x, z, starts, np.empty(self.lengths[-1]), len(self._pieces) - 1)

    def _unpack(self, z: Array, x: Array, starts: Array, skip: int) -> None:
        line = np.empty(self.lengths[-1])
        splits = len(self._pieces) - 1
        join_lines(z, x, starts, line, splits, skip, 1 / math.prod(self.lengths))

    def unpaired(self) -> Index:
        return ..., slice(-self._pieces[-1].size, None)


def _layout(shape: Shape, leading: Shape) -> tuple[Shape, list[Array]]:
    """The shape of a batch of spectra and, for each axis, where its lines start.

    `shape` is that of one spectrum, and `leading` that of the data without its last axis. Lines
    that hold only padding are left out.
    """
    batch = leading[: len(leading) + 1 - len(shape)]
    starts = np.arange(math.prod(batch)) * math.prod(shape)
    lines = [starts]
    for axis, count in enumerate(leading[len(batch) :]):
        stride = math.prod(shape[axis + 1 :])
        starts = np.add.outer(starts, np.arange(count) * stride).ravel()
        lines.append(starts)
    return batch + shape, lines


_layouts = BoundedCache(_layout, _KEPT_LAYOUT_BYTES)


@kernel
def _multiply(left: Array, right: Array, out: Array) -> None:
    """The matrix product at each frequency. If `left` is 1 x 1, `out` may be `right`."""
    rows, inner, n = left.shape
    columns = right.shape[1]
    for first in range(0, n, _RUN):
        for i in range(rows):
            for j in range(columns):
                for f in range(first, min(first + _RUN, n), WIDTH):
                    total = load(left, i * inner * n + f) * load(right, j * n + f)
                    for k in range(1, inner):
                        a, b = (i * inner + k) * n + f, (k * columns + j) * n + f
                        total = total + load(left, a) * load(right, b)
                    store(out, (i * columns + j) * n + f, total)


@kernel
def _weigh(gain: Array, rows: Array) -> None:
    """Multiply complex rows, viewed as pairs of reals, by a real gain."""
    for k in range(len(rows)):
        for j in range(len(gain)):
            rows[k, 2 * j] *= gain[j]
            rows[k, 2 * j + 1] *= gain[j]


_in_use: WeakValueDictionary[tuple[Shape, bool, bool, bool], Scrambled] = WeakValueDictionary()


def _find_or_make(lengths: Shape, real: bool, periodic: bool, single: bool) -> Scrambled:
    """Make a transform, unless one that the cache had no room for is still in use elsewhere."""
    key = lengths, real, periodic, single
    found = _in_use.get(key)
    if found is not None:
        return found
    retain_freed_memory()
    kind: type[Scrambled] = Lines if len(lengths) == 1 and not single else Scrambled
    if periodic:
        kind = RealPeriodic
    return _in_use.setdefault(key, kind(lengths, real, single))


_transforms = BoundedCache(_find_or_make, _KEPT_TRANSFORM_BYTES)


def _shared(lengths: Shape, real: bool, periodic: bool, single: bool = False) -> Scrambled:
    """The shared transform of this kind. For complex data, the padded one is periodic already."""
    return _transforms.get(lengths, real, periodic and real, single)


def padded_transform(least: Shape, dtype: np.dtype, *, rough: bool = False) -> Transform:
    """The fastest transform of at least these lengths, for a convolution that does not wrap.

    Data in single precision is mostly transformed in double, unless a `rough` result will do.
    """
    real = dtype.kind == "f"
    points = math.prod(least)
    single = rough and is_single(dtype)
    if points < PADDED_POINTS or (is_large_volume(least) and is_single(dtype) and not rough):
        return transform(tuple(map(fast_length, least)), real)
    return _shared(quick_lengths(least, real), real, periodic=False, single=single)


def is_large_volume(lengths: Shape) -> bool:
    return len(lengths) > 2 and math.prod(lengths) > _SINGLE_POINTS


def quick_lengths(least: Shape, is_real: bool) -> Shape:
    """The lengths, at least `least`, that the compiled transform takes quickly."""
    unit = 2 * GRAIN if is_real else GRAIN  # Folding halves the last axis.
    return *(smooth_length(n, 1) for n in least[:-1]), smooth_length(least[-1], unit)


def line_transform(length: int, dtype: np.dtype) -> Lines:
    """The compiled transform of a quick length, however short, for a padded convolution."""
    return cast(Lines, _shared((length,), dtype.kind == "f", periodic=False))


def is_quick(lengths: Shape) -> bool:
    """Whether a periodic transform of these lengths is about as fast as a padded one."""
    if math.prod(lengths) < PERIODIC_POINTS:
        return all(map(is_fast, lengths))
    return lengths[-1] % GRAIN == 0 and all(map(is_smooth, lengths))


def periodic_transform(lengths: Shape, dtype: np.dtype, *, rough: bool = False) -> Transform:
    """The fastest transform of exactly these lengths."""
    real = dtype.kind == "f"
    if math.prod(lengths) >= PERIODIC_POINTS and is_quick(lengths):
        return _shared(lengths, real, periodic=True, single=rough and is_single(dtype))
    return transform(lengths, real)
