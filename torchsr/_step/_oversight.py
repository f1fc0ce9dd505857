"""Watches the torch calls in a model's methods, for overlapping writes and for step functions.

Comparing or rounding a value hides its gradient. `_gradient_checks` examines the lines noted here.
"""

import weakref
from collections import Counter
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

# Watching slows an eager step by a quarter or more, so after the first calls only some are watched.
_FIRST_CALLS, _ONE_IN = 4, 11

suspects: "weakref.WeakKeyDictionary[type, dict[str, int]]" = weakref.WeakKeyDictionary()
"""By a model's class: the lines that compare or round a tensor with a gradient, and from when.

That alone proves nothing: all of a state's coordinates have a gradient if one does.
"""
_overlapping: "weakref.WeakSet[type]" = weakref.WeakSet()
_calls: "weakref.WeakKeyDictionary[Any, Counter[str]]" = weakref.WeakKeyDictionary()


def is_due(model: Any, method: str) -> bool:
    """Whether to watch this eager call of `method`."""
    if type(model) in _overlapping:
        return True
    calls = _calls.get(model) or _calls.setdefault(model, Counter())
    calls[method] += 1
    return calls[method] <= _FIRST_CALLS or calls[method] % _ONE_IN == 0


def is_in_place(function: Any) -> bool:
    name = getattr(function, "__name__", "")
    return name in ("__setitem__", "__iand__", "__ior__") or name[-1:] == "_" != name[-2:-1]


def jumping(name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> list[Tensor]:
    """The results of a call that are step functions of an argument with a gradient."""
    if name not in _MAY_JUMP or not torch.is_grad_enabled():
        return []
    if not any(isinstance(arg, Tensor) and arg.requires_grad for arg in args):
        return []
    parts = result if isinstance(result, tuple) else [result]
    tensors = [part for part in parts if isinstance(part, Tensor)]
    if name in _WITH_INTEGERS:
        return [part for part in tensors if not part.is_floating_point()]
    return tensors if "div" not in name[:3] or kwargs.get("rounding_mode") else []


class Oversight(TorchFunctionMode):
    """Notes the `suspects`, and copies the source of any write that overlaps its target.

    Torch copies element by element, so `x[..., 1:] = x[..., :-1]` would spread the first coordinate
    over all the others. NumPy and the compiled engine shift them, as the user means.
    """

    def __init__(self, model: Any, t: int) -> None:
        self._kind, self._t = type(model), t

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.compiler.is_compiling():
            return func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        if name[-1:] == "_" and len(args) > 1 and is_in_place(func):
            args = args[0], *(self._apart_from(args[0], arg) for arg in args[1:])
        elif "out" in kwargs:
            args = [self._apart_from(kwargs["out"], arg) for arg in args]
        result = func(*args, **kwargs)
        name = name.strip("_")
        if jumping(name, args, kwargs, result) and (line := _frames.users_call()):
            suspects.setdefault(self._kind, {}).setdefault(line, self._t)
        return result

    def _apart_from(self, target: Any, value: Any) -> Any:
        if not (isinstance(target, Tensor) and isinstance(value, Tensor)) or value is target:
            return value
        address = _torch_internals.storage_address
        # The tensors of `torch.func` do not tell where they lie.
        if not _torch_internals.transformed() and address(target) != address(value):
            return value
        _overlapping.add(self._kind)
        return value.clone()
