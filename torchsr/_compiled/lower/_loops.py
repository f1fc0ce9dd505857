"""Lowers the entries that open and close `step.repeat`, and its backward pass, to kernel loops.

The backward loop visits the passes in reverse. It reads the values that the forward loop stored for
each, so no draw is made twice.
"""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np
import torch

from torchsr._compiled.code._graph import BOOL, I32, I64, Loop, Node, where
from torchsr._compiled.code._kernel import Frame
from torchsr._compiled.code._noise import LoopNoise, Noise
from torchsr._compiled.code._tabulating import tabulate
from torchsr._compiled.lower._call import Call
from torchsr._compiled.lower._elements import Elements, Operand, type_of
from torchsr._compiled.record._format import END_LOOP, LOOP, LOOP_BACKWARD, Number, Ref


@dataclasses.dataclass
class _Forward:
    """A loop that is being lowered, or has been.

    Attributes:
        is_masked: whether some lanes may have stopped while others go on.
        carried: the nodes of each tensor in the loop's state.
        noise, num_checks: as they were before it.
    """

    loop: Loop
    count: Node
    can_stop: bool
    is_masked: bool
    carried: list[list[Node]]
    noise: Noise
    num_checks: int

    def if_active(self, new: Node, old: Node | int) -> Node:
        return where(self.loop.active, new, old) if self.is_masked else new


@dataclasses.dataclass
class _Backward:
    """The reverse of `forward`, which made so many `passes`. It carries the state's cotangents."""

    loop: Loop
    forward: _Forward
    passes: Node
    carried: list[list[Node]]


