"""Records the backward pass of a step that has just been recorded under autograd."""

import torch
from torch import Tensor

from torchsr._compiled._unsupported import IN_THE_GRADIENT, Unsupported
from torchsr._compiled.backward._autograd_graph import edge_of, leaf_of, pull_back
from torchsr._compiled.record._format import COTANGENT, Backward
from torchsr._compiled.record._recorder import Recorder
from torchsr._core import _torch_internals


def record_backward(
    recorder: Recorder,
    children: list[Tensor],
    increments: Tensor,
    sources: list[tuple[int, Tensor | None]],
    num_entries: int,
) -> Backward:
    """Differentiate the step with respect to its constants and its `sources`.

    The first `num_entries` sources are the parents' entries, and the rest are the step's data.
    """
    start, row, seeds = len(recorder.entries), 0, []
    with _torch_internals.without_function_modes():
        for part in children:
            if part.requires_grad:
                seeds.append(
                    (edge_of(part), recorder.source((COTANGENT, row), part.shape, part.dtype))
                )
            row += part.shape[-1]
        if increments.requires_grad:
            seed = recorder.source((COTANGENT, None), (*increments.shape, 1), increments.dtype)
            seeds.append((edge_of(increments), seed[..., 0]))
        edges = [edge_of(t) if t is not None and t.requires_grad else None for _, t in sources]
        numbers = {
            edge_of(tensor): number
            for number, tensor in enumerate(recorder.tensors)
            if tensor.requires_grad and not recorder.is_traced(tensor)
        }
    recorder.is_forward = False
    try:
        with torch.no_grad(), recorder:
            found = pull_back(seeds, numbers, recorder)
    except Unsupported as cause:
        raise Unsupported(IN_THE_GRADIENT + cause.reason, recorder.backward_place[1]) from None
    by_source = [
        (size, recorder.ref(found[edge]) if edge in found else None)
        for (size, _), edge in zip(sources, edges, strict=True)
    ]
    boundary = []
    for edge, gradient in found.items():
        leaf = leaf_of(edge)
        # An `autograd.Function` may depend on a tensor that none of its operations reads as it is.
        if edge not in numbers and leaf is not None and not recorder.is_traced(leaf):
            numbers[edge] = ~recorder.ref(leaf).storage
        if edge in numbers:
            boundary.append((numbers[edge], recorder.ref(gradient)))
    return Backward(
        start, tuple(by_source[:num_entries]), tuple(by_source[num_entries:]), tuple(boundary)
    )
