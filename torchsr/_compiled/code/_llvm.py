"""Translates the expression graph to LLVM IR, with explicit SIMD vectors."""

import functools
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from torchsr._compiled.code._assembly import WIDTH, Assembly, vector
from torchsr._compiled.code._control import Subroutine
from torchsr._compiled.code._graph import BOOL, F32, F64, I32, I64, REALS, Level, Loop, Node
from torchsr._compiled.code._interleaving import interleaved
from torchsr._compiled.code._records import Records
from torchsr._compiled.code._schedule import Schedule

_BITS = {BOOL: 1, "i8": 8, "i16": 16, I32: 32, I64: 64, F32: 32, F64: 64}
# Without AVX-512, LLVM would pack masks into bytes to combine them, and unpack the result again.
# So such a mask is held in the signs of integers. LLVM would see through -1 and 0.
_TRUE, _FALSE = str(-(2**31)), "1"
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


def _literal(value: Any, type: str) -> str:
    if type in REALS:
        with np.errstate(over="ignore"):
            return "0x" + struct.pack(">d", np.float32(value) if type == F32 else value).hex()
    half = 1 << (_BITS[type] - 1)
    return str(bool(value)).lower() if type == BOOL else str((value + half) % (2 * half) - half)


class Writer(Assembly):
    """The body of one function. Values that are the same in all lanes stay scalars."""

    def __init__(self, outputs: Iterable[Node], vectors: Iterable[Node] = ()) -> None:
        super().__init__()
        self.schedule = Schedule(outputs, vectors)
        self._names: dict[int, str] = {}
        self._signs: dict[int, str] = {}
        self._is_wide = self.schedule.is_wide
        self._batches = {
            node.number: self.let(f"alloca {vector(node.type)}, i64 {len(node.args) - 2}")
            for nodes in self.schedule.batches.values()
            for node in nodes
        }
        self._records = {
            loop: Records(self, nodes, self._is_wide)
            for loop, nodes in self.schedule.recalled.items()
        }

    def free_records(self) -> None:
        for records in self._records.values():
            records.free()

    def bind(self, node: Node, name: str) -> None:
        self._names[node.number] = name

    def typed(self, node: Node, wide: bool = True) -> str:
        """The node's type and name, as a vector if `wide`."""
        return f"{vector(node.type, wide)} {self._name(node, wide)}"

    def compute(self, level: Level, then: Callable[[Node], None] | None = None) -> None:
        """Emit all the nodes of one `level`, and call `then` after each."""
        schedule = self.schedule
        nodes = [node for node in schedule.bodies[None] if schedule.level(node) == level]
        for node in interleaved(nodes, self._is_wide):
            if node.op not in ("input", "literal"):
                self.bind(node, self._instruction(node))
            if then:
                then(node)

    def _name(self, node: Node, wide: bool) -> str:
        if node.op == "literal":
            name = _literal(node.value, node.type)
        elif node.number in self._signs or (node.type == BOOL and wide and not self._is_wide(node)):
            return self.let(f"icmp slt {vector(I32)} {self._as_signs(node)}, zeroinitializer")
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
            place = self._place_in_batch(node, self._name(args[0], False))
            return self.let(f"load {vector(node.type, wide)}, ptr {place}")
        result, typed = vector(node.type, wide), [self.typed(arg, wide) for arg in args]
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
        first, second = sorted(node.args, key=lambda arg: arg.number in self._signs)
        if node.op == "xor" and second.number not in self._signs:
            return self.let(f"xor {self.typed(first)}, {self._name(second, True)}")
        held, signs = self._as_signs(second), vector(I32)
        if node.op == "xor" or first.number in self._signs:
            held = self.let(f"{node.op} {signs} {self._as_signs(first)}, {held}")
        else:
            fixed = self.splat(_TRUE if node.op == "or" else _FALSE, I32)
            chosen, otherwise = (fixed, held) if node.op == "or" else (held, fixed)
            held = self.let(f"select {self.typed(first)}, {signs} {chosen}, {signs} {otherwise}")
        self._signs[node.number] = held
        return held

    def _as_signs(self, mask: Node) -> str:
        if mask.number in self._signs:
            return self._signs[mask.number]
        if not self._is_wide(mask):
            sign = self.let(f"select {self.typed(mask, False)}, i32 {_TRUE}, i32 {_FALSE}")
            return self.splat(sign, I32)
        true, false = (f"{vector(I32)} {self.splat(each, I32)}" for each in (_TRUE, _FALSE))
        return self.let(f"select {self.typed(mask)}, {true}, {false}")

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
        self.definitions |= definitions
        arguments = ", ".join(map(self.typed, node.args, vectors))
        return self.let(f"call fastcc {vector(node.type, wide)} @{name}({arguments})")

    def _loop(self, loop: Loop) -> str:
        """Emit a loop, and bind its carried nodes to the results. Returns its start on the tape."""
        body, label = self.schedule.bodies[loop], f"loop{len(self.lines)}"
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
        first = len(self.lines)
        for node in carried:
            self._bind_carried(node, self.let(""))
        record = records.append() if records else ""
        for node in [*carried, *interleaved([n for n in body if n.op != "carry"], self._is_wide)]:
            if node.op != "carry":
                self.bind(node, self._instruction(node))
            if records and records.holds(node):
                records.store(record, node, self.typed(node, self._is_wide(node)))
        for batch in self.schedule.batches[loop]:
            for i, node in enumerate(batch.args[2:]):
                value = self.typed(node, self._is_wide(batch))
                self.line(f"store {value}, ptr {self._place_in_batch(batch, i)}")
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
            type = vector(I32 if self._is_mask(node) else node.type, self._is_wide(node))
            start = f"phi {type} [{initial[i]}, %{before}]"
            either = f"{start}, [{updated[i]}, %{last}]"
            self.lines[first + i] += start if is_once else either
            self._bind_carried(node, self.let(either))
        return first_record

    def _place_in_batch(self, batch: Node, index: int | str) -> str:
        type, start = vector(batch.type, self._is_wide(batch)), self._batches[batch.number]
        return self.let(f"getelementptr {type}, ptr {start}, i64 {index}")

    def _any(self, flags: Node) -> str:
        if not self._is_wide(flags):
            return self._name(flags, False)
        return self.call(BOOL, f"llvm.vector.reduce.or.v{WIDTH}i1", self.typed(flags))


