"""Compiled loops, with Numba loaded only when the first of them runs.

A `kernel` is called from Python or from another kernel, and a `subroutine` from compiled code only.
Neither may allocate an array. For vector code, they use `planes` or `lanes`.
"""

import functools
import importlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

from structops.jit import lanes, planes
from structops.jit.code_cache import CodeCache, Linker, fingerprint
from structops.support.arrays import Array
from structops.support.forks import no_fork

_Compilable = TypeVar("_Compilable", bound=Callable[..., Any])

_OPTIONS = {
    # Sums may be reordered and fused, but NaN and infinity must survive: they signal a breakdown.
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    # Without counting references to arrays, and without an entry for C, there is less to compile.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}

_subroutines: list[Callable[..., Any]] = []
_kernels: list[Callable[..., Any]] = []


def subroutine(function: _Compilable) -> _Compilable:
    """Let kernels call `function`, which is inlined into them."""
    _subroutines.append(function)
    return function


def kernel(function: _Compilable) -> _Compilable:
    """Compile `function` on its first call. It releases the GIL and is cached on disk."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        with no_fork:
            return _dispatcher(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return compiled()(*args)

    call.compiled = compiled  # type: ignore[attr-defined]
    _kernels.append(call)
    return cast(_Compilable, call)


@functools.cache
def _dispatcher(function: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's version of a kernel, which compiles it for each new set of argument types."""
    numba = _numba()
    for each in _subroutines:
        _register_subroutine(each)
    callees = _callees(function)
    linker = Linker(numba, callees)
    namespace = function.__globals__ | {name: linker.stub(name) for name in callees}
    with_stubs = FunctionType(function.__code__, namespace, argdefs=function.__defaults__)
    dispatcher = numba.njit(with_stubs, nogil=True, **_OPTIONS)

    # Besides the kernel and its subroutines, the machine code comes from these functions.
    generators = [inspect.unwrap(_dispatcher), planes.register, lanes.register, Linker.stub]
    version = fingerprint([function, *generators], callees=[*_subroutines, *_kernels])
    with suppress(RuntimeError, OSError):  # There is nowhere to write a cache.
        dispatcher._cache = CodeCache(numba, function, numba.__version__.encode() + version, linker)
    return dispatcher


def _callees(function: Callable[..., Any]) -> dict[str, Any]:
    """Numba's version of each kernel that `function` names."""
    named = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    return {
        name: _dispatcher(inspect.unwrap(each))
        for name, value in named.items()
        for each in _kernels
        if each is value
    }


@functools.cache
def _register_subroutine(function: Callable[..., Any]) -> None:
    _numba().extending.register_jitable(forceinline=True, **_OPTIONS)(function)


@subroutine
def reciprocal(z: Any) -> Any:
    """1 / z, which is NaN at zero: Numba's own complex division would raise."""
    return z.conjugate() * (1 / (z * z.conjugate()).real)


@subroutine
def squared_size(z: complex) -> float:
    """|z|^2, without the square root that `abs` takes."""
    return z.real * z.real + z.imag * z.imag


def read_only(x: Array) -> Array:
    """x as a flat, contiguous, read-only array, for a kernel that only reads it.

    Numba would compile the kernel twice if it were given both writable and read-only arrays.
    """
    flat = x.ravel()
    flat.setflags(write=False)
    return flat


@functools.cache
def _numba() -> ModuleType:
    """Import Numba, and teach it the operations on planes and on lanes."""
    numba = importlib.import_module("numba")
    # Numba would import its extensions on the first call, under no lock that a fork waits for.
    importlib.import_module("numba.core.entrypoints").init_all()
    lanes.register(numba, importlib.import_module("llvmlite.ir"))
    planes.register(numba)
    return numba
