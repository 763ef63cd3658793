"""Numba's cache of machine code on disk, made safe against upgrades and damaged files.

On its own, Numba notices a change to a kernel's own file only, trusts whatever it reads, and
raises whatever the disk does. Here each entry carries a checksum of its bytes and of all the code
that went into it. An entry that cannot be read or does not match is compiled again, and one that
cannot be written is left out.
"""

import hashlib
import inspect
import pickle
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from structops.jit.linking import Linker


def fingerprint(roots: list[Callable[..., Any]], callees: Collection[object]) -> bytes:
    """A hash of the `roots`, of the `callees` that they reach, and of their constants.

    The hash covers the source files, and also the code in memory, which is what gets compiled and
    is older than the files if the package was upgraded under a running process.
    """
    digest = hashlib.sha256()
    functions = list(roots)
    for function in functions:  # The list grows as callees are found.
        assert isinstance(function, FunctionType)
        digest.update(_source_file(function))
        digest.update(_constant(function.__defaults__))
        for code in _nested(function.__code__):
            digest.update(code.co_code)
            digest.update(_constant((code.co_names, code.co_consts)))
            for value in _named_by(code, function.__globals__):
                if not isinstance(value, FunctionType):
                    digest.update(_constant(value))
                elif value in callees and inspect.unwrap(value) not in functions:
                    functions.append(inspect.unwrap(value))
    return digest.digest()


def _source_file(function: FunctionType) -> bytes:
    """The contents of the function's file, or nothing for a package that has no source files."""
    try:
        with open(inspect.getfile(function), "rb") as file:
            return file.read()
    except OSError:
        return b""


def _nested(code: CodeType) -> Iterator[CodeType]:
    """The code of a function, and of every function defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _named_by(code: CodeType, namespace: dict[str, object]) -> list[object]:
    """The globals that the code may use, directly or as attributes of a module."""
    values = [namespace[name] for name in code.co_names if name in namespace]
    modules = [vars(value) for value in values if isinstance(value, ModuleType)]
    return values + [module[name] for module in modules for name in code.co_names if name in module]


def _constant(value: object) -> bytes:
    """A value that Numba would freeze into machine code, as bytes that every process agrees on."""
    if isinstance(value, tuple):
        return b"(" + b",".join(map(_constant, value)) + b")"
    if isinstance(value, np.ndarray):
        return _constant((value.dtype.str, value.shape)) + value.tobytes()
    if isinstance(value, Number | str):
        return repr(value).encode()
    return b""


class CodeCache:
    """A replacement for the `FunctionCache` of a Numba dispatcher, which never fails a call.

    Creating it raises `RuntimeError` or `OSError` if there is nowhere to write.
    """

    def __init__(
        self, numba: ModuleType, function: Callable[..., Any], version: bytes, linker: Linker
    ) -> None:
        """Open the cache. `version` must differ whenever the machine code of `function` would."""
        self._cache = numba.core.caching.FunctionCache(function)
        self._cache._cache_file = _CheckedFiles(
            self._cache._cache_file, numba.core.serialize.dumps, version, linker
        )
        self.cache_path = self._cache.cache_path

    def load_overload(self, signature: object, context: object) -> object:
        """The compiled function, or None if it must be compiled."""
        try:
            return self._cache.load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            self.flush()  # A damaged index would keep the new code from being saved.
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception):  # The disk is full, or the index is damaged and read-only.
            self._cache.save_overload(signature, compiled)

    def flush(self) -> None:
        """Empty the index."""
        with suppress(OSError):
            self._cache.flush()


class _CheckedFiles:
    """Numba's index (.nbi) and data files (.nbc) of one function, with a checksum in each entry.

    The checksum covers the key too. Numba writes the index first, so after a failed write, or a
    race between processes, a key can lead to a sound file that holds other code.
    """

    def __init__(
        self, files: Any, dumps: Callable[[object], bytes], version: bytes, linker: Linker
    ) -> None:
        self._files = files
        self._dumps = dumps
        self._version = version
        self._linker = linker

    def load(self, key: object) -> object:
        entry = self._files.load(repr(key))
        if entry is None:
            return None
        checksum, payload = entry
        if checksum != self._checksum(key, payload):
            return None
        data, calls = pickle.loads(payload)
        for call in calls:
            self._linker.link(call)
        return data

    def save(self, key: object, data: object) -> None:
        payload = self._dumps((data, self._linker.take_calls()))
        self._files.save(repr(key), (self._checksum(key, payload), payload))

    def flush(self) -> None:
        self._files.flush()

    def _checksum(self, key: object, payload: bytes) -> bytes:
        return hashlib.sha256(self._version + repr(key).encode() + payload).digest()