class Loops:
    """Lowers the `LOOP_ENTRIES` of one record."""

    def __init__(self, elements: Elements) -> None:
        self._elements, self._graph = elements, elements.graph
        self._by_entry: dict[int, _Forward] = {}
        self._counts: dict[Loop, Number] = {}
        self._forward: list[_Forward] = []
        self._backward: list[_Backward] = []

    def costs(self) -> dict[tuple[Number | None, ...], int]:
        """Estimated instructions in a pass, keyed by the counts of the loops that enclose it.

        None stands for a count that is not among the record's numbers.
        """
        costs: dict[tuple[Number | None, ...], int] = collections.Counter()
        for node in self._graph.nodes:
            counts, loop = [], node.loop
            while loop:
                counts += [] if loop.captures else [self._counts.get(loop)]
                loop = loop.outer
            costs[tuple(counts)] += len(node.value.result.graph.nodes) if node.op == "call" else 1
        return costs

    def lower(self, call: Call, position: int) -> list[np.ndarray]:
        """The codes of the results of the entry at this `position`."""
        if call.name == LOOP:
            return self._begin(call, position)
        if call.name == END_LOOP:
            return self._end(call.args)
        if call.name == LOOP_BACKWARD:
            return self._begin_backward(self._by_entry[call.args[0]], call.args[1], call.results)
        return self._end_backward(*call.args)

    def _begin(self, call: Call, position: int) -> list[np.ndarray]:
        elements, (given, can_stop, refs) = self._elements, call.args
        counts = call.operand(given, torch.int64)
        (count,) = elements.of_a_candidate(counts)
        initial = [self._nodes(ref) for ref in refs]
        active = (count > 0) & ~initial[-1][0] if can_stop else count > 0
        is_masked = can_stop or elements.follows_candidates(counts.codes)
        if self._forward and self._forward[-1].is_masked:
            # In a lane that has left the outer loop, this one might never stop.
            active, is_masked = active & self._forward[-1].loop.active, True
        loop, noise = Loop(active), elements.candidate.noise
        if isinstance(given, Number):
            self._counts[loop] = given
        carried = [[loop.carry(node) for node in nodes] for nodes in initial]
        forward = _Forward(loop, count, can_stop, is_masked, carried, noise, len(elements.checks))
        self._forward.append(self._by_entry.setdefault(position, forward))
        elements.candidate.noise = LoopNoise(noise, loop)
        return [elements.encode(loop.counter), *map(self._codes, carried)]

    def _end(self, refs: Sequence[Ref]) -> list[np.ndarray]:
        elements, forward = self._elements, self._forward.pop()
        loop, updated = forward.loop, [self._nodes(ref) for ref in refs]
        for carried, nodes in zip(forward.carried, updated, strict=True):
            for old, new in zip(carried, nodes, strict=True):
                loop.update(old, forward.if_active(new, old))
        # The loop carries the number of the first check to fail, since later ones follow from it.
        checks = list(enumerate(elements.checks))[forward.num_checks :]
        failed, now = loop.carry(none := self._graph.literal(-1, I32)), none
        for number, check in reversed(checks):
            now = where(check.valid, now, number)
        loop.update(failed, where(failed < 0, forward.if_active(now, -1), failed))

        if not (forward.can_stop or loop.outer):
            tabulate(loop, forward.count)
        address = elements.candidate.slot(Frame.STOP)
        is_interrupted = self._graph.new("poll", I64, (address,), None, loop).to(BOOL)
        again = (loop.counter + 1 < forward.count) & ~is_interrupted
        again = again & ~updated[-1][0] if forward.can_stop else again
        loop.close(again & loop.active if forward.is_masked else again)
        elements.candidate.noise = forward.noise
        for number, check in checks:
            elements.checks[number] = check._replace(valid=loop.result(failed).ne(number))
        return [self._codes([*map(loop.result, nodes)]) for nodes in forward.carried]

    def _begin_backward(
        self, forward: _Forward, given: Sequence[Ref | None], results: Sequence[Ref]
    ) -> list[np.ndarray]:
        passes, first = map(self._graph.visible, forward.loop.extent)
        initial = [self._cotangents(*pair) for pair in zip(given, results, strict=True)]
        loop = Loop(passes > 0)
        forward.loop.revisited = first + passes - 1 - loop.counter
        carried = [[self._carry_cotangent(loop, node) for node in nodes] for nodes in initial]
        self._backward.append(_Backward(loop, forward, passes, carried))
        return list(map(self._codes, carried))

    def _end_backward(self, refs: Sequence[Ref | None], exits: Sequence[Ref]) -> list[np.ndarray]:
        elements, backward = self._elements, self._backward.pop()
        loop, forward = backward.loop, backward.forward
        for carried, ref in zip(backward.carried, refs, strict=True):
            updated = (
                [node.like(0) for node in carried] if ref is None else self._cotangents(ref, ref)
            )
            for old, new in zip(carried, updated, strict=True):
                loop.update(old, forward.if_active(new, old))
        # The gradient of a value from outside the loop may be a deferred sum, so it keeps its
        # lanes.
        decoded = [elements.decode(elements.only_cotangents(elements.codes(ref))) for ref in exits]
        totals = {}
        for number in np.unique(np.concatenate([[-1], *(n.ravel() for n, _ in decoded)]))[1:]:
            term = self._graph.nodes[number]
            total = totals[number] = self._carry_cotangent(loop, term.like(0))
            loop.update(total, total + forward.if_active(term, 0))
        loop.close(loop.counter + 1 < backward.passes)
        forward.loop.revisited = None
        codes = {number: elements.encode(loop.result(total)) for number, total in totals.items()}
        summed = np.vectorize(lambda number: codes.get(number, 0), otypes=[np.int64])
        return [
            *(self._codes([*map(loop.result, nodes)]) for nodes in backward.carried),
            *(summed(numbers) | lanes for numbers, lanes in decoded),
        ]

    def _carry_cotangent(self, loop: Loop, initial: Node) -> Node:
        node = loop.carry(initial)
        node.is_cotangent = True
        return node

    def _nodes(self, ref: Ref) -> list[Node]:
        return self._elements.of_a_candidate(Operand(self._elements.codes(ref), ref.dtype))

    def _cotangents(self, ref: Ref | None, like: Ref) -> list[Node]:
        if ref is None:
            return [self._graph.literal(0, type_of(like.dtype))] * like.shape[-1]
        zero = self._graph.literal(0, type_of(like.dtype))
        return [zero if node is None else node for node in self._elements.cotangents(ref)]

    def _codes(self, nodes: Sequence[Node]) -> np.ndarray:
        return self._elements.encode(list(nodes), self._elements.lanes.candidates[..., None])
