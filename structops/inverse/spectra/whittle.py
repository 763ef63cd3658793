"""A model of the periodogram of blurred, noisy data, fitted by Whittle's likelihood.

With H the power of the kernel at each frequency, and Q = sum of 4 sin^2(pi f) over the axes, the
periodogram has the mean

    H S + N,    log S = a - b log Q - c (log Q)^2,    N = white + coloured C^k.

The spectrum S of the signal falls like a power of the frequency, which may steepen. The coloured
part of the noise N is white noise that has been averaged with its neighbour k times, each of which
multiplies its power by C = prod cos^2(pi f). Interpolation does that once, and compression leaves
much the same. The five numbers a, b, c, white and coloured maximise the likelihood,
-sum(log(mean) + periodogram / mean). A `Hypothesis` gives k, and the values to expect.

A regular pattern has peaks that S cannot follow, and that N might. But noise is spread evenly
over neighbouring frequencies, so the geometric mean of the periodogram there is a ceiling on it.
"""

import math
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
import scipy

from structops.fft.transforms import Transform
from structops.inverse.penalties.differences import laplacian_spectrum
from structops.support.arrays import Array, Shape, squared

#: Below this share of its peak, H is as good as zero.
LEAST_GAIN = 1e-14
#: The kernel passes a frequency well where H is this share of its peak.
PASSED = 0.2
#: The model is only roughly true, so a band counts as this many frequencies at most.
MOST_WEIGHT = 30
# The data fades out over this share of each end, or its edges would leak into every frequency.
_TAPER = 0.25
# Frequencies are pooled in bands of H and of Q, with this many to a decade.
_BANDS_OF_GAIN, _BANDS_OF_FREQUENCY = 4, 8
# The fit varies a, b, 10 c, log(white) and log(coloured / white). Where the data says little, a
# Gaussian prior with these inverse variances holds them near the values that are expected.
_PRECISIONS = np.array([0, 1, 1, 0, 0.3])
# The expected value of b. A record with steps has 1, and photographs have a little more.
_USUAL_SLOPE = 1.2
# The first guess of the noise comes from this share of the bands, where the signal is weakest.
_WEAKEST_SHARE = 0.3
# The kernel is taken to be uncertain by this share of its width, which fills in the zeros of H.
_KERNEL_ERROR = 0.02
# The ceiling on the noise lies this far above its estimate, in the log and for one frequency. That
# is four standard deviations.
_CEILING_MARGIN = 5.0


class Hypothesis(NamedTuple):
    """What the model presumes of the signal and the noise, before it sees the data."""

    is_signal_white: bool = False  #: If so, b and c are zero.
    smoothings: int = 1  #: k
    log_colour: float = -1.0  #: The expected value of log(coloured / white)
    noise_preference: float = 0.0  #: What each factor of e in the noise takes off the misfit
    handicap: float = 0.0  #: What is added to the misfit when hypotheses are compared


#: A smooth signal under noise that is mostly white, which suits almost every picture. Under a mild
#: blur the noise may hide beneath the signal at every frequency. It is then taken to be about as
#: strong as it could be unseen, because too much reg does less harm than too little.
USUAL = Hypothesis(noise_preference=1.0)

#: Rival explanations of a record, which presume no noise that the data does not show.
FOR_RECORDS = (
    Hypothesis(),
    # A signal as rough as noise has two numbers fewer to fit. Akaike's criterion values each at 1.
    Hypothesis(is_signal_white=True, handicap=-2.0),
    # Noise that a filter has smoothed can mimic a signal, so the data must clearly favour it.
    Hypothesis(smoothings=4, log_colour=3.0, handicap=2.0),
)


