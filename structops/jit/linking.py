"""Calls from one kernel to the machine code of another.

Numba would copy each callee into its caller, and optimise it all over again. Here the caller holds
only the callee's name and argument types, from which the linker finds its address.
"""

import importlib
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

#: The name under which a kernel knows a callee, and the Numba types of the arguments.
Call = tuple[str, tuple[Any, ...]]


class Linker:
    """The calls of one kernel. `callees` has Numba's version of each kernel that it names."""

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
