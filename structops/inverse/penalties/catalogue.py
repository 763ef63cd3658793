"""The penalties that have a name."""

import numpy as np

from structops.inverse.penalties.differences import Gradient, Laplacian
from structops.inverse.penalties.operators import CustomOperator, Identity, PenaltyOperator
from structops.structure.declarations import Structured
from structops.structure.queries import is_periodic
from structops.support.types import QuadraticName

PenaltyChoice = Structured | QuadraticName | None


def make_penalty(choice: PenaltyChoice, A: Structured, dtype: np.dtype) -> PenaltyOperator:
    """The operator of a quadratic penalty on the inputs of A, in the precision of `dtype`."""
    real = np.finfo(dtype).dtype
    if choice is None:
        return Identity(A.dims, real)
    if isinstance(choice, str):
        ndim = len(A.dims)
        gradient = Gradient(A.dims, real, (1.0,) * ndim, (int(is_periodic(A)),) * ndim)
        return gradient if choice == "gradient" else Laplacian(gradient)
    if choice.shape[1] != A.shape[1]:
        raise ValueError(
            f"penalty must have one column for each of the {A.shape[1]} unknowns; "
            f"got shape {choice.shape}"
        )
    return CustomOperator(choice, A.dims, real)
