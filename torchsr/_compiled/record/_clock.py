"""`step.t` while a step is recorded: a number that remembers how it was computed.

Where it meets a tensor it becomes a traced one, whose value at each step Python works out
beforehand. Where Python needs its value, as in `if` or `range`, it gives this step's, and the
record holds only for the steps at which the value is the same.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsr._compiled._unsupported import users_line
from torchsr._compiled.code._kernel import Frame
from torchsr._compiled.record._recorder import Recorder

OfTime = Callable[[int], Any]


class Dial:
    """What one record has made of the time.

    Attributes:
        columns: the functions of it that the kernel reads.
        conditions: functions of it, each with the value that the record needs it to have.
        converted: whether a real number was read off it.
        place: the user's line that first needed its value.
    """

    def __init__(self, t: int, recorder: Recorder) -> None:
        self.t, self.recorder = t, recorder
        self.columns: list[OfTime] = []
        self.conditions: list[tuple[OfTime, Any]] = []
        self.converted = False
        self.place: str | None = None


def _now(t: int) -> int:
    return t


class Clock:
    """It is no subclass of `int`, or C code would read its value without a word."""

    __slots__ = ("_dial", "_function")

    def __init__(self, dial: Dial, function: OfTime = _now) -> None:
        self._dial, self._function = dial, function

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._function(self._dial.t))

    def _value(self, convert: Callable[[Any], Any] = lambda value: value) -> Any:
        function = self._function
        value = convert(function(self._dial.t))
        self._dial.conditions.append((lambda t: convert(function(t)), value))
        self._dial.place = self._dial.place or users_line()
        self._dial.converted |= isinstance(value, float)
        return value

    def _with(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        if any(isinstance(argument, Tensor) for argument in arguments):
            return NotImplemented
        if not all(isinstance(argument, int | float) for argument in arguments):
            return operation(*map(_plain, arguments))
        parts = [a._function if type(a) is Clock else (lambda _, a=a: a) for a in arguments]
        return Clock(self._dial, lambda t: operation(*[part(t) for part in parts]))

    def _tensor(self, dtype: torch.dtype | None) -> Tensor:
        dial, value = self._dial, self._function(self._dial.t)
        own = torch.bool if isinstance(value, bool) else torch.int64
        own = torch.get_default_dtype() if isinstance(value, float) else own
        function = self._function
        if function is not _now and not isinstance(value, float):  # As 2 ** -t, it may become one.
            dial.conditions.append((lambda t: type(function(t)), type(value)))
        dial.columns.append(function)
        return dial.recorder.source((Frame.CLOCK, len(dial.columns) - 1), (), dtype or own)

    def __eq__(self, other: Any) -> Any:
        # The first step has a record of its own, and the library asks this at every other.
        if self._function is _now and type(other) is int and other == 0:
            return False
        return self._with(operator.eq, self, other)

    def __hash__(self) -> int:
        return hash(self._value())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._value(), name)

    def __format__(self, specification: str) -> str:
        return format(self._value(), specification)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__" or kwargs:
            return getattr(ufunc, method)(*map(_plain, inputs), **kwargs)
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
                return type(value)(map(_plain, value))
            if type(value) is not Clock:
                return value
            if func is torch.broadcast_tensors:  # A distribution's parameter.
                return value._tensor(tensors[0].dtype if tensors else torch.get_default_dtype())
            if not tensors:
                return value._value()
            return value._tensor(real if isinstance(value, float) else None)

        return func(*map(converted, args), **{k: converted(v) for k, v in kwargs.items()})


def _plain(value: Any) -> Any:
    return value._value() if type(value) is Clock else value


def _define_operators() -> None:
    def define(name: str, method: Callable[..., Any]) -> None:
        setattr(Clock, f"__{name}__", method)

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

    for place in reversed(range(len(parts))):
        part = parts[place]
        if type(part) is Clock and isinstance(part, int) and not isinstance(part, bool):
            part = part._tensor(torch.int64)
        elif not (recorder and isinstance(part, Tensor) and recorder.is_traced(part)):
            parts[place] = [*map(_plain, part)] if type(part) is list else _plain(part)
            continue
        if part.dim() == 0 and part.dtype != torch.bool:
            axis = sum(map(axes, parts[:place]))
            if any(earlier is ... for earlier in parts[:place]):
                axis = table.dim() - sum(map(axes, parts[place:]))
            along: Any = (*[slice(None)] * axis, part.reshape(1))
            table = table[along].squeeze(axis)
            del parts[place]
    return table[tuple(parts)]
