"""Runs torch's own backward nodes for one step, so that the recorder sees their operations.

`torch.autograd.grad` would also run the nodes and the hooks of the user's tensors, on dummies.
"""

import collections
from collections.abc import Container, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.record._recorder import Recorder
from torchsr._core import _torch_internals

# A node of torch's graph, and which of its operation's results is meant.
Edge = tuple[Any, int]


def edge_of(tensor: Tensor) -> Edge:
    """A tensor's edge. The node is None if no gradient arrives, as at a view from `no_grad`."""
    if tensor.grad_fn is not None or not tensor.requires_grad:
        return tensor.grad_fn, tensor.output_nr
    with torch.enable_grad():
        node: Any = tensor.view_as(tensor).grad_fn
    return node.next_functions[0] if node else (None, 0)


def leaf_of(edge: Edge) -> Tensor | None:
    return edge[0].variable if type(edge[0]).__name__ == "AccumulateGrad" else None


def behind(starts: Iterable[Edge], stops: Container[Edge]) -> tuple[dict[Any, int], list[Edge]]:
    """Walk the graph from `starts`. Returns each node's in-degree, and the stops and leaves met."""
    counts: dict[Any, int] = collections.Counter()
    ends, pending = dict[Edge, None](), list(starts)
    while pending:
        node, _ = edge = pending.pop()
        if node is None:
            continue
        if edge in stops or leaf_of(edge) is not None:
            ends[edge] = None
        else:
            counts[node] += 1
            pending += _edges(node, stops) if counts[node] == 1 else ()
    return counts, list(ends)


def _edges(node: Any, stops: Container[Edge]) -> Iterable[Edge]:
    loop = getattr(node, "recorded_loop", None)
    return loop.edges(stops) if loop else node.next_functions


def pull_back(
    seeds: list[tuple[Edge, Tensor]], stops: Container[Edge], recorder: Recorder
) -> dict[Edge, Tensor]:
    """Backpropagate `seeds`. Returns the gradients at `stops`, and at any leaves before them."""
    seeds = [(edge, seed) for edge, seed in seeds if edge[0] is not None]
    waiting, ends = behind((edge for edge, _ in seeds), stops)
    gradients: dict[Edge, Tensor] = {}
    pending: list[tuple[Edge, Tensor | None]] = list(seeds)
    while pending:
        edge, gradient = pending.pop()
        node, place = edge
        # One that does not depend on the seeds is zero, as that of `floor` is.
        if gradient is not None and gradient.numel() and recorder.is_traced(gradient):
            form = _torch_internals.result_forms(node)[place]
            gradient = gradient.sum_to_size(form.shape).to(form.dtype)
            gradients[edge] = gradients[edge] + gradient if edge in gradients else gradient
        if edge not in ends:
            waiting[node] -= 1
            if not waiting[node]:
                recorder.begin_node(node)
                edges = [(node, place) for place in range(len(_torch_internals.result_forms(node)))]
                pending += _run(
                    node, [None if e in ends else gradients.get(e) for e in edges], stops
                )
    return {edge: gradients[edge] for edge in ends if edge in gradients}


def _run(
    node: Any, given: list[Tensor | None], stops: Container[Edge]
) -> list[tuple[Edge, Tensor | None]]:
    """Call one backward node. Returns its outgoing edges, each with its gradient."""
    edges: Any
    found: Any
    edges, forms = list(_edges(node, stops)), _torch_internals.result_forms(node)
    if node.name() == "BackwardHookFunctionBackward":
        raise Unsupported("it registers a hook on a module's backward pass")
    if all(gradient is None for gradient in given):
        found = [None] * len(edges)
    elif loop := getattr(node, "recorded_loop", None):
        edges, found = zip(*loop.run(given, forms, stops), strict=True)
    elif isinstance(node, BackwardCFunction):
        # A user's function gets zeros in place of None, and answers for all its arguments.
        found = node.apply(
            *(
                torch.zeros(form.shape, dtype=form.dtype, device="cpu") if each is None else each
                for each, form in zip(given, forms, strict=True)
            )
        )
        found = found if isinstance(found, tuple) else [found]
        found = [each for each, needed in zip(found, node.needs_input_grad, strict=False) if needed]
        edges = [edge for edge in edges if edge[0] is not None]
    else:
        found = node(*given)
        found = found if isinstance(found, tuple) else [found]
    return [pair for pair in zip(edges, found, strict=True) if pair[0][0] is not None]
