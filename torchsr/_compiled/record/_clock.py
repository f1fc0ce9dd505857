"""`step.t` while a step is recorded: a number that remembers how it was computed.

Where it meets a tensor it becomes a traced one, whose value at each step Python works out
beforehand. Where Python needs its value, as in `if` or `range`, it gives this step's, and the
record holds only for the steps at which the value is the same.

A stand-in that is hashed is on its way into a dict or a cache. So the step is recorded again, with
the number itself in that one's place.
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
    """The record's clock of this `number` was hashed."""

    def __init__(self, number: int) -> None:
        super().__init__("it uses `step.t` as a key", users_line())
        self.number = number


class Dial:
    """What one record has made of the time.

    Its clocks are numbered as they are made. `plain` has those that are to be Python's own
    numbers, each with the user's line that needs it so.

    Attributes:
        is_stopped: whether the record has ended. A clock that outlives it is just its number.
        columns: the functions of it that the kernel reads.
        conditions: functions of it, each with the value that the record needs it to have.
        converted: whether a real number was read off it.
        place: the user's line that first needed its value.
        intercept: gets the clock's function and each condition first, and may take that over.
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
        """What stands for `function(step.t)`."""
        number, self._num_clocks = self._num_clocks, self._num_clocks + 1
        clock = Clock(self, function, number)
        if number not in self._plain:
            return clock
        self.place = self.place or self._plain[number]
        return clock._value()


class Clock(StandIn):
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
        # As 2 ** -t, it may become a real number.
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
