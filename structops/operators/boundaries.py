"""The class of operator that goes with each boundary."""

from structops.operators.circulant import Circulant
from structops.operators.multilevel import MultilevelToeplitz
from structops.operators.reflecting import Reflecting
from structops.operators.stationary import Stationary
from structops.operators.toeplitz import Toeplitz
from structops.structure.convolution import ConvolutionForm


def stationary(form: ConvolutionForm) -> Stationary:
    """The convolution operator with this form, in the class that goes with its boundary."""
    kind: type[Stationary]
    if form.boundary == "wrap":
        kind = Circulant
    elif form.boundary == "reflect":
        kind = Reflecting
    else:
        kind = Toeplitz if len(form.dims) == 1 else MultilevelToeplitz
    return kind._of(form.stencil, form.dims, form.dimsd)
