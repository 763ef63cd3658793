"""A convolution kernel together with the position of its origin."""

import itertools
import operator
from collections.abc import Iterator
from functools import reduce
from operator import neg
from typing import NamedTuple

import numpy as np

from structops.fft.transforms import Transform, cosine_sums, fast_length, transform
from structops.support.arrays import (
    EPS,
    Array,
    Shape,
    eps_of,
    flipped,
    in_double,
    in_precision,
    largest,
)
from structops.support.types import Scalar

# Two stencils are convolved tap by tap, without rounding from the FFT, up to this much work.
_DIRECT_WORK = 2**18
# Taps that differ by this many eps of the largest are the same but for rounding.
_ROUNDING = 8


class Stencil(NamedTuple):
    """The n-D sequence t[k] = taps[k + origin], zero elsewhere. The index k is called the lag."""

    taps: Array
    origin: Shape

    @property
    def first(self) -> Shape:
        """The lowest lag on each axis."""
        return tuple(map(neg, self.origin))

    @property
    def last(self) -> Shape:
        """The highest lag on each axis."""
        return tuple([n - 1 - o for n, o in zip(self.taps.shape, self.origin)])

    @property
    def reach(self) -> Shape:
        """The largest lag in magnitude on each axis."""
        return tuple(max(-low, high) for low, high in zip(self.first, self.last))

    def with_taps(self, taps: Array) -> "Stencil":
        return Stencil(taps, self.origin)

    def adjoint(self) -> "Stencil":
        """The stencil conj(t[-k]) of the adjoint convolution."""
        return Stencil(flipped(self.taps).conj(), self.last)

    def is_hermitian(self) -> bool:
        """Whether t[-k] = conj(t[k]); the stencil must be trimmed."""
        return self.origin == self.last and bool((self.taps == flipped(self.taps).conj()).all())

    def window(self, first: Shape, last: Shape) -> "Stencil":
        """The lags from `first` to `last`, cut or padded as needed."""
        if first == self.first and last == self.last:
            return self
        taps = np.zeros([max(0, b - a + 1) for a, b in zip(first, last)], self.taps.dtype)
        source, target = [], []
        for a, b, own_a, own_b in zip(first, last, self.first, self.last):
            start = max(a, own_a)
            stop = max(start, min(b, own_b) + 1)
            source.append(slice(start - own_a, stop - own_a))
            target.append(slice(start - a, stop - a))
        taps[tuple(target)] = self.taps[tuple(source)]
        return Stencil(taps, tuple(-a for a in first))

    def within(self, dims: Shape, dimsd: Shape) -> "Stencil":
        """The lags that link an input of shape `dims` to an output of shape `dimsd`."""
        for origin, count, n, m in zip(self.origin, self.taps.shape, dims, dimsd):
            if origin >= n or count - origin > m:
                break
        else:  # All do, which is the usual case.
            return self
        first = tuple(max(k, 1 - n) for k, n in zip(self.first, dims))
        last = tuple(min(k, m - 1) for k, m in zip(self.last, dimsd))
        return self.window(first, last)

    def trimmed(self) -> "Stencil":
        """The stencil without its outer zeros. The zero sequence keeps the one tap at lag 0."""
        taps = self.taps
        if taps.size and taps.item(0) and taps.item(-1):  # Two opposite corners touch every face.
            return self
        nonzero = taps != 0
        if not nonzero.any():
            return Stencil(np.zeros((1,) * taps.ndim, taps.dtype), (0,) * taps.ndim)
        first, last = [], []
        for axis, origin in enumerate(self.origin):
            used = nonzero.any(tuple(other for other in range(taps.ndim) if other != axis))
            first.append(int(used.argmax()) - origin)
            last.append(len(used) - 1 - int(used[::-1].argmax()) - origin)
        return self.window(tuple(first), tuple(last))

    def times(self, scalar: Scalar) -> "Stencil":
        return self.with_taps(self.taps * scalar)

    def plus(self, other: "Stencil") -> "Stencil":
        """The sum of the two sequences."""
        first = tuple(map(min, self.first, other.first))
        last = tuple(map(max, self.last, other.last))
        ours = self.window(first, last)
        return ours.with_taps(ours.taps + other.window(first, last).taps)

    def convolved(self, other: "Stencil") -> "Stencil":
        """The convolution of the two sequences."""
        origin = tuple(a + b for a, b in zip(self.origin, other.origin))
        dtype = np.result_type(self.taps, other.taps)
        a, b = (in_double(taps.astype(dtype, copy=False)) for taps in (self.taps, other.taps))
        if a.ndim == 1 and a.size * b.size <= _DIRECT_WORK:
            taps = np.convolve(a, b)
        else:
            shape = tuple(m + n - 1 for m, n in zip(a.shape, b.shape))
            fourier = transform(tuple(map(fast_length, shape)), dtype.kind == "f")
            taps = fourier.filter(a, fourier.forward(b), shape)
        return Stencil(in_precision(taps, dtype), origin)

    def autocorrelation(self) -> "Stencil":
        """The stencil of the adjoint convolution after this one, Hermitian to the last bit."""
        result = self.adjoint().convolved(self)
        return result.with_taps((result.taps + result.adjoint().taps) / 2)

    def wrapped(self, lengths: Shape, wrap: int = 1) -> Array:
        """The sequence made periodic: lag k is added at index k mod length.

        With `wrap` = -1 it changes sign each time it wraps around the last axis.
        """
        out = np.zeros(lengths, self.taps.dtype)
        if not out.size:
            return out
        pieces_by_axis = map(_split_by_period, self.first, self.taps.shape, lengths)
        for block in itertools.product(*pieces_by_axis):
            source, target, periods = zip(*block)
            combine = np.subtract if wrap < 0 and periods[-1] % 2 else np.add
            combine(out[target], self.taps[source], out=out[target])
        return out

    def spectrum(self, fourier: Transform) -> Array:
        """The sum of t[k] exp(-2 pi i k f) at the frequencies f of a transform."""
        stencil = self if fourier.real else self.with_taps(self.taps + 0j)
        if not any(self.origin) and all(map(operator.le, self.taps.shape, fourier.lengths)):
            return fourier.forward(stencil.taps)
        length, *rest = fourier.lengths
        count = len(self.taps)
        if not rest or count >= length:
            return fourier.forward(stencil.wrapped(fourier.lengths, fourier.wrap))
        # Leave the first axis unpadded, because rows of zeros need no transform.
        rows = Stencil(stencil.taps, (0, *self.origin[1:])).wrapped((count, *rest), fourier.wrap)
        return fourier.forward_from(rows, self.first[0])

    def matrix_spectrum(self, fourier: Transform) -> Array:
        """The spectrum along the first axis, for taps that are matrices. Frequency comes last."""
        stencil = Stencil(np.moveaxis(self.taps, 0, -1), (0, 0, self.origin[0]))
        return fourier.forward(stencil.wrapped(self.taps.shape[1:] + fourier.lengths, fourier.wrap))

    def cosine_spectrum(self, dims: Shape) -> Array:
        """The sum of t[k] prod cos(pi k j / n), for each j: the spectrum of the even part."""
        values = self.taps
        for first, n in zip(self.first, dims):  # Each turn does the first axis, and moves it last.
            rest = values.shape[1:]
            period = Stencil(values, (-first,) + (0,) * len(rest)).wrapped((2 * n, *rest))
            period[1 : n + 1] = (period[1 : n + 1] + period[: n - 1 : -1]) / 2
            values = np.moveaxis(cosine_sums(period[: n + 1], 0)[:n], 0, -1)
        return np.ascontiguousarray(values)

    def is_even(self) -> bool:
        """Whether reversing any one axis changes no more than rounding; it must be trimmed."""
        tolerance = _ROUNDING * EPS * largest(self.taps)
        return self.origin == self.last and all(
            largest(self.taps - np.flip(self.taps, axis)) <= tolerance
            for axis in range(self.taps.ndim)
        )

    def evened(self) -> "Stencil":
        """The mean over all reversals of axes; lag 0 must be in the middle."""
        taps = self.taps
        for axis in range(taps.ndim):
            taps = (taps + np.flip(taps, axis)) / 2
        return self.with_taps(taps)

    def separated(self) -> "list[Stencil] | None":
        """One stencil for each axis whose outer product is this one, up to rounding, or None."""
        taps = in_double(self.taps)
        # The only candidates are the lines through the largest tap.
        peak = tuple(map(int, np.unravel_index(np.abs(taps).argmax(), taps.shape)))
        lines = []
        for axis in range(taps.ndim):
            line = np.moveaxis(taps, axis, -1)[peak[:axis] + peak[axis + 1 :]]
            lines.append(line / (taps[peak] or 1))
        error = largest(taps - taps[peak] * reduce(np.multiply.outer, lines))
        if error > _ROUNDING * eps_of(self.taps.dtype) * largest(taps):
            return None
        # A positive peak is shared equally among the axes. Any other goes to the first one.
        share = taps[peak] ** (1 / taps.ndim) if taps[peak].real > 0 else 1.0
        lines = [line * share for line in lines]
        if share == 1:
            lines[0] = lines[0] * taps[peak]
        return [Stencil(line, (origin,)) for line, origin in zip(lines, self.origin)]


def _split_by_period(first: int, count: int, length: int) -> Iterator[tuple[slice, slice, int]]:
    """Split the `count` lags from `first` on at the multiples of `length`.

    Each piece comes as its place among the lags, its place in a period, and that period's number.
    """
    done = 0
    while done < count:
        period, start = divmod(first + done, length)
        size = min(count - done, length - start)
        yield slice(done, done + size), slice(start, start + size), period
        done += size
