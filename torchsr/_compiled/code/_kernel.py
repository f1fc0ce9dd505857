"""The function that draws and weighs candidates, and how the time loop calls it.

    kernel(frame, parents, numbers, first, count, copies, states, increments)

For each i below `count`, and each c below `copies`, it draws a child of particle `parents[i]` as
candidate number `first + numbers[i] + c × stride`. The log-increment goes to
`increments[i + c × stride]`. Unless `states` is null, coordinate d goes to
`states[i + d × stride]`. It works in whole vectors, so all arrays are padded.
"""

import enum
from collections.abc import Sequence

from torchsr._compiled.code._graph import BYTES, I32, I64, Graph, Level, Node, where
from torchsr._compiled.code._llvm import WIDTH, MachineCode, Writer, compiled, vector
from torchsr._compiled.code._noise import Noise

NO_FAULT = 2**63 - 1


class Frame(enum.IntEnum):
    """The 64-bit slots that describe one step of one series."""

    CONSTANTS = 0  # addresses: of the model's numbers,
    CLOCK = 1  # of this step's functions of `step.t`,
    Y = 2  # and of this step's rows of data
    INPUTS = 3
    PREVIOUS_Y = 4
    PARTICLES = 5  # the address of the parents, a row for each coordinate
    STRIDE = 6  # the padded length of a row
    KEY = 7
    T = 8
    SERIES = 9
    FAULT = 10  # the address of the least `TAG | number << 2` of a check that failed
    TAG = 11


class Candidate:
    """The graph of one candidate, and what it can read."""

    def __init__(self) -> None:
        self.graph = graph = Graph()
        self._frame = graph.input("frame", I64, Level.STEP)
        self._parent = graph.input("parent", I32, Level.PARENT)
        self._number = graph.input("number", I32, Level.CANDIDATE)
        key, t, series = map(self.slot, (Frame.KEY, Frame.T, Frame.SERIES))
        self.noise = Noise(key, self._number, t, series)

    def slot(self, slot: Frame) -> Node:
        return self._frame.load(slot, I64)

    def parent(self, row: int, type: str) -> Node:
        address = self.slot(Frame.PARTICLES) + self.slot(Frame.STRIDE) * (row * BYTES[type])
        return address.load(self._parent, type)

    def kernel(
        self, rows: Sequence[Node], increment: Node, checks: Sequence[Node] = ()
    ) -> MachineCode:
        """The kernel that writes `rows` and `increment`, and reports the first check to fail."""
        stride, fault = self.slot(Frame.STRIDE), self.graph.literal(NO_FAULT, I64)
        for number, valid in reversed(list(enumerate(checks))):
            fault = where(valid, fault, self.slot(Frame.TAG) | number << 2)
        reporting = [fault, self.slot(Frame.FAULT)] if checks else []
        out = Writer([*rows, increment, stride, *reporting])
        real, integers = increment.type, vector(I32)

        def load(array: str) -> str:
            place = out.let(f"getelementptr i32, ptr {array}, i64 %i")
            return out.let(f"load {integers}, ptr {place}, align 4")

        def store(node: Node, array: str, row: str) -> None:
            index = out.let(f"add i64 %i, {row}")
            place = out.let(f"getelementptr {real}, ptr {array}, i64 {index}")
            out.line(f"store {out.typed(node)}, ptr {place}, align 4")

        out.bind(self._frame, out.let("ptrtoint ptr %frame to i64"))
        out.compute(Level.STEP)
        length, entry = out.typed(stride, False), out.block
        out.line("br label %parents")

        out.begin("parents")
        out.line(f"%i = phi i64 [0, %{entry}], [%next.i, %parents.end]")
        out.bind(self._parent, load("%which"))
        numbers = load("%numbers")
        out.compute(Level.PARENT)
        entry = out.block
        out.line("br label %copy")

        out.begin("copy")
        out.line(f"%c = phi i64 [0, %{entry}], [%next.c, %copy.end]")
        offset = out.let(f"mul {length}, %c")
        shift = out.let(f"trunc i64 {out.let(f'add i64 %first, {offset}')} to i32")
        out.bind(self._number, out.let(f"add {integers} {numbers}, {out.splat(shift, I32)}"))
        out.compute(Level.CANDIDATE)
        store(increment, "%increments", offset)
        if checks:
            _report(out, *reporting)
        out.line(f"br i1 {out.let('icmp eq ptr %states, null')}, label %copy.end, label %keep")
        out.begin("keep")
        for d, row in enumerate(rows):
            store(row, "%states", out.let(f"mul {length}, {d}"))
        out.line("br label %copy.end")

        out.begin("copy.end")
        out.line("%next.c = add i64 %c, 1")
        out.line(
            f"br i1 {out.let('icmp slt i64 %next.c, %copies')}, label %copy, label %parents.end"
        )
        out.begin("parents.end")
        out.line(f"%next.i = add i64 %i, {WIDTH}")
        out.line(f"br i1 {out.let('icmp slt i64 %next.i, %count')}, label %parents, label %exit")
        out.begin("exit")
        out.line("ret void")
        return compiled(
            out.function(
                "void @main(ptr %frame, ptr %which, ptr %numbers, i64 %first, i64 %count, "
                "i64 %copies, ptr %states, ptr %increments) nounwind"
            )
        )


def _report(out: Writer, fault: Node, address: Node) -> None:
    longs, lanes = vector(I64), ", ".join(f"i64 {lane}" for lane in range(WIDTH))
    left = out.splat(out.let("sub i64 %count, %i"), I64)
    real = out.let(f"icmp slt {longs} <{lanes}>, {left}")
    none = out.splat(str(NO_FAULT), I64)
    faults = out.let(f"select {vector('i1')} {real}, {out.typed(fault)}, {longs} {none}")
    least = out.call(I64, f"llvm.vector.reduce.smin.v{WIDTH}i64", f"{longs} {faults}")
    place = out.let(f"inttoptr {out.typed(address, False)} to ptr")
    out.let(f"atomicrmw min ptr {place}, i64 {least} monotonic")
