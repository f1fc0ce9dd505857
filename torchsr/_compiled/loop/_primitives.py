"""What the loop needs and Numba lacks: explicit vectors, atomics, and calls to an address.

With explicit vectors no sum has to be reordered by a fast-math flag, so results do not depend on
what the optimiser decides.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchsr._compiled.code import _maths
from torchsr._compiled.code._assembly import WIDTH
from torchsr._compiled.code._graph import F32, F64, I32, I64, Graph, Level, Node, where
from torchsr._compiled.code._llvm import Writer
from torchsr._compiled.code._noise import philox

# The loop's functions call only each other, hold no arrays, and divide as the hardware does.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
_INTERNAL: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
jit: Any = numba.njit(**OPTIONS, **_INTERNAL)
# A call copies the whole of a `Job` and a `Space`, which is too much for a small function.
inline: Any = numba.njit(forceinline=True, **OPTIONS, **_INTERNAL)
# Wrap a constant argument in this, or Numba compiles the callee anew for that literal value.
int64: Any = numba.int64


class Vector(types.Type):
    """WIDTH numbers in a register."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


def _primitive(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Define an intrinsic by its result type, given the arguments' types, and by its code."""

    def define(code: Callable[..., Any]) -> Any:
        def typing(context: Any, *kinds: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                arguments = cgutils.unpack_tuple(builder, values[0], len(kinds))
                return code(context, builder, *arguments)

            return result(*kinds)(types.StarArgTuple.from_types(kinds)), generate

        typing.__name__ = code.__name__
        return intrinsic(typing)

    return define


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), WIDTH)(order))


def _spread(builder: Any, value: Any, kind: Any) -> Any:
    """A vector as it is, or a real number in every lane."""
    if isinstance(value.type, ir.VectorType):
        return value
    if value.type != kind.element:
        narrows = isinstance(value.type, ir.DoubleType)
        value = (builder.fptrunc if narrows else builder.fpext)(value, kind.element)
    one = builder.insert_element(kind(ir.Undefined), value, ir.IntType(32)(0))
    return _shuffle(builder, one, one, [0] * WIDTH)


def _place(builder: Any, pointer: Any, index: Any) -> Any:
    kind = ir.VectorType(pointer.type.pointee, WIDTH)
    return builder.bitcast(builder.gep(pointer, [index]), kind.as_pointer())


@_primitive(lambda pointer, index: Vector(pointer.dtype))
def load(context: Any, builder: Any, pointer: Any, index: Any) -> Any:
    return builder.load(_place(builder, pointer, index), align=4)


@_primitive(lambda pointer, index, value: types.none)
def store(context: Any, builder: Any, pointer: Any, index: Any, value: Any) -> Any:
    place = _place(builder, pointer, index)
    builder.store(_spread(builder, value, place.type.pointee), place, align=4)
    return context.get_dummy_value()


@_primitive(lambda pointer, value: Vector(pointer.dtype))
def filled(context: Any, builder: Any, pointer: Any, value: Any) -> Any:
    """`value` in every lane, in the precision of what `pointer` points to."""
    return _spread(builder, value, ir.VectorType(pointer.type.pointee, WIDTH))


@_primitive(lambda pointer, count: pointer)
def shifted(context: Any, builder: Any, pointer: Any, count: Any) -> Any:
    return builder.gep(pointer, [count])


@_primitive(lambda target, source, count: types.none)
def copy(context: Any, builder: Any, target: Any, source: Any, count: Any) -> Any:
    cgutils.raw_memcpy(builder, target, source, count, context.get_abi_sizeof(target.type.pointee))
    return context.get_dummy_value()


@_primitive(lambda pointer: types.int64)
def address(context: Any, builder: Any, pointer: Any) -> Any:
    return builder.ptrtoint(pointer, ir.IntType(64))


@_primitive(lambda pointer: pointer)
def null(context: Any, builder: Any, pointer: Any) -> Any:
    """The null pointer of the same type."""
    return pointer.type(None)


