"""The power spectra of the signal and of the noise in blurred data, and the errors that they imply.

`whittle` fits the spectra S of the signal and N of the noise. The kernel has the spectrum K, with
the power H, and the true blur has K + E. A quadratic penalty with eigenvalues P then has the
expected error

    sum ((reg P)^2 S - 2 reg P Re(K* E) S + H (N + |E|^2 S)) / (H + reg P)^2,

whose minimum needs no solve. Cross-validation takes coloured noise for signal, because it can
predict that noise. This model does not, because the noise does not fall where H does.

**JPEG.** Compression wipes out the high frequencies of a smooth picture, noise and all, so that its
spectrum shows too little noise. But each block of 8 x 8 samples has errors of its own, and so a
step to the next. A third difference removes the blurred scene, and leaves those steps.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from structops.fft.stencil import Stencil
from structops.fft.transforms import Transform, transform
from structops.inverse.spectra import whittle
from structops.inverse.spectra.kernel_width import Stretched, other_width, stretched_spectrum
from structops.structure.queries import lags_from_centre
from structops.support.arrays import Array, squared

# A band with this many times the power of the noise is mostly signal.
_CLEAR = 3.0
# The floor of the noise, as a share of the deviation of the data. Few cameras are less noisy.
_FAINTEST_NOISE = 2e-3
# The median of the absolute value of Gaussian noise, in standard deviations.
_MEDIAN_DEVIATION = 0.6745
# The reg of least error is sought among these multiples of the kernel's peak power.
_REGS = np.logspace(-10, 6, 16 * 12 + 1)

# The side of JPEG's blocks.
_BLOCK = 8
# A picture needs this many blocks along each axis.
_FEWEST_BLOCKS = 8
# There are blocks if the differences across them are this many times the usual, in the mean square.
# The quality benchmark has at least 1.8 for its JPEGs, and at most 1.4 for its other pictures.
_CONTRAST = 1.6
# The mean square across blocks exceeds the usual one by about this many variances of the errors.
_GAIN = 13.5


class PowerSpectra(NamedTuple):
    """The fitted spectra. Each array has one entry for each band of frequencies."""

    shares: Array  #: The share of all frequencies that is in the band
    gain: Array  #: H
    laplacian: Array  #: Q
    signal: Array  #: S
    noise: Array  #: N + |E|^2 S
    white: float  #: The power of the white part of N
    coloured: float  #: The power of its coloured part at frequency zero
    #: H at frequency zero, and the square of the mean of x, which no band holds.
    mean_gain: float = 1.0
    mean_square: float = 0.0
    #: The width of the true blur over that of the kernel, and Re(K* E) if that is not 1.
    width: float = 1.0
    mismatch: Array | float = 0.0

    @property
    def shows_noise(self) -> bool:
        """Whether the kernel stops some frequencies, where the data shows the noise alone."""
        return bool(self.gain.min() <= whittle.PASSED * self.gain.max())

    def best_reg(self, order: int) -> float:
        """The reg of least expected error, for the penalty with the eigenvalues Q^order."""
        regs = _REGS * self.gain.max()
        return float(regs[np.argmin(self.errors(regs, order))])

    def errors(self, regs: Array, order: int) -> Array:
        """The expected mean square of the error in x, for each of the `regs`."""
        penalties = regs[:, None] * self.laplacian**order
        bias = penalties * (penalties - 2 * self.mismatch) * self.signal
        total = (bias + self.gain * self.noise) / (self.gain + penalties) ** 2 @ self.shares
        if order == 0:  # Only the identity shrinks the mean.
            total += self.mean_square * (regs / (self.mean_gain + regs)) ** 2
        return total

    def error_of_data(self) -> float:
        """The expected mean square of the error if y, rescaled and lined up, is taken for x."""
        lost = (1 - np.sqrt(self.gain / self.mean_gain)) ** 2
        return float(self.shares @ (lost * self.signal + self.noise / self.mean_gain))

    def restored_power(self, reg: float, order: int) -> float:
        """The mean square of x, or with order 1 of its gradient, as that penalty restores it."""
        weight = self.laplacian**order
        data = (self.gain + 2 * self.mismatch) * self.signal + self.noise
        return float(self.shares @ (weight * self.gain * data / (self.gain + reg * weight) ** 2))

    def with_noise_floor(self) -> "PowerSpectra":
        """A copy with a little white noise added, if the data has next to none."""
        variance = float(self.shares @ (self.gain * self.signal))
        added = max(_FAINTEST_NOISE**2 * variance - self.white - self.coloured, 0.0)
        return self._replace(noise=self.noise + added, white=self.white + added)

    def with_noise_below(self, variance: float) -> "PowerSpectra":
        """A copy in which the noise beyond this variance is signal. No gain may be zero."""
        share = min(max(variance / float(self.shares @ self.noise), whittle.LEAST_GAIN), 1.0)
        return self._replace(
            signal=self.signal + (1 - share) * self.noise / self.gain,
            noise=share * self.noise,
            white=share * self.white,
            coloured=share * self.coloured,
        )

    def noise_in_passband(self) -> float:
        """The variance of white noise that would come through the kernel as strongly."""
        return float(np.average(self.noise, weights=self.shares * self.gain))


def fit_power_spectra(
    items: Array,
    taps: Array,
    *,
    is_exact: bool = False,
    hypotheses: Sequence[whittle.Hypothesis] = (whittle.USUAL,),
) -> PowerSpectra:
    """Fit one pair of spectra to `items` of data, which are stacked along the first axis.

    Unless the kernel `is_exact`, its width is checked, and its error counts as noise. For a kernel
    of the right width, the likeliest of the `hypotheses` is taken.
    """
    is_real = items.dtype.kind == "f" and taps.dtype.kind == "f"
    fourier = transform(items.shape[1:], is_real)
    periodogram = whittle.Periodogram.of(items, fourier)
    taps = taps.astype(np.result_type(taps, float))
    stretched = None if is_exact else other_width(periodogram, taps)

    def amended(model: whittle.SpectralModel, bands: whittle.Bands) -> whittle.SpectralModel:
        return whittle.with_least_noise(
            whittle.under_ceiling(model, bands), compression_variance(items), taps.ndim
        )

    if stretched:
        spectra = _with_wrong_kernel(amended(stretched.model, stretched.bands), stretched, taps)
    else:
        gain, uncertainty = _gain_and_uncertainty(taps, fourier)
        fits = []
        for hypothesis in hypotheses:
            bands = whittle.pooled(periodogram, gain, uncertainty, hypothesis.smoothings)
            fits.append((whittle.likeliest_model(bands, hypothesis), bands))
        model, bands = min(fits, key=lambda fit: fit[0].misfit)
        spectra = _with_right_kernel(amended(model, bands), bands, is_exact=is_exact)

    if not spectra.shows_noise:
        spectra = spectra.with_noise_below(_variance_where_smooth(items))
    mean_gain = abs(taps.sum().item()) ** 2
    if (
        mean_gain < whittle.PASSED * spectra.gain.max()
    ):  # The data then says too little of the mean of x.
        return spectra
    means_of_data = items.reshape(len(items), -1).mean(axis=1)
    mean_square = float(squared(means_of_data).mean()) / mean_gain
    return spectra._replace(mean_gain=mean_gain, mean_square=mean_square)


def _gain_and_uncertainty(taps: Array, fourier: Transform) -> tuple[Array, Array]:
    """H at each frequency but zero, and what a small error in the kernel's width adds to it."""
    stencil = Stencil(taps, (0,) * taps.ndim)
    # Stretching the kernel changes its spectrum by the sum of f d/df over the axes.
    dilation = sum(
        np.sin(2 * np.pi * f) * stencil.with_taps(taps * lags).spectrum(fourier)
        for f, lags in zip(fourier.frequencies(), lags_from_centre(taps))
    )
    gain = squared(whittle.without_mean(stencil.spectrum(fourier)))
    return gain, whittle.kernel_uncertainty(whittle.without_mean(np.asarray(dilation)))


