"""Four complex numbers at a time, for kernels that the automatic vectoriser cannot handle.

Each function is written here in NumPy, which says what it means and is what runs if Numba's JIT is
switched off. `teach` makes each of them, and + - *, a few vector instructions. LLVM fits those to
the processor: one register with AVX-512, two with AVX2, four with NEON.
"""

import operator
from typing import Any

import numpy as np

from structops.support.arrays import Array

WIDTH = 4
Lanes = Any


def load(z: Array, i: int) -> Lanes:
    """From a contiguous array of complex128, counting along it as if it were flat."""
    return z.reshape(-1)[i : i + WIDTH].copy()


def store(z: Array, i: int, value: Lanes) -> None:
    z.reshape(-1)[i : i + WIDTH] = value


def spread(z: Array, i: int) -> Lanes:
    """One entry in every lane."""
    return np.full(WIDTH, z.reshape(-1)[i])


def conj(value: Lanes) -> Lanes:
    return value.conj()


def times_i(value: Lanes) -> Lanes:
    return 1j * value


def transposed(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return tuple(np.array([a, b, c, d]).T)


def teach(numba: Any, ir: Any) -> None:
    """Register all of the above with Numba, given llvmlite's `ir`."""
    types, extending = numba.types, numba.extending
    doubles = ir.VectorType(ir.DoubleType(), 2 * WIDTH)

    class LanesType(types.Type):  # type: ignore[name-defined]
        pass

    lanes = LanesType("structops.Lanes")

    @extending.register_model(LanesType)
    class _Model(extending.models.PrimitiveModel):  # type: ignore[name-defined]
        def __init__(self, manager: Any, kind: Any) -> None:
            super().__init__(manager, kind, doubles)

    def define(function: Any, result: Any, *arguments: Any) -> Any:
        def matches(kind: Any, wanted: Any) -> bool:
            return isinstance(kind, wanted) if isinstance(wanted, type) else kind == wanted

        @numba.core.typing.templates.infer_global(function)
        class _Typing(numba.core.typing.templates.AbstractTemplate):
            def generic(self, given: Any, _: Any) -> Any:
                fits = len(given) == len(arguments) and all(map(matches, given, arguments))
                return result(*given) if fits else None

        return lambda emit: extending.lower_builtin(function, *arguments)(
            lambda context, builder, signature, values: emit(
                builder, *_unwrapped(context, builder, signature, values)
            )
        )

    def _unwrapped(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """An array and an index become the address of that entry."""
        if not isinstance(signature.args[0], types.Array):
            return values
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        return builder.bitcast(builder.gep(data, [values[1]]), doubles.as_pointer()), *values[2:]

    def pick(builder: Any, a: Any, b: Any, indices: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), indices)
        return builder.shuffle_vector(a, b, mask)

    def pairs(builder: Any, a: Any, b: Any, numbers: list[int]) -> Any:
        return pick(builder, a, b, [2 * k + part for k in numbers for part in (0, 1)])

    def within(builder: Any, a: Any, first: int, second: int) -> Any:
        """Rearrange the real and imaginary part of each number."""
        return pick(builder, a, a, [2 * k + p for k in range(WIDTH) for p in (first, second)])

    def signed(builder: Any, a: Any, real: float, imag: float) -> Any:
        return builder.fmul(a, doubles([real, imag] * WIDTH))

    entry = types.Array, types.Integer
    define(load, lanes, *entry)(lambda builder, at: builder.load(at, align=8))
    define(conj, lanes, lanes)(lambda builder, a: signed(builder, a, 1, -1))
    define(times_i, lanes, lanes)(
        lambda builder, a: signed(builder, within(builder, a, 1, 0), -1, 1)
    )
    define(operator.add, lanes, lanes, lanes)(lambda builder, a, b: builder.fadd(a, b))
    define(operator.sub, lanes, lanes, lanes)(lambda builder, a, b: builder.fsub(a, b))

    @define(store, types.none, *entry, lanes)
    def _store(builder: Any, at: Any, value: Any) -> Any:
        builder.store(value, at, align=8)
        return ir.IntType(8).as_pointer()(None)

    @define(spread, lanes, *entry)
    def _spread(builder: Any, at: Any) -> Any:
        at = builder.bitcast(at, ir.VectorType(ir.DoubleType(), 2).as_pointer())
        one = builder.load(at, align=8)
        return pairs(builder, one, one, [0] * WIDTH)

    @define(operator.mul, lanes, lanes, lanes)
    def _multiply(builder: Any, a: Any, b: Any) -> Any:
        straight = builder.fmul(a, within(builder, b, 0, 0))
        imag = signed(builder, within(builder, b, 1, 1), -1, 1)
        return builder.fadd(straight, builder.fmul(within(builder, a, 1, 0), imag))

    @define(operator.mul, lanes, types.float64, lanes)
    def _scale(builder: Any, factor: Any, a: Any) -> Any:
        first = builder.insert_element(doubles(None), factor, ir.IntType(32)(0))
        return builder.fmul(pick(builder, first, first, [0] * 2 * WIDTH), a)

    @define(transposed, types.UniTuple(lanes, 4), *[lanes] * 4)
    def _transposed(builder: Any, *rows: Any) -> Any:
        for _ in range(2):
            halves = ([0, 2, 4, 6], [1, 3, 5, 7])
            rows = tuple(pairs(builder, rows[k], rows[k + 1], h) for h in halves for k in (0, 2))
        return numba.core.cgutils.pack_array(builder, rows)
