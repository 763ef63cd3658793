"""The regularised solution for a matrix that a fast transform diagonalises, with its residuals.

With eigenvalues s, a penalty with eigenvalues p, and capitals for transforms,

    X = conj(s) Y / (|s|^2 + p),        R = Y - s X,        G = conj(s) R - p X,

where R is the residual of the data and G that of the normal equations. They are taken from a fresh
transform of x: one transform, where products with the matrix would take four. The loops are
compiled because NumPy's ten passes over the coefficients take as long as two transforms.
"""

from typing import NamedTuple

import numpy as np

from structops.jit.compiler import kernel
from structops.jit.planes import get, put
from structops.linalg.spectral.diagonalised import CosineDiagonal, FourierDiagonal
from structops.support.arrays import Array, Index, ceil_divide
from structops.support.threads import for_slices

# A thread takes at least this many frequencies. With fewer, waking it costs more than it saves.
_SHORTEST_RUN = 2**17


class Filtered(NamedTuple):
    """The solutions as rows, with the norms of x, y and both residuals for each."""

    x: Array
    x_norms: Array
    y_norms: Array
    residuals: Array
    normal_residuals: Array


def tikhonov(
    matrix: FourierDiagonal | CosineDiagonal, y: Array, denominators: Array, p: Array | float
) -> Filtered:
    """Solve for each row of y. `denominators` is |s|^2 + p, and p may be a single number."""
    s = matrix.values
    of_y = np.ascontiguousarray(matrix.analyse(y))
    x = matrix.synthesise(_divided(s.ravel(), denominators.ravel(), of_y))
    of_x = matrix.analyse(x)

    def sums_of_squares(part: Index) -> Array:
        """The sums of squares of X, Y, R and G over this part of the spectrum, for each row."""
        own_p = p[part] if isinstance(p, np.ndarray) else p
        flat = s[part].ravel(), np.ravel(own_p), of_y[part].ravel(), of_x[part].ravel()
        count = len(flat[0])
        step = _run_length(count)
        sums = np.empty((ceil_divide(count, step), 4, len(y)))

        def add_up(run: slice) -> None:
            _sum_squares(*flat, run.start, run.stop, sums[run.start // step])

        for_slices(add_up, count, step)
        return sums.sum(axis=0)

    return Filtered(x, *np.sqrt(matrix.energies(sums_of_squares)))


def _divided(s: Array, denominators: Array, y: Array) -> Array:
    """The coefficients X = conj(s) Y / denominators, for each row of the coefficients Y."""
    x = np.empty_like(y)

    def divide(run: slice) -> None:
        _divide(s, denominators, y.ravel(), x.ravel(), run.start, run.stop)

    for_slices(divide, len(s), _run_length(len(s)))
    return x


def _run_length(count: int) -> int:
    """The frequencies that a thread takes at a time. It does not vary with the thread count."""
    runs = max(1, count // _SHORTEST_RUN)
    return max(1, ceil_divide(count, runs))


@kernel
def _divide(s: Array, denominators: Array, y: Array, x: Array, start: int, stop: int) -> None:
    for first in range(0, len(y), len(s)):
        for j in range(start, stop):
            product = get(s, j).conjugate() * get(y, first + j)
            factor = 1 / get(denominators, j)
            put(x, first + j, complex(product.real * factor, product.imag * factor))


@kernel
def _sum_squares(
    s: Array, p: Array, y: Array, x: Array, start: int, stop: int, sums: Array
) -> None:
    is_constant = len(p) == 1
    for row in range(sums.shape[1]):
        first = row * len(s)
        of_x = of_y = of_r = of_g = 0.0
        for j in range(start, stop):
            s_j, x_j, y_j = get(s, j), get(x, first + j), get(y, first + j)
            p_j = get(p, 0) if is_constant else get(p, j)
            r = y_j - s_j * x_j
            g = s_j.conjugate() * r - complex(p_j * x_j.real, p_j * x_j.imag)
            of_x += x_j.real * x_j.real + x_j.imag * x_j.imag
            of_y += y_j.real * y_j.real + y_j.imag * y_j.imag
            of_r += r.real * r.real + r.imag * r.imag
            of_g += g.real * g.real + g.imag * g.imag
        sums[0, row], sums[1, row], sums[2, row], sums[3, row] = of_x, of_y, of_r, of_g
