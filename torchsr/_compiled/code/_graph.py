"""The intermediate representation: a graph of scalar expressions for one candidate.

The kernel evaluates it for a SIMD vector of candidates at a time.
"""

import enum
from collections.abc import Iterable
from typing import Any, NamedTuple

# LLVM's names for the types.
BOOL, I32, I64, F32, F64 = "i1", "i32", "i64", "float", "double"
REALS = (F32, F64)
BYTES = {"i8": 1, "i16": 2, I32: 4, I64: 8, F32: 4, F64: 8}

Number = bool | int | float


class Level(enum.IntEnum):
    """What a value varies with, and so how often the kernel computes it."""

    STEP = 0
    PARENT = 1
    CANDIDATE = 2


class Node:
    """One scalar. Operators build new nodes, and take Python numbers as literals.

    Attributes:
        op, args, value: the operation, the nodes that it reads, and any fixed argument.
        number: its place in the graph, which is after all that it reads within a pass.
        loop: the innermost `Loop` in whose body it is, if any.
        is_cotangent: whether it depends on one that a backward kernel is given.
    """

    __slots__ = ("args", "graph", "is_cotangent", "loop", "number", "op", "type", "value")
    args: tuple["Node", ...]
    graph: "Graph"
    is_cotangent: bool
    loop: "Loop | None"
    number: int
    op: str
    type: str
    value: Any

    def like(self, other: "Node | Number") -> "Node":
        """`other` as a node of this one's type. A Python number becomes a literal."""
        if isinstance(other, Node):
            assert other.type == self.type, (other.type, self.type)
            return other
        return self.graph.literal(other, self.type)

    def apply(self, op: str, *others: "Node | Number", value: Any = None) -> "Node":
        return self.graph.node(op, self.type, (self, *map(self.like, others)), value)

    def _compare(self, op: str, other: "Node | Number") -> "Node":
        return self.graph.node(op, BOOL, (self, self.like(other)))

    def __add__(self, other: "Node | Number") -> "Node":
        # A backward pass pads with zeros, and has no use for their signs.
        for term, rest in ((self, self.like(other)), (self.like(other), self)):
            if term.op == "literal" and term.value == 0 and rest.is_cotangent:
                return rest
        return self.apply("add", other)

    def __sub__(self, other: "Node | Number") -> "Node":
        # A score term is `x - x.detach()` for a finite x. Folding it leaves the density to the
        # backward pass alone.
        return self.like(0) if other is self and self.op == "finite" else self.apply("sub", other)

    def __mul__(self, other: "Node | Number") -> "Node":
        return self.apply("mul", other)

    def __truediv__(self, other: "Node | Number") -> "Node":
        return self.apply("div", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Number) -> "Node":
        return self.like(other) - self

    def __rtruediv__(self, other: Number) -> "Node":
        return self.like(other) / self

    def __neg__(self) -> "Node":
        return self.apply("fneg") if self.type in REALS else 0 - self

    def __abs__(self) -> "Node":
        return self.apply("fabs") if self.type in REALS else where(self < 0, -self, self)

    def __and__(self, other: "Node | Number") -> "Node":
        return self.apply("and", other)

    def __or__(self, other: "Node | Number") -> "Node":
        return self.apply("or", other)

    def __xor__(self, other: "Node | Number") -> "Node":
        return self.apply("xor", other)

    def __invert__(self) -> "Node":
        return self ^ (True if self.type == BOOL else -1)

    def __lshift__(self, other: "Node | int") -> "Node":
        return self.apply("shl", other)

    def __rshift__(self, other: "Node | int") -> "Node":
        """Keeps the sign. `apply("lshr", n)` shifts zeros in."""
        return self.apply("ashr", other)

    def __lt__(self, other: "Node | Number") -> "Node":
        return self._compare("lt", other)

    def __le__(self, other: "Node | Number") -> "Node":
        return self._compare("le", other)

    def __gt__(self, other: "Node | Number") -> "Node":
        return self.like(other) < self

    def __ge__(self, other: "Node | Number") -> "Node":
        return self.like(other) <= self

    def eq(self, other: "Node | Number") -> "Node":
        return self._compare("eq", other)

    def ne(self, other: "Node | Number") -> "Node":
        return ~self.eq(other)

    def __bool__(self) -> bool:
        raise TypeError("A node has no value to branch on. Use `where`.")

    def to(self, type: str) -> "Node":
        """Convert the value. A real number must lie in the integer type's range."""
        if type == self.type:
            return self
        return self.ne(0) if type == BOOL else self.graph.node("convert", type, (self,))

    def view(self, type: str) -> "Node":
        """The same bits as another type."""
        return self.graph.node("bitcast", type, (self,))

    def load(self, index: "Node | int", type: str) -> "Node":
        """Entry `index` of the array at this address."""
        index = index if isinstance(index, Node) else self.like(index)
        return self.graph.node("load", type, (self, index))


