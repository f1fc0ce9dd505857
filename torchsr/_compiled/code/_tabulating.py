"""Hoists out of a loop the work that is the same for all candidates, such as a seasonal rate.

A kernel runs the loop once for each vector of candidates. So what depends only on the pass and on
the step is computed beforehand, in a loop of its own, and read from that one's tape.
"""

from torchsr._compiled.code._graph import Level, Loop, Node
from torchsr._compiled.code._schedule import Schedule

_CONTROL = ("carry", "loop", "result", "first_record", "recall", "batch", "poll")
# A value that takes no more operations than this is as quickly computed as recalled.
_CHEAP = 3


def tabulate(loop: Loop, count: Node) -> None:
    """Rewrite an outermost `loop` of `count` passes, whose body is complete but not yet closed."""
    graph = loop.graph
    body = [node for node in graph.nodes[loop.counter.number :] if node.loop is loop]
    outside = [arg for node in body for arg in node.args if arg.loop is None]
    schedule = Schedule([count, *outside])
    if schedule.level(count) > Level.STEP:
        return
    graph.open_loop = None
    table = Loop(count > 0)
    copies = {node.number: node for node in outside if schedule.level(node) == Level.STEP}
    copies[loop.counter.number] = table.counter
    costs, shared = dict.fromkeys(copies, 0), []
    for node in body:
        if node.op not in _CONTROL and all(arg.number in copies for arg in node.args):
            args = tuple(copies[arg.number] for arg in node.args)
            copies[node.number] = graph.node(node.op, node.type, args, node.value)
            costs[node.number] = min(1 + sum(costs[arg.number] for arg in node.args), _CHEAP + 1)
            shared.append(node)
    table.close(table.counter + 1 < count)
    graph.open_loop = loop
    assert table.node is not None
    for node in shared:
        if costs[node.number] > _CHEAP:
            node.op, node.args = "recall", (loop.counter, copies[node.number], table.node)
