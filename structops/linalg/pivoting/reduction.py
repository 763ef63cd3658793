"""Eliminating most unknowns of a square block of equations that is only loosely tied to the rest.

`hierarchical` takes this step on each arc. Say that the entries of the equations outside the block
have rank k.

1. Choose k of the equations, the *skeleton*, whose entries outside span those of the rest, the
   *redundant* ones. This is an interpolative decomposition. Subtracting multiples of the skeleton
   then clears the redundant equations of all unknowns outside.
2. The redundant equations now lie wholly within the block, so they can pivot on their largest
   entries. They eliminate as many unknowns, and k unknowns are left beside the skeleton.

Neither step needs the block to be nonsingular. Any rows that stand below the block are *carried*
along with the skeleton. Right-hand sides and solutions are columns here, like those of the block
itself.
"""

from typing import NamedTuple

import numpy as np

from structops.linalg.factors import zero_pivot
from structops.linalg.pivoting.small_matrices import Echelon, add_product, echelon
from structops.support.arrays import Array

# What is below this share of a column outside the block counts as zero. Rounding errors must be
# well below it: a skeleton that is chosen to fit them has multiples that grow from level to level.
_TOLERANCE = 1e-13


class Reduction(NamedTuple):
    """The record of compression and elimination on one block, to repeat on right-hand sides.

    A solve has a `forward` half, which reduces the right-hand side, and a `backward` half, which
    extends the solution. A solve with the transpose runs the transposes of both, in reverse. They
    overwrite their arguments.
    """

    carried: Array  #: The equations of the skeleton, and the rows below the block
    redundant: Array  #: The other equations
    multiples: Array  #: For each redundant equation, the multiples of the skeleton to subtract
    elimination: Echelon  #: The echelon form of the redundant equations
    columns: Array  #: The entries of the eliminated unknowns in the carried rows
    sign: float  #: The determinant of all the exchanges of equations and of unknowns

    @property
    def nbytes(self) -> int:
        matrices = self.multiples, self.elimination.others, self.elimination.multiples, self.columns
        return sum(matrix.nbytes for matrix in matrices)

    def forward(self, b: Array) -> tuple[Array, Array]:
        """Return the reduced b, and what the eliminated unknowns are if the others are zero."""
        carried, redundant = _compress(b, self.carried, self.redundant, self.multiples)
        partial = self.elimination.solve(redundant)
        return _subtract_product(carried, self.columns, partial), partial

    def backward(self, left: Array, partial: Array) -> Array:
        """Return all the unknowns, given those that were left and the `partial` of `forward`."""
        eliminated = _subtract_product(partial, self.elimination.others, left)
        x = np.empty((len(eliminated) + len(left), left.shape[1]), complex)
        x[self.elimination.columns] = np.concatenate([eliminated, left])
        return x

    def backward_transposed(self, b: Array) -> tuple[Array, Array]:
        ordered = b.take(self.elimination.columns, axis=0)
        count = len(self.elimination.rows)
        partial, left = ordered[:count], ordered[count:]
        return _subtract_product(left, self.elimination.others.T, partial), partial

    def forward_transposed(self, carried: Array, partial: Array) -> Array:
        _subtract_product(partial, self.columns.T, carried)
        redundant = self.elimination.solve_transposed(partial)
        _subtract_product(carried[: self.multiples.shape[1]], self.multiples.T, redundant)
        rows = np.empty((len(carried) + len(redundant), carried.shape[1]), complex)
        rows[self.carried] = carried
        rows[self.redundant] = redundant
        return rows


def _compress(
    rows: Array, carried: Array, redundant: Array, multiples: Array
) -> tuple[Array, Array]:
    """Split into the carried rows and the redundant ones, less their skeleton parts."""
    kept, cleared = rows.take(carried, axis=0), rows.take(redundant, axis=0)
    return kept, _subtract_product(cleared, multiples, kept[: multiples.shape[1]])


def reduce_block(matrix: Array, outside: Array) -> tuple[Reduction, Array]:
    """Compress and eliminate. Return the record, and the carried rows in the unknowns left.

    The rows of `outside` span the columns that the equations have outside the block.
    """
    size = matrix.shape[1]
    equations = echelon(outside, _TOLERANCE)
    rank = len(equations.rows)
    carried_rows = np.concatenate([equations.columns[:rank], np.arange(size, len(matrix))])
    compression = carried_rows, equations.columns[rank:], equations.others.T
    carried, redundant = _compress(matrix, *compression)

    elimination = echelon(redundant, tolerance=0.0)
    count = len(elimination.rows)
    if count < len(redundant):
        raise zero_pivot()
    columns = carried.take(elimination.columns[:count], axis=1)
    left = carried.take(elimination.columns[count:], axis=1)
    _subtract_product(left, columns, elimination.others)

    # The redundant equations come after the skeleton, but their unknowns come first.
    sign = (-1) ** (rank * count) * equations.column_sign
    sign *= elimination.row_sign * elimination.column_sign
    return Reduction(*compression, elimination, columns, sign), left


def _subtract_product(c: Array, a: Array, b: Array) -> Array:
    """Subtract a b from c, in place, and return c."""
    return add_product(c, a, b, sign=-1.0)