def _outermost(loop: Any) -> Loop:
    return _outermost(loop.outer) if loop.outer else loop


@functools.cache
def _defined(subroutine: Subroutine, vectors: tuple[bool, ...]) -> tuple[str, frozenset[str]]:
    """The name and the IR of a subroutine, for this mix of vector and scalar arguments."""
    inputs = list(zip(subroutine.inputs, vectors, strict=True))
    out = Writer([subroutine.result], [node for node, wide in inputs if wide])
    for node in subroutine.inputs:
        out.bind(node, node.value.name)
    out.compute(Level.STEP)
    out.line(f"ret {out.typed(subroutine.result, any(vectors))}")
    name = f"{subroutine.name}.{''.join('v' if wide else 's' for wide in vectors)}"
    result = vector(subroutine.result.type, any(vectors))
    parameters = ", ".join(out.typed(node, wide) for node, wide in inputs)
    text = out.definition(f"internal fastcc {result} @{name}({parameters}) nounwind")
    return name, frozenset([text, *out.definitions])


def _conversion(source: str, target: str) -> str:
    if source in REALS:
        return "fptosi" if target not in REALS else "fpext" if target == F64 else "fptrunc"
    if target in REALS:
        return "uitofp" if source == BOOL else "sitofp"
    return "trunc" if _BITS[target] < _BITS[source] else "zext" if source == BOOL else "sext"
