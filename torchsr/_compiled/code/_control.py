"""Control flow for the expression graph: masked loops, branches and subroutine calls."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchsr._compiled.code._graph import Graph, Level, Loop, Node, where


def repeat(
    active: Node, initial: Sequence[Node], body: Callable[..., Sequence[Node]]
) -> list[Node]:
    """Run `active, *values = body(*values)` in each lane while it is active."""
    loop = Loop(active)
    values = [loop.carry(value) for value in initial]
    again, *new = body(*values)
    for value, updated in zip(values, new, strict=True):
        loop.update(value, where(loop.active, updated, value))
    loop.close(loop.active & again)
    return [loop.result(value) for value in values]


def only_if(
    needed: Node, compute: Callable[[], Sequence[Node]], usual: Sequence[Node]
) -> list[Node]:
    """What `compute` gives in the lanes where it is `needed`, and `usual` in the others.

    If no lane needs it, it costs only that test, which suits rare and slow cases.
    """
    loop = Loop(needed, captures=True)
    values = [loop.carry(value) for value in usual]
    for value, new in zip(values, compute(), strict=True):
        loop.update(value, where(needed, new, value))
    loop.close(False)
    return [loop.result(value) for value in values]


def in_batches(loop: Loop, size: int, compute: Callable[[], Node]) -> Node:
    """A new value of `compute` for each pass of the open `loop`.

    The values are computed `size` at a time, which must be a power of two.
    """
    place = loop.counter & size - 1
    branch = Loop(place.eq(0), captures=True)
    values = [compute() for _ in range(size)]
    branch.close(False)
    assert branch.node is not None
    return loop.graph.new("batch", values[0].type, (place, branch.node, *values), None, loop)


def rarely(condition: Node, function: Callable[[Node], Node], x: Node, usual: Node) -> Node:
    """`where(condition, function(x), usual)`, with no call unless some lane needs it."""
    return only_if(condition, lambda: [function(where(condition, x, usual))], [usual])[0]


class Subroutine(NamedTuple):
    """A function of nodes, as a graph of its own."""

    name: str
    inputs: tuple[Node, ...]
    result: Node


@functools.cache
def _subroutine(function: Callable[..., Node], types: tuple[str, ...]) -> Subroutine:
    graph = Graph()
    inputs = tuple(graph.input(f"%a{i}", type, Level.STEP) for i, type in enumerate(types))
    return Subroutine(".".join([function.__name__, *types]), inputs, function(*inputs))


def outlined(function: Callable[..., Node], beyond: int = 0) -> Callable[..., Node]:
    """Make `function` a subroutine that is compiled once, to keep LLVM's time down.

    It is still inlined while the graph has at most `beyond` nodes.
    """

    @functools.wraps(function)
    def call(*args: Node) -> Node:
        if len(args[0].graph.nodes) <= beyond:
            return function(*args)
        subroutine = _subroutine(function, tuple(arg.type for arg in args))
        return args[0].graph.node("call", subroutine.result.type, args, subroutine)

    return call
