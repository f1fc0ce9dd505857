"""Lays out the arguments of all steps as one table, and rebuilds a step's own from its row.

What is not in the table, such as a tensor's shape or a None, is an argument's *form*. Steps whose
arguments have the same forms share a trace.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.record._clock import Line
from torchsr._compiled.record._counter import Counter
from torchsr._core import _torch_internals

# Each takes a noticeable time to compile.
_MOST_FORMS = 16
# Up to so many different numbers in a series get a trace each, in which they are Python's own.
_FEW_NUMBERS = 4
_LARGEST_EXACT = 2**53


@dataclasses.dataclass(frozen=True)
class _Array:
    shape: torch.Size
    dtype: torch.dtype


@dataclasses.dataclass(frozen=True)
class _Number:
    dtype: torch.dtype


@dataclasses.dataclass(frozen=True)
class _Constant:
    kind: type  # Or 1 would equal True.
    value: Any


@dataclasses.dataclass(frozen=True)
class _Container:
    kind: type
    keys: tuple
    parts: tuple


Forms = tuple[tuple[Any, int], ...]
"""For each of a step's arguments, its form and its first column in the table."""


def as_sequences(series: Sequence[Any]) -> list[Any]:
    """The series as tensors or lists. Raises `Unsupported` before it has consumed any."""
    lengths = [len(each) for each in series if isinstance(each, Sized)]
    lazy = [each for each in series if not isinstance(each, Sized)]
    # A generator may look at the filter, or refill one tensor, between the steps.
    if not lengths or not all(type(each) in (itertools.repeat, itertools.count) for each in lazy):
        raise Unsupported("a series is an iterator. Pass a tensor or a list")
    return [
        each if type(each) is Tensor else list(itertools.islice(each, lengths[0]))
        for each in series
    ]


class Table:
    """The arguments of the steps from time `start`. Making it raises `Unsupported`.

    Attributes:
        values: `[T, W]`, in a dtype that holds them all exactly.
        has_gaps: whether any of them is NaN or infinite.
        forms, numbers: the different `Forms`, and each step's place among them `[T]`.
    """

    def __init__(self, series: Sequence[Any], start: int) -> None:
        self._length, self._width = min(map(len, series)), 0
        self._blocks: list[Tensor] = []
        found = [self._add(each[: self._length], start) for each in series]
        self.forms: list[Forms] = [tuple(forms[0] for forms, _ in found)]
        self.numbers = np.zeros(self._length, np.int64)
        if any(len(forms) > 1 for forms, _ in found):
            kinds, numbers = np.unique([own for _, own in found], return_inverse=True, axis=1)
            _refuse_many(kinds.shape[1])
            self.numbers = numbers.ravel()
            self.forms = [
                tuple(forms[n] for (forms, _), n in zip(found, kind, strict=True))
                for kind in kinds.T
            ]
        is_single = all(each.dtype in (torch.float32, torch.bool) for each in self._blocks)
        dtype = torch.float32 if is_single else torch.float64
        blocks = [block.to(dtype) for block in self._blocks]
        self.values = torch.cat(blocks, 1) if self._width else torch.zeros(self._length, 1)
        self.has_gaps = not np.isfinite(self.values.numpy(force=True)).all()

    def _add(self, items: Any, start: int) -> tuple[list[tuple[Any, int]], np.ndarray]:
        """Take in one series. Returns its forms, and each step's place among them."""
        numbers = np.zeros(self._length, np.int64)
        if isinstance(items, Tensor):
            first = self._width
            self._add_block(_checked(items), numbers == 0)
            return [(_Array(items.shape[1:], items.dtype), first)], numbers
        if line := _as_line(items, start):
            return [(line, 0)], numbers
        are_few = len(set(_numbers_in(items))) <= _FEW_NUMBERS
        groups: dict[Any, tuple[int, list[list[Any]]]] = {}
        for index, item in enumerate(items):
            leaves: list[Any] = []
            group = groups.setdefault(_form(item, leaves, are_few), (len(groups), []))
            numbers[index] = group[0]
            group[1].append(leaves)
        _refuse_many(len(groups))
        forms = []
        for form, (number, rows) in groups.items():
            forms.append((form, self._width))
            for column in zip(*rows, strict=True):
                self._add_block(_stacked(column), numbers == number)
        return forms, numbers

    def _add_block(self, values: Tensor, is_own: np.ndarray) -> None:
        """`values` `[n, ...]` belong to the n steps that are marked in `is_own` `[T]`."""
        block = values.reshape(len(values), values.shape[1:].numel())
        if block.dtype == torch.int64 and (block.abs() > _LARGEST_EXACT).any():
            raise Unsupported("an argument holds an integer over 2⁵³")
        if len(block) < self._length:
            rows = torch.from_numpy(np.flatnonzero(is_own))
            block = block.new_zeros(self._length, block.shape[1]).index_copy(0, rows, block)
        self._blocks.append(block)
        self._width += block.shape[1]