class Loop:
    """A loop in the graph. Its body is drawn from the nodes that are made before `close`.

    The body runs while `active` is true in any lane. It runs in all lanes, so it is for the
    caller to keep the values of those that are not active. A node that does not depend on the
    passes stays outside, unless the loop `captures` all.

    Attributes:
        outer: the loop that this one is in, if any.
        counter: how many passes came before this one.
        node: stands for the whole loop, once it is closed.
        extent: then, how many passes it made, and the number of the first one's record. Each pass
            leaves a record of those of its values that a backward pass recalls.
        revisited: while a backward pass goes through this loop, the number of the pass's record.
    """

    def __init__(self, active: Node, captures: bool = False) -> None:
        self.graph = graph = active.graph
        self.outer: Loop | None = graph.open_loop
        self.depth: int = 1 + (self.outer.depth if self.outer else 0)
        self.captures, self._start = captures, len(graph.nodes)
        self.node: Node | None = None
        self.revisited: Node | None = None
        self.active = self.carry(active)
        self.counter = self.carry(graph.literal(0, I64))
        graph.open_loop = self

    def carry(self, initial: Node) -> Node:
        """A loop-carried value that starts as `initial`. `update` sets its next value."""
        return self.graph.new("carry", initial.type, (self.graph.visible(initial),), None, self)

    def update(self, carried: Node, new: Node) -> None:
        carried.args = carried.args[0], self.graph.visible(new)

    def close(self, again: Node | bool) -> None:
        self.update(self.counter, self.counter + 1)
        self.update(self.active, self.active.like(again))
        if self.captures:
            self.graph.forget(self, self._start)
        self.graph.open_loop = self.outer
        self.node = self.graph.new("loop", BOOL, (self.active,), self, self.outer)
        first_record = self.graph.new("first_record", I64, (self.node,), None, self.outer)
        self.extent = self.result(self.counter), first_record

    def result(self, carried: Node) -> Node:
        """Its value after the last pass."""
        assert self.node is not None
        return self.graph.new("result", carried.type, (self.node, carried), None, self.outer)


class Graph:
    """Makes nodes, and reuses an existing one for a common subexpression."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.open_loop: Loop | None = None
        self._known: dict[tuple, Node] = {}

    def node(self, op: str, type: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
        loop = self.open_loop if args and self.open_loop and self.open_loop.captures else None
        if any(arg.loop for arg in args):
            args = tuple(map(self.visible, args))
            loops = [each for each in (loop, *(arg.loop for arg in args)) if each]
            loop = max(loops, key=lambda each: each.depth)
        return self._shared(op, type, args, value, loop)

    def _shared(
        self, op: str, type: str, args: tuple[Node, ...], value: Any, loop: Loop | None
    ) -> Node:
        key = _key(op, type, args, value)
        if (node := self._known.get(key)) is None:
            node = self._known[key] = self.new(op, type, args, value, loop)
        return node

    def new(
        self, op: str, type: str, args: tuple[Node, ...], value: Any, loop: Loop | None
    ) -> Node:
        """A fresh node, which is never shared as a common subexpression."""
        node = Node()
        node.graph, node.op, node.type, node.args, node.value = self, op, type, args, value
        node.loop, node.number = loop, len(self.nodes)
        node.is_cotangent = any(arg.is_cotangent for arg in args)
        self.nodes.append(node)
        return node

    def visible(self, node: Node) -> Node:
        """`node`; or if its loop has ended, its value in the pass that is being revisited."""
        if node.loop is None or node.loop.node is None:
            return node
        record = node.loop.revisited
        assert record is not None, "A value has left its loop."
        return self._shared("recall", node.type, (record, node), None, record.loop)

    def forget(self, loop: Loop, start: int) -> None:
        """Let the nodes that `loop` captured be made anew outside it."""
        for node in self.nodes[start:]:
            if node.loop is loop:
                self._known.pop(_key(node.op, node.type, node.args, node.value), None)

    def literal(self, value: Number, type: str) -> Node:
        return self.node("literal", type, (), float(value) if type in REALS else int(value))

    def input(self, name: str, type: str, level: Level) -> Node:
        return self.node("input", type, (), Input(name, level))


class Input(NamedTuple):
    name: str
    level: Level


def _key(op: str, type: str, args: tuple[Node, ...], value: Any) -> tuple:
    # `repr` tells 0.0 from -0.0, and takes NaN for itself.
    return op, type, *[arg.number for arg in args], repr(value) if op == "literal" else value


def where(condition: Node, chosen: Node | Number, otherwise: Node | Number) -> Node:
    typed = chosen if isinstance(chosen, Node) else otherwise
    assert isinstance(typed, Node)
    arguments = condition, typed.like(chosen), typed.like(otherwise)
    return condition.graph.node("select", typed.type, arguments)


def live(outputs: Iterable[Node]) -> list[Node]:
    """The nodes that `outputs` need, in an order in which they can be computed."""
    found: dict[int, Node] = {}
    pending = list(outputs)
    while pending:
        node = pending.pop()
        if node.number not in found:
            found[node.number] = node
            pending += node.args
    return [found[number] for number in sorted(found)]
