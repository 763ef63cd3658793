"""Autoregressive models from autocovariances."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning

from structops.linalg.condition import warn_if_ill_conditioned, warning_limit
from structops.support.arrays import (
    Array,
    balancing_scale,
    eps_of,
    in_double,
    in_precision,
    largest,
)
from structops.support.errors import check_option, ignoring_underflow, warn
from structops.support.inputs import as_count, as_finite, as_vector
from structops.support.items import named, warn_about_items
from structops.timeseries.yule_walker import (
    ASYMMETRY,
    YuleWalkerFit,
    fit_autoregression,
    not_a_covariance,
)
from structops.timeseries.yule_walker_batch import fit_in_lanes


class Autoregression(NamedTuple):
    """The result of `levinson_durbin`. For a vector process each number is a p x p matrix."""

    ar: Array  #: The prediction of x[t] is the sum of ``ar[k] @ x[t - 1 - k]``
    reflection: Array  #: The last coefficient of each order from 1 up: the partial autocorrelation
    variance: Array | np.floating  #: The variance of the prediction error


@ignoring_underflow
def levinson_durbin(
    acov: ArrayLike,
    order: int | None = None,
    axis: int | None = None,
    *,
    singular: Literal["raise", "warn"] = "raise",
) -> Autoregression:
    """Fit an autoregressive model to autocovariances.

    For a scalar process, `ar` solves ``toeplitz(acov[:order]) @ ar = acov[1 : order + 1]``. That
    takes Levinson's recursion O(order^2) time, or Schur doubling O(order log^2 order).

    A process that some order predicts exactly, such as a sum of tones or silence, gets the model of
    the lowest such order, padded with zeros, and a variance of zero. Where rounding hides that
    order, it gets the model for a trace of added white noise, with a warning.

    Parameters
    ----------
    acov : array_like, shape (lags,) or (lags, p, p)
        ``acov[k]`` is the mean of ``x[t + k] * conj(x[t])``, an outer product for a vector process.
    order : int, optional
        By default ``lags - 1``.
    axis : int, optional
        With it, `acov` is a batch of scalar sequences whose lags run along this axis. So do `ar`
        and `reflection`, and `variance` has the shape of the batch. Short sequences go through
        the vector lanes of every core, several at once.
    singular : {"raise", "warn"}
        With "warn", a sequence that is not a covariance gets NaN, and one warning names them all.

    Raises
    ------
    numpy.linalg.LinAlgError
        If `acov` is not positive semidefinite, and so not a covariance.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If the covariance matrix is ill-conditioned.

    Examples
    --------
    >>> from structops import levinson_durbin
    >>> model = levinson_durbin([1, 0.5, 0.25, 0.125])
    >>> print(model.ar, model.reflection, model.variance)
    [0.5 0.  0. ] [0.5 0.  0. ] 0.75
    >>> levinson_durbin([[1, 0.5], [4, -1]], axis=-1).ar
    array([[ 0.5 ],
           [-0.25]])
    """
    check_option(singular, "singular", ("raise", "warn"))
    acov = as_finite(acov, "acov")
    with np.errstate(all="ignore"):
        if axis is None:
            return _fit_one(acov, order, singular)
        return _fit_batch(acov, order, normalize_axis_index(axis, acov.ndim, "acov"), singular)


def _checked_order(order: int | None, lags: int) -> int:
    order = max(lags - 1, 0) if order is None else as_count(order, "order")
    if order >= lags:
        raise ValueError(f"order={order} needs {order + 1} lags, but acov has {lags}")
    return order


def _fit_one(acov: Array, order: int | None, singular: str) -> Autoregression:
    scalar = acov.ndim != 3
    if acov.ndim == 2 and 1 not in acov.shape:
        raise ValueError(
            f"acov must be a vector; got shape {acov.shape}. For a batch, say which axis has the "
            "lags, as in axis=-1"
        )
    blocks = as_vector(acov, "acov")[:, None, None] if scalar else acov
    if not blocks.size or blocks.shape[1] != blocks.shape[2]:
        raise ValueError(f"acov must have shape (lags,) or (lags, p, p); got {acov.shape}")
    blocks = blocks[: _checked_order(order, len(blocks)) + 1]
    try:
        fit = _fit(in_double(blocks), acov.dtype)
    except LinAlgError as error:
        if singular == "raise":
            raise
        warn(f"the model is NaN, because {error}", LinAlgWarning)
        unknown = np.full_like(blocks, np.nan)
        fit = YuleWalkerFit(forward=unknown, reflection=unknown[1:].copy(), pivots=unknown)

    warn_if_ill_conditioned(fit.condition, acov.dtype)
    if fit.noise_floor:
        warn(
            "the covariance matrix is ill-conditioned: its least eigenvalues are lost in rounding, "
            f"so the model is that of the process plus white noise of {fit.noise_floor:.0e} times "
            "its variance",
            LinAlgWarning,
        )
    ar = 0 - fit.forward[1:]  # Negation would print zeros as -0.
    variance = (fit.pivots[-1] + fit.pivots[-1].conj().T) / 2
    ar, reflection, variance = (in_precision(v, acov.dtype) for v in (ar, fit.reflection, variance))
    if scalar:
        return Autoregression(ar[:, 0, 0], reflection[:, 0, 0], variance[0, 0].real)
    return Autoregression(ar, reflection, variance)


def _fit(blocks: Array, dtype: np.dtype) -> YuleWalkerFit:
    """The fit to blocks of any scale. They are in double precision, but were given as `dtype`."""
    scale = balancing_scale(largest(blocks[0]), blocks.dtype)
    c = blocks * scale
    if largest(c[0] - c[0].conj().T) > ASYMMETRY * eps_of(dtype) * largest(c[0]):
        raise not_a_covariance(f"acov[0] is not {'real' if len(c[0]) == 1 else 'Hermitian'}")
    c[0] = (c[0] + c[0].conj().T) / 2
    fit = fit_autoregression(c, dtype)
    return fit._replace(pivots=fit.pivots / scale)


def _fit_batch(acov: Array, order: int | None, axis: int, singular: str) -> Autoregression:
    order = _checked_order(order, acov.shape[axis])
    sequences = np.moveaxis(acov, axis, -1)[..., : order + 1]
    batch = sequences.shape[:-1]
    c = in_double(sequences).reshape(-1, order + 1)
    fits = fit_in_lanes(c, acov.dtype)

    has_failed = np.zeros(len(c), bool)
    for place in np.flatnonzero(fits.condition == np.inf):
        try:
            fit = _fit(c[place, :, None, None], acov.dtype)
        except LinAlgError as error:
            if singular == "raise":
                where = f"in {named(np.array([place]), batch)}, " if batch else ""
                raise LinAlgError(f"{where}{error}") from None
            has_failed[place] = True
            for result in fits:
                result[place] = np.nan
            continue
        fits.forward[place], fits.reflection[place] = fit.forward.ravel(), fit.reflection.ravel()
        fits.variance[place], fits.condition[place] = fit.pivots[-1].real.item(), fit.condition
        fits.noise_floor[place] = fit.noise_floor

    faults = {
        "acov is not positive definite{where}, so the model is NaN": has_failed,
        "the covariance matrix is so ill-conditioned{where} that the model is that of the process "
        "plus a trace of white noise": fits.noise_floor > 0,
        "the covariance matrix is ill-conditioned{where}, so few digits of the result can be "
        "trusted, if any": fits.condition > warning_limit(acov.dtype),
    }
    warn_about_items({sentence: mask.reshape(batch) for sentence, mask in faults.items()}, batch)
    ar, reflection = (
        np.moveaxis(in_precision(rows, acov.dtype).reshape(*batch, order), -1, axis)
        for rows in (0 - fits.forward[:, 1:], np.ascontiguousarray(fits.reflection))
    )
    variance = in_precision(fits.variance, acov.dtype).reshape(batch)
    return Autoregression(ar, reflection, variance[()])