class Row:
    """The arguments of a step that is traced, from its `values` `[W]` and its time `t`.

    Attributes:
        arguments: those of `step`.
        refusals: gets an entry whenever Python needs the value of a number that is in the table.
    """

    def __init__(self, forms: Forms, values: Tensor, t: Any) -> None:
        # Those of inference mode do not count the writes to them.
        self._values, self._t = values.clone() if values.is_inference() else values, t
        self._versions: list[tuple[Tensor, int]] = []
        self._contents: list[tuple[Any, list[Any]]] = []
        self.refusals: list[Unsupported] = []
        self.arguments = []
        for form, self._column in forms:
            self.arguments.append(self._built(form))

    def was_written_to(self) -> bool:
        """The user's own arguments would have changed."""
        return any(_torch_internals.version(x) != old for x, old in self._versions) or any(
            [*map(id, _items(container))] != [*map(id, old)] for container, old in self._contents
        )

    def _built(self, form: Any) -> Any:
        if isinstance(form, _Constant):
            return form.value
        if isinstance(form, Line):
            return form(self._t)
        if isinstance(form, _Container):
            parts = [self._built(part) for part in form.parts]
            container = form.kind(zip(form.keys, parts, strict=True) if form.keys else parts)
            self._contents.append((container, _items(container)))
            return container
        shape = form.shape if isinstance(form, _Array) else torch.Size()
        first, self._column = self._column, self._column + shape.numel()
        tensor = self._values[first : self._column].reshape(shape).to(form.dtype)
        if isinstance(form, _Number):
            return Counter(tensor, self.refusals)
        self._versions.append((tensor, _torch_internals.version(tensor)))
        return tensor


def _items(container: Any) -> list[Any]:
    return [*container, *container.values()] if type(container) is dict else list(container)


def _form(item: Any, leaves: list[Any], numbers_are_few: bool) -> Any:
    """Appends what goes into the table to `leaves`."""
    kind = type(item)
    if isinstance(item, Tensor):
        leaves.append(_checked(item))
        return _Array(item.shape, item.dtype)
    if kind in (int, float) and (not numbers_are_few or not abs(item) < math.inf):
        leaves.append(item)
        return _Number(torch.int64 if kind is int else torch.float64)
    if item is None or kind in (bool, int, float, str):
        return _Constant(kind, item)
    if kind not in (tuple, list, dict):
        cure = "Pass tensors, numbers or None, and keep other things on the model"
        cure = "Convert it with torch.as_tensor" if kind.__module__ == "numpy" else cure
        raise Unsupported(f"an argument is of type {kind.__name__}. {cure}")
    keys, parts = (tuple(item), item.values()) if kind is dict else ((), item)
    return _Container(kind, keys, tuple(_form(part, leaves, numbers_are_few) for part in parts))


def _numbers_in(items: Any) -> Iterator[Any]:
    for item in items:
        if type(item) in (int, float):
            yield item
        elif type(item) in (tuple, list, dict):
            yield from _numbers_in(item.values() if type(item) is dict else item)


def _as_line(items: list[Any], start: int) -> Line | None:
    """For a series such as `range(T)`, which may then be used as a counter is."""
    if len(items) < 2 or not all(type(item) is int for item in items):
        return None
    rate = items[1] - items[0]
    line = Line(items[0] - rate * start, rate)
    return line if rate and all(item == line(t) for t, item in enumerate(items, start)) else None


def _checked(tensor: Tensor) -> Tensor:
    is_plain = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.layout is torch.strided
    if not (is_plain and tensor.is_cpu) or tensor.is_complex():
        raise Unsupported("an argument is not a plain, real tensor on the CPU")
    return tensor


def _stacked(column: tuple) -> Tensor:
    if isinstance(column[0], Tensor):
        return torch.stack(column)
    if type(column[0]) is float:
        return torch.tensor(column, dtype=torch.float64)
    # One that int64 cannot hold is cut to a size that is still refused.
    return torch.tensor([min(max(n, -(2**62)), 2**62) for n in column])


def _refuse_many(count: int) -> None:
    if count > _MOST_FORMS:
        raise Unsupported(
            f"the steps' arguments come in over {_MOST_FORMS} shapes or kinds. Pad them to one "
            "shape, with NaN or a mask"
        )
