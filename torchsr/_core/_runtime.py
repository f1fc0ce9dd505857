"""The settings under which a model runs: its dtype and device, and torch's validation.

They are changed for the calling thread alone.
"""

import contextlib
import numbers
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from torchsr._core import _checks, _torch_internals

_CPU = torch.device("cpu")


def placement(module: nn.Module) -> tuple[torch.dtype, torch.device]:
    """The dtype and the device in which a module works."""
    tensors = _tensors(module)
    # Nearly always, all are of one kind.
    dtype = tensors[0].dtype if tensors else None
    if dtype in (torch.float32, torch.float64) and not _torch_internals.any_autocast():
        for tensor in tensors:
            if tensor.dtype is not dtype or not tensor.is_cpu:
                break
        else:
            return tensor.dtype, _CPU
    tensors = [tensor for tensor in tensors if tensor.is_floating_point()]
    # The empty marker that every model holds counts only if there is nothing else.
    return _one_placement([tensor for tensor in tensors if tensor.numel()] or tensors)


def _tensors(module: nn.Module) -> list[Tensor]:
    # `parameters()` and `buffers()` take several times as long, which shows in a single step.
    modules = [module]
    tensors: list[Tensor | None] = []
    for each in modules:
        tensors += each._parameters.values()
        tensors += each._buffers.values()
        for child in each._modules.values():
            if child is not None and child not in modules:
                modules.append(child)
    return [tensor for tensor in tensors if tensor is not None]


def _one_placement(tensors: Sequence[Tensor]) -> tuple[torch.dtype, torch.device]:
    dtype, device = tensors[0].dtype, tensors[0].device
    _checks.full_precision("The module", dtype)
    for tensor in tensors:
        if tensor.dtype != dtype or tensor.device != device:
            _checks.full_precision("The module", tensor.dtype)
            raise ValueError(
                f"The module mixes {dtype} on {device} with {tensor.dtype} on {tensor.device}. "
                "Move all of it with .to(device, dtype)."
            )
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        raise TypeError(
            "Autocast would compute log-weights in half precision. Call the filter outside it, "
            "and use autocast inside your own networks only."
        )
    return dtype, device


def products_are_rounded(tensor: Tensor) -> bool:
    """Whether torch is allowed to round `tensor` to TF32 or bfloat16 in matrix products.

    Ten bits suit a neural network, but would move a state of 1,000 by up to 0.25. Callers then
    multiply in float64.
    """
    if tensor.dtype != torch.float32:
        return False
    if torch.compiler.is_compiling():
        return _torch_internals.allows_tf32()
    return not _torch_internals.matmul_precisions() <= {"none", "ieee"}


_M = TypeVar("_M", bound=nn.Module)


def snapshot(module: _M) -> _M:
    """A copy of the module tree that shares its tensors, but not later assignments to it."""
    if isinstance(module, torch.jit.ScriptModule):
        return module
    # Not `copy.copy`, which a parametrized module refuses.
    new = object.__new__(type(module))
    children = {name: m if m is None else snapshot(m) for name, m in module._modules.items()}
    vars(new).update(vars(module), _modules=children)
    vars(new).update(_parameters=dict(module._parameters), _buffers=dict(module._buffers))
    return new


class _Depth(threading.local):
    value = 0


class _Unvalidated:
    """Switches off the validation of `torch.distributions` in this thread.

    That validation waits for the device at every distribution, and it raises where a filter
    needs a weight of zero. The library checks supports and parameters in its place.

    Torch keeps the switch as a class attribute. While any thread is inside, this object stands in
    for it, and gives every other thread the value that it had.
    """

    def __init__(self) -> None:
        self._lock, self._depth, self._outside = threading.RLock(), _Depth(), True
        self._threads: set[int] = set()

    def __get__(self, law: Any, kind: Any = None) -> int:
        # `expand` copies this into a law, where it must differ from a `False` of the user's.
        return 0 if self._depth.value else self._outside

    def __enter__(self) -> None:
        self.set_depth(self._depth.value + 1)

    def __exit__(self, *exception: object) -> None:
        self.set_depth(self._depth.value - 1)

    def depth(self) -> int:
        """How many times this thread is inside."""
        return self._depth.value

    def set_depth(self, depth: int) -> None:
        """Set the depth outright, which also repairs whatever an interrupted call has left."""
        with self._lock:
            self._depth.value = depth
            (self._threads.add if depth else self._threads.discard)(threading.get_ident())
            current = vars(Distribution)["_validate_args"]
            if depth and current is not self:
                self._outside = current
                Distribution._validate_args = self  # type: ignore[assignment]
            elif not self._threads and current is self:
                Distribution._validate_args = self._outside


unvalidated = _Unvalidated()


def defaults(dtype: torch.dtype, device: torch.device) -> AbstractContextManager:
    """Make `Normal(0.0, 1.0)`, which has no tensor to follow, follow the module."""
    is_default = device.type == "cpu" and not _torch_internals.has_function_mode()
    if is_default and dtype == torch.get_default_dtype():
        return contextlib.nullcontext()
    return _Defaults(dtype, device)


class _Defaults(TorchFunctionMode):
    """Acts as `torch.set_default_dtype` and `set_default_device` would, in one thread."""

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self._dtype, self._device = dtype, device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, default = dict(kwargs or {}), torch.get_default_dtype()
        # This is how `torch.distributions` asks for the default when it has only numbers.
        if func is torch.tensor and kwargs == {"dtype": default}:
            kwargs["dtype"] = self._dtype if isinstance(args[0], numbers.Real) else default
        is_factory = func in _torch_internals.factory_functions()
        if is_factory and kwargs.get("device") is None:
            kwargs["device"] = self._device
        result = func(*args, **kwargs)
        if default == self._dtype or not (isinstance(result, Tensor) and result.dtype == default):
            return result
        if func is Tensor.float or any(map(_sets_a_real_dtype, (*args, *kwargs.values()))):
            return result
        # Nothing asked for this dtype, so it was the default: as in `zeros(2)`, or `arange(3) / 3`.
        if is_factory:
            return func(*args, **{**kwargs, "dtype": self._dtype})
        real = [arg.to(self._dtype) if isinstance(arg, Tensor) else arg for arg in args]
        return func(*real, **kwargs).to(self._dtype)


def _sets_a_real_dtype(argument: Any) -> bool:
    if isinstance(argument, list | tuple):
        return any(map(_sets_a_real_dtype, argument))
    dtype = getattr(argument, "dtype", argument)
    return getattr(dtype, "is_floating_point", False) or getattr(dtype, "kind", None) == "f"
