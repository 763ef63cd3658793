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

from structops.support.arrays import Array
from structops.support.compiler import kernel, subroutine
from structops.support.lanes import WIDTH, Lanes, conj, load, spread, store, times_i, transposed
from structops.support.threads import for_slices, workers

#: A contiguous axis is a multiple of `WIDTH`, and best of this: the last pass takes four vectors.
GRAIN = WIDTH * WIDTH
# A block of at most this many entries fits the first-level cache, and gets all its passes at once.
_CACHE_BLOCK = 1024
# Below this many entries, waking a second thread costs more than it saves.
THREAD_ENTRIES = 2**17
# The radix, in a schedule, of the pass within vectors.
_LAST = 0
_COSINE_1, _SINE_1 = math.cos(0.4 * math.pi), math.sin(0.4 * math.pi)
_COSINE_2, _SINE_2 = math.cos(0.8 * math.pi), math.sin(0.8 * math.pi)


@lru_cache(maxsize=4096)
def smooth_length(n: int, unit: int) -> int:
    """A multiple of `unit`, at least n, that is quick to transform."""
    lengths = (unit * odd for odd in (1, 3, 5, 9, 15, 25, 27, 45, 75, 81, 135))
    return min(m << max(0, (-(-n // m) - 1).bit_length()) for m in lengths)


def is_smooth(n: int) -> bool:
    return math.prod(_radices(n)) == n


class Axis:
    """The transform along an axis of `length`, whose entries are `stride` apart from `offset` on.

    It takes remainders of z^length - i^quarter_turns. A row of `schedule` is a run of blocks that
    get one pass: the radix, their start, their size, their number, and their place in `twiddles`.
    """

    def __init__(self, length: int, stride: int, quarter_turns: int, offset: int = 0) -> None:
        self.size = length * stride
        self._quarter_turns, self._offset = quarter_turns, offset
        self._radices = _radices(length) if stride > 1 else [*_radices(length // WIDTH), _LAST]
        tables = [
            _roots(np.outer(turns, np.arange(1, max(radix, 2))), whole).ravel()
            for radix, (turns, whole) in zip(self._radices, self._blocks())
        ]
        self.twiddles = np.concatenate([*tables, [1 + 0j]])
        self._places = np.cumsum([0, *map(len, tables)]).tolist()
        self.schedule = np.array(self._runs(0, self.size, 0), np.int64).reshape(-1, 5)
        self.schedule[:, 1] += offset

    def _blocks(self) -> Iterator[tuple[Array, int]]:
        """For each pass, the angle of each block's w as a fraction of a turn; then the points."""
        turns, whole = np.array([self._quarter_turns]), 4
        for radix in (radix or WIDTH for radix in self._radices):
            yield turns, whole * radix
            turns, whole = (turns[:, None] - np.arange(radix) * whole).ravel(), whole * radix
        yield turns, whole

    def frequencies(self) -> Array:
        """That of each entry of the result, in turns per sample."""
        *_, (turns, whole) = self._blocks()
        for _, start, _, count, _ in self.schedule[self.schedule[:, 0] == _LAST]:
            group = turns[start - self._offset :][: count // WIDTH * GRAIN]
            group[:] = group.reshape(-1, WIDTH, WIDTH).mT.ravel()
        return -turns / whole

    def _runs(self, level: int, size: int, block: int) -> list[tuple[int, ...]]:
        """Depth first, so that each block is finished while it is in cache."""
        runs: list[tuple[int, ...]] = []
        start, count = block * size, 1
        for depth in range(level, len(self._radices)):
            radix = self._radices[depth]
            place = self._places[depth] + block * count * max(radix - 1, 1)
            runs.append((radix, start, size, count, place))
            if count == 1 and size > _CACHE_BLOCK:
                for child in range(block * radix, (block + 1) * radix):
                    runs += self._runs(depth + 1, size // radix, child)
                break
            size, count = size // max(radix, 1), count * radix
        return runs

    def run(self, z: Array, starts: Array, inverse: bool) -> None:
        """Transform, in place, the line that begins at each of `starts` in the flat array z.

        The inverse leaves out the division by the length.
        """
        schedule, twiddles = self.schedule, self.twiddles
        if len(starts) * self.size < THREAD_ENTRIES or workers() == 1 or not len(schedule):
            _run(z, starts, schedule, twiddles, inverse)
        elif len(starts) > 1:
            step = max(1, THREAD_ENTRIES // (2 * self.size))
            for_slices(lambda s: _run(z, starts[s], schedule, twiddles, inverse), len(starts), step)
        else:  # After the first pass, the blocks have nothing to do with each other.
            top, rest = schedule[:1], schedule[1:]
            step = max(1, len(rest) // top[0, 0])
            if not inverse:
                _run(z, starts, top, twiddles, False)
            for_slices(lambda s: _run(z, starts, rest[s], twiddles, inverse), len(rest), step)
            if inverse:
                _run(z, starts, top, twiddles, True)


def _radices(n: int) -> list[int]:
    """Those of 4 come last, where blocks are small and there is most overhead to share."""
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
def _run(z: Array, starts: Array, schedule: Array, twiddles: Array, inverse: bool) -> None:
    for line in range(len(starts)):
        for step in range(len(schedule)):
            row = len(schedule) - 1 - step if inverse else step
            radix, size, place = schedule[row, 0], schedule[row, 2], schedule[row, 4]
            start = starts[line] + schedule[row, 1]
            stop = start + size * schedule[row, 3]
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


@subroutine
def _pass_of_2(z: Array, i: int, stop: int, m: int, twiddles: Array, k: int, inverse: bool) -> None:
    while i < stop:
        w, end = spread(twiddles, k), i + m
        while i < end:
            a, b = load(z, i), load(z, i + m)
            if not inverse:
                b = b * w
            store(z, i, a + b)
            store(z, i + m, (a - b) * conj(w) if inverse else a - b)
            i += WIDTH
        i, k = i + m, k + 1


@subroutine
def _pass_of_3(z: Array, i: int, stop: int, m: int, twiddles: Array, k: int, inverse: bool) -> None:
    sine = 0.75**0.5 if inverse else -(0.75**0.5)
    while i < stop:
        w, ww, end = spread(twiddles, k), spread(twiddles, k + 1), i + m
        while i < end:
            a, b, c = load(z, i), load(z, i + m), load(z, i + 2 * m)
            if not inverse:
                b, c = b * w, c * ww
            middle, across = a - 0.5 * (b + c), sine * times_i(b - c)
            a, b, c = a + (b + c), middle + across, middle - across
            if inverse:
                b, c = b * conj(w), c * conj(ww)
            store(z, i, a)
            store(z, i + m, b)
            store(z, i + 2 * m, c)
            i += WIDTH
        i, k = i + 2 * m, k + 2


@subroutine
def _pass_of_4(z: Array, i: int, stop: int, m: int, twiddles: Array, k: int, inverse: bool) -> None:
    while i < stop:
        w, end = (spread(twiddles, k), spread(twiddles, k + 1), spread(twiddles, k + 2)), i + m
        while i < end:
            x = load(z, i), load(z, i + m), load(z, i + 2 * m), load(z, i + 3 * m)
            _store_4(z, i, m, _butterfly(x, w, inverse))
            i += WIDTH
        i, k = i + 3 * m, k + 3


@subroutine
def _pass_of_5(z: Array, i: int, stop: int, m: int, twiddles: Array, k: int, inverse: bool) -> None:
    sine_1, sine_2 = (_SINE_1, _SINE_2) if inverse else (-_SINE_1, -_SINE_2)
    while i < stop:
        w1, w2, w3 = spread(twiddles, k), spread(twiddles, k + 1), spread(twiddles, k + 2)
        w4, end = spread(twiddles, k + 3), i + m
        while i < end:
            a, b, c = load(z, i), load(z, i + m), load(z, i + 2 * m)
            d, e = load(z, i + 3 * m), load(z, i + 4 * m)
            if not inverse:
                b, c, d, e = b * w1, c * w2, d * w3, e * w4
            outer, inner, u, v = b + e, c + d, times_i(b - e), times_i(c - d)
            near = a + _COSINE_1 * outer + _COSINE_2 * inner
            far = a + _COSINE_2 * outer + _COSINE_1 * inner
            u, v = sine_1 * u + sine_2 * v, sine_2 * u - sine_1 * v
            b, c, d, e = near + u, far + v, far - v, near - u
            if inverse:
                b, c, d, e = b * conj(w1), c * conj(w2), d * conj(w3), e * conj(w4)
            store(z, i, a + outer + inner)
            _store_4(z, i + m, m, (b, c, d, e))
            i += WIDTH
        i, k = i + 4 * m, k + 4


@subroutine
def _last_pass(z: Array, i: int, stop: int, twiddles: Array, k: int, inverse: bool) -> None:
    """Each block is now one vector. Four are transposed, so that each has a lane to itself.

    A block that is left over takes all the lanes, and stays in its own order.
    """
    while i < stop:
        alone = i + GRAIN > stop
        if alone:
            w = spread(twiddles, k)
            x = spread(z, i), spread(z, i + 1), spread(z, i + 2), spread(z, i + 3)
        else:
            w = load(twiddles, k)
            x = load(z, i), load(z, i + WIDTH), load(z, i + 2 * WIDTH), load(z, i + 3 * WIDTH)
            if not inverse:
                x = transposed(x[0], x[1], x[2], x[3])
        x = _butterfly(x, (w, w * w, w * w * w), inverse)
        if alone or inverse:
            x = transposed(x[0], x[1], x[2], x[3])
        if alone:
            store(z, i, x[0])
            i, k = i + WIDTH, k + 1
        else:
            _store_4(z, i, WIDTH, x)
            i, k = i + GRAIN, k + WIDTH


@subroutine
def _butterfly(x: Lanes, w: Lanes, inverse: bool) -> Lanes:
    a, b, c, d = x
    if not inverse:
        b, c, d = b * w[0], c * w[1], d * w[2]
    even, odd, outer, across = a + c, a - c, b + d, times_i(d - b)
    a, b, c, d = even + outer, odd + across, even - outer, odd - across
    if inverse:
        b, c, d = d * conj(w[0]), c * conj(w[1]), b * conj(w[2])
    return a, b, c, d


@subroutine
def _store_4(z: Array, i: int, m: int, x: Lanes) -> None:
    store(z, i, x[0])
    store(z, i + m, x[1])
    store(z, i + 2 * m, x[2])
    store(z, i + 3 * m, x[3])
