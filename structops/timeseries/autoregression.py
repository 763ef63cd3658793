"""Autoregressive models from autocovariances."""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning

from structops.linalg.condition import warn_if_ill_conditioned, warning_limit
from structops.support.arrays import Array, Shape, in_double, in_precision
from structops.support.errors import check_option, ignoring_underflow, named, warn, warn_about_items
from structops.support.inputs import as_count, as_finite, as_vector
from structops.timeseries.yule_walker import (
    NO_FAULT,
    YuleWalkerFits,
    fit_autoregressions,
    not_a_covariance,
)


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
        If given, `acov` is a batch of scalar sequences whose lags run along this axis. So do `ar`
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
    if axis is None:
        return _fit_one(acov, order, singular)
    return _fit_batch(acov, order, normalize_axis_index(axis, acov.ndim, "acov"), singular)


def _fit_one(acov: Array, order: int | None, singular: str) -> Autoregression:
    is_scalar = acov.ndim != 3
    if acov.ndim == 2 and 1 not in acov.shape:
        raise ValueError(
            f"acov must be a vector; got shape {acov.shape}. For a batch, say which axis has the "
            "lags, as in axis=-1"
        )
    blocks = as_vector(acov, "acov")[:, None, None] if is_scalar else acov
    if not blocks.size or blocks.shape[1] != blocks.shape[2]:
        raise ValueError(f"acov must have shape (lags,) or (lags, p, p); got {acov.shape}")
    fits = _fit(blocks[None], order, singular, batch=())
    ar, reflection, variance, condition, noise_floor, fault = (field[0] for field in fits)

    if fault != NO_FAULT:
        warn(f"the model is NaN, because {not_a_covariance(fault, len(variance))}", LinAlgWarning)
    warn_if_ill_conditioned(condition, acov.dtype)
    if noise_floor:
        warn(
            "the covariance matrix is ill-conditioned: its least eigenvalues are lost in rounding, "
            f"so the model is that of the process plus white noise of {noise_floor:.0e} times "
            "its variance",
            LinAlgWarning,
        )
    if is_scalar:
        return Autoregression(ar[:, 0, 0], reflection[:, 0, 0], variance[0, 0].real)
    return Autoregression(ar, reflection, variance)


def _fit_batch(acov: Array, order: int | None, axis: int, singular: str) -> Autoregression:
    sequences = np.moveaxis(acov, axis, -1)
    batch, lags = sequences.shape[:-1], sequences.shape[-1]
    fits = _fit(sequences.reshape(math.prod(batch), lags, 1, 1), order, singular, batch)
    faults = {
        "acov is not positive definite{where}, so the model is NaN": fits.fault != NO_FAULT,
        "the covariance matrix is so ill-conditioned{where} that the model is that of the process "
        "plus a trace of white noise": fits.noise_floor > 0,
        "the covariance matrix is ill-conditioned{where}, so few digits of the result can be "
        "trusted, if any": fits.condition > warning_limit(acov.dtype),
    }
    warn_about_items({sentence: mask.reshape(batch) for sentence, mask in faults.items()}, batch)
    ar, reflection = (
        np.moveaxis(rows.reshape(*batch, rows.shape[1]), -1, axis)
        for rows in (fits.ar, fits.reflection)
    )
    return Autoregression(ar, reflection, fits.variance.real.reshape(batch)[()])


def _fit(blocks: Array, order: int | None, singular: str, batch: Shape) -> YuleWalkerFits:
    """Fit models of this order to the flattened `batch`, and round them to its precision."""
    _, lags, channels, _ = blocks.shape
    order = max(lags - 1, 0) if order is None else as_count(order, "order")
    if order >= lags:
        raise ValueError(f"order={order} needs {order + 1} lags, but acov has {lags}")
    with np.errstate(all="ignore"):
        fits = fit_autoregressions(in_double(blocks[:, : order + 1]), blocks.dtype)
        ar, reflection, variance = (in_precision(field, blocks.dtype) for field in fits[:3])
    failed = np.flatnonzero(fits.fault != NO_FAULT)
    if len(failed) and singular == "raise":
        where = f"in {named(failed[:1], batch)}, " if batch else ""
        raise LinAlgError(where + not_a_covariance(fits.fault[failed[0]], channels))
    return fits._replace(ar=ar, reflection=reflection, variance=variance)
