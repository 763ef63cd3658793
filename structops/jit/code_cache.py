"""Reusing machine code: between kernels, and from disk in spite of upgrades and damaged files.

On its own, Numba notices a change to a kernel's own file only, trusts whatever it reads, and
raises whatever the disk does. Here each entry carries a checksum of its bytes and of all the code
that went into it. An entry that cannot be read or does not match is compiled again, and one that
cannot be written is left out.
"""

import hashlib
import importlib
import inspect
import pickle
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

#: The name under which a kernel knows a callee, and the Numba types of the arguments.
Call = tuple[str, tuple[Any, ...]]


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


class Linker:
    """The calls from one kernel to the machine code of the `callees`, in Numba's versions.

    Numba would copy each callee into its caller, and optimise it all over again. Here the caller
    holds only the callee's name and argument types, from which the linker finds its address.
    """

    def __init__(self, numba: ModuleType, callees: dict[str, Any]) -> None:
        self._numba = numba
        self._callees = callees
        self._calls: list[Call] = []

    def take_calls(self) -> list[Call]:
        """Return and forget the calls in the newly compiled code, which loading it must link."""
        calls, self._calls = self._calls, []
        return calls

    def link(self, call: Call) -> str:
        """Compile or load the callee, and make its address known under the symbol returned."""
        compiled = self._compiled(call)
        symbol = f"{compiled.fndesc.modname}.{compiled.fndesc.qualname}{call[1]}"
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        if not address:
            raise RuntimeError(f"Numba has no machine code for {symbol}")
        importlib.import_module("llvmlite.binding").add_symbol(symbol, address)
        return symbol

    def stub(self, name: str) -> Any:
        """A function that compiles to a call of the callee with this name."""
        types = self._numba.types

        def typed(typing_context: Any, *given: Any) -> tuple[Any, Callable[..., Any]]:
            call = name, tuple(map(types.unliteral, given))
            returns = self._compiled(call).signature.return_type
            return returns(types.StarArgTuple(call[1])), partial(self._emit, call)

        return self._numba.extending.intrinsic(typed)

    def _emit(self, call: Call, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """The instructions of a call, whose arguments come as one tuple."""
        self._calls.append(call)
        cgutils, convention = self._numba.core.cgutils, context.call_conv
        returns, takes = signature.return_type, call[1]
        function_type = convention.get_function_type(returns, takes)
        callee = cgutils.get_or_insert_function(builder.module, function_type, self.link(call))
        arguments = cgutils.unpack_tuple(builder, values[0])
        status, result = convention.call_function(builder, callee, returns, takes, arguments)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return result

    def _compiled(self, call: Call) -> Any:
        name, argument_types = call
        self._callees[name].compile(argument_types)
        return self._callees[name].overloads[argument_types]


class CodeCache:
    """A replacement for the `FunctionCache` of a Numba dispatcher, which never fails a call.

    It stands on both sides of Numba's own cache: the dispatcher calls `load_overload` and
    `save_overload`, which reach the index (.nbi) and the data files (.nbc) by `load` and `save`.
    Creating it raises `RuntimeError` or `OSError` if there is nowhere to write.
    """

    def __init__(
        self, numba: ModuleType, function: Callable[..., Any], version: bytes, linker: Linker
    ) -> None:
        """Open the cache. `version` must differ whenever the machine code of `function` would."""
        self._cache = numba.core.caching.FunctionCache(function)
        self._files = self._cache._cache_file
        self._cache._cache_file = self
        self._dumps = numba.core.serialize.dumps
        self._version = version
        self._linker = linker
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
            self._files.flush()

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

    def _checksum(self, key: object, payload: bytes) -> bytes:
        # The key counts too. Numba writes the index first, so after a failed write, or a race
        # between processes, a key can lead to a sound file that holds other code.
        return hashlib.sha256(self._version + repr(key).encode() + payload).digest()
