"""Packing lines of data into the complex array in which the compiled FFT works, and back.

Real data of length 2m is a polynomial. Its remainder modulo z^m - i has the first half as its real
part and the second half as its imaginary part, and determines it modulo z^2m + 1 (R. Crandall and
B. Fagin, Math. Comp. 62, 1994). So after this *fold*, a complex transform of half the length does a
real convolution, with no step to untangle the result. What wraps around changes sign, which padding
makes harmless.

A convolution that is meant to wrap is modulo z^2m - 1 = (z^m + 1) (z^m - 1). The first factor is
folded, and the second is split in the same way until little is left.
"""

from structops.jit.compiler import kernel
from structops.jit.planes import get, put
from structops.support.arrays import Array


@kernel
def fold(x: Array, z: Array, starts: Array, length: int) -> None:
    """Copy each line of x to a line of z, and pad it. What is too long for it is folded."""
    width = len(x) // max(len(starts), 1)
    folded = max(width - length, 0)  # These entries get an imaginary part from the second half.
    single = min(width, length)
    for k in range(len(starts)):
        source, target = k * width, starts[k]
        for j in range(folded):
            put(z, target + j, complex(get(x, source + j).real, get(x, source + length + j).real))
        for j in range(folded, single):
            put(z, target + j, get(x, source + j))
        for j in range(single, length):
            put(z, target + j, 0j)


@kernel
def unfold(z: Array, x: Array, starts: Array, length: int, skip: int, scale: float) -> None:
    """The reverse of `fold`, from entry `skip` of each line on."""
    width = len(x) // max(len(starts), 1)
    single = min(width, max(length - skip, 0))
    for k in range(len(starts)):
        source, target = starts[k] + skip, k * width
        for j in range(single):
            value = get(z, source + j)
            put(x, target + j, complex(scale * value.real, scale * value.imag))
        for j in range(single, width):
            put(x, target + j, scale * get(z, source - length + j).imag)


@kernel
def split_lines(x: Array, z: Array, starts: Array, line: Array, splits: int) -> None:
    """Fold each line of x modulo each factor of z^2m - 1. `line` is room for one real line."""
    width = len(x) // max(len(starts), 1)
    for k in range(len(starts)):
        for j in range(width):
            put(line, j, get(x, k * width + j))
        for j in range(width, len(line)):
            put(line, j, 0.0)
        target = starts[k]
        q = len(line) // 4  # A quarter of what is left to split
        for _ in range(splits):
            for j in range(q):
                real = get(line, j) - get(line, 2 * q + j)
                imag = get(line, q + j) - get(line, 3 * q + j)
                put(z, target + j, complex(real, imag))
            for j in range(2 * q):
                put(line, j, get(line, j) + get(line, 2 * q + j))
            target += q
            q //= 2
        for j in range(4 * q):
            put(z, target + j, get(line, j))


@kernel
def join_lines(
    z: Array, x: Array, starts: Array, line: Array, splits: int, skip: int, scale: float
) -> None:
    """The reverse of `split_lines`."""
    width = len(x) // max(len(starts), 1)
    for k in range(len(starts)):
        m = len(line) >> splits
        source = starts[k] + (len(line) - m) // 2
        for j in range(m):
            put(line, j, get(z, source + j).real)
        for _ in range(splits):
            q = m // 2
            source -= q
            m *= 2
            for j in range(q):
                value = get(z, source + j)
                put(line, 2 * q + j, 2 * value.real)
                put(line, 3 * q + j, 2 * value.imag)
            for j in range(2 * q):
                total, difference = get(line, j), get(line, 2 * q + j)
                put(line, j, total + difference)
                put(line, 2 * q + j, total - difference)
        for j in range(width):
            put(x, k * width + j, scale * get(line, skip + j))
