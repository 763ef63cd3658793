"""A compiled FFT that leaves its result in scrambled order, which convolution does not mind.

Read the data as a polynomial, known modulo z^m - w^r. A *pass* of radix r splits it into its
remainders modulo z^(m/r) - w u, for the r-th roots of unity u. After the last pass, each entry is
the value of the polynomial at one point (C. M. Fiduccia, STOC 1972; D. J. Bernstein, "Multidigit
multiplication for mathematicians", 2001). Each block of a pass has one twiddle factor w, so the
loops are straight runs of vector instructions, and nothing is ever reordered.

SciPy's FFT uses vector instructions only across several transforms. On one signal this is several
times faster.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import DTypeLike

from structops.jit.compiler import kernel, subroutine
from structops.jit.lanes import (
    WIDTH,
    FourVectors,
    Lanes,
    load,
    spread,
    store,
    times_conj,
    times_i,
    transposed,
)
from structops.support.arrays import Array, ceil_divide
from structops.support.threads import for_slices, workers

#: A contiguous axis is a multiple of `WIDTH`, and best of this: the last pass takes four vectors.
GRAIN = WIDTH * WIDTH
# A block of at most this many entries fits the first-level cache, and gets all its passes at once.
_CACHE_BLOCK = 1024
# Below this many entries, waking a second thread costs more than it saves.
THREAD_ENTRIES = 2**17
# The radix, in a schedule, of the pass within vectors.
_LAST = 0
# The columns of a schedule.
_RADIX, _START, _SIZE, _COUNT, _PLACE = range(5)
# A quick length is a power of two times one of these. More passes of 3 and 5 would cost more than
# the padding that they save.
_ODD_FACTORS = (1, 3, 5, 9, 15, 25, 27, 45, 75, 81, 135)
# The fifth roots of unity.
_COSINE_1, _SINE_1 = math.cos(0.4 * math.pi), math.sin(0.4 * math.pi)
_COSINE_2, _SINE_2 = math.cos(0.8 * math.pi), math.sin(0.8 * math.pi)


@lru_cache(maxsize=4096)  # Entries are of one size, under 1 MiB in all.
def smooth_length(n: int, unit: int) -> int:
    """A multiple of `unit`, at least n, that is quick to transform."""
    lengths = []
    for odd in _ODD_FACTORS:
        base = unit * odd
        doublings = (ceil_divide(n, base) - 1).bit_length()
        lengths.append(base << doublings)
    return min(lengths)


def is_smooth(n: int) -> bool:
    """Whether n has no prime factors but 2, 3 and 5."""
    return math.prod(_radices(n)) == n


class Axis:
    """The transform along an axis of `length`, whose entries are `stride` apart from `offset` on.

    The modulus is z^length - i^quarter_turns. A row of `schedule` is a run of blocks that get one
    pass: the radix, their start, their size, their number, and their place in `twiddles`.
    """

    def __init__(
        self,
        length: int,
        dtype: DTypeLike = complex,
        stride: int = 1,
        quarter_turns: int = 0,
        offset: int = 0,
    ) -> None:
        self.size = length * stride
        self._quarter_turns = quarter_turns
        self._offset = offset
        if stride > 1:  # The lanes of a vector belong to different lines.
            self._radices = _radices(length)
        else:
            self._radices = [*_radices(length // WIDTH), _LAST]

        tables = []
        for radix, (numerators, denominator) in zip(self._radices, self._angles()):
            powers = np.arange(1, 1 + _twiddles_per_block(radix))
            tables.append(_roots(np.outer(numerators, powers), denominator).ravel())
        self.twiddles = np.concatenate([*tables, [1]], dtype=dtype)  # A length of 1 has none.
        self._places = np.cumsum([0, *map(len, tables)]).tolist()

        runs = self._runs(level=0, size=self.size, block=0)
        self.schedule = np.array(runs, np.int64).reshape(-1, 5)
        self.schedule[:, _START] += offset

    def _angles(self) -> Iterator[tuple[Array, int]]:
        """Yield the angles of the twiddle factors w of each pass, and last those of the points.

        Angles are in turns, and come as numerators with their common denominator.
        """
        numerators = np.array([self._quarter_turns])
        denominator = 4
        for radix in self._radices:
            parts = WIDTH if radix == _LAST else radix
            yield numerators, denominator * parts
            numerators = (numerators[:, None] - np.arange(parts) * denominator).ravel()
            denominator *= parts
        yield numerators, denominator

    def frequencies(self) -> Array:
        """The frequency of each entry of the result, in turns per sample."""
        *_, (numerators, denominator) = self._angles()
        # The last pass leaves each whole group of four vectors transposed.
        for run in self.schedule[self.schedule[:, _RADIX] == _LAST]:
            start = run[_START] - self._offset
            groups = numerators[start : start + run[_COUNT] // WIDTH * GRAIN]
            groups[:] = groups.reshape(-1, WIDTH, WIDTH).mT.ravel()
        return -numerators / denominator

    def _runs(self, level: int, size: int, block: int) -> list[tuple[int, ...]]:
        """The rows of the schedule for one block of pass number `level`, and for all its parts.

        The order is depth-first, so that each block is finished while it is in cache.
        """
        runs: list[tuple[int, ...]] = []
        start = block * size
        count = 1
        for depth in range(level, len(self._radices)):
            radix = self._radices[depth]
            place = self._places[depth] + block * count * _twiddles_per_block(radix)
            runs.append((radix, start, size, count, place))
            if radix == _LAST:
                break
            if count == 1 and size > _CACHE_BLOCK:
                for child in range(block * radix, (block + 1) * radix):
                    runs += self._runs(depth + 1, size // radix, child)
                break
            size //= radix
            count *= radix
        return runs

    def run(self, z: Array, starts: Array, inverse: bool) -> None:
        """Transform, in place, the line that begins at each of `starts` in the flat array z.

        The inverse leaves out the division by the length.
        """
        if len(starts) * self.size < THREAD_ENTRIES or workers() == 1 or not len(self.schedule):
            run_passes(z, starts, self.schedule, self.twiddles, inverse)
        elif len(starts) > 1:
            self._share_lines(z, starts, inverse)
        else:
            self._share_blocks(z, starts, inverse)

    def _share_lines(self, z: Array, starts: Array, inverse: bool) -> None:
        """Transform many lines, a few to each thread at a time."""

        def transform(part: slice) -> None:
            run_passes(z, starts[part], self.schedule, self.twiddles, inverse)

        for_slices(transform, len(starts), step=max(1, THREAD_ENTRIES // (2 * self.size)))

    def _share_blocks(self, z: Array, starts: Array, inverse: bool) -> None:
        """Transform one line. Threads share the independent blocks that its first pass leaves."""
        first_pass, later_passes = self.schedule[:1], self.schedule[1:]
        blocks = first_pass[0, _RADIX]

        def transform(part: slice) -> None:
            run_passes(z, starts, later_passes[part], self.twiddles, inverse)

        if not inverse:
            run_passes(z, starts, first_pass, self.twiddles, inverse)
        for_slices(transform, len(later_passes), step=max(1, len(later_passes) // blocks))
        if inverse:
            run_passes(z, starts, first_pass, self.twiddles, inverse)


def _twiddles_per_block(radix: int) -> int:
    """How many powers of w a pass stores. The last pass stores only w, and computes the rest."""
    return 1 if radix == _LAST else radix - 1


def _radices(n: int) -> list[int]:
    """The radix of each pass. Radix 4 comes last, where small blocks have most overhead."""
    radices = []
    for radix in (4, 2, 3, 5):
        while n > 1 and n % radix == 0:
            radices.append(radix)
            n //= radix
    return radices[::-1]


def _roots(numerators: Array, denominator: int) -> Array:
    """exp(2 pi i numerators / denominator), to the last bit: whole quarter turns are exact."""
    quarters, rest = np.divmod(4 * numerators + denominator // 2, denominator)
    angles = (rest - denominator // 2) * (np.pi / 2 / denominator)
    return np.exp(1j * angles) * np.array([1, 1j, -1, -1j])[quarters % 4]


@kernel
def run_passes(z: Array, starts: Array, schedule: Array, twiddles: Array, inverse: bool) -> None:
    """Follow the schedule on each line; backwards for the inverse."""
    # With the direction a constant, each gets loops of its own, with no test inside them.
    if inverse:
        _follow(z, starts, schedule, twiddles, True)
    else:
        _follow(z, starts, schedule, twiddles, False)


@subroutine
def _follow(z: Array, starts: Array, schedule: Array, twiddles: Array, inverse: bool) -> None:
    for line in range(len(starts)):
        for step in range(len(schedule)):
            row = len(schedule) - 1 - step if inverse else step
            radix = schedule[row, _RADIX]
            size = schedule[row, _SIZE]
            place = schedule[row, _PLACE]
            start = starts[line] + schedule[row, _START]
            stop = start + size * schedule[row, _COUNT]
            if radix == _LAST:
                _last_pass(z, start, stop, twiddles, place, inverse)
            elif radix == 4:
                _pass_of_4(z, start, stop, size // 4, twiddles, place, inverse)
            elif radix == 5:
                _pass_of_5(z, start, stop, size // 5, twiddles, place, inverse)
            elif radix == 3:
                _pass_of_3(z, start, stop, size // 3, twiddles, place, inverse)
            else:
                _pass_of_2(z, start, stop, size // 2, twiddles, place, inverse)


# Each pass works on the blocks from z[i] up to z[stop]. A block has `radix` parts of m entries, and
# the twiddle factors of the first block begin at twiddles[k].


@subroutine
def _pass_of_2(z: Array, i: int, stop: int, m: int, twiddles: Array, k: int, inverse: bool) -> None:
    while i < stop:
        w = spread(twiddles, k)
        end = i + m
        while i < end:
            a, b = load(z, i), load(z, i + m)
            if not inverse:
                b = b * w
            store(z, i, a + b)
            store(z, i + m, times_conj(a - b, w) if inverse else a - b)
            i += WIDTH
        i, k = i + m, k + 1


@subroutine
def _pass_of_3(z: Array, i: int, stop: int, m: int, twiddles: Array, k: int, inverse: bool) -> None:
    sine = 0.75**0.5 if inverse else -(0.75**0.5)
    while i < stop:
        w, ww = spread(twiddles, k), spread(twiddles, k + 1)
        end = i + m
        while i < end:
            a, b, c = load(z, i), load(z, i + m), load(z, i + 2 * m)
            if not inverse:
                b, c = b * w, c * ww
            middle, across = a - 0.5 * (b + c), sine * times_i(b - c)
            a, b, c = a + (b + c), middle + across, middle - across
            if inverse:
                b, c = times_conj(b, w), times_conj(c, ww)
            store(z, i, a)
            store(z, i + m, b)
            store(z, i + 2 * m, c)
            i += WIDTH
        i, k = i + 2 * m, k + 2


@subroutine
def _pass_of_4(z: Array, i: int, stop: int, m: int, twiddles: Array, k: int, inverse: bool) -> None:
    while i < stop:
        w = spread(twiddles, k), spread(twiddles, k + 1), spread(twiddles, k + 2)
        end = i + m
        while i < end:
            x = load(z, i), load(z, i + m), load(z, i + 2 * m), load(z, i + 3 * m)
            _store_4(z, i, m, _butterfly(x, w, inverse))
            i += WIDTH
        i, k = i + 3 * m, k + 3


@subroutine
def _pass_of_5(z: Array, i: int, stop: int, m: int, twiddles: Array, k: int, inverse: bool) -> None:
    sine_1, sine_2 = (_SINE_1, _SINE_2) if inverse else (-_SINE_1, -_SINE_2)
    while i < stop:
        w1, w2 = spread(twiddles, k), spread(twiddles, k + 1)
        w3, w4 = spread(twiddles, k + 2), spread(twiddles, k + 3)
        end = i + m
        while i < end:
            a, b, c = load(z, i), load(z, i + m), load(z, i + 2 * m)
            d, e = load(z, i + 3 * m), load(z, i + 4 * m)
            if not inverse:
                b, c, d, e = b * w1, c * w2, d * w3, e * w4
            outer, inner = b + e, c + d
            u, v = times_i(b - e), times_i(c - d)
            near = a + _COSINE_1 * outer + _COSINE_2 * inner
            far = a + _COSINE_2 * outer + _COSINE_1 * inner
            u, v = sine_1 * u + sine_2 * v, sine_2 * u - sine_1 * v
            b, c, d, e = near + u, far + v, far - v, near - u
            if inverse:
                b, c = times_conj(b, w1), times_conj(c, w2)
                d, e = times_conj(d, w3), times_conj(e, w4)
            store(z, i, a + outer + inner)
            _store_4(z, i + m, m, (b, c, d, e))
            i += WIDTH
        i, k = i + 4 * m, k + 4


@subroutine
def _last_pass(z: Array, i: int, stop: int, twiddles: Array, k: int, inverse: bool) -> None:
    """The pass on blocks of one vector. Four are transposed, so that each has a lane to itself.

    A block that is left over takes all the lanes, and stays in its own order.
    """
    while i + GRAIN <= stop:
        w = load(twiddles, k)
        x = load(z, i), load(z, i + WIDTH), load(z, i + 2 * WIDTH), load(z, i + 3 * WIDTH)
        x = _butterfly(x if inverse else transposed(x), (w, w * w, w * w * w), inverse)
        _store_4(z, i, WIDTH, transposed(x) if inverse else x)
        i, k = i + GRAIN, k + WIDTH
    while i < stop:
        w = spread(twiddles, k)
        x = spread(z, i), spread(z, i + 1), spread(z, i + 2), spread(z, i + 3)
        store(z, i, transposed(_butterfly(x, (w, w * w, w * w * w), inverse))[0])
        i, k = i + WIDTH, k + 1


@subroutine
def _butterfly(x: FourVectors, w: tuple[Lanes, Lanes, Lanes], inverse: bool) -> FourVectors:
    """The transform of length 4, with the twiddle factors w, w^2 and w^3."""
    a, b, c, d = x
    if not inverse:
        b, c, d = b * w[0], c * w[1], d * w[2]
    even, odd = a + c, a - c
    outer, across = b + d, times_i(d - b)
    a, b, c, d = even + outer, odd + across, even - outer, odd - across
    if inverse:
        b, c, d = times_conj(d, w[0]), times_conj(c, w[1]), times_conj(b, w[2])
    return a, b, c, d


@subroutine
def _store_4(z: Array, i: int, m: int, x: FourVectors) -> None:
    store(z, i, x[0])
    store(z, i + m, x[1])
    store(z, i + 2 * m, x[2])
    store(z, i + 3 * m, x[3])
