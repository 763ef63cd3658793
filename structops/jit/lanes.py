"""Four complex or eight real numbers at a time, where the automatic vectoriser is no help.

Each function is written here in NumPy, which says what it means and is what runs if Numba's JIT is
switched off. `register` tells Numba to compile each of them, and + - *, to a few vector
instructions. LLVM fits those to the processor: one register with AVX-512, two with AVX2, four with
NEON. `spread`, `times_i`, `times_conj` and `transposed` are for complex numbers only. Those may be
in single precision too, which halves the registers, except for `magnitude` and `inverted`.
"""

import operator
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from structops.support.arrays import Array

#: The complex numbers in one vector. Each has a *lane*.
WIDTH = 4
#: The real numbers in one vector.
REAL_WIDTH = 2 * WIDTH
#: A vector: an array in Python, and registers in compiled code.
Lanes = Array
FourVectors = tuple[Lanes, Lanes, Lanes, Lanes]

# Numba and llvmlite are imported on first use, so their classes cannot be named here.
_NumbaType = Any
_Builder = Any  # llvmlite.ir.IRBuilder, which appends instructions to a function
_Value = Any  # llvmlite.ir.Value, the result of an instruction
_Emitter = Callable[..., _Value]


def width(z: Array) -> int:
    """How many entries of this array fill a vector. In compiled code it is a constant."""
    return WIDTH if z.dtype.kind == "c" else REAL_WIDTH


def load(z: Array, i: int) -> Lanes:
    """The entries from i on of a contiguous array, as if it were flat."""
    return z.reshape(-1)[i : i + width(z)].copy()


def store(z: Array, i: int, value: Lanes) -> None:
    """The reverse of `load`."""
    z.reshape(-1)[i : i + width(z)] = value


def spread(z: Array, i: int) -> Lanes:
    """One entry in every lane."""
    return np.full(WIDTH, z.reshape(-1)[i])


def conj(value: Lanes) -> Lanes:
    return value.conj()


def magnitude(value: Lanes) -> Lanes:
    """The absolute values, in the same type. The squares of complex numbers must be in range."""
    return np.abs(value).astype(value.dtype)


def inverted(value: Lanes) -> Lanes:
    """The reciprocals. The squares of complex numbers must be in range."""
    return 1 / value


def times_i(value: Lanes) -> Lanes:
    return 1j * value


def times_conj(value: Lanes, other: Lanes) -> Lanes:
    """`value * conj(other)`, at the cost of a plain product."""
    return value * other.conj()


def real_part(value: Lanes) -> Lanes:
    """The real parts, as factors that scale complex numbers at half the cost of a product."""
    return value.real


def imag_part(value: Lanes) -> Lanes:
    """The imaginary parts, as factors like those of `real_part`."""
    return value.imag


def transposed(rows: FourVectors) -> FourVectors:
    """The columns of the matrix with these rows."""
    a, b, c, d = np.array(rows).T
    return a, b, c, d


