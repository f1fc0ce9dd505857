"""Wraps torch's samplers where invalid arguments make them hang or return a plausible number.

At such arguments they give NaN here, as the compiled engine's samplers do, so that the run's check
names the method. Where torch itself raises or clips an argument, that is kept, and the kernels do
likewise. No value is read, and valid arguments give exactly the draws that torch alone would.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchsr._core._modes import DrawMode


def _binomial(op: Any, count: Tensor, *rest: Any, **options: Any) -> Tensor:
    # Torch never returns from a count of NaN. From an infinite one it gives infinity or NaN.
    draws = op(count.nan_to_num(math.inf, math.inf), *rest, **options)
    return draws.nan_to_num_(math.nan, math.nan)


def _poisson(op: Any, rate: Tensor, *rest: Any, **options: Any) -> Tensor:
    # Torch's count overflows at 2⁶³. From 2⁶² on, the spread is under a billionth of the mean.
    return torch.where(rate < 2.0**62, op(rate, *rest, **options), rate)


def _gamma(op: Any, concentration: Tensor, *rest: Any, **options: Any) -> Tensor:
    # Torch's clamp turns NaN into the least positive number.
    return op(concentration, *rest, **options).where(concentration >= 0, math.nan)


def _dirichlet(op: Any, concentration: Tensor, *rest: Any, **options: Any) -> Tensor:
    is_defined = (concentration >= 0).all(-1, keepdim=True) & (concentration < math.inf)
    return op(concentration, *rest, **options).where(is_defined, math.nan)


_MENDED = {
    "aten::binomial": _binomial,
    "aten::poisson": _poisson,
    "aten::_standard_gamma": _gamma,
    "aten::_sample_dirichlet": _dirichlet,
}


def run(op: Any, args: Any, kwargs: Any) -> Any:
    """The result of any operation that a dispatch mode is handed."""
    # The compiled engine's dummies are of a subclass, and its kernels need no mending.
    if op.name() in _MENDED and type(args[0]) in (Tensor, torch.nn.Parameter):
        return _MENDED[op.name()](op, *args, **(kwargs or {}))
    return op(*args, **(kwargs or {}))


class Mending(DrawMode):
    """Within this, torch's samplers are the mended ones."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return run(op, args, kwargs)
