"""The fits of `yule_walker`, to many short scalar sequences at once.

It makes the same tests, on whole arrays. A sequence that they do not settle is left to that module.
"""

import math
from typing import NamedTuple

import numpy as np

from structops.fft.many_toeplitz import multiply_many
from structops.jit.lanes import width
from structops.linalg import costs
from structops.linalg.condition import SINGULAR, warning_limit
from structops.linalg.toeplitz.batches import durbin_many, estimate_conditions
from structops.support.arrays import Array, eps_of
from structops.timeseries.semidefinite import semidefinite_levinson
from structops.timeseries.yule_walker import ASYMMETRY, FLOOR_STEP, is_exact, noise_floors

# Durbin's recursion is this share of the work of solving and checking a system.
_DURBIN_SHARE = 1 / 3
# Checking the fit to one sequence on its own takes this many seconds.
_CHECK_SECONDS = 1e-4


class Fits(NamedTuple):
    """The fields of `YuleWalkerFit`, with a row or an entry for each sequence."""

    forward: Array
    reflection: Array
    variance: Array  #: The last prediction error
    condition: Array  #: Infinity marks a sequence that is still to be fitted.
    noise_floor: Array

    def settle(self, places: Array, forward: Array, reflection: Array, pivots: Array) -> None:
        """Take these fits, which leave no doubt about the condition."""
        self.forward[places] = forward
        self.reflection[places] = reflection
        self.variance[places] = pivots[:, -1].real
        self.condition[places] = 0


def fit_in_lanes(c: Array, dtype: np.dtype) -> Fits:
    """The fits to the rows of c, which are in double precision but were given as `dtype`."""
    count, n = c.shape
    in_lanes = _DURBIN_SHARE * costs.lane_group(c.dtype, n) / width(c)
    if not count or in_lanes > _CHECK_SECONDS + costs.schur(c.dtype, n, 1):
        variance, noise_floor = np.zeros((2, count))
        unsettled = np.full(count, math.inf)
        return Fits(np.empty_like(c), np.empty_like(c[:, 1:]), variance, unsettled, noise_floor)

    variances = c[:, 0].real
    correlations = c / variances[:, None]
    has_variance = (variances > 0) & (np.abs(correlations[:, 0].imag) <= ASYMMETRY * eps_of(dtype))
    correlations[:, 0] = 1
    forward, reflection, pivots = durbin_many(correlations)
    is_definite = has_variance & (pivots.min(axis=1) > 1 / SINGULAR)
    norms = 2 * np.abs(correlations).sum(axis=1)
    condition = norms * np.abs(forward).sum(axis=1) ** 2 / pivots[:, -1]  # A bound
    doubtful = np.flatnonzero(is_definite & (condition > warning_limit(dtype)))
    if len(doubtful):
        columns = correlations[doubtful]
        condition[doubtful] = estimate_conditions(columns, columns.conj(), warning_limit(dtype))
    condition[~(is_definite & (condition <= SINGULAR / n))] = math.inf  # These may be exact tones.
    fits = Fits(forward, reflection, pivots[:, -1].copy(), condition, np.zeros(count))

    indefinite = np.flatnonzero(has_variance & ~is_definite)
    _fit_with_noise_floors(fits, correlations, indefinite, np.maximum(norms, math.sqrt(n)), dtype)
    _fit_exactly(fits, correlations, np.flatnonzero(fits.noise_floor), eps_of(dtype))
    fits.variance[:] *= variances

    silent = np.flatnonzero(variances == 0)
    for field in fits:
        field[silent[~c[silent].any(axis=1)]] = 0
    return fits


def _fit_with_noise_floors(
    fits: Fits, correlations: Array, places: Array, norms: Array, dtype: np.dtype
) -> None:
    """Give each of these sequences the least white noise that outweighs its rounding, if any."""
    floor, highest_floors = noise_floors(dtype, norms)
    while len(places := places[floor <= highest_floors[places]]):
        raised = correlations[places]
        raised[:, 0] += floor
        recursions = durbin_many(raised)
        is_definite = recursions.pivots.min(axis=1) > (1 + floor) * floor / 2
        fits.settle(places[is_definite], *(field[is_definite] for field in recursions))
        fits.noise_floor[places[is_definite]] = floor
        places = places[~is_definite]
        floor *= FLOOR_STEP


def _fit_exactly(fits: Fits, correlations: Array, places: Array, eps: float) -> None:
    """Give each of these sequences the model of least order that fits all its lags, if any."""
    if not len(places):
        return
    c = correlations[places]
    *blocks, is_covariance = semidefinite_levinson(c[:, :, None, None], eps)
    forward, reflection, pivots = (field[:, :, 0, 0] for field in blocks)
    residuals = np.abs(multiply_many(c, c.conj(), forward[:, None])[:, 0, 1:]).max(axis=1)
    backward_errors = residuals / (math.sqrt(c.shape[1]) * np.abs(forward).sum(axis=1))
    fitted = is_covariance & is_exact(residuals, backward_errors, eps)
    fits.settle(places[fitted], forward[fitted], reflection[fitted], pivots[fitted])
    fits.noise_floor[places[fitted]] = 0
