"""How far the influence of a sample reaches in a regularised deconvolution.

Cutting the data short takes from the normal equations the pull of the residuals r beyond the cut.
To first order that changes x by the convolution of those residuals with the restoring filter

    G = conj(H) / (|H|^2 + P),

where H is the kernel's spectrum and P that of the penalty. Residuals are much like white noise. So
at a distance d from the cut, x changes by about their deviation times the root of the energy that G
has beyond lag d. That falls quickly under a Gaussian blur, and slowly under a disc or a streak,
whose spectra have zeros.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from structops.fft.stencil import Stencil
from structops.fft.transforms import fast_length, transform
from structops.inverse.penalties.differences import laplacian_spectrum
from structops.support.arrays import Array, in_double, ratio, squared

Floats = Sequence[float]

# On every axis the first grid is this many kernels long, and has at least this many samples.
_KERNELS_PER_GRID, _SHORTEST_GRID = 4, 32


def reach(
    frames: Array, axis: int, penalties: Floats, rates: Floats, least: float, most: int
) -> int:
    """The distance along an axis beyond which the root of G's energy is below `least`, or `most`.

    `frames` holds the kernel of each frame. `penalties` are the weights of the identity, the
    gradient and the Laplacian, and `rates` are those of the gradient along each axis.
    """
    for tail in _tails(in_double(frames), axis, penalties, rates):
        if tail[-1] <= least or len(tail) >= most:
            break
    return min(int(np.count_nonzero(tail > least)), most)


def _tails(frames: Array, axis: int, penalties: Floats, rates: Floats) -> Iterator[Array]:
    """The root of G's energy beyond each distance, on ever longer grids."""
    lengths = [fast_length(max(_KERNELS_PER_GRID * n, _SHORTEST_GRID)) for n in frames.shape[1:]]
    others = tuple(other for other in range(len(lengths)) if other != axis)
    middle = tuple(n // 2 for n in frames.shape[1:])
    while True:
        lengths[axis] *= 2
        fourier = transform(tuple(lengths), real=frames.dtype.kind == "f")
        gains = [Stencil(taps, middle).spectrum(fourier) for taps in frames]
        laplacian = laplacian_spectrum(fourier.frequencies(), rates)
        normal = sum(map(squared, gains)) + np.polynomial.polynomial.polyval(laplacian, penalties)
        filters = (fourier.inverse(ratio(gain.conj(), normal), tuple(lengths)) for gain in gains)
        energies = np.sum([squared(taps).sum(axis=others) for taps in filters], axis=0)
        half = lengths[axis] // 2
        both_ways = np.maximum(energies[half:0:-1].cumsum(), energies[-half:].cumsum())
        yield np.sqrt(both_ways[::-1][: half // 2])  # The far half has wrapped around.