class Periodogram:
    """The power at each frequency, averaged over a number of `items`.

    The power is given on the grid that has these `frequencies` along its axes. The attributes
    `power`, `laplacian` (Q), `colour` (C) and `rings` are flat, and leave out frequency zero.
    """

    def __init__(self, power: Array, frequencies: list[Array], items: int, is_real: bool) -> None:
        self._grid, self.frequencies = power, frequencies
        self.items, self.is_real = items, is_real
        self.power = np.maximum(without_mean(power), LEAST_GAIN**2 * power.max() or 1e-200)
        self.laplacian = without_mean(laplacian_spectrum(frequencies, [1.0] * len(frequencies)))
        self.colour = without_mean(
            reduce(np.multiply, [np.cos(np.pi * f) ** 2 for f in frequencies])
        )
        #: The number of the band of Q that each frequency is in.
        self.rings = _band_numbers(self.laplacian, _BANDS_OF_FREQUENCY)

    @classmethod
    def of(cls, items: Array, fourier: Transform) -> Self:
        """The periodogram of `items`, which are stacked along the first axis."""
        window = _taper(items.shape[1:])
        tapered = ((item - np.average(item, weights=window)) * window for item in items)
        total = reduce(np.add, (squared(fourier.forward(item)) for item in tapered))
        power = total / (len(items) * np.sum(window**2))
        return cls(power, fourier.frequencies(), len(items), fourier.real)

    def thinned(self, most: Shape) -> "Periodogram":
        """A copy that keeps evenly spread frequencies, at most this many along each axis."""
        sizes = [f.size for f in self.frequencies]
        kept = [np.arange(0, n, math.ceil(n / limit)) for n, limit in zip(sizes, most)]
        frequencies = [f.ravel()[own] for f, own in zip(self.frequencies, kept)]
        power = self._grid.reshape(sizes)[np.ix_(*kept)]
        return Periodogram(power, list(np.ix_(*frequencies)), self.items, self.is_real)


class Bands(NamedTuple):
    """Frequencies that are alike in H and in Q: the number in each band, and its means."""

    counts: Array  #: The number of independent values of the periodogram
    gain: Array  #: H
    uncertainty: Array  #: What the uncertainty of the kernel adds to H
    laplacian: Array  #: Q
    colour: Array  #: C^k
    power: Array
    ceiling: Array  #: The most power that the noise can have


class SpectralModel(NamedTuple):
    """The five fitted numbers, from which S and N follow at any frequency."""

    exponents: Array  #: a, b and 10 c
    white: float
    coloured: float
    #: The negative log-likelihood, with the prior and the handicap. A likelier model has less.
    misfit: float = 0.0

    def signal(self, laplacian: Array) -> Array:
        return np.exp(self.exponents @ _basis(laplacian))

    def noise(self, colour: Array) -> Array:
        return self.white + self.coloured * colour


def with_least_noise(model: SpectralModel, variance: float, ndim: int) -> SpectralModel:
    """The model, with its coloured noise raised until all the noise has at least this variance."""
    needed = (variance - model.white) * 2**ndim  # The mean of each cos^2 is a half.
    return model._replace(coloured=max(model.coloured, needed))


def without_mean(values: Array) -> Array:
    """The values of a spectrum in a flat array, without the one at frequency zero."""
    return values.ravel()[1:]


def kernel_uncertainty(dilation: Array) -> Array:
    """The power that a small error in the kernel's width adds to H.

    `dilation` is the derivative of the kernel's spectrum with respect to the log of its width.
    """
    return _KERNEL_ERROR**2 * squared(dilation)


def pooled(periodogram: Periodogram, gain: Array, uncertainty: Array, smoothings: int = 1) -> Bands:
    """The periodogram in bands, for a kernel with the power `gain` at each of its frequencies."""
    rings = periodogram.rings
    labels = _band_numbers(gain, _BANDS_OF_GAIN) * (rings.max() + 1) + rings
    sizes = np.bincount(labels)
    used = np.flatnonzero(sizes)

    def means(values: Array) -> Array:
        return np.bincount(labels, values)[used] / sizes[used]

    counts = sizes[used] * periodogram.items * (1 if periodogram.is_real else 0.5)
    mean_log = means(np.log(periodogram.power)) + np.euler_gamma / periodogram.items
    return Bands(
        counts=counts,
        gain=means(gain),
        uncertainty=means(uncertainty),
        laplacian=means(periodogram.laplacian),
        colour=means(periodogram.colour**smoothings),
        power=means(periodogram.power),
        ceiling=np.exp(mean_log + _CEILING_MARGIN / np.sqrt(counts)),
    )