def register(numba: ModuleType, ir: ModuleType) -> None:
    """Give Numba the type and the machine code of each function above. `ir` is llvmlite's."""
    types, extending = numba.types, numba.extending
    templates = numba.core.typing.templates
    # In a register, each real part is followed by its imaginary part.
    doubles = ir.VectorType(ir.DoubleType(), REAL_WIDTH)
    singles = ir.VectorType(ir.FloatType(), REAL_WIDTH)

    class LanesType(types.Type):  # type: ignore[name-defined]
        pass

    lanes = LanesType("structops.Lanes")
    single_lanes = LanesType("structops.SingleLanes")
    real_lanes = LanesType("structops.RealLanes")
    vector_of = {types.complex128: lanes, types.complex64: single_lanes, types.float64: real_lanes}

    def register_of(vector: _NumbaType) -> Any:
        return singles if vector == single_lanes else doubles

    @extending.overload(width, strict=False)
    def _width(z: _NumbaType) -> Callable[[Array], int]:
        count = REAL_WIDTH if z.dtype == types.float64 else WIDTH
        return lambda z: count

    @extending.register_model(LanesType)
    class _Model(extending.models.PrimitiveModel):  # type: ignore[name-defined]
        def __init__(self, manager: object, numba_type: _NumbaType) -> None:
            super().__init__(manager, numba_type, register_of(numba_type))

    def define(
        function: Callable[..., object], takes: list[_NumbaType], returns: _NumbaType, by: _Emitter
    ) -> None:
        """Compile `function`, for these argument types, to the instructions that `by` emits.

        The emitter gets the builder and the arguments. In place of an array and an index, it
        gets the address of that entry. `returns=None` stands for a vector of that array's numbers.
        """

        @templates.infer_global(function)
        class _Typing(templates.AbstractTemplate):  # type: ignore[name-defined]
            def generic(self, given: tuple[_NumbaType, ...], keywords: object) -> object:
                if len(given) == len(takes) and all(map(_matches, given, takes)):
                    result = vector_of[given[0].dtype] if returns is None else returns
                    return result(*given)
                return None

        @extending.lower_builtin(function, *takes)
        def _lower(context: Any, builder: _Builder, signature: Any, values: Any) -> _Value:
            first_type = signature.args[0]
            if not isinstance(first_type, types.Array):
                return by(builder, *values)
            array, index, *others = values
            data = context.make_array(first_type)(context, builder, array).data
            pointer = register_of(vector_of[first_type.dtype]).as_pointer()
            return by(builder, builder.bitcast(builder.gep(data, [index]), pointer), *others)

    def pick_reals(builder: _Builder, a: _Value, b: _Value, indices: list[int]) -> _Value:
        """The real numbers at these places of a followed by b."""
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), indices)
        return builder.shuffle_vector(a, b, mask)

    def pick_numbers(builder: _Builder, a: _Value, b: _Value, indices: list[int]) -> _Value:
        """The complex numbers at these places of a followed by b."""
        return pick_reals(builder, a, b, [2 * k + part for k in indices for part in (0, 1)])

    def pick_parts(builder: _Builder, a: _Value, parts: tuple[int, int]) -> _Value:
        """Each number made of two of its own parts: 0 is the real one, and 1 the imaginary."""
        return pick_reals(builder, a, a, [2 * k + part for k in range(WIDTH) for part in parts])

    def scale_parts(builder: _Builder, a: _Value, real: float, imag: float) -> _Value:
        return builder.fmul(a, a.type([real, imag] * WIDTH))

    def complex_product(builder: _Builder, a: _Value, b: _Value, sign: int) -> _Value:
        """(p + iq) (r + sign is) = (p, q) (r, r) + sign (q, p) (-s, s), part by part."""
        by_real = builder.fmul(a, pick_parts(builder, b, (0, 0)))
        imag = scale_parts(builder, pick_parts(builder, b, (1, 1)), real=-1, imag=1)
        by_imag = builder.fmul(pick_parts(builder, a, (1, 0)), imag)
        return builder.fadd(by_real, by_imag) if sign > 0 else builder.fsub(by_real, by_imag)

    def call_intrinsic(builder: _Builder, a: _Value, name: str) -> _Value:
        signature = ir.FunctionType(doubles, [doubles])
        full_name = f"llvm.{name}.v{REAL_WIDTH}f64"
        function = numba.core.cgutils.get_or_insert_function(builder.module, signature, full_name)
        return builder.call(function, [a])

    def squared_sizes(builder: _Builder, a: _Value) -> _Value:
        """|z|^2 in both parts of each complex number."""
        squares = builder.fmul(a, a)
        return builder.fadd(squares, pick_parts(builder, squares, (1, 0)))

    def _store(builder: _Builder, address: _Value, value: _Value) -> _Value:
        builder.store(value, address, align=4)
        return ir.IntType(8).as_pointer()(None)  # Numba's None is a null pointer.

    def _spread(builder: _Builder, address: _Value) -> _Value:
        pointer = ir.VectorType(address.type.pointee.element, 2).as_pointer()
        number = builder.load(builder.bitcast(address, pointer), align=4)
        return pick_numbers(builder, number, number, [0] * WIDTH)

    def _magnitude(builder: _Builder, a: _Value) -> _Value:
        sizes = call_intrinsic(builder, squared_sizes(builder, a), "sqrt")
        return scale_parts(builder, sizes, real=1, imag=0)

    def _inverted(builder: _Builder, a: _Value) -> _Value:
        return builder.fdiv(scale_parts(builder, a, real=1, imag=-1), squared_sizes(builder, a))

    def _times_i(builder: _Builder, a: _Value) -> _Value:
        return scale_parts(builder, pick_parts(builder, a, (1, 0)), real=-1, imag=1)

    def _scale(builder: _Builder, factor: _Value, a: _Value) -> _Value:
        factor = builder.fptrunc(factor, a.type.element)
        in_first_place = builder.insert_element(a.type(None), factor, ir.IntType(32)(0))
        everywhere = pick_reals(builder, in_first_place, in_first_place, [0] * REAL_WIDTH)
        return builder.fmul(everywhere, a)

    def _scale_complex(builder: _Builder, factor: _Value, a: _Value) -> _Value:
        by_real = _scale(builder, builder.extract_value(factor, 0), a)
        by_imag = _scale(builder, builder.extract_value(factor, 1), _times_i(builder, a))
        return builder.fadd(by_real, by_imag)

    def _transposed(builder: _Builder, rows: _Value) -> _Value:
        """Transpose the 16 numbers by sorting them into even and odd places, twice."""
        a, b, c, d = numba.core.cgutils.unpack_tuple(builder, rows)
        even, odd = [0, 2, 4, 6], [1, 3, 5, 7]
        for _ in range(2):
            a, b, c, d = (
                pick_numbers(builder, a, b, even),
                pick_numbers(builder, c, d, even),
                pick_numbers(builder, a, b, odd),
                pick_numbers(builder, c, d, odd),
            )
        return numba.core.cgutils.pack_array(builder, (a, b, c, d))

    entry, instruction = [types.Array, types.Integer], ir.IRBuilder
    define(load, entry, None, by=partial(instruction.load, align=4))
    define(store, [*entry, LanesType], types.none, by=_store)
    define(spread, entry, None, by=_spread)
    for vector in (lanes, single_lanes, real_lanes):
        define(operator.add, [vector, vector], vector, by=instruction.fadd)
        define(operator.sub, [vector, vector], vector, by=instruction.fsub)
        define(operator.mul, [types.float64, vector], vector, by=_scale)
    for vector in (lanes, single_lanes):
        define(conj, [vector], vector, by=partial(scale_parts, real=1, imag=-1))
        define(times_i, [vector], vector, by=_times_i)
        define(operator.mul, [vector, vector], vector, by=partial(complex_product, sign=1))
        define(times_conj, [vector, vector], vector, by=partial(complex_product, sign=-1))
        define(transposed, [types.UniTuple(vector, 4)], types.UniTuple(vector, 4), by=_transposed)
    define(magnitude, [lanes], lanes, by=_magnitude)
    define(inverted, [lanes], lanes, by=_inverted)
    define(real_part, [lanes], real_lanes, by=partial(pick_parts, parts=(0, 0)))
    define(imag_part, [lanes], real_lanes, by=partial(pick_parts, parts=(1, 1)))
    define(operator.mul, [types.complex128, lanes], lanes, by=_scale_complex)
    define(operator.mul, [real_lanes, lanes], lanes, by=instruction.fmul)
    define(operator.mul, [real_lanes, real_lanes], real_lanes, by=instruction.fmul)
    define(conj, [real_lanes], real_lanes, by=lambda builder, a: a)
    define(magnitude, [real_lanes], real_lanes, by=partial(call_intrinsic, name="fabs"))
    ones = doubles([1] * REAL_WIDTH)
    define(inverted, [real_lanes], real_lanes, by=lambda builder, a: builder.fdiv(ones, a))


def _matches(given: _NumbaType, wanted: _NumbaType) -> bool:
    """Whether a Numba type is the one wanted, or belongs to the class of types wanted."""
    if isinstance(wanted, type):
        return isinstance(given, wanted)
    return given == wanted
