"""Stand-ins for the Python numbers that change while a kernel runs: `step.t`, and a loop's `i`.

Arithmetic on one gives another. Where it meets a tensor, it becomes a traced tensor.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsr._compiled.record._recorder import Recorder


class StandIn:
    """A proxy for a Python number, which sees each use that is made of it.

    It does not subclass `int`, since C code would then read its value unnoticed. Its `__class__` is
    the number's, so that `isinstance` still accepts it.
    """

    __slots__ = ()

    def _value(self, convert: Callable[[Any], Any] = lambda value: value) -> Any:
        """The number itself, or `convert` of it, for when Python cannot do without."""
        raise NotImplementedError

    def _with(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        """`operation(*arguments)`, where this is among the arguments; or NotImplemented."""
        raise NotImplementedError

    def _tensor(self, dtype: torch.dtype | None) -> Tensor:
        """The number as a traced tensor with no axes."""
        raise NotImplementedError

    def _distance_to(self, other: Any) -> int | None:
        """`other - self`, if that is known to be always the same."""
        return None

    def as_count(self) -> Tensor:
        """For `step.repeat`."""
        return self._tensor(None)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._value(), name)

    def __format__(self, specification: str) -> str:
        return self._value(lambda value: format(value, specification))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__" or kwargs:
            return getattr(ufunc, method)(*map(plain, inputs), **kwargs)
        return self._with(ufunc, *inputs)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.__getitem__:
            return indexed(*args)
        tensors = [arg for arg in (*args, *kwargs.values()) if isinstance(arg, Tensor)]
        real = next((tensor.dtype for tensor in tensors if tensor.is_floating_point()), None)

        def converted(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(plain, value))
            if not is_stand_in(value):
                return value
            if func is torch.broadcast_tensors:  # A distribution's parameter.
                return value._tensor(tensors[0].dtype if tensors else torch.get_default_dtype())
            if not tensors:
                return value._value()
            return value._tensor(real if isinstance(value, float) else None)

        return func(*map(converted, args), **{k: converted(v) for k, v in kwargs.items()})


def is_stand_in(value: Any) -> bool:
    """`isinstance` would be misled by its `__class__`."""
    return StandIn in type(value).__mro__


def plain(value: Any) -> Any:
    return value._value() if is_stand_in(value) else value


def _define_operators() -> None:
    def define(name: str, method: Callable[..., Any]) -> None:
        setattr(StandIn, f"__{name}__", method)

    for name in [
        "add",
        "sub",
        "mul",
        "truediv",
        "floordiv",
        "mod",
        "pow",
        "and",
        "or",
        "xor",
        "lshift",
        "rshift",
    ]:
        operation = getattr(operator, f"__{name}__")
        define(name, lambda self, other, f=operation: self._with(f, self, other))
        define(f"r{name}", lambda self, other, f=operation: self._with(f, other, self))
    for name in ("ne", "lt", "le", "gt", "ge"):
        operation = getattr(operator, name)
        define(name, lambda self, other, f=operation: self._with(f, self, other))
    for function in (operator.neg, operator.pos, abs, round, math.floor, math.ceil, math.trunc):
        define(function.__name__, lambda self, *more, f=function: self._with(f, self, *more))
    for convert in (bool, int, float, str, repr, operator.index):
        define(convert.__name__, lambda self, f=convert: self._value(f))


_define_operators()


def indexed(table: Tensor, key: Any, recorder: Recorder | None = None) -> Tensor:
    """`table[key]`, without torch's reading of each scalar index as a Python number."""
    parts: list[Any] = list(key) if type(key) is tuple else [key]

    def axes(part: Any) -> int:
        is_mask = isinstance(part, Tensor) and part.dtype == torch.bool
        return part.dim() if is_mask else int(part is not None and part is not ...)

    def axis_of(place: int) -> int:
        if any(earlier is ... for earlier in parts[:place]):
            return table.dim() - sum(map(axes, parts[place:]))
        return sum(map(axes, parts[:place]))

    for place in reversed(range(len(parts))):
        part = parts[place]
        if type(part) is slice and is_stand_in(part.start) and part.step is None:
            if (width := part.start._distance_to(part.stop)) is not None:
                places = part.start._tensor(torch.int64) + torch.arange(width, device="cpu")
                table, parts[place] = table.index_select(axis_of(place), places), slice(None)
            continue
        if is_stand_in(part) and isinstance(part, int) and not isinstance(part, bool):
            part = parts[place]._tensor(torch.int64)
        elif not (recorder and isinstance(part, Tensor) and recorder.is_traced(part)):
            parts[place] = [*map(plain, part)] if type(part) is list else plain(part)
            continue
        if part.dim() == 0 and part.dtype != torch.bool:
            axis = axis_of(place)
            along: Any = (*[slice(None)] * axis, part.reshape(1))
            table = table[along].squeeze(axis)
            del parts[place]
    return table[tuple(parts)]
