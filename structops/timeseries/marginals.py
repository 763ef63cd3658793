"""Choosing how to factor the covariance of the samples that were observed."""

from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError

from structops.linalg.toeplitz import definite
from structops.solvers.fallback import TIME_LIMIT
from structops.support import memory
from structops.support.arrays import Array
from structops.timeseries.gaps import DenseBlock, GappedToeplitz, ObservedBlock

# Missing samples can leave a block that is far better conditioned than the whole matrix. Where the
# whole is ill-conditioned, the dense block is factored if that takes under this many seconds.
_DENSE_SECONDS = 2.0
# The work on k samples missing in g gaps holds up to k + this many times g rows of k + g numbers.
_ROWS_PER_GAP = 4


class Marginals:
    """The observed blocks of the covariance with this first column. The latest one is kept.

    Threads may share the object, because what it keeps is only ever replaced, never modified.
    """

    def __init__(self, column: Array) -> None:
        self._column = column
        self._whole: definite.DefiniteToeplitz | None = None
        self._latest: ObservedBlock | None = None

    def of(self, observed: Array) -> ObservedBlock:
        """The factored block for this mask, whose first and last samples were observed."""
        block = self._latest
        if block is None or not np.array_equal(block.observed, observed):
            try:
                block = self._latest = self._factored(observed.copy())
            except definite.IndefiniteMinor as failure:
                raise not_definite(failure.order) from None
        return block

    def _factored(self, observed: Array) -> ObservedBlock:
        """Factor the whole matrix and correct for the gaps or, if cheaper, the dense block."""
        n = len(observed)
        seen = int(np.count_nonzero(observed))
        missing = n - seen
        if not missing:
            return GappedToeplitz(self._whole_record(n), observed)

        gaps = int(np.count_nonzero(observed[1:] != observed[:-1])) // 2
        gapped_fits = memory.fits((missing + _ROWS_PER_GAP * gaps, missing + gaps), float)
        gapped_cost = GappedToeplitz.cost(n, missing, gaps) if gapped_fits else np.inf
        dense_cost = DenseBlock.cost(seen) if memory.fits((seen, seen), float) else np.inf
        if min(gapped_cost, dense_cost) > TIME_LIMIT:
            raise _too_many_gaps(seen, missing, gaps, min(gapped_cost, dense_cost))

        if dense_cost <= gapped_cost:
            return DenseBlock(self._column, observed)
        if dense_cost > _DENSE_SECONDS:
            return GappedToeplitz(self._whole_record(n), observed)
        with suppress(LinAlgError, MemoryError):
            whole = self._whole_record(n)
            if whole.condition <= definite.ILL_CONDITIONED:
                return GappedToeplitz(whole, observed)
        return DenseBlock(self._column, observed)

    def _whole_record(self, n: int) -> definite.DefiniteToeplitz:
        whole = self._whole
        if whole is None or whole.size != n:
            whole = self._whole = definite.factor_definite(self._column[:n])
        return whole


def not_definite(order: int) -> LinAlgError:
    """The error for a covariance whose factorisation fails at this order."""
    return LinAlgError(
        "the covariance of the samples is not positive definite: its factorisation fails at order "
        f"{order}. If acov is a covariance, then rounding has made it singular; raise noise"
    )


def _too_many_gaps(seen: int, missing: int, gaps: int, seconds: float) -> MemoryError:
    obstacle = "more memory than there is"
    if seconds < np.inf:
        obstacle = f"about {seconds / 60:.0f} minutes"
    return MemoryError(
        f"with {missing:,} samples missing in {gaps:,} gaps and {seen:,} observed, the exact "
        f"answer would take {obstacle}. The work grows with the number of gaps, and with the cube "
        "of the smaller count; split the record at its longest gaps, or into shorter pieces"
    )
