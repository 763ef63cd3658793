"""One frame that says as much about x as several do.

For periodic frames y_k = H_k x + noise with weights w_k, let H = sqrt(sum w_k |H_k|^2). Then

    sum w_k |H_k x - y_k|^2 = |H x - z|^2 + a constant,    z = sum w_k conj(H_k) y_k / H,

and the noise in z has the colour of that in each frame. So z under the one kernel H wants the same
regularisation as the frames do. Real frames have edges and gaps, which those filters would smear
over everything. So only the residual of a rough solution goes through them, and H times that
solution is added back.
"""

import numpy as np

from structops.fft.convolver import convolver
from structops.fft.stencil import Stencil
from structops.fft.transforms import fast_length, transform
from structops.support.arrays import Array, Shape, in_double, largest, ratio, squared

# The kernel H has no end. It is cut where its taps stay below this share of the largest.
_NEGLIGIBLE_TAP = 1e-4


class Coaddition:
    """The kernel H and the filters that make z, for frames with these stencils and mean weights.

    x has the shape `dims`, and each frame `dimsd`. z is the convolution with `stencil` in mode
    "valid", and has the shape `shape`.
    """

    def __init__(self, stencils: list[Stencil], weights: Array, dims: Shape, dimsd: Shape) -> None:
        counts, origin = stencils[0].taps.shape, stencils[0].origin
        self._dims, self._dimsd = dims, dimsd
        sides = zip(dims, dimsd, counts, origin)
        lengths = tuple(fast_length(max(n, m) + 2 * count + abs(o)) for n, m, count, o in sides)
        self._fourier = transform(lengths, real=False)
        size = max(largest(stencil.taps) for stencil in stencils)
        gains = [s.with_taps(in_double(s.taps) / size).spectrum(self._fourier) for s in stencils]
        root = np.sqrt(sum(weight * squared(gain) for weight, gain in zip(weights, gains)))
        self._filters = [ratio(gain.conj(), root) for gain in gains]

        # Take H back to taps, and cut off its negligible tails.
        period = size * self._fourier.inverse(root.astype(complex), lengths)
        taps = period[np.ix_(*(np.arange(1 - count, count) for count in counts))]
        taps = taps.real if stencils[0].taps.dtype.kind == "f" else taps
        whole = Stencil(taps, tuple(count - 1 for count in counts))
        kept = whole.with_taps(np.abs(taps) > _NEGLIGIBLE_TAP * largest(taps)).trimmed()
        taps = whole.window(kept.first, kept.last).taps
        self.stencil = Stencil(taps, tuple(count - 1 for count in taps.shape))
        self._margins = [(last, -first) for first, last in zip(kept.first, kept.last)]

        # z covers the middle of x, without any margins that the frames hardly see.
        self.shape = tuple(map(min, dims, dimsd))
        self._window = tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(dims, self.shape))

    def frame(self, x: Array, residuals: Array) -> Array:
        """z, from a rough x and its residuals times their weights. All are flat."""
        frames = residuals.reshape(-1, *self._dimsd).astype(complex)
        spectrum = sum(gain * self._fourier.forward(r) for gain, r in zip(self._filters, frames))
        rest = self._fourier.inverse(np.asarray(spectrum), self._dims)
        scene = np.pad(in_double(x).reshape(self._dims), self._margins, "symmetric")
        blurred = convolver(self.stencil, scene.shape, self._dims)(scene[None])[0]
        z = blurred + (rest if x.dtype.kind == "c" else rest.real)
        return z[self._window].astype(x.dtype).ravel()
