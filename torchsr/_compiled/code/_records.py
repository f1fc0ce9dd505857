"""The tape of a kernel's loop: the values of each pass, stored for another loop to read.

A backward pass reads it in reverse, and `_tabulating` uses it as a look-up table. Here a *record*
is one pass's entry on the tape, and not the record of a traced step.
"""

from collections.abc import Callable

from torchsr._compiled.code._assembly import WIDTH, Assembly, vector
from torchsr._compiled.code._graph import BOOL, BYTES, I32, Node

# The block that a function with records must have, for when they do not fit.
OUT_OF_MEMORY = "out.of.memory"


class Records:
    """An array on the heap, in which each pass of a loop leaves the values of some `nodes`."""

    def __init__(self, out: Assembly, nodes: list[Node], is_wide: Callable[[Node], bool]) -> None:
        self._is_wide = is_wide
        self._out, self._offsets, self._size = out, dict[int, int](), 0
        for node in sorted(nodes, key=self._is_wide, reverse=True):
            self._offsets[node.number] = self._size
            self._size += WIDTH * BYTES[_in_memory(node)] if self._is_wide(node) else 8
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

    def holds(self, node: Node) -> bool:
        return node.number in self._offsets

    def store(self, record: str, node: Node, value: str) -> None:
        """`value` comes with its type."""
        out, kept = self._out, vector(_in_memory(node), self._is_wide(node))
        if node.type == BOOL:
            value = f"{kept} {out.let(f'sext {value} to {kept}')}"
        out.line(f"store {value}, ptr {self._field(record, node)}, align 4")

    def load(self, number: str, node: Node) -> str:
        out = self._out
        kept = vector(_in_memory(node), self._is_wide(node))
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
