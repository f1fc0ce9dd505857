"""The tensors on which a step is recorded. Their values mean nothing, and must not be read."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsr._compiled._unsupported import Unsupported
from torchsr._core import _torch_internals
from torchsr._core._frames import is_within, users_line


def _refusal(purpose: str) -> Any:
    def read(*args: Any, **kwargs: Any) -> Any:
        if is_within("VonMises.sample"):
            raise Unsupported("it calls `VonMises.sample`, which loops in Python", users_line())
        raise Unsupported(f"it reads a tensor's values in Python, {purpose}", users_line())

    return read


class Traced(Tensor):
    """The class of a dummy. It refuses the ways of reading values that bypass a dispatch mode."""

    __torch_function__ = _torch_internals.no_torch_function  # type: ignore[assignment]

    item = __float__ = _refusal("as a number")
    __int__ = __index__ = _refusal("as an integer")
    __bool__ = _refusal("to branch")
    tolist = numpy = __array__ = __dlpack__ = data_ptr = _refusal("as an array")

    def detach(self) -> Tensor:
        return marked(super().detach())

    data = property(detach)

    def register_hook(self, hook: Any) -> Any:
        """Accept only the library's own hooks. They just warn or raise, so they can run later."""
        if not getattr(hook, "__module__", "").startswith("torchsr."):
            raise Unsupported("it registers a hook on a tensor", users_line())
        for mode in _torch_internals.dispatch_modes():
            if hasattr(mode, "alarms"):
                mode.alarms.append(hook)

    def __repr__(self) -> str:  # type: ignore[override]
        return "tensor(...)"


def marked(tensor: Tensor) -> Tensor:
    tensor.__class__ = Traced
    return tensor


def dummy(shape: Any, dtype: torch.dtype) -> Tensor:
    # Should a value escape after all, NaN makes an error of it and not a wrong number.
    return torch.full(shape, math.nan if dtype.is_floating_point else 1, dtype=dtype, device="cpu")
