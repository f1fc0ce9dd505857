"""Writes nodes as LLVM's assembly language, on explicit vectors."""

import functools
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from torchsr._compiled.code._control import Subroutine
from torchsr._compiled.code._graph import BOOL, BYTES, F32, F64, I32, I64, REALS, Level, Loop, Node
from torchsr._compiled.code._schedule import Schedule

# How many candidates a vector holds. LLVM splits it where the processor's are shorter.
WIDTH = 16
# The block that a function with a backward pass must have, for when a loop's records do not fit.
OUT_OF_MEMORY = "out.of.memory"

_BITS = {BOOL: 1, "i8": 8, "i16": 16, I32: 32, I64: 64, F32: 32, F64: 64}
# True and false as signs. LLVM would turn -1 and 0 back into a mask.
_SIGNS = str(-(2**31)), "1"
_SUFFIX = {F32: "f32", F64: "f64"}
_INTRINSICS = ("fabs", "sqrt", "floor", "ceil", "trunc", "rint", "copysign", "fmuladd")
# For real numbers, then for integers.
_INSTRUCTIONS = {
    "add": ("fadd", "add"),
    "sub": ("fsub", "sub"),
    "mul": ("fmul", "mul"),
    "div": ("fdiv", "sdiv"),
    "rem": ("frem", "srem"),
    "lt": ("fcmp olt", "icmp slt"),
    "le": ("fcmp ole", "icmp sle"),
    "eq": ("fcmp oeq", "icmp eq"),
}


def vector(type: str) -> str:
    return f"<{WIDTH} x {type}>"


def _literal(value: Any, type: str) -> str:
    if type in REALS:
        with np.errstate(over="ignore"):
            return "0x" + struct.pack(">d", np.float32(value) if type == F32 else value).hex()
    half = 1 << (_BITS[type] - 1)
    return str(bool(value)).lower() if type == BOOL else str((value + half) % (2 * half) - half)


