"""Solving a badly scaled system, and telling it from a singular one.

The usual condition number measures every entry against the largest, so a matrix whose entries span
many decades looks singular. It is truly so only if changing each entry by a few eps *of its own
size* can make it singular. With S the sizes of the entries, that is governed by the spectral radius
of |A^-1| S, which no scaling of rows or columns changes.

Elimination with a step or two of refinement attains that accuracy, if the residuals are exact entry
by entry. Those from an FFT are not, so this needs the entries themselves.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse import sparray

from structops.linalg.condition import RowProduct
from structops.linalg.factors import Factors, Slogdet
from structops.linalg.refinement import RefinedRows, Rows, refine_rows
from structops.support.arrays import EPS, Array, matrix_product, probes, ratio, safe_norms

# Refinement stops at this backward error of the entries, or after this many steps.
_TARGET = 2 * EPS
_MOST_STEPS = 6
# |A^-1| v is estimated from this many solves with random signs. With fewer, chance would make some
# entry of the estimate tiny.
_SAMPLES = 8
# Each step of the power iteration bounds the spectral radius, and the bound settles at once.
_POWER_STEPS = 3


class Entries(NamedTuple):
    """A matrix by products whose rounding errors are small beside each term that they add."""

    product: RowProduct
    size_product: RowProduct  #: The product with S. Entry (i, j) of A is known to eps S[i, j]


def stored_entries(matrix: Array | sparray, sizes: Array | sparray) -> Entries:
    """The products with a dense or a sparse matrix, and with the `sizes` of its entries."""
    return Entries(partial(matrix_product, matrix), partial(matrix_product, sizes))


class EntrywiseInverse(Factors):
    """The `factors` of an n x n matrix, refined against its `entries`.

    Unless the `condition` under the best scaling is given, it is found as the spectral radius,
    whose eigenvector `x_sizes` has the typical sizes of the entries of x.
    """

    stable_determinant = True

    def __init__(self, factors: Factors, entries: Entries, n: int, condition: float = 0.0) -> None:
        self.factors = factors
        self.entries = entries
        self.size = n
        self.real = factors.real
        self.scaled_condition = condition
        if not condition:
            self.scaled_condition, self.x_sizes = self._spectral_radius()

    def _solve(self, b: Array, adjoint: bool) -> Array:
        def step(rows: Rows, last: RefinedRows) -> RefinedRows:
            return self._measured(b[rows], last.x + self.factors.solve(last.r, adjoint), adjoint)

        first = self._measured(b, self.factors.solve(b, adjoint), adjoint)
        return refine_rows(first, step, _TARGET, most_steps=_MOST_STEPS)[0].x

    def _measured(self, b: Array, x: Array, adjoint: bool) -> RefinedRows:
        """x with its residuals, and its componentwise backward errors max |r| / (S |x| + |b|)."""
        r = b - self.entries.product(x, adjoint)
        return RefinedRows(x, r, ratio(np.abs(r), self._term_sizes(b, x, adjoint)).max(axis=1))

    def _term_sizes(self, b: Array, x: Array, adjoint: bool) -> Array:
        return self.entries.size_product(np.abs(x), adjoint) + np.abs(b)

    def sensitivity(self, b: Array, x: Array, adjoint: bool) -> float:
        r = b - self.entries.product(x, adjoint)
        uncertainty = np.abs(r) / EPS + self._term_sizes(b, x, adjoint)
        errors = [self.factors.solve(uncertainty * p, adjoint) for p in probes(2, self.size)]
        worst = float(ratio(np.maximum(*map(safe_norms, errors)), safe_norms(x)).max())
        return math.inf if math.isnan(worst) else worst

    def _spectral_radius(self) -> tuple[float, Array]:
        """The spectral radius of |A^-1| S, within a small factor, and its eigenvector.

        Where the solves fall short of full accuracy, the radius is larger by as much.
        """
        sizes = np.ones(self.size)
        radius = math.inf
        for _ in range(_POWER_STEPS):
            b = self.entries.size_product(sizes[None], adjoint=False) * probes(_SAMPLES, self.size)
            x = self.solve(b)
            backward_error = float(self._measured(b, x, adjoint=False).errors.max())
            image = np.abs(x).mean(axis=0)
            if not (image.max() < math.inf and image.min() > 0):
                break
            radius = min(radius, float((image / sizes).max()) * max(1, backward_error / _TARGET))
            sizes = image / image.max()
        return radius, sizes

    def slogdet(self) -> Slogdet:
        return self.factors.slogdet()


class RowScaledFactors(Factors):
    """The factors of A, given those of A with each row multiplied by its entry of `scales`."""

    def __init__(self, scaled: Factors, scales: Array) -> None:
        self.scaled = scaled
        self.scales = scales
        self.real = scaled.real

    def _solve(self, b: Array, adjoint: bool) -> Array:
        if adjoint:
            return self.scaled.solve(b, adjoint) * self.scales
        return self.scaled.solve(b * self.scales)

    def slogdet(self) -> Slogdet:
        return self.scaled.slogdet().times(Slogdet(1.0, -float(np.log(self.scales).sum())))


class Substitution(Factors):
    """A triangular Toeplitz matrix of size n, solved one unknown at a time as a recursive filter.

    `taps` is its first column or, if it is `upper`, its first row, without trailing zeros.
    """

    def __init__(self, taps: Array, upper: bool, n: int) -> None:
        self.taps = taps
        self.upper = upper
        self.size = n
        self.real = taps.dtype.kind == "f"

    def entries(self) -> Entries:
        return Entries(
            product=partial(self._filtered, self.taps, np.ones(1)),
            size_product=partial(self._filtered, np.abs(self.taps), np.ones(1)),
        )

    def _solve(self, b: Array, adjoint: bool) -> Array:
        return self._filtered(np.ones(1), self.taps, b, adjoint)

    def _filtered(self, numerator: Array, denominator: Array, x: Array, adjoint: bool) -> Array:
        if adjoint:
            numerator, denominator = numerator.conj(), denominator.conj()
        if self.upper == adjoint:
            return scipy.signal.lfilter(numerator, denominator, x)
        return scipy.signal.lfilter(numerator, denominator, x[:, ::-1])[:, ::-1]

    def slogdet(self) -> Slogdet:
        return Slogdet.of_product(self.taps[:1]).power(self.size)
