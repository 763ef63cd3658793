"""Values that are computed on first use, and the bounds on what is kept of them."""

import functools
import gc
import math
import sys
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from types import FunctionType, ModuleType
from typing import Any, Generic, TypeVar

import numpy as np

from structops.support.forks import no_fork

T = TypeVar("T")

MEBIBYTE = 2**20


class cached(Generic[T]):
    """`functools.cached_property` without the lock that it has in Python 3.11.

    Threads that race may both compute the value, but all get the first one stored. With no lock,
    neither a fork nor an interrupt can leave an object unusable.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute
        self.name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        return instance.__dict__.setdefault(self.name, self.compute(instance))


def without_caches(instance: object, state: dict[str, Any]) -> dict[str, Any]:
    """The `state` of an instance, less whatever it can compute again."""
    owner = type(instance)
    return {
        name: value
        for name, value in state.items()
        if not isinstance(getattr(owner, name, None), cached)
    }


def bytes_held(value: object) -> int:
    """The memory that `value` keeps alive. A view counts as the whole array that it looks into."""
    total = 0
    seen = set()
    pending = [value]
    while pending:
        item = pending.pop()
        if id(item) in seen or isinstance(item, type | ModuleType):
            continue
        seen.add(id(item))
        total += sys.getsizeof(item)  # An array's size includes the data that it owns.
        if isinstance(item, np.ndarray):
            pending.append(item.base)
        elif isinstance(item, FunctionType):
            pending.append(item.__closure__)  # A function's globals are alive in any case.
        else:
            pending.extend(gc.get_referents(item))
    return total


class BoundedCache(Generic[T]):
    """The most recently used results of a function, as many as fit in `max_bytes`.

    The arguments are positional and hashable. A result must not grow once it is returned.
    """

    def __init__(self, compute: Callable[..., T], max_bytes: int) -> None:
        self._compute = compute
        self._max_bytes = max_bytes
        self._bytes = 0
        # Each result with its size, the least recently used first.
        self._entries: OrderedDict[Hashable, tuple[T, int]] = OrderedDict()

    def get(self, *arguments: Hashable) -> T:
        """The result for these arguments. Finding one that is kept takes no lock."""
        try:
            self._entries.move_to_end(arguments)
            return self._entries[arguments][0]
        except KeyError:
            pass
        result = self._compute(*arguments)
        self._keep(arguments, result)
        return result

    def _keep(self, key: Hashable, result: T) -> None:
        size = bytes_held((key, result))
        with no_fork:
            if size > self._max_bytes or key in self._entries:
                return
            self._entries[key] = result, size
            self._bytes += size
            while self._bytes > self._max_bytes and self._entries:
                _, (_, freed) = self._entries.popitem(last=False)
                self._bytes -= freed


def cached_for(seconds: float, compute: Callable[[], T]) -> Callable[[], T]:
    """`compute`, run again only when its last result is that old."""
    latest = functools.cache(compute)
    expiry = -math.inf

    def recent() -> T:
        nonlocal expiry
        now = time.monotonic()
        if now >= expiry:
            latest.cache_clear()
            expiry = now + seconds
        return latest()

    return recent
