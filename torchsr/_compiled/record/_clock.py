"""Traces `step.t`, as a `Clock`: a stand-in that remembers how it was computed from the time.

Where a clock meets a tensor it becomes an input of the kernel, which Python tabulates for each
step. Where Python needs its value, as in `if` or `range`, it gives the current one and adds a
guard: the record is valid only at steps where the value is the same.

A clock that is hashed is on its way into a dict or a cache, where it must not stay. So the step is
traced again, with a plain number in that clock's place.
"""

import dataclasses
import operator
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.code._kernel import Frame
from torchsr._compiled.record._recorder import Recorder
from torchsr._compiled.record._stand_ins import StandIn, is_stand_in, plain
from torchsr._core._frames import users_line

OfTime = Callable[[int], Any]


@dataclasses.dataclass(frozen=True)
class Line:
    """`offset + rate * t`. Unlike other functions of the time, two of these can be compared."""

    offset: int
    rate: int

    def __call__(self, t: int) -> int:
        return self.offset + self.rate * t


_NOW = Line(0, 1)


def _combined(operation: Callable[..., Any], arguments: tuple) -> OfTime:
    """The function of the time that `operation` makes of clocks and numbers."""
    parts = [a._function if type(a) is Clock else _constant(a) for a in arguments]

    def function(t: int) -> Any:
        return operation(*[part(t) for part in parts])

    rates = [part.rate for part in parts if type(part) is Line]
    is_straight = operation in (operator.add, operator.sub) or (
        operation is operator.mul and 0 in rates
    )
    if is_straight and len(rates) == len(parts):
        return Line(function(0), function(1) - function(0))
    return function


def _constant(value: Any) -> OfTime:
    return Line(value, 0) if type(value) is int else lambda t: value


class UsedAsKey(Unsupported):
    """The clock with this `number` was hashed."""

    def __init__(self, number: int) -> None:
        super().__init__("it uses `step.t` as a key", users_line())
        self.number = number


class Dial:
    """Collects the uses that one trace makes of `step.t`.

    It numbers its clocks as they are made. `plain` maps those that must be ordinary numbers to the
    line of the user's code that needs them so.

    Attributes:
        is_stopped: whether the record has ended. A clock that outlives it is just its number.
        columns: the functions of the time that the kernel reads.
        conditions: the guards: functions of the time, each with the value that it must have.
        converted: whether Python read a float from a clock, which ties the record to one step.
        place: the user's line that first needed its value.
        intercept: is offered each new guard, and returns True if it need not be added.
    """

    def __init__(self, t: int, recorder: Recorder, plain: Mapping[int, str | None]) -> None:
        self.t, self.recorder, self._plain, self._num_clocks = t, recorder, plain, 0
        self.is_stopped = False
        self.columns: list[OfTime] = []
        self.conditions: list[tuple[OfTime, Any]] = []
        self.converted = False
        self.place: str | None = None
        self.intercept: Callable[[OfTime, OfTime, Any], bool] | None = None

    def clock(self, function: OfTime = _NOW) -> Any:
        """A stand-in for `function(step.t)`, or the number itself if it must be plain."""
        number, self._num_clocks = self._num_clocks, self._num_clocks + 1
        clock = Clock(self, function, number)
        if number not in self._plain:
            return clock
        self.place = self.place or self._plain[number]
        return clock._value()


class Clock(StandIn):
    """A stand-in for a function of `step.t`."""

    __slots__ = ("_dial", "_function", "_number")

    def __init__(self, dial: Dial, function: OfTime, number: int) -> None:
        self._dial, self._function, self._number = dial, function, number

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._function(self._dial.t))

    def _value(self, convert: Callable[[Any], Any] = lambda value: value) -> Any:
        function = self._function
        value = convert(function(self._dial.t))
        if self._dial.is_stopped:
            return value

        def converted(t: int) -> Any:
            return convert(function(t))

        if self._dial.intercept and self._dial.intercept(function, converted, value):
            return value
        self._dial.conditions.append((converted, value))
        self._dial.place = self._dial.place or users_line()
        self._dial.converted |= isinstance(value, float)
        return value

    def _with(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        # A tensor, or a loop's counter, knows how to take this in.
        if any(
            isinstance(a, Tensor) or (is_stand_in(a) and type(a) is not Clock) for a in arguments
        ):
            return NotImplemented
        if not all(isinstance(argument, int | float) for argument in arguments):
            return operation(*map(plain, arguments))
        if any(type(a) is Clock and a._dial.is_stopped for a in arguments):
            return operation(*map(plain, arguments))
        return self._dial.clock(_combined(operation, arguments))

    def _tensor(self, dtype: torch.dtype | None) -> Tensor:
        dial, value = self._dial, self._function(self._dial.t)
        own = torch.bool if isinstance(value, bool) else torch.int64
        own = torch.get_default_dtype() if isinstance(value, float) else own
        if dial.is_stopped:
            return torch.tensor(value, dtype=dtype or own)
        function = self._function
        # An integer may be a float at another time, as `2 ** -t` is, so its type is guarded.
        if type(function) is not Line and not isinstance(value, float):
            dial.conditions.append((lambda t: type(function(t)), type(value)))
        dial.columns.append(function)
        return dial.recorder.source((Frame.CLOCK, len(dial.columns) - 1), (), dtype or own)

    def __eq__(self, other: Any) -> Any:
        # The first step has a record of its own, and the library asks this at every other.
        if self._function == _NOW and type(other) is int and other == 0:
            return False
        return self._with(operator.eq, self, other)

    def __hash__(self) -> int:
        if not self._dial.is_stopped:
            raise UsedAsKey(self._number)
        return hash(self._value())
