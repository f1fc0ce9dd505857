"""Looks over each call of torch's that a model's method makes."""

import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsr._core import _frames, _torch_internals

COMPARISONS = {"lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal"}
_STAIRS = {
    *("round", "floor", "ceil", "trunc", "fix", "floordiv", "rfloordiv", "floor_divide"),
    *("sign", "sgn", "signbit", "heaviside", "searchsorted", "bucketize"),
    *("argmax", "argmin", "argsort", "long", "int", "short", "byte", "char"),
}
# Each of these jumps in the results that are integers, if it has any.
_WITH_INTEGERS = {"to", "type", "type_as", "max", "min", "sort", "topk", "median", "kthvalue"}
_MAY_JUMP = COMPARISONS | _STAIRS | _WITH_INTEGERS | {"div", "divide"}

suspects: "weakref.WeakKeyDictionary[type, int]" = weakref.WeakKeyDictionary()
"""The classes of models that have compared or rounded a tensor with a gradient, and at what step.

That alone proves nothing: all of a state's coordinates have a gradient if one does.
"""


def plain_name(function: Any) -> str:
    """The same for `x < 1`, `x.lt_(1)` and `torch.lt(x, 1)`."""
    return getattr(function, "__name__", "").strip("_")


def is_in_place(function: Any) -> bool:
    name = getattr(function, "__name__", "")
    return name in ("__setitem__", "__iand__", "__ior__") or name[-1:] == "_" != name[-2:-1]


def jumping(name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> list[Tensor]:
    """A call's results that move in steps with an argument that has a gradient."""
    if name not in _MAY_JUMP or not any(getattr(arg, "requires_grad", False) for arg in args):
        return []
    parts = result if isinstance(result, tuple) else [result]
    tensors = [part for part in parts if isinstance(part, Tensor)]
    if name in _WITH_INTEGERS:
        return [part for part in tensors if not part.is_floating_point()]
    return tensors if "div" not in name[:3] or kwargs.get("rounding_mode") else []


class Oversight(TorchFunctionMode):
    """Notes the `suspects`, and has each write read all its values first.

    Torch goes from element to element, so that `x[..., 1:] = x[..., :-1]` would copy the first
    coordinate into all the others. NumPy and the compiled engine shift them, as is meant.
    """

    def __init__(self, model: Any, t: int) -> None:
        self._kind, self._t = type(model), t

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.compiler.is_compiling():
            return func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        if name[-1:] == "_" and len(args) > 1 and is_in_place(func):
            args = args[0], *(_apart_from(args[0], arg) for arg in args[1:])
        elif "out" in kwargs:
            args = [_apart_from(kwargs["out"], arg) for arg in args]
        result = func(*args, **kwargs)
        name = name.strip("_")
        if name in _MAY_JUMP and jumping(name, args, kwargs, result) and _frames.users_call():
            suspects.setdefault(self._kind, self._t)
        return result


def _apart_from(target: Any, value: Any) -> Any:
    if not (isinstance(target, Tensor) and isinstance(value, Tensor)) or value is target:
        return value
    # The tensors of `torch.func` do not tell where they lie.
    address = _torch_internals.storage_address
    may_overlap = _torch_internals.transformed() or address(target) == address(value)
    return value.clone() if may_overlap else value
