"""The error that JPEG compression has left in a picture, from the steps between its blocks.

Compression wipes out the high frequencies of a smooth picture, noise and all, so that its spectrum
shows too little noise. But each block of 8 x 8 samples has errors of its own, and so a step to the
next. A third difference removes the blurred scene, and leaves those steps.
"""

import numpy as np

from structops.support.arrays import Array

# The side of JPEG's blocks.
_BLOCK = 8
# A picture needs this many blocks along each axis.
_FEWEST_BLOCKS = 8
# There are blocks if the differences across them are this many times the usual, in the mean square.
# The quality benchmark has at least 1.8 for its JPEGs, and at most 1.4 for its other pictures.
_CONTRAST = 1.6
# The mean square across blocks exceeds the usual one by about this many variances of the errors.
_GAIN = 13.5


def compression_variance(pictures: Array) -> float:
    """The variance of the compression errors in a stack of pictures, or 0 if it shows no blocks."""
    if pictures.ndim != 3 or pictures.dtype.kind != "f":
        return 0.0
    if min(pictures.shape[1:]) < _BLOCK * (_FEWEST_BLOCKS + 1):
        return 0.0
    return min(_variance_down(pictures), _variance_down(pictures.mT))


def _variance_down(pictures: Array) -> float:
    """The variance of the compression errors, from the steps between rows alone."""
    by_row = np.mean(np.diff(pictures, n=3, axis=1) ** 2, axis=(0, 2), dtype=float)
    by_block = by_row[: len(by_row) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    # A step shows in three of the eight phases, wherever the picture was cropped. The median of the
    # other five is the usual size.
    phases = np.sort(np.median(by_block, axis=0))
    usual, across = float(phases[2]), float(phases[-1])
    return (across - usual) / _GAIN if across > _CONTRAST * usual > 0 else 0.0
