"""Walks autograd's graph, and attaches zeros to it on which hooks can be set."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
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


def trained_by(owners: dict[str, Any]) -> dict[str, Tensor]:
    """What needs a gradient among the `owners` that are tensors, and in those that are modules."""
    named = {name: each for name, each in owners.items() if isinstance(each, Tensor)}
    for role, owner in owners.items():
        modules = owner.named_modules(prefix=role) if isinstance(owner, nn.Module) else ()
        for prefix, module in modules:
            for table in (module._parameters, module._buffers, vars(module)):
                named |= {f"{prefix}.{k}": v for k, v in table.items() if isinstance(v, Tensor)}
    return {name: each for name, each in named.items() if each.requires_grad}
