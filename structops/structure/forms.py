"""The simple forms that an operator can declare.

Declaring one must be cheap, because the planner asks before it knows what it will use. So whatever
takes work to compute is given as a function. It is pickled with the factors, so it must not be a
lambda.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

from structops.linalg.displacement.generators import Generators
from structops.linalg.spectral.diagonalised import CosineDiagonal, FourierDiagonal
from structops.support.arrays import Array


class DiagonalForm(NamedTuple):
    """The form of a matrix that a fast transform diagonalises."""

    transform: Literal["fft", "dct"]
    transform_cost: float  #: Seconds for one transform
    decompose: Callable[[], FourierDiagonal | CosineDiagonal]  #: In double precision


class BandForm(NamedTuple):
    """The form of a square matrix that is zero outside a band."""

    lower: int  #: The number of diagonals below the main one
    upper: int  #: The number above it
    #: The band in double precision: entry (i, j) of the matrix is at [j, upper + i - j]
    entries: Callable[[], Array]
    hermitian: bool = False
    entries_cost: float = 0.0  #: Seconds for `entries`, if that is more than a copy


class DisplacementForm(NamedTuple):
    """The form of a square R for which R - Z R Z^T has low rank. Z shifts down by one block."""

    rank: int
    block: int  #: The number of rows in a block
    generators: Callable[[], Generators]
