"""The compiled transform, and the choice between it and SciPy's.

Real data of length 2m is a polynomial. Its remainder modulo z^m - i has the first half as its real
part and the second half as its imaginary part, and determines it modulo z^2m + 1 (R. Crandall and
B. Fagin, Math. Comp. 62, 1994). So a complex transform of half the length does a real convolution,
with no step to untangle the result. What wraps around changes sign, which padding makes harmless.
"""

import math
from functools import lru_cache, reduce
from weakref import WeakValueDictionary

import numpy as np

from structops.fft.butterflies import GRAIN, Axis, is_smooth, smooth_length
from structops.fft.transforms import Transform, fast_length, transform
from structops.support.arrays import Array, Shape
from structops.support.compiler import kernel
from structops.support.lanes import WIDTH, load, store
from structops.support.memory import aligned_empty, keep_heap_warm

# A periodic convolution of fewer points is not worth loading the compiler for.
PERIODIC_POINTS = 2**13
# Transforms of up to this many points on an axis are kept, with their twiddle factors.
_KEPT_LENGTH = 2**21
# `_multiply` works through the frequencies in runs of this many, which stay in cache.
_RUN = 128


class Scrambled(Transform):
    """In double precision. With `folded`, real data is folded along the last axis as above."""

    def __init__(self, lengths: Shape, real: bool, folded: bool) -> None:
        self.lengths, self.real, self.folded = lengths, real, folded
        self.wrap = -1 if folded else 1
        self._shape = (*lengths[:-1], lengths[-1] // 2 if folded else lengths[-1])
        self._size, self._dtype = math.prod(self._shape), np.dtype(float if real else complex)
        strides = [math.prod(self._shape[axis + 1 :]) for axis in range(len(lengths))]
        self._axes = [Axis(n, s, folded and s == 1) for n, s in zip(self._shape, strides)]

    def __reduce__(self) -> tuple[object, ...]:
        return _scrambled, (self.lengths, self.real, self.folded)

    def forward(self, x: Array) -> Array:
        ndim = len(self._shape)
        z = aligned_empty(x.shape[:-ndim] + self._shape)
        for axis in range(-ndim, -1):
            z[(..., slice(x.shape[axis], None)) + (slice(None),) * (-1 - axis)] = 0
        lines, flat = _lines(self._shape, x.shape[:-1]), z.ravel()
        data = np.ascontiguousarray(x, self._dtype).ravel().view(float)
        data.setflags(write=False)  # Or the kernel would be compiled once for each kind.
        _pack(data, flat.view(float), lines[-1], 2 * self._shape[-1], self.real)
        for axis in range(-1, -1 - ndim, -1):
            self._axes[axis].run(flat, lines[axis], False)
        return z

    def inverse(self, spectrum: Array, shape: Shape, skip: int = 0) -> Array:
        x = np.empty((*spectrum.shape[: -len(shape)], *shape[:-1], shape[-1] - skip), self._dtype)
        lines, flat = _lines(self._shape, x.shape[:-1]), spectrum.ravel()
        for axis, starts in zip(self._axes, lines):
            axis.run(flat, starts, True)
        length, scale = 2 * self._shape[-1], 1 / self._size
        _unpack(flat.view(float), x.ravel().view(float), lines[-1], length, self.real, skip, scale)
        return x

    def filter(self, x: Array, gain: Array, shape: Shape) -> Array:
        spectrum = self.forward(x)
        if gain.dtype.kind == "c":
            rows = spectrum.reshape(1, -1, self._size)
            _multiply(gain.reshape(1, 1, -1), rows, rows)
        else:
            _weigh(gain.ravel(), spectrum.reshape(-1, self._size).view(float))
        return self.inverse(spectrum, shape)

    def multiply(self, left: Array, right: Array) -> Array:
        out = aligned_empty((len(left), *right.shape[1:]))
        _multiply(np.ascontiguousarray(left), np.ascontiguousarray(right), out)
        return out

    def total(self, values: Array) -> float:
        return float(values.sum()) * (2 if self.folded else 1)

    def frequencies(self) -> list[Array]:
        return list(np.ix_(*(axis.frequencies() for axis in self._axes)))


@lru_cache(maxsize=256)
def _lines(shape: Shape, leading: Shape) -> list[Array]:
    """For each axis, where its lines start, leaving out those that hold only padding.

    `leading` is the shape of the data without its last axis.
    """
    batch = len(leading) + 1 - len(shape)
    counts = math.prod(leading[:batch]), *leading[batch:]
    steps = [np.arange(n) * math.prod(shape[axis:]) for axis, n in enumerate(counts)]
    return [reduce(np.add.outer, steps[: axis + 1]).ravel() for axis in range(len(shape))]


@kernel
def _pack(x: Array, z: Array, starts: Array, length: int, real: bool) -> None:
    """Copy each line of x into z, whose lines hold `length` real numbers, and pad it."""
    width, half = len(x) // max(len(starts), 1), length // 2
    for k in range(len(starts)):
        source, line = x[k * width : (k + 1) * width], z[2 * starts[k] : 2 * starts[k] + length]
        if real:
            both, upper = max(width - half, 0), source[half:]
            for j in range(both):
                line[2 * j], line[2 * j + 1] = source[j], upper[j]
            source, line = source[both:half], line[2 * both :]
            for j in range(len(source)):
                line[2 * j], line[2 * j + 1] = source[j], 0.0
            line = line[2 * len(source) :]
        else:
            for j in range(width):
                line[j] = source[j]
            line = line[width:]
        for j in range(len(line)):
            line[j] = 0.0


@kernel
def _unpack(
    z: Array, x: Array, starts: Array, length: int, real: bool, skip: int, scale: float
) -> None:
    """The reverse of `_pack`, from entry `skip` of each line on."""
    width, half = len(x) // max(len(starts), 1), length // 2
    for k in range(len(starts)):
        target, line = x[k * width : (k + 1) * width], z[2 * starts[k] : 2 * starts[k] + length]
        if real:
            count = min(width, max(half - skip, 0))
            lower, upper, rest = (
                line[2 * skip :],
                line[2 * max(skip - half, 0) + 1 :],
                target[count:],
            )
            for j in range(count):
                target[j] = scale * lower[2 * j]
            for j in range(len(rest)):
                rest[j] = scale * upper[2 * j]
        else:
            line = line[2 * skip :]
            for j in range(width):
                target[j] = scale * line[j]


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
    for k in range(len(rows)):
        for j in range(len(gain)):
            rows[k, 2 * j] *= gain[j]
            rows[k, 2 * j + 1] *= gain[j]


_kept = lru_cache(maxsize=64)(Scrambled)
_in_use: WeakValueDictionary[tuple[Shape, bool, bool], Scrambled] = WeakValueDictionary()


def _scrambled(lengths: Shape, real: bool, folded: bool) -> Scrambled:
    keep_heap_warm()
    key = lengths, real, folded
    if max(lengths) <= _KEPT_LENGTH:
        return _kept(*key)
    return _in_use.get(key) or _in_use.setdefault(key, Scrambled(*key))


def padded_transform(least: Shape, dtype: np.dtype) -> Transform:
    """The fastest transform of at least these lengths, for a convolution that does not wrap."""
    real = dtype.kind == "f"
    if dtype.char in "fF":
        return transform(tuple(map(fast_length, least)), real)
    lengths = [smooth_length(n, 1) for n in least[:-1]]
    return _scrambled((*lengths, smooth_length(least[-1], GRAIN << real)), real, real)


def periodic_transform(lengths: Shape, dtype: np.dtype) -> Transform:
    """The fastest transform of exactly these lengths."""
    real, fits = dtype.kind == "f", lengths[-1] % GRAIN == 0 and all(map(is_smooth, lengths))
    if dtype.char in "dD" and fits and math.prod(lengths) >= PERIODIC_POINTS:
        return _scrambled(lengths, real, False)
    return transform(lengths, real)
