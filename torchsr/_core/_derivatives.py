"""Tells whether derivatives are being taken, so that work for them can be skipped if not.

`requires_grad` alone does not tell, since forward mode and `torch.func` ignore it.
"""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsr._core import _graphs, _torch_internals
from torchsr._core._torch_internals import forward_mode, transformed


def possible() -> bool:
    """Whether what is computed now may be differentiated."""
    if forward_mode():
        return True
    return torch.is_grad_enabled() and (torch.compiler.is_compiling() or not _thread.discards)


class _Thread(threading.local):
    discards = False


_thread = _Thread()


@contextlib.contextmanager
def discarded() -> Iterator[None]:
    """Within this, results are going to be detached, so no work is spent on their derivatives."""
    outer, _thread.discards = _thread.discards, True
    try:
        yield
    finally:
        _thread.discards = outer


def carried_by(tensor: Tensor) -> bool:
    """Whether `tensor` may have a derivative. Under nested transforms its flag does not tell."""
    return tensor.requires_grad or forward_mode() or transformed()


def first_order_only(parameters: Sequence[Tensor], reason: str) -> Tensor:
    """A zero to add to a value, so that its second derivative raises an error with `reason`."""

    def refuse(gradient: Tensor) -> None:
        raise RuntimeError(reason)

    def set_trap(gradient: Tensor | None) -> Tensor | None:
        if gradient is None or not torch.is_grad_enabled():
            return gradient
        trap = _graphs.zero_of(parameters)
        trap.register_hook(refuse)
        return gradient + trap

    marker = _graphs.zero_of(parameters)
    if marker.requires_grad:
        marker.register_hook(set_trap)
    return marker


def refuse_to_map(pf: nn.Module, *arguments: Any) -> None:
    """Raise if a filter's data or parameters are under `vmap`.

    `jacfwd` and `hessian` map only over tangents, which works and passes this check.
    """
    attributes = [value for module in pf.modules() for value in vars(module).values()]
    for tensor in _torch_internals.pytree.tree_leaves([arguments, attributes]):
        if isinstance(tensor, Tensor) and _torch_internals.unwrapped(tensor)[1]:
            raise TypeError(
                "A filter cannot run under vmap, and need not: give y batch axes, "
                "[*batch, T, Dy], and per-series parameters the shape [*batch, D]."
            )
