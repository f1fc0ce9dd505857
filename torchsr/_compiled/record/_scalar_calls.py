"""Follows `step.t` and traced scalars through the calls that would read them as Python numbers.

The recorder does not see those calls. Watching for them is slow, so it is done only where a model
needs it.
"""

import math
import types
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchsr._compiled._unsupported import BUILDS_A_TENSOR, Unsupported
from torchsr._compiled.record._dummies import Traced
from torchsr._compiled.record._recorder import Recorder
from torchsr._compiled.record._stand_ins import indexed, is_stand_in
from torchsr._compiled.reuse import _names
from torchsr._core import _runtime, _torch_internals
from torchsr._core._frames import users_line


def _following(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function of `math`, so that it gives a stand-in when it is given one."""

    def follow(*arguments: Any, **options: Any) -> Any:
        for stand_in in filter(is_stand_in, () if options else arguments):
            if (result := stand_in._with(function, *arguments)) is not NotImplemented:
                return result
        return function(*arguments, **options)

    return follow


_MATH = {
    name: _following(value) if callable(value) and not name.startswith("_") else value
    for name, value in vars(math).items()
}


def _math_in(function: types.FunctionType) -> dict[str, Any]:
    """Replacements for `math`, and for its functions, among a function's globals."""
    swaps: dict[str, Any] = {}
    for key, value in function.__globals__.items():
        if value is math:
            swaps[key] = types.SimpleNamespace(**_MATH)
        elif isinstance(value, types.BuiltinFunctionType) and value.__self__ is math:
            swaps[key] = _MATH[value.__name__]
    return swaps


def following_math(method: Any) -> Any:
    """A copy of a function or a method in which `math.cos(step.t)` is a stand-in too."""
    function = getattr(method, "__func__", method)
    if not (isinstance(function, types.FunctionType) and (swaps := _math_in(function))):
        return method
    # The copy has globals of its own, where an assignment would be lost.
    if _names.in_code(function.__code__).stores_globals:
        return method
    names = function.__globals__ | swaps
    new = types.FunctionType(
        function.__code__, names, None, function.__defaults__, function.__closure__
    )
    new.__kwdefaults__ = function.__kwdefaults__
    return new if method is function else types.MethodType(new, method.__self__)


def with_following_math(model: Any) -> Any:
    """A copy of `model` whose methods are `following_math`."""
    copy = _runtime.snapshot(model)
    for name, inner in model._modules.items():
        if hasattr(inner, "transition"):  # A model that this one wraps.
            copy._modules[name] = with_following_math(inner)
    own = [kind for kind in type(model).__mro__ if kind.__module__ != nn.Module.__module__]
    members = {name: each for kind in reversed(own) for name, each in vars(kind).items()}
    for name, member in (members | vars(model)).items():
        if not isinstance(member, types.FunctionType | staticmethod | types.MethodType):
            continue
        method = getattr(copy, name)
        if (new := following_math(method)) is not method:
            vars(copy)[name] = new
    return copy


class ScalarCalls(TorchFunctionMode):
    """Catches the calls in which torch itself would read a traced value. It slows every call."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.__getitem__:
            return indexed(*args, self._recorder)  # type: ignore[call-arg]
        if func is torch.nn.functional.one_hot:
            count = args[1] if len(args) > 1 else kwargs.get("num_classes", -1)
            if count > 0:  # Torch would read the indices, to check them.
                zeros = args[0].new_zeros((*args[0].shape, count))
                return zeros.scatter(-1, args[0].unsqueeze(-1), 1)
        if func in (torch.tensor, torch.as_tensor, Tensor.new_tensor) and args:
            dtype = kwargs.get("dtype") or (args[0].dtype if func is Tensor.new_tensor else None)
            data = args[-1]
            listed = (
                _torch_internals.pytree.tree_leaves(data) if type(data) in (list, tuple) else []
            )
            if any(type(item) is Traced for item in listed):
                raise Unsupported(BUILDS_A_TENSOR, users_line())
            if is_stand_in(data):
                return data._tensor(dtype)
            if type(data) in (list, tuple) and any(is_stand_in(item) for item in data):
                dtype = dtype or torch.tensor([item.__class__(0) for item in data]).dtype
                items = [
                    item._tensor(dtype) if is_stand_in(item) else torch.tensor(item, dtype=dtype)
                    for item in data
                ]
                return torch.stack(items)
        return func(*args, **kwargs)
