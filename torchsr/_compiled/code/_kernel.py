"""The kernels, which draw and weigh candidates, and the convention by which the loop calls them.

    kernel(frame, parents, numbers, first, count, copies, states, increments)

For each i below `count`, and each c below `copies`, it draws a child of particle `parents[i]` as
candidate number `first + numbers[i] + c × stride`. The log-increment goes to
`increments[i + c × stride]`. Unless `states` is null, coordinate d goes to
`states[i + d × stride]`. It works in whole vectors, so all arrays are padded.

    backward_kernel(frame, parents, numbers, count, states, increments)

draws the same candidates again. Here `states` and `increments` hold cotangents, which must be 0 in
the padding. It replaces `states` by the parents' cotangents, and adds to the vectors at `SUMS`.
"""

import collections
import enum
from collections.abc import Sequence

from torchsr._compiled import _printing
from torchsr._compiled.code._assembly import WIDTH, vector
from torchsr._compiled.code._graph import BYTES, I32, I64, Graph, Level, Node, where
from torchsr._compiled.code._llvm import Writer
from torchsr._compiled.code._machine_code import MachineCode, compiled
from torchsr._compiled.code._noise import Noise
from torchsr._compiled.code._records import OUT_OF_MEMORY

NO_FAULT = 2**63 - 1
# What a kernel reports in place of a check, if it could not keep its loops' values.
NO_MEMORY = -1
_STEP_SHIFT, _CHECK_SHIFT = 24, 2
# LLVM's time grows with the square of the stores between two branches.
_SUMS_IN_A_BLOCK = 32


def fault_tag(index: int, case: int) -> int:
    """The value for `Frame.TAG`. A fault packs step, check and case, so the least is the first."""
    return index << _STEP_SHIFT | case


def read_fault(fault: int) -> tuple[int, int, int]:
    """The step's index, the check's number and the case."""
    index, rest = divmod(fault, 1 << _STEP_SHIFT)
    return index, *divmod(rest, 1 << _CHECK_SHIFT)


class Frame(enum.IntEnum):
    """The 64-bit slots in which the loop describes one step of one series to a kernel."""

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
    FAULT = 10  # the address of the earliest fault so far
    TAG = 11
    SUMS = 12  # the address of a vector for each gradient that is summed over candidates
    STOP = 13  # the address of a word that is set to end a run early
    TABLE = 14  # the address of this step's row of `Task.table`


