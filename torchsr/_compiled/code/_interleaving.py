"""Instruction scheduling: interleaves independent chains of nodes, to hide their latency.

A polynomial is one long dependency chain, and the processor's out-of-order window is too short to
reach the next one. So this greedy scheduler takes, of the next few nodes, the first that is ready.
"""

import itertools
import math
from collections.abc import Callable, Iterator

from torchsr._compiled.code._graph import BYTES, REALS, Node

_LOOK_AHEAD = 100
# A longer stretch is a neural network, which has enough independent work as it is.
_LONGEST = 3000
# Roughly, in cycles: to start a vector of 32-bit lanes, and from then until its result.
_ISSUE = 0.6
_LATENCIES = {"div": 14, "sqrt": 18, "fmuladd": 4, "mul": 3, "select": 1, "bitcast": 0, "fabs": 1}


def interleaved(nodes: list[Node], is_wide: Callable[[Node], bool]) -> Iterator[Node]:
    # A loop's body reads nodes that are not its arguments, so nothing moves past one.
    for is_loop, group in itertools.groupby(nodes, lambda node: node.op == "loop"):
        stretch = list(group)
        yield from stretch if is_loop or len(stretch) > _LONGEST else _reordered(stretch, is_wide)


def _reordered(nodes: list[Node], is_wide: Callable[[Node], bool]) -> Iterator[Node]:
    ready_at, now = {node.number: math.inf for node in nodes}, 0.0
    while nodes:
        best, soonest = 0, math.inf
        for place, node in enumerate(nodes[:_LOOK_AHEAD]):
            start = max([ready_at.get(arg.number, 0) for arg in node.args], default=0)
            if start < soonest:
                best, soonest = place, start
            if start <= now:
                break
        yield (node := nodes.pop(best))
        latency = 0
        if is_wide(node):
            now = max(now, soonest) + _ISSUE * BYTES.get(node.type, 4) / 4
            latency = _LATENCIES.get(node.op, 3 if node.type in REALS else 1)
        ready_at[node.number] = now + latency
