"""Rescaling a linear problem by powers of four, so that no square overflows or underflows."""

import math

import numpy as np

from structops.support.arrays import Array, in_precision, row_scales
from structops.support.errors import solution_in_range


class Balance:
    """The change of units between A x = y and its balanced form.

    The balanced matrix is `matrix_scale` A, and each row of y has its own scale. Powers of four
    cause no rounding. Ordinary data needs no scale at all, and is not copied.
    """

    def __init__(self, y: Array, matrix_scale: float) -> None:
        scales = row_scales(y)
        #: The balanced rows.
        self.data = y if scales is None else y * scales
        self._needed = scales is not None or matrix_scale != 1
        if self._needed:
            self._scales = np.ones((len(y), 1)) if scales is None else scales.astype(float)
            # The ratio of the two scales may be out of range, so x gets its root twice.
            self._root = math.sqrt(matrix_scale) / np.sqrt(self._scales)

    def balanced(self, x: Array | None) -> Array | None:
        """Unknowns in the balanced units."""
        if x is None or not self._needed:
            return x
        return in_precision(x / self._root / self._root, x.dtype)

    def restored(self, x: Array) -> Array:
        """Unknowns in the original units. Raise `OverflowError` if they do not fit their type."""
        if not self._needed:
            return x
        with solution_in_range():
            return in_precision(x * self._root * self._root, x.dtype)

    def restored_norms(self, residual_norms: Array) -> Array:
        """The norm of each row's residual in the original units."""
        return residual_norms / self._scales[:, 0] if self._needed else residual_norms
