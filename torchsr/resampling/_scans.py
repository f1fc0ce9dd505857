"""Running sums of log-weights, with derivatives of every order.

Torch's `logcumsumexp` takes the logarithm of its gradient, so its second derivative is NaN wherever
that is zero. Its forward mode scales by one maximum, under which the early terms underflow.
"""

from typing import Any

import torch
from torch import Tensor

from torchsr._core import _derivatives, _torch_internals


def running_log_sums(values: Tensor, axis: int) -> Tensor:
    """`values.logcumsumexp(axis)`, for finite values."""
    differentiated = _derivatives.possible() and _derivatives.carried_by(values)
    if torch.compiler.is_compiling() or not differentiated:
        return values.logcumsumexp(axis)
    if _torch_internals.forward_mode() or _torch_internals.transformed():
        return _by_doubling(values, axis)
    return _RunningLogSums.apply(values, axis)


def _by_doubling(values: Tensor, axis: int) -> Tensor:
    """The scan of Hillis and Steele (1986): log₂ n passes of elementary operations."""
    size = values.shape[axis]
    for power in range((size - 1).bit_length()):
        done, later = values.split([1 << power, size - (1 << power)], axis)
        earlier = values.narrow(axis, 0, later.shape[axis])
        peak = torch.maximum(earlier.detach(), later.detach())
        sums = ((earlier - peak).exp() + (later - peak).exp()).log() + peak
        values = torch.cat([done, sums], axis)
    return values


class _RunningLogSums(torch.autograd.Function):
    """Takes the slow way only when the gradient is itself to be differentiated."""

    @staticmethod
    def forward(context: Any, values: Tensor, axis: int) -> Tensor:
        sums, context.axis = values.logcumsumexp(axis), axis
        context.save_for_backward(values, sums)
        return sums

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (values, sums), axis = context.saved_tensors, context.axis
        if torch.is_grad_enabled():
            sums = _by_doubling(values, axis)
            return torch.autograd.grad(sums, values, gradient, create_graph=True)[0], None

        def pulled_back(positive: Tensor) -> Tensor:
            later = (positive.clamp(min=0).log() - sums).flip(axis).logcumsumexp(axis).flip(axis)
            return (values + later).exp()

        return pulled_back(gradient) - pulled_back(-gradient), None
