"""The losses that users can name."""

from structops.inverse.losses.loss import Loss
from structops.inverse.losses.poisson import PoissonLoss
from structops.inverse.losses.squared import SquaredLoss

LOSSES: dict[str, Loss] = {"squared": SquaredLoss(), "poisson": PoissonLoss()}
