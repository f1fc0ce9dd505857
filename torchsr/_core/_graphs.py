"""Walks autograd's graph, and attaches zeros to it on which hooks can be set."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsr._core import _torch_internals


def since(first: int, tensors: Iterable[Tensor]) -> tuple[list[Any], list[GradientEdge]]:
    """The nodes behind `tensors` from sequence number `first` on, and the edges to older ones."""
    pending = [(tensor.grad_fn, tensor.output_nr) for tensor in tensors]
    nodes, edges = dict[Any, None](), dict[tuple[Any, int], None]()
    while pending:
        node, _ = edge = pending.pop()
        if node is None or node in nodes:
            continue
        if not node.next_functions or _torch_internals.node_number(node) < first:
            edges[edge] = None
        else:
            nodes[node] = None
            pending += node.next_functions
    return list(nodes), [GradientEdge(*edge) for edge in edges]


def zero_of(sources: Iterable[Tensor]) -> Tensor:
    """A zero that depends on `sources`, so that a backward pass to any of them visits it."""
    return torch.stack([source[None][:0].sum() for source in sources]).sum()