class Candidate:
    """The graph of one candidate, with the kernel's inputs as nodes."""

    def __init__(self) -> None:
        self.graph = graph = Graph()
        self._frame = graph.input("frame", I64, Level.STEP)
        self._parent = graph.input("parent", I32, Level.PARENT)
        self._number = graph.input("number", I32, Level.CANDIDATE)
        key, t, series = map(self.slot, (Frame.KEY, Frame.T, Frame.SERIES))
        self.noise = Noise(key, self._number, t, series)
        self._cotangents: dict[int | None, Node] = {}

    def slot(self, slot: Frame) -> Node:
        return self._frame.load(slot, I64)

    def parent(self, row: int, type: str) -> Node:
        address = self.slot(Frame.PARTICLES) + self.slot(Frame.STRIDE) * (row * BYTES[type])
        return address.load(self._parent, type)

    def cotangent(self, row: int | None, type: str) -> Node:
        """The input cotangent of a row of the new state, or of the log-increment if None."""
        node = self._cotangents[row] = self.graph.input(f"cotangent {row}", type, Level.CANDIDATE)
        node.is_cotangent = True
        return node

    def kernel(
        self, rows: Sequence[Node], increment: Node, checks: Sequence[Node] = ()
    ) -> MachineCode:
        """The kernel that writes `rows` and `increment`, and reports the first check to fail."""
        stride, fault = self.slot(Frame.STRIDE), self.graph.literal(NO_FAULT, I64)
        for number, valid in reversed(list(enumerate(checks))):
            fault = where(valid, fault, self.slot(Frame.TAG) | number << _CHECK_SHIFT)
        reporting = [fault, self.slot(Frame.FAULT)] if checks else []
        out = Writer([*rows, increment, stride, *reporting])
        real, integers = increment.type, vector(I32)

        def store(node: Node, array: str, row: str) -> None:
            _store(out, out.typed(node), real, array, row)

        numbers = self._begin(out)
        length, entry = out.typed(stride, False), out.block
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
        out.branch(out.let("icmp eq ptr %states, null"), "copy.end", "keep")
        out.begin("keep")
        for d, row in enumerate(rows):
            store(row, "%states", out.let(f"mul {length}, {d}"))
        out.line("br label %copy.end")

        out.begin("copy.end")
        out.line("%next.c = add i64 %c, 1")
        out.branch(out.let("icmp slt i64 %next.c, %copies"), "copy", "parents.end")
        return _finish(out, "i64 %first, i64 %count, i64 %copies")

    def backward_kernel(
        self, rows: Sequence[Node | None], sums: Sequence[Node | None], real: str
    ) -> MachineCode:
        """The kernel that writes the parents' `rows` and adds to `sums`. None stands for 0."""
        stride, address, reals = self.slot(Frame.STRIDE), self.slot(Frame.SUMS), vector(real)
        gradients = [node for node in (*rows, *sums) if node is not None]
        # Even a cotangent that no gradient depends on is read, to see if the candidate counts.
        out = Writer([stride, address, *gradients, *self._cotangents.values()])
        out.bind(self._number, self._begin(out))
        length, counts = out.typed(stride, False), "zeroinitializer"
        base = out.let(f"inttoptr {out.typed(address, False)} to ptr")
        for row, node in self._cotangents.items():
            array = "%increments" if row is None else "%states"
            out.bind(node, _load(out, real, array, out.let(f"mul {length}, {row or 0}")))
            given = out.let(f"fcmp une {out.typed(node)}, zeroinitializer")
            counts = out.let(f"or {vector('i1')} {given}, {counts}")
        places = collections.defaultdict(list)
        for place, term in enumerate(sums):
            if term is not None:
                places[term.number].append(place)

        def counted(node: Node | None) -> str:
            """The gradient, or 0 in lanes with no cotangent, where it may have overflowed."""
            value = f"{reals} zeroinitializer" if node is None else out.typed(node)
            return out.let(f"select {vector('i1')} {counts}, {value}, {reals} zeroinitializer")

        # Each gradient is added as soon as it is computed, or a network's thousands would spill
        # from the registers.
        def add_up(node: Node) -> None:
            for place in places.get(node.number, ()):
                pointer = out.let(f"getelementptr {reals}, ptr {base}, i64 {place}")
                before = out.let(f"load {reals}, ptr {pointer}, align 4")
                after = out.let(f"fadd {reals} {before}, {counted(node)}")
                out.line(f"store {reals} {after}, ptr {pointer}, align 4")
                if place % _SUMS_IN_A_BLOCK == _SUMS_IN_A_BLOCK - 1:
                    never = out.let("icmp eq i64 %count, 0")
                    out.branch(never, "exit", f"sum{place}")
                    out.begin(f"sum{place}")

        out.compute(Level.CANDIDATE, add_up)
        for d, row_node in enumerate(rows):
            value = f"{reals} {counted(row_node)}"
            _store(out, value, real, "%states", out.let(f"mul {length}, {d}"))
        out.line("br label %parents.end")
        return _finish(out, "i64 %count")

    def _begin(self, out: Writer) -> str:
        """Open the loop over the parents, and return the vector of their `numbers`."""
        out.bind(self._frame, out.let("ptrtoint ptr %frame to i64"))
        out.compute(Level.STEP)
        entry = out.block
        out.line("br label %parents")
        out.begin("parents")
        out.line(f"%i = phi i64 [0, %{entry}], [%next.i, %parents.end]")
        out.bind(self._parent, _load(out, I32, "%which", "0"))
        numbers = _load(out, I32, "%numbers", "0")
        out.compute(Level.PARENT)
        return numbers


def _finish(out: Writer, sizes: str) -> MachineCode:
    out.begin("parents.end")
    out.line(f"%next.i = add i64 %i, {WIDTH}")
    out.branch(out.let("icmp slt i64 %next.i, %count"), "parents", "exit")
    out.begin(OUT_OF_MEMORY)
    slot = out.let(f"getelementptr ptr, ptr %frame, i64 {int(Frame.FAULT)}")
    out.line(f"store i64 {NO_MEMORY}, ptr {out.let(f'load ptr, ptr {slot}')}")
    out.line("br label %exit")
    out.begin("exit")
    out.free_records()
    out.line("ret void")
    arguments = f"ptr %frame, ptr %which, ptr %numbers, {sizes}, ptr %states, ptr %increments"
    assembly = out.function(f"void @main({arguments}) nounwind")
    _printing.show("expressions", lambda: _printing.expression_lines(out.schedule))
    _printing.show("llvm", assembly.splitlines)
    return compiled(assembly)


def _place(out: Writer, type: str, array: str, row: str) -> str:
    return out.let(f"getelementptr {type}, ptr {array}, i64 {out.let(f'add i64 %i, {row}')}")


def _load(out: Writer, type: str, array: str, row: str) -> str:
    return out.let(f"load {vector(type)}, ptr {_place(out, type, array, row)}, align 4")


def _store(out: Writer, value: str, type: str, array: str, row: str) -> None:
    out.line(f"store {value}, ptr {_place(out, type, array, row)}, align 4")


def _report(out: Writer, fault: Node, address: Node) -> None:
    """Atomically lower the fault at `address` to the least among the lanes that are not padding."""
    longs, lanes = vector(I64), ", ".join(f"i64 {lane}" for lane in range(WIDTH))
    left = out.splat(out.let("sub i64 %count, %i"), I64)
    real = out.let(f"icmp slt {longs} <{lanes}>, {left}")
    none = out.splat(str(NO_FAULT), I64)
    faults = out.let(f"select {vector('i1')} {real}, {out.typed(fault)}, {longs} {none}")
    least = out.call(I64, f"llvm.vector.reduce.smin.v{WIDTH}i64", f"{longs} {faults}")
    place = out.let(f"inttoptr {out.typed(address, False)} to ptr")
    out.let(f"atomicrmw min ptr {place}, i64 {least} monotonic")
