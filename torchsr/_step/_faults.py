"""Checks of a finished run, of draws and of a proposal's gradient.

Unlike those in `_shapes`, the first two read values, and so wait for the device.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchsr._core._errors import FilterCollapse, ModelFault
from torchsr._step._inspection import (
    draw_complaint,
    raising,
)


def check_draws(source: str, t: int, values: Tensor) -> None:
    # The sum is quicker to look at, but may overflow by itself.
    if not math.isfinite(values.detach().sum()):
        raising(t)(values.isfinite(), *draw_complaint(source))


def _first(flags: Tensor, start: int) -> tuple[int, str]:
    """The first step at which `flags` `[*batch, T]` is set, and the series in words."""
    step, *series = flags.movedim(-1, 0).nonzero()[0].tolist()
    return start + step, f"series {tuple(series) if len(series) > 1 else (series or [0])[0]}"


def check_run(increments: Tensor, mean: Tensor, start: int, may_collapse: bool) -> None:
    """Check the increments `[*batch, T]` and means `[*batch, T, Dx]` of the steps from `start`."""
    increments, mean = increments.detach(), mean.detach()
    if (increments + mean.sum(-1)).isfinite().all():
        return
    impossible = increments == -math.inf
    broken = ~(increments < math.inf) | ~mean.isfinite().all(-1)
    broken &= ~impossible.cummax(-1).values
    if broken.any():
        t, series = _first(broken, start)
        raise ModelFault(f"The model gave a NaN or infinite value at step {t}, in {series}.")
    if impossible.any() and not may_collapse:
        t, series = _first(impossible, start)
        raise FilterCollapse(
            f"The filter collapsed at step {t}, in {series}: no candidate is possible. Check that "
            "y lies in the observation's support, use more particles or redraws, or pass "
            'on_collapse="continue" to give such series a log-likelihood of -inf.'
        )


def refuse_to_train(
    log_weights: Tensor, log_proposal: Tensor, model: Iterable[Tensor], parents: Iterable[Tensor]
) -> None:
    """Make `backward` raise if a proposal without `rsample` has parameters of its own.

    Their gradient would be a silent zero. `model` holds the model's densities and parameters.
    """
    if not (log_proposal.requires_grad and log_weights.requires_grad):
        return
    boundary = {parent.grad_fn for parent in parents}
    if _leaves([log_proposal], boundary) - _leaves([*model, *parents], boundary):
        log_weights.register_hook(_untrainable)


def _leaves(tensors: list[Tensor], boundary: set) -> set[int]:
    """The identities of the trainable tensors behind `tensors`, looking back to `boundary`."""
    found = {id(tensor) for tensor in tensors if tensor.is_leaf}
    pending, seen = [tensor.grad_fn for tensor in tensors], {None, *boundary}
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable"):
                found.add(id(node.variable))
            pending.extend(parent for parent, _ in node.next_functions)
    return found


def _untrainable(gradient: torch.Tensor) -> None:
    raise RuntimeError(
        "The proposal (or guide) has trainable parameters, but its distribution has no rsample, "
        "so they would get no gradient. Use a distribution with rsample, or freeze them with "
        "requires_grad_(False) to train the model alone."
    )
