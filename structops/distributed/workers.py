"""What a process does for the Dask chunks that it solves: keep their factors, pass on warnings.

A worker is never told that a chunk was the last of its call. So it keeps the factors of recent
calls within a bound on their bytes, and drops them all once no chunk has come for a while.
"""

import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from scipy.linalg import LinAlgWarning

from structops.inverse.least_squares.catalogue import LeastSquaresPlanner
from structops.support.caching import MEBIBYTE, bytes_held
from structops.support.errors import ConvergenceWarning
from structops.support.forks import no_fork

# Room for the factors of calls other than the latest, whose chunks may be interleaved with its own.
_KEPT_BYTES = 128 * MEBIBYTE
# Within one computation, a worker seldom waits this many seconds for its next chunk.
_IDLE_SECONDS = 5.0


class SharedFactors:
    """The planner in which all chunks of one call keep their factors, within a process."""

    def __init__(self) -> None:
        self.planner: LeastSquaresPlanner | None = None  #: None until a chunk has factored
        self.factoring = threading.Lock()
        self.size = 0


class KeptFactors:
    """The `SharedFactors` of each recent call."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._calls: dict[str, SharedFactors] = {}  # The least recently used comes first.
        self._running = 0
        self._idle_timer = threading.Timer(_IDLE_SECONDS, self._calls.clear)

    @contextmanager
    def borrow(self, key: str) -> Iterator[SharedFactors]:
        """Lend a chunk the factors of the call `key`, which are empty if none are kept."""
        with no_fork:
            shared = self._calls.pop(key, None) or SharedFactors()
            self._calls[key] = shared
            self._running += 1
            self._idle_timer.cancel()
        try:
            yield shared
        finally:
            shared.size = shared.size or bytes_held(shared.planner)
            with no_fork:
                self._running -= 1
                self._drop_excess()
                if not self._running:
                    self._start_idle_timer()

    def forget(self, key: str) -> None:
        """Drop the factors of a call. It takes no lock, so the garbage collector may call it."""
        self._calls.pop(key, None)

    def _drop_excess(self) -> None:
        """Drop the oldest factors until all but the latest fit in their room."""
        older = list(self._calls.copy().items())[:-1]
        total = sum(shared.size for _, shared in older)
        for key, shared in older:
            if total > _KEPT_BYTES:
                self.forget(key)
                total -= shared.size

    def _start_idle_timer(self) -> None:
        self._idle_timer = timer = threading.Timer(_IDLE_SECONDS, self._calls.clear)
        timer.name, timer.daemon = "structops", True
        with suppress(RuntimeError):  # No thread can start while Python exits.
            timer.start()


kept_factors = KeptFactors()

if hasattr(os, "register_at_fork"):
    # A thread that the child lacks may have been factoring, with the lock of those factors held.
    os.register_at_fork(after_in_child=kept_factors.reset)


# The warnings of the chunk that this thread is solving, if they are to be passed on.
_collected: ContextVar[list[Warning | str] | None] = ContextVar("structops_warnings", default=None)


class _Collector:
    """A `warnings.showwarning` that collects the warnings of chunks, and leaves the rest to `show`.

    `warnings.catch_warnings` cannot do this, because a worker runs tasks on several threads.
    """

    def __init__(self, show: Callable[..., None]) -> None:
        self._show = show

    def __call__(self, message: Warning | str, *details: object, **more: object) -> None:
        collected = _collected.get()
        if collected is None:
            self._show(message, *details, **more)
        else:
            collected.append(message)


@contextmanager
def warnings_sent_to_clients() -> Iterator[None]:
    """On a worker of a cluster, send the warnings of the block to its clients, each text once."""
    distributed = sys.modules.get("distributed")
    if distributed is None or not _is_worker(distributed.get_worker):
        yield
        return

    with no_fork:
        if not isinstance(warnings.showwarning, _Collector):
            warnings.showwarning = _Collector(warnings.showwarning)
        # By default only the first call would warn. Filters that the user has set come first.
        for category in (LinAlgWarning, ConvergenceWarning):
            warnings.filterwarnings("always", category=category, append=True)
    collected: list[Warning | str] = []
    token = _collected.set(collected)
    try:
        yield
    finally:
        try:
            # This also warns here again. That is collected too, and does not flood the log.
            for message in {str(message): message for message in collected}.values():
                distributed.warn(message)
        finally:
            _collected.reset(token)


def _is_worker(get_worker: Callable[[], object]) -> bool:
    try:
        get_worker()
    except ValueError:
        return False
    return True
