"""Colouring white noise so that it has a given Toeplitz covariance."""

from typing import NamedTuple

import numpy as np

from structops.linalg.condition import warn_if_ill_conditioned
from structops.linalg.toeplitz.definite import CholeskyFactor, IndefiniteMinor
from structops.operators.circulant import Circulant
from structops.support.arrays import EPS, Array, RowMap
from structops.timeseries.marginals import not_definite

# A covariance that is singular to rounding gets white noise of these many eps times its norm, the
# least that makes it definite. That is no more than the rounding errors of a product with it.
_NOISE_FLOORS = (0, 4, 16, 64)


class Sampler(NamedTuple):
    """A linear map that turns white noise into samples of a process."""

    inputs: int  #: The length of a row of white noise
    colour: RowMap  #: Each row of its result begins with a sample


def sampler_for(c: Array) -> Sampler:
    """The sampler for the real covariance matrix with the first column c.

    The matrix is the corner of a circulant one whose column goes on with c reversed. If the
    circulant has a real square root, that colours the noise: this is circulant embedding.
    Otherwise the Cholesky factor does.
    """
    embedding = Circulant(np.concatenate([c, c[-2:0:-1]]))
    root = embedding.sqrt()
    if root.dtype.kind == "f":
        return Sampler(root.shape[1], root._product)

    for floor in _NOISE_FLOORS:
        raised = c.copy()
        raised[0] += floor * EPS * embedding._norm
        try:
            factor = CholeskyFactor(raised)
        except IndefiniteMinor as failure:
            order = failure.order
            continue
        if not factor.matrix.stepwise:
            warn_if_ill_conditioned(factor.matrix.condition, c.dtype)
        return Sampler(len(c), factor.colour)
    raise not_definite(order)