def _arithmetic(operation: Any, instruction: str) -> None:
    """Define an operator between two vectors, or between a vector and a number on its right."""

    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) else None

    @lower_builtin(operation, Vector, Vector)
    @lower_builtin(operation, Vector, types.Float)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(values[0], _spread(builder, values[1], values[0].type))


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


def _folded(builder: Any, values: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for distance in (WIDTH >> level for level in range(1, WIDTH.bit_length())):
        partners = [lane ^ distance for lane in range(WIDTH)]
        values = combine(values, _shuffle(builder, values, values, partners))
    return builder.extract_element(values, ir.IntType(32)(0))


@_primitive(lambda a, b: a)
def larger(context: Any, builder: Any, a: Any, b: Any) -> Any:
    """The maximum in each lane, ignoring a NaN in `b`."""
    return _larger(builder, a, b)


@_primitive(lambda values: values.dtype)
def greatest(context: Any, builder: Any, values: Any) -> Any:
    return _folded(builder, values, lambda a, b: _larger(builder, a, b))


@_primitive(lambda values: values.dtype)
def total(context: Any, builder: Any, values: Any) -> Any:
    return _folded(builder, values, builder.fadd)


@_primitive(lambda weights, uniform: types.int64)
def pick(context: Any, builder: Any, weights: Any, uniform: Any) -> Any:
    """A lane, drawn by `weights`. Rounding never leads to one of weight 0, unless all are."""
    zeros, running, bits = weights.type([0.0] * WIDTH), weights, ir.IntType(WIDTH)
    for distance in (1 << level for level in range(WIDTH.bit_length() - 1)):
        earlier = [WIDTH + lane - distance for lane in range(WIDTH)]
        running = builder.fadd(running, _shuffle(builder, zeros, running, earlier))
    whole = _shuffle(builder, running, running, [WIDTH - 1] * WIDTH)
    target = builder.fmul(whole, _spread(builder, uniform, weights.type))
    possible = builder.bitcast(builder.fcmp_ordered(">", weights, zeros), bits)
    beyond = builder.bitcast(builder.fcmp_ordered(">", running, target), bits)
    highest = builder.lshr(
        bits(1 << WIDTH - 1), builder.ctlz(builder.or_(possible, bits(1)), cgutils.true_bit)
    )
    lane = builder.cttz(builder.or_(builder.and_(beyond, possible), highest), cgutils.true_bit)
    return builder.zext(lane, ir.IntType(64))


@functools.cache
def _library(codegen: Any, name: str, assembly: str) -> Any:
    module, library = llvm.parse_assembly(assembly), codegen.create_library(name)
    module.triple, module.data_layout = llvm.get_process_triple(), str(codegen.target_data)
    library.add_llvm_module(module)
    return library


def _inlined(context: Any, builder: Any, function: Callable[..., Node], *values: Any) -> Any:
    """Emit a function of `code`'s nodes into Numba's IR, so that loop and kernels share maths."""
    graph, names = Graph(), {"float": F32, "double": F64, "i32": I32, "i64": I64}
    inputs = [
        graph.input(f"%a{i}", names[str(value.type.element)], Level.CANDIDATE)
        if isinstance(value.type, ir.VectorType)
        else graph.input(f"%a{i}", names[str(value.type)], Level.STEP)
        for i, value in enumerate(values)
    ]
    out = Writer([result := function(*inputs)])
    for node in inputs:
        out.bind(node, node.value.name)
    for level in Level:
        out.compute(level)
    out.line(f"ret {out.typed(result)}")
    name, kind = f"torchsr.{function.__name__}.{result.type}", values[0].type
    parameters = ", ".join(f"{value.type} %a{i}" for i, value in enumerate(values))
    assembly = out.function(f"{kind} @{name}({parameters}) alwaysinline")
    context.active_code_library.add_linking_library(_library(context.codegen(), name, assembly))
    signature = ir.FunctionType(kind, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _elementwise(function: Callable[[Node], Node]) -> Any:
    @_primitive(lambda values: values)
    def apply(context: Any, builder: Any, values: Any) -> Any:
        return _inlined(context, builder, function, values)

    return apply


def _wrapped(angle: Node) -> Node:
    return angle - _maths.rint(angle * (1 / 6.283185307179586)) * 6.283185307179586


def _magnitude(x: Node) -> Node:
    return abs(x)


def _log_add_one(x: Node) -> Node:
    """log(exp(x) + 1)."""
    return _maths.maximum(x, 0) + _maths.log_of_normal(_maths.exp_of_log_weight(-abs(x)) + 1)


def _or_impossible(log_weight: Node) -> Node:
    return where(log_weight.eq(log_weight), log_weight, float("-inf"))


def _finite_or_zero(peak: Node) -> Node:
    return where(peak > float("-inf"), peak, 0)


exp, sin, cos, magnitude = map(
    _elementwise, (_maths.exp_of_log_weight, _maths.sin, _maths.cos, _magnitude)
)
log_add_one = _elementwise(_log_add_one)
wrapped, or_impossible, finite_or_zero = map(
    _elementwise, (_wrapped, _or_impossible, _finite_or_zero)
)

# How many words one call of `draw_words` gives.
BLOCK = 4 * WIDTH


@_primitive(lambda *arguments: types.none)
def draw_words(context: Any, builder: Any, words: Any, block: Any, *stream: Any) -> Any:
    """Fill `words` with block number `block` of the `stream`: key, purpose, step and series."""
    lanes = ir.VectorType(ir.IntType(32), WIDTH)(list(range(WIDTH)))
    for index in range(4):

        def word(lane: Node, block: Node, key: Node, *rest: Node, index: int = index) -> Node:
            return philox(key, [block * WIDTH + lane.to(I64), *rest])[index]

        word.__name__ = f"word{index}"
        place = _place(builder, words, ir.IntType(64)(index * WIDTH))
        builder.store(_inlined(context, builder, word, lanes, block, *stream), place, align=4)
    return context.get_dummy_value()


@_primitive(lambda pointer, value: types.int64)
def atomic_add(context: Any, builder: Any, pointer: Any, value: Any) -> Any:
    """Returns the value from before."""
    return builder.atomic_rmw("add", pointer, value, "acq_rel")


@_primitive(lambda pointer: types.int64)
def atomic_load(context: Any, builder: Any, pointer: Any) -> Any:
    return builder.load_atomic(pointer, "acquire", 8)


@_primitive(lambda pointer, value: types.none)
def atomic_store(context: Any, builder: Any, pointer: Any, value: Any) -> Any:
    builder.store_atomic(value, pointer, "release", 8)
    return context.get_dummy_value()


@_primitive(lambda clock: types.int64)
def nanoseconds(context: Any, builder: Any, clock: Any) -> Any:
    """The time of day, from C's `timespec_get` at that address."""
    long, short = ir.IntType(64), ir.IntType(32)
    # The nanoseconds have 32 bits on Windows, and elsewhere fit in the first 32 of their 64.
    time = cgutils.alloca_once(builder, ir.LiteralStructType([long, short, short]))
    signature = ir.FunctionType(short, [time.type, short])
    builder.call(builder.inttoptr(clock, signature.as_pointer()), [time, short(1)])
    seconds, rest = (builder.load(cgutils.gep_inbounds(builder, time, 0, i)) for i in range(2))
    return builder.add(builder.mul(seconds, long(10**9)), builder.zext(rest, long))


@_primitive(lambda *arguments: types.none)
def call(context: Any, builder: Any, function: Any, *arguments: Any) -> Any:
    """Call the C function at an address, with pointers and 64-bit integers."""
    signature = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(function, signature.as_pointer()), arguments)
    return context.get_dummy_value()