def _with_right_kernel(
    model: whittle.SpectralModel, bands: whittle.Bands, *, is_exact: bool
) -> PowerSpectra:
    """The spectra in each band, for a kernel whose width the data does not contradict."""
    signal = model.signal(bands.laplacian)
    noise = model.noise(bands.colour)
    if is_exact:  # Where the data stands clear of the noise it shows tones, which the model cannot.
        is_clear = (bands.power > _CLEAR * noise) & (bands.gain > whittle.PASSED * bands.gain.max())
        signal[is_clear] = (bands.power - noise)[is_clear] / bands.gain[is_clear]
    else:
        noise += bands.uncertainty * signal
    return PowerSpectra(
        shares=bands.counts / bands.counts.sum(),
        gain=bands.gain,
        laplacian=bands.laplacian,
        signal=signal,
        noise=noise,
        white=model.white,
        coloured=model.coloured,
    )


def _with_wrong_kernel(model: whittle.SpectralModel, true: Stretched, taps: Array) -> PowerSpectra:
    """The spectra if the `true` blur has another width than the kernel `taps`.

    Frequencies that are alike under one kernel are not under the other, so each is its own band.
    """
    periodogram = true.periodogram
    given = stretched_spectrum(taps, periodogram.frequencies, width=1)
    error = true.spectrum - given
    signal = model.signal(periodogram.laplacian)
    return PowerSpectra(
        shares=np.full(len(given), 1 / len(given)),
        gain=squared(given),
        laplacian=periodogram.laplacian,
        signal=signal,
        noise=model.noise(periodogram.colour) + (true.uncertainty + squared(error)) * signal,
        white=model.white,
        coloured=model.coloured,
        width=true.width,
        mismatch=(given.conj() * error).real,
    )


def _variance_where_smooth(items: Array) -> float:
    """A bound on white noise from the median of the finest detail, which edges do not sway."""
    detail = items
    for axis in np.flatnonzero(np.array(items.shape[1:]) > 1) + 1:
        detail = np.diff(detail, axis=axis) / math.sqrt(2)
    return float(np.median(np.abs(detail)) / _MEDIAN_DEVIATION) ** 2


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