def likeliest_model(bands: Bands, hypothesis: Hypothesis = USUAL) -> SpectralModel:
    """The model of greatest likelihood. The bands must have the hypothesis's `smoothings`."""
    weights = bands.counts / (1 + 2 * bands.counts / MOST_WEIGHT)
    basis = _basis(bands.laplacian)
    passed = bands.gain + bands.uncertainty
    slope = 0.0 if hypothesis.is_signal_white else _USUAL_SLOPE
    expected = np.array([0, slope, 0, 0, hypothesis.log_colour])

    def model_of(numbers: Array) -> SpectralModel:
        return SpectralModel(numbers[:3], math.exp(numbers[3]), math.exp(numbers[3] + numbers[4]))

    def misfit_and_gradient(numbers: Array) -> tuple[float, Array]:
        model = model_of(numbers)
        blurred = passed * np.exp(model.exponents @ basis)
        noise = model.noise(bands.colour)
        mean = blurred + noise
        slopes = weights * (1 - bands.power / mean) / mean
        gradient = [
            *basis @ (slopes * blurred),
            slopes @ noise - hypothesis.noise_preference,
            model.coloured * slopes @ bands.colour,
        ]
        prior_gradient = _PRECISIONS * (numbers - expected)
        misfit = weights @ (np.log(mean) + bands.power / mean)
        misfit += prior_gradient @ (numbers - expected) / 2
        return misfit - hypothesis.noise_preference * numbers[3], gradient + prior_gradient

    # The signal starts from where the kernel passes most, and the noise from where it passes least.
    is_passed = bands.gain >= PASSED * bands.gain.max()
    visibility = bands.gain if hypothesis.is_signal_white else bands.gain / bands.laplacian
    is_stopped = visibility <= np.quantile(visibility, _WEAKEST_SHARE)
    a = math.log(np.median(bands.power[is_passed] / visibility[is_passed]))
    log_white = float(np.log(bands.power[is_stopped]).mean())
    start = expected + np.array([a, 0, 0, log_white, 0])

    # The limits are wide, and only keep the exponentials in range, and S from bending upwards.
    limits = [(a - 50, a + 50), (-2, 6), (0, 5), (log_white - 15, log_white + 10), (-9, 9)]
    if hypothesis.is_signal_white:
        limits[1] = limits[2] = (0, 0)
    found = scipy.optimize.minimize(
        misfit_and_gradient, start, jac=True, method="L-BFGS-B", bounds=limits
    )
    return model_of(found.x)._replace(misfit=found.fun + hypothesis.handicap)


def under_ceiling(model: SpectralModel, bands: Bands) -> SpectralModel:
    """The model, with its noise scaled down to the ceiling of each band that is mostly signal."""
    blurred = (bands.gain + bands.uncertainty) * model.signal(bands.laplacian)
    noise = model.noise(bands.colour)
    share = float(np.min(bands.ceiling / noise, where=blurred > noise, initial=1))
    return model._replace(white=share * model.white, coloured=share * model.coloured)


def _basis(laplacian: Array) -> Array:
    """The functions of Q that the exponents multiply in log S."""
    logs = np.log(laplacian)
    return np.array([np.ones_like(logs), -logs, -(logs**2) / 10])


def _band_numbers(values: Array, to_a_decade: int) -> Array:
    """For each value, the number of its logarithmic band. The largest value is in band 0."""
    relative = np.maximum(values / (values.max() or 1), LEAST_GAIN)
    return (-to_a_decade * np.log10(relative)).astype(np.intp)


def _taper(shape: Shape) -> Array:
    """A window that falls like a cosine towards each end of each axis."""
    positions = (np.arange(1, n + 1) / (n + 1) for n in shape)
    ramps = (np.minimum(np.minimum(t, 1 - t) / _TAPER, 1) for t in positions)
    return reduce(np.multiply.outer, [np.sin(np.pi / 2 * ramp) ** 2 for ramp in ramps])