class Writer:
    """The body of one function. Values that are the same in all lanes stay scalars."""

    def __init__(self, outputs: Iterable[Node], vectors: Iterable[Node] = ()) -> None:
        self.schedule = Schedule(outputs, vectors)
        self.block = "entry"
        self._lines = ["entry:"]
        # Those of the functions that it calls.
        self._definitions = set[str]()
        self._names: dict[int, str] = {}
        self._signs: dict[int, str] = {}
        self._is_wide = self.schedule.is_wide
        self._batches = {
            node.number: self.let(f"alloca {vector(node.type)}, i64 {len(node.args) - 2}")
            for nodes in self.schedule.batches.values()
            for node in nodes
        }
        self._records = {
            loop: _Records(self, nodes) for loop, nodes in list(self.schedule.recalled.items())
        }

    def function(self, header: str) -> str:
        return "\n".join([self._definition(header), *sorted(self._definitions)])

    def _definition(self, header: str) -> str:
        return "\n".join([f"define {header} {{", *self._lines, "}"])

    def free_records(self) -> None:
        for records in self._records.values():
            records.free()

    def line(self, text: str) -> None:
        self._lines.append(text)

    def let(self, text: str) -> str:
        name = f"%v{len(self._lines)}"
        self.line(f"{name} = {text}")
        return name

    def begin(self, block: str) -> None:
        self.line(f"{block}:")
        self.block = block

    def branch(self, condition: str, taken: str, otherwise: str) -> None:
        self.line(f"br i1 {condition}, label %{taken}, label %{otherwise}")

    def call(self, result: str, name: str, *arguments: str) -> str:
        """Call a function of LLVM's or of the C library. `arguments` come with their types."""
        types = ", ".join(argument.rsplit(" ", 1)[0] for argument in arguments)
        self._definitions.add(f"declare {result} @{name}({types})")
        text = f"call {result} @{name}({', '.join(arguments)})"
        if result != "void":
            return self.let(text)
        self.line(text)
        return ""

    def splat(self, name: str, type: str) -> str:
        one = self.let(f"insertelement {vector(type)} poison, {type} {name}, i32 0")
        pair = f"{vector(type)} {one}, {vector(type)} poison"
        return self.let(f"shufflevector {pair}, {vector(I32)} zeroinitializer")

    def bind(self, node: Node, name: str) -> None:
        self._names[node.number] = name

    def typed(self, node: Node, wide: bool = True) -> str:
        """The node's type and name, as a vector if `wide`."""
        return f"{self._type(node.type, wide)} {self._name(node, wide)}"

    def compute(self, level: Level, then: Callable[[Node], None] | None = None) -> None:
        schedule = self.schedule
        nodes = [node for node in schedule.bodies[None] if schedule.level(node) == level]
        for node in schedule.interleaved(nodes):
            if node.op not in ("input", "literal"):
                self.bind(node, self._instruction(node))
            if then:
                then(node)

    def _type(self, type: str, wide: bool) -> str:
        return vector(type) if wide else type

    def _name(self, node: Node, wide: bool) -> str:
        if node.op == "literal":
            name = _literal(node.value, node.type)
        elif node.number in self._signs:
            name = self._is_negative(self._signs[node.number])
        elif node.op == "load" and wide and not self._is_wide(node):
            # Read again where it is used: a network's weights would not fit in registers anyway.
            name = self._instruction(node)
        else:
            name = self._names[node.number]
        return self.splat(name, node.type) if wide and not self._is_wide(node) else name

    def _instruction(self, node: Node) -> str:
        op, args, wide = node.op, node.args, self._is_wide(node)
        if op == "loop":
            return self._loop(node.value)
        if op == "result":
            self._bind_carried(node, self._names[args[1].number])
            return self._names[args[1].number]
        if op == "first_record":
            return self._names[args[0].number]
        if op == "recall":
            return self._records[args[1].loop].load(self._name(args[0], False), args[1])
        if op == "call":
            return self._call_subroutine(node, wide)
        if op == "poll":  # Another thread may write there at any time.
            place = self.let(f"inttoptr {self.typed(args[0], False)} to ptr")
            return self.let(f"load volatile {node.type}, ptr {place}")
        if op == "finite":
            return self._name(args[0], wide)
        if op == "load":
            return self._load(node, wide)
        if op == "libm":
            name = node.value + "f" * (node.type == F32)
            return self._lane_by_lane(
                node, args, functools.partial(self.call, node.type, name), wide
            )
        if wide and node.type == BOOL and op in ("and", "or", "xor"):
            return self._combine_masks(node)
        if op == "batch":
            place = f"{self._batches[node.number]}, i64 {self._name(args[0], False)}"
            place = self.let(f"getelementptr {self._type(node.type, wide)}, ptr {place}")
            return self.let(f"load {self._type(node.type, wide)}, ptr {place}")
        result, typed = self._type(node.type, wide), [self.typed(arg, wide) for arg in args]
        if op in _INTRINSICS:
            suffix = f"v{WIDTH}" * wide + _SUFFIX[node.type]
            return self.call(result, f"llvm.{op}.{suffix}", *typed)
        if op in ("convert", "bitcast"):
            how = op if op == "bitcast" else _conversion(args[0].type, node.type)
            value = self.let(f"{how} {typed[0]} to {result}")
            return self.let(f"freeze {result} {value}") if how == "fptosi" else value
        if op in ("select", "fneg"):
            return self.let(f"{op} {', '.join(typed)}")
        instruction = _INSTRUCTIONS.get(op, (op, op))[args[0].type not in REALS]
        return self.let(f"{instruction} {typed[0]}, {typed[1].rsplit(' ', 1)[1]}")

    def _combine_masks(self, node: Node) -> str:
        """Without AVX-512, LLVM would pack each mask into bytes, and unpack the result again.

        So a mask that is made of others is held in the signs of 32-bit integers.
        """
        first, second = sorted(node.args, key=lambda arg: arg.number in self._signs)
        signs, (true, false) = vector(I32), (self.splat(each, I32) for each in _SIGNS)
        if node.op == "xor" and second.number not in self._signs:
            return self.let(f"xor {self.typed(first)}, {self._name(second, True)}")
        held = self._as_signs(second)
        if node.op == "xor" or first.number in self._signs:
            held = self.let(f"{node.op} {signs} {self._as_signs(first)}, {held}")
        else:
            chosen, otherwise = (held, false) if node.op == "and" else (true, held)
            held = self.let(f"select {self.typed(first)}, {signs} {chosen}, {signs} {otherwise}")
        self._signs[node.number] = held
        return held

    def _as_signs(self, mask: Node) -> str:
        if mask.number in self._signs:
            return self._signs[mask.number]
        true, false = (f"{vector(I32)} {self.splat(each, I32)}" for each in _SIGNS)
        return self.let(f"select {self.typed(mask)}, {true}, {false}")

    def _is_negative(self, held: str) -> str:
        return self.let(f"icmp slt {vector(I32)} {held}, zeroinitializer")

    def _is_mask(self, node: Node) -> bool:
        return node.type == BOOL and self._is_wide(node)

    def _carried_form(self, carried: Node, value: Node) -> str:
        if self._is_mask(carried):
            return self._as_signs(value)
        return self._name(value, self._is_wide(carried))

    def _bind_carried(self, carried: Node, name: str) -> None:
        self.bind(carried, name)
        if self._is_mask(carried):
            self._signs[carried.number] = name

    def _load(self, node: Node, wide: bool) -> str:
        address, index = node.args
        base = self.let(f"inttoptr {self.typed(address, False)} to ptr")

        def read(position: str) -> str:
            place = self.let(f"getelementptr {node.type}, ptr {base}, {position}")
            return self.let(f"load {node.type}, ptr {place}, align 1")

        # Lane by lane is faster than the gather instructions, on AMD's processors by far.
        return self._lane_by_lane(node, [index], read, wide)

    def _lane_by_lane(
        self, node: Node, args: Sequence[Node], scalar: Callable[..., str], wide: bool
    ) -> str:
        """`scalar` writes the instructions for one lane, given its arguments with their types."""
        typed = [self.typed(arg, wide) for arg in args]
        if not wide:
            return scalar(*typed)
        whole, type = "poison", node.type
        for lane in range(WIDTH):
            parts = [self._lane(arg, name, lane) for arg, name in zip(args, typed, strict=True)]
            value = f"{type} {scalar(*parts)}"
            whole = self.let(f"insertelement {vector(type)} {whole}, {value}, i32 {lane}")
        return whole

    def _lane(self, node: Node, typed: str, lane: int) -> str:
        return f"{node.type} {self.let(f'extractelement {typed}, i32 {lane}')}"

    def _call_subroutine(self, node: Node, wide: bool) -> str:
        # A variant for each mix of vectors and scalars would take LLVM too long.
        vectors = tuple(self._is_wide(arg) or (wide and arg.type in REALS) for arg in node.args)
        name, definitions = _defined(node.value, vectors)
        self._definitions |= definitions
        arguments = ", ".join(map(self.typed, node.args, vectors))
        return self.let(f"call fastcc {self._type(node.type, wide)} @{name}({arguments})")

    def _loop(self, loop: Loop) -> str:
        """Returns the number of its first record. What it carries is then bound to the results."""
        body, label = self.schedule.bodies[loop], f"loop{len(self._lines)}"
        carried, records = [node for node in body if node.op == "carry"], self._records.get(loop)
        for other, theirs in self._records.items():
            if _outermost(other) is loop:
                theirs.clear()
        first_record = records.count() if records else "0"
        initial = [self._carried_form(node, node.args[0]) for node in carried]
        self.branch(self._any(loop.active.args[0]), label, f"{label}.done")
        before = self.block
        self.begin(label)
        # The phi instructions name values of the body, so they are filled in afterwards.
        first = len(self._lines)
        for node in carried:
            self._bind_carried(node, self.let(""))
        record = records.append() if records else ""
        for node in [*carried, *self.schedule.interleaved([n for n in body if n.op != "carry"])]:
            if node.op != "carry":
                self.bind(node, self._instruction(node))
            if records:
                records.store(record, node)
        for batch in self.schedule.batches[loop]:
            type = self._type(batch.type, self._is_wide(batch))
            for i, node in enumerate(batch.args[2:]):
                place = self.let(
                    f"getelementptr {type}, ptr {self._batches[batch.number]}, i64 {i}"
                )
                self.line(f"store {self.typed(node, self._is_wide(batch))}, ptr {place}")
        updated = [self._carried_form(node, node.args[1]) for node in carried]
        again = loop.active.args[1]
        is_once = again.op == "literal" and not again.value
        if is_once:
            self.line(f"br label %{label}.done")
        else:
            self.branch(self._any(again), label, f"{label}.done")
        last = self.block
        self.begin(f"{label}.done")
        for i, node in enumerate(carried):
            type = self._type(I32 if self._is_mask(node) else node.type, self._is_wide(node))
            start = f"phi {type} [{initial[i]}, %{before}]"
            either = f"{start}, [{updated[i]}, %{last}]"
            self._lines[first + i] += start if is_once else either
            self._bind_carried(node, self.let(either))
        return first_record

    def _any(self, flags: Node) -> str:
        if not self._is_wide(flags):
            return self._name(flags, False)
        return self.call(BOOL, f"llvm.vector.reduce.or.v{WIDTH}i1", self.typed(flags))


