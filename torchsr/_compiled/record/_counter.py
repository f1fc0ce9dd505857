"""Traces the `i` of `step.repeat`, as a stand-in whose value is held in a traced tensor."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.record._stand_ins import StandIn, is_stand_in
from torchsr._core._frames import users_line

_DTYPES = {bool: torch.bool, int: torch.int64, float: torch.float64}
# By the names that `operator`, `math` and NumPy give them. The first keep an int an int.
_EXACT: dict[str, Callable[..., Tensor]] = {
    name: getattr(operator, name)
    for name in [
        "add",
        "sub",
        "mul",
        "floordiv",
        "mod",
        "neg",
        "pos",
        "abs",
        "eq",
        "ne",
        "lt",
        "le",
        "gt",
        "ge",
    ]
}
_BITWISE = {"and_": operator.and_, "or_": operator.or_, "xor": operator.xor}
_REAL: dict[str, Callable[..., Tensor]] = {
    "truediv": operator.truediv,
    **{
        name: getattr(torch, name)
        for name in ["exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "tanh"]
    },
}
_TO_INTEGERS = {name: getattr(torch, name) for name in ("floor", "ceil", "trunc", "round")}


class Counter(StandIn):
    """A stand-in for a function of `i`.

    It is also known symbolically as `base + offset`, where equal bases stand for equal numbers.
    That is enough to tell the width of `x[..., 3 * i : 3 * i + 3]`.
    """

    __slots__ = ("_base", "_held", "_offset", "_refusals")

    def __init__(
        self, held: Tensor, refusals: list[Unsupported], base: Any = None, offset: int = 0
    ) -> None:
        self._held, self._refusals = held, refusals
        self._base, self._offset = base or object(), offset

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return next(kind for kind, dtype in _DTYPES.items() if dtype == self._held.dtype)

    def __eq__(self, other: Any) -> Any:
        return self._with(operator.eq, self, other)

    def __hash__(self) -> int:
        return self._value()

    def _value(self, convert: Callable[[Any], Any] = lambda value: value) -> Any:
        # The refusal is also stored, since torch's C code may swallow the exception.
        self._refusals.append(
            Unsupported(
                "the body of step.repeat needs `i` as a Python number",
                users_line(),
            )
        )
        raise self._refusals[-1]

    def _tensor(self, dtype: torch.dtype | None) -> Tensor:
        own = torch.get_default_dtype() if isinstance(self, float) else self._held.dtype
        return self._held.to(dtype or own, copy=True)

    def _distance_to(self, other: Any) -> int | None:
        is_alike = type(other) is Counter and other._base == self._base and isinstance(self, int)
        return max(other._offset - self._offset, 0) if is_alike else None

    def _with(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        if any(isinstance(argument, Tensor) for argument in arguments):
            return NotImplemented
        numbers = [
            each.item() if type(each).__module__ == "numpy" and not each.shape else each
            for each in arguments
        ]
        if not all(isinstance(each, int | float) for each in numbers):
            return self._value()
        return Counter(
            self._computed(operation, numbers), self._refusals, *_form(operation, numbers)
        )

    def _computed(self, operation: Callable[..., Any], numbers: list[Any]) -> Tensor:
        name, is_real = operation.__name__, any(isinstance(each, float) for each in numbers)

        def held(kind: type) -> list[Tensor]:
            dtype = _DTYPES[kind]
            return [
                each._tensor(dtype)
                if is_stand_in(each)
                else torch.full((), each, dtype=dtype, device="cpu")
                for each in numbers
            ]

        if name in _EXACT:
            return _EXACT[name](*held(float if is_real else int))
        if name in _BITWISE and not is_real:
            return _BITWISE[name](*held(bool if all(isinstance(n, bool) for n in numbers) else int))
        if name == "truediv" or (name in _REAL and len(numbers) == 1):
            return _REAL[name](*held(float))
        if name == "pow" and is_real:
            return operator.pow(*held(float))
        if name in _TO_INTEGERS and len(numbers) == 1:
            rounded = _TO_INTEGERS[name](*held(float))
            # NumPy's give a real number, and Python's an int.
            return rounded if type(operation).__name__ == "ufunc" else rounded.long()
        return self._value()


def _form(operation: Callable[..., Any], numbers: list[Any]) -> tuple[Any, int]:
    """The base and the offset of the result."""
    if operation not in (operator.add, operator.sub, operator.mul):
        return None, 0
    counter, other = numbers
    if type(counter) is not Counter and operation is not operator.sub:
        counter, other = other, counter
    if type(counter) is not Counter or type(other) is not int:
        return None, 0
    base = (counter._base, other) if operation is operator.mul else counter._base
    return base, operation(counter._offset, other)
