"""The Jacobian of a function of each particle, under any of autograd's modes."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsr._core import _torch_internals
from torchsr._core._torch_internals import pytree


def jacobian_of(
    function: Callable[[Tensor], Tensor], point: Tensor, differentiable: bool, inferring: bool
) -> Tensor:
    """`[..., E, D]` of a function from `[..., D]` to `[..., E]` that treats each row alone.

    `inferring` says that it may use tensors that were made in inference mode.
    """

    def evaluate(at: Tensor) -> Tensor:
        # The zero term serves functions that ignore their argument.
        return function(at) + 0 * at[..., :1]

    def units(values: Tensor) -> Tensor:
        # Rows are independent, so one backward pass serves them all.
        identity = torch.eye(values.shape[-1], dtype=values.dtype, device=values.device)
        return identity.expand(*values.shape, -1).movedim(-1, 0)

    if _torch_internals.transformed():
        values, pull_back = torch.func.vjp(evaluate, point)[:2]
        return torch.stack([pull_back(unit)[0] for unit in units(values)], -2)
    # `torch.func` cannot run under a checkpoint.
    # Not within another of its kind, since an interrupt could then end the two in the wrong order.
    leaving = torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()
    with leaving, torch.enable_grad():
        if differentiable or _torch_internals.forward_mode():
            point = point.clone()
        else:
            point = point.detach().clone()
        point.requires_grad_()
        with _OrdinaryTensors() if inferring else nullcontext():
            values = evaluate(point)
        rows = [
            torch.autograd.grad(
                values, point, unit, retain_graph=True, create_graph=differentiable
            )[0]
            for unit in units(values)
        ]
    return torch.stack(rows, -2)


class _OrdinaryTensors(TorchFunctionMode):
    """Copies tensors that were made in inference mode, which autograd refuses to save."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = pytree.tree_map_only(
            Tensor, lambda each: each.clone() if each.is_inference() else each, (args, kwargs or {})
        )
        return func(*args, **kwargs)
