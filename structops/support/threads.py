"""How many threads the package uses, and how work is shared among them."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from numbers import Integral

_limit: ContextVar[int | None] = ContextVar("structops_workers", default=None)


def workers() -> int:
    """The number of threads that the calling code may use."""
    return _limit.get() or _cores()


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def set_workers(n: int) -> Iterator[None]:
    """Limit the threads that structops uses inside a ``with`` block.

    The default is the number of cores that the process may run on. The limit belongs to the
    calling thread, and does not reach BLAS, which has its own.

    Parameters
    ----------
    n : int
        The number of threads, at least 1.

    Examples
    --------
    >>> from structops import Circulant, set_workers
    >>> with set_workers(1):
    ...     Circulant([2, 1, 0]) @ [1, 0, 0]
    array([2., 1., 0.])
    """
    if isinstance(n, bool) or not isinstance(n, Integral):
        raise TypeError(f"n must be an integer number of threads; got {n!r}")
    if n < 1:
        raise ValueError(f"n must be at least 1; got {n}")
    token = _limit.set(int(n))
    try:
        yield
    finally:
        _limit.reset(token)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="structops")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A child inherits no threads.


def for_slices(work: Callable[[slice], None], total: int, step: int) -> None:
    """Call `work` on each slice of `step` items out of `total`, sharing them among threads.

    The caller works too, and every thread takes the next slice when it is free, so a busy pool
    costs parallelism but never progress. Inside `work`, `workers()` is 1.
    """
    slices = [slice(i, min(i + step, total)) for i in range(0, total, step)]
    helpers = min(workers(), len(slices)) - 1 if len(slices) > 1 else 0
    if not helpers:
        for part in slices:
            work(part)
        return

    def drain() -> None:
        _limit.set(1)
        while True:
            try:
                part = slices.pop()
            except IndexError:
                return
            work(part)

    futures = [_pool().submit(copy_context().run, drain) for _ in range(helpers)]
    try:
        copy_context().run(drain)
    finally:
        slices.clear()
        for future in futures:
            if not future.cancel():
                future.result()