def _outermost(loop: Any) -> Loop:
    return _outermost(loop.outer) if loop.outer else loop


@functools.cache
def _defined(subroutine: Subroutine, vectors: tuple[bool, ...]) -> tuple[str, frozenset[str]]:
    """The name of its variant with these arguments as vectors, and all that defines it."""
    inputs = list(zip(subroutine.inputs, vectors, strict=True))
    out = Writer([subroutine.result], [node for node, wide in inputs if wide])
    for node in subroutine.inputs:
        out.bind(node, node.value.name)
    out.compute(Level.STEP)
    out.line(f"ret {out.typed(subroutine.result, any(vectors))}")
    name = f"{subroutine.name}.{''.join('v' if wide else 's' for wide in vectors)}"
    result = out._type(subroutine.result.type, any(vectors))
    parameters = ", ".join(out.typed(node, wide) for node, wide in inputs)
    text = out._definition(f"internal fastcc {result} @{name}({parameters}) nounwind")
    return name, frozenset([text, *out._definitions])


class _Records:
    """An array on the heap, in which each pass of a loop leaves the values of some `nodes`."""

    def __init__(self, out: Writer, nodes: list[Node]) -> None:
        self._out, self._offsets, self._size = out, dict[int, int](), 0
        for node in sorted(nodes, key=out.schedule.is_wide, reverse=True):
            self._offsets[node.number] = self._size
            self._size += WIDTH * BYTES[_in_memory(node)] if out.schedule.is_wide(node) else 8
        self._size += -self._size % 64
        self._memory, self._room, self._count = (out.let("alloca i64") for _ in range(3))
        out.line(f"store ptr null, ptr {self._memory}")
        out.line(f"store i64 0, ptr {self._room}")

    def clear(self) -> None:
        self._out.line(f"store i64 0, ptr {self._count}")

    def count(self) -> str:
        return self._out.let(f"load i64, ptr {self._count}")

    def append(self) -> str:
        """Make room for one more record, and return its address."""
        out, count = self._out, self.count()
        label, room = f"record{count[1:]}", out.let(f"load i64, ptr {self._room}")
        out.branch(out.let(f"icmp eq i64 {count}, {room}"), f"{label}.grow", label)
        out.begin(f"{label}.grow")
        room = out.let(f"add i64 {out.let(f'mul i64 {room}, 2')}, 32")
        size = out.let(f"mul i64 {room}, {self._size}")
        memory = out.call("ptr", "realloc", f"ptr {self._start()}", f"i64 {size}")
        out.branch(out.let(f"icmp eq ptr {memory}, null"), OUT_OF_MEMORY, f"{label}.grown")
        out.begin(f"{label}.grown")
        out.line(f"store ptr {memory}, ptr {self._memory}")
        out.line(f"store i64 {room}, ptr {self._room}")
        out.line(f"br label %{label}")
        out.begin(label)
        out.line(f"store i64 {out.let(f'add i64 {count}, 1')}, ptr {self._count}")
        return self._address(count)

    def store(self, record: str, node: Node) -> None:
        if node.number in self._offsets:
            out, wide = self._out, self._out.schedule.is_wide(node)
            value, kept = out.typed(node, wide), out._type(_in_memory(node), wide)
            if node.type == BOOL:
                value = f"{kept} {out.let(f'sext {value} to {kept}')}"
            out.line(f"store {value}, ptr {self._field(record, node)}, align 4")

    def load(self, number: str, node: Node) -> str:
        out = self._out
        kept = out._type(_in_memory(node), out.schedule.is_wide(node))
        value = out.let(f"load {kept}, ptr {self._field(self._address(number), node)}, align 4")
        return out.let(f"icmp slt {kept} {value}, zeroinitializer") if node.type == BOOL else value

    def free(self) -> None:
        self._out.call("void", "free", f"ptr {self._start()}")

    def _start(self) -> str:
        return self._out.let(f"load ptr, ptr {self._memory}")

    def _address(self, number: str) -> str:
        record = f"[{self._size} x i8]"
        return self._out.let(f"getelementptr {record}, ptr {self._start()}, i64 {number}")

    def _field(self, record: str, node: Node) -> str:
        return self._out.let(f"getelementptr i8, ptr {record}, i64 {self._offsets[node.number]}")


def _in_memory(node: Node) -> str:
    # Packing a mask into bits would cost more than it saves.
    return I32 if node.type == BOOL else node.type


def _conversion(source: str, target: str) -> str:
    if source in REALS:
        return "fptosi" if target not in REALS else "fpext" if target == F64 else "fptrunc"
    if target in REALS:
        return "uitofp" if source == BOOL else "sitofp"
    return "trunc" if _BITS[target] < _BITS[source] else "zext" if source == BOOL else "sext"
