"""Decides how often a kernel computes each node, and which nodes are *wide*: SIMD vectors."""

import collections
from collections.abc import Iterable

from torchsr._compiled.code._graph import Level, Loop, Node, live


class Schedule:
    """The nodes that `outputs` need. `vectors` are inputs that differ from lane to lane.

    Attributes:
        bodies: the nodes of each loop, and under None those in no loop.
        recalled: the nodes of each loop that a backward pass needs again.
        batches: the results of `in_batches`, by the branch that computes their values.
    """

    def __init__(self, outputs: Iterable[Node], vectors: Iterable[Node] = ()) -> None:
        self.nodes = live(outputs)
        self.bodies: dict[Loop | None, list[Node]] = collections.defaultdict(list)
        self.recalled: dict[Loop | None, list[Node]] = collections.defaultdict(list)
        self.batches: dict[Loop, list[Node]] = collections.defaultdict(list)
        self._levels: dict[int, Level] = {}
        self._wide = {node.number for node in vectors}
        for node in self.nodes:
            self.bodies[node.loop].append(node)
            self._levels[node.number] = self._level_of(node)
            if node.op == "batch":
                self.batches[node.args[1].value].append(node)
            if node.op == "recall" and node.args[1] not in self.recalled[node.args[1].loop]:
                self.recalled[node.args[1].loop].append(node.args[1])
        # What a loop carries may become a vector only in its second pass.
        carried = [node for node in self.nodes if node.op == "carry"]
        self._widen(self.nodes)
        while self._widen(carried):
            self._widen(self.nodes)

    def level(self, node: Node) -> Level:
        return self._levels[node.number]

    def is_wide(self, node: Node) -> bool:
        return node.number in self._wide

    def _level_of(self, node: Node) -> Level:
        if node.op == "input":
            return node.value.level
        read: Iterable[Node] = node.args
        if node.op == "loop":
            read = [arg for part in self.bodies[node.value] for arg in (part, *part.args)]
        # Within a loop a node may read a later one, which counts when the loop's turn comes.
        return max([self._levels.get(arg.number, Level.STEP) for arg in read], default=Level.STEP)

    def _widen(self, nodes: list[Node]) -> bool:
        wide, before = self._wide, len(self._wide)
        for node in nodes:
            if (node.op == "input" and node.value.level > Level.STEP) or (
                node.op != "loop" and any(arg.number in wide for arg in node.args)
            ):
                wide.add(node.number)
        return len(wide) > before
