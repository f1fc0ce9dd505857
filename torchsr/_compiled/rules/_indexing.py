"""Rules for indexing, gathering and scattering.

A constant table is loaded at a computed offset. A traced one lives in registers, so the index is
compared with each position in turn.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.backward._deferred_sums import summed
from torchsr._compiled.code._graph import I64, Node, where
from torchsr._compiled.lower._call import Call, values_of
from torchsr._compiled.lower._elements import Operand
from torchsr._compiled.lower._lanes import Mixed
from torchsr._compiled.record._format import Ref

_MOST_SEARCHED = 256
_VARYING = f"it looks up in a varying table of over {_MOST_SEARCHED} entries"
_ADDED = f"it adds at a computed index to one of over {_MOST_SEARCHED} entries"
_LEARNED = (
    f"it learns a table of over {_MOST_SEARCHED} entries that is read at a computed index, where "
    "a smaller or a detached table would do"
)

# Picks from a table, given an index or None for each axis.
_Pick = Callable[[Tensor, list[Any]], Tensor]


def _in_range(call: Call, index: Node, size: int, wraps: bool) -> Node:
    valid = (index >= (-size if wraps else 0)) & (index < size)
    exception = RuntimeError if call.name in ("gather", "scatter") else IndexError
    call.require(valid, f"an index is out of bounds for a dimension with size {size}", exception)
    return where(valid, where(index < 0, index + size, index), 0)


class _LookUp:
    """An indexing operation `pick` on a table of this `shape`. Some `indices` may be traced."""

    def __init__(
        self, call: Call, shape: tuple[int, ...], indices: list[Any], pick: _Pick, wraps: bool
    ) -> None:
        self._call, self._shape, self._pick, self._wraps = call, shape, pick, wraps
        self._axes = [i for i, ref in enumerate(indices) if ref is not None and ref.values is None]
        self._fixed = [
            ref
            and (torch.zeros(ref.shape, dtype=torch.long) if ref.values is None else values_of(ref))
            for ref in indices
        ]
        if self._axes and any(ref is not None and ref.dtype == torch.bool for ref in indices):
            raise Unsupported("it selects by a mask, where `where` would do")
        self._chosen = [self._spread(axis, indices[axis]) for axis in self._axes]

    def read(self, table: Ref) -> np.ndarray:
        elements, first = self._call.elements, self._first(table)
        if not self._axes:
            return first

        def shifted(place: Node, found: Sequence[Node]) -> Node:
            for axis, index in zip(self._axes, found, strict=True):
                place = place + self._in_range(index, axis) * table.strides[axis]
            return place

        def read(place: Node, *found: Node) -> Node:
            return elements.read(~table.storage, shifted(place, found))

        def load(first: Node, *found: Node) -> Node:
            address, place = first.args
            return address.load(shifted(place, found), first.type)

        def search(*nodes: Node) -> Node:
            flat, options = self._flat(nodes), nodes[len(self._axes) :]
            result = options[0]
            for number, option in enumerate(options[1:], 1):
                result = where(flat.eq(number), option, result)
            return result

        if table.storage < 0:
            with contextlib.suppress(Mixed):  # The table has a row for each particle.
                return elements.map(read, Operand(first, None), *self._chosen)
        elif self._stays_in_a_row_of_data(table, first):
            return elements.map(load, Operand(first, table.dtype), *self._chosen)
        places, codes = self._places(_VARYING), torch.from_numpy(elements.codes(table).copy())
        options = (Operand(self._picked(codes, place), table.dtype) for place in places)
        return elements.map(search, *self._chosen, *options)

    def add(self, target: Ref, source: Ref) -> np.ndarray:
        """`target`, with each element of `source` added where `read` would take it from."""
        elements, count = self._call.elements, math.prod(self._shape)
        numbers, destinations, terms = torch.arange(count).view(self._shape), [], []
        for option, place in enumerate(self._places(_LEARNED if elements.is_backward else _ADDED)):

            def if_chosen(value: Node, *found: Node, option: int = option) -> Node:
                return where(self._flat(found).eq(option), value, 0) if found else value

            destinations.append(self._picked(numbers, place))
            values = elements.map(if_chosen, self._call.operand(source), *self._chosen)
            terms.append(np.broadcast_to(values, destinations[-1].shape))
        rows, order = np.sort(destinations, None), np.argsort(destinations, None, "stable")
        columns = np.arange(len(rows)) - np.searchsorted(rows, rows)
        table = np.zeros((count, columns.max(initial=0) + 1), np.int64)
        table[rows, columns] = np.ravel(terms)[order]
        sums = summed(elements, table, target.dtype).reshape(self._shape)
        return elements.map(Node.__add__, self._call.operand(target), Operand(sums, target.dtype))

    def _first(self, table: Ref) -> np.ndarray:
        """What is picked if all traced indices are 0. The rest of a large table gets no codes."""
        shape = [min(size, 1) if i in self._axes else size for i, size in enumerate(table.shape)]
        corner = table._replace(shape=tuple(shape))
        codes = torch.from_numpy(self._call.elements.codes(corner).copy())
        return self._picked(codes, [0] * len(self._axes))

    def _stays_in_a_row_of_data(self, table: Ref, first: np.ndarray) -> bool:
        """Whether the table is a row of data in memory, as in `step.inputs[..., i]`."""
        reach = sum((self._shape[axis] - 1) * table.strides[axis] for axis in self._axes)
        return self._call.elements.data_follows(table, first, reach)

    def _spread(self, axis: int, ref: Ref) -> Operand:
        """The index along `axis` that each element of the result is read at."""
        index, own = torch.from_numpy(self._call.elements.codes(ref).copy()), list(self._fixed)
        shape = [index.numel() if i == axis else 1 for i in range(len(self._shape))]
        sizes = [index.numel() if i == axis else size for i, size in enumerate(self._shape)]
        own[axis] = torch.arange(index.numel()).view(index.shape)
        return Operand(self._pick(index.view(shape).expand(sizes), own).numpy(), torch.int64)

    def _places(self, too_many: str) -> Iterator[tuple[int, ...]]:
        """All values of the traced indices. If there are too many, refuse with `too_many`."""
        sizes = [self._shape[axis] for axis in self._axes]
        if math.prod(sizes) > _MOST_SEARCHED:
            raise Unsupported(too_many)
        return itertools.product(*map(range, sizes))

    def _picked(self, table: Tensor, place: Sequence[int]) -> np.ndarray:
        own = list(self._fixed)
        for axis, value in zip(self._axes, place, strict=True):
            own[axis] = own[axis] + value
        return self._pick(table, own).numpy()

    def _flat(self, indices: Sequence[Node]) -> Node:
        """The position of these traced indices among `_places`."""
        flat = self._call.graph.literal(0, I64)
        for axis, index in zip(self._axes, indices, strict=False):
            flat = flat * self._shape[axis] + self._in_range(index, axis)
        return flat

    def _in_range(self, index: Node, axis: int) -> Node:
        return _in_range(self._call, index, self._shape[axis], self._wraps)


def _by_indices(call: Call, table: Ref, indices: Sequence[Any], wraps: bool = True) -> _LookUp:
    return _LookUp(call, table.shape, list(indices), torch.ops.aten.index.Tensor, wraps)


def _index(call: Call) -> np.ndarray:
    return _by_indices(call, *call.args[:2]).read(call.args[0])


def _along_one_axis(call: Call) -> np.ndarray:
    table, axis, index = call.args[:3]
    adds = call.name.endswith("_add")
    if adds and (call.kwargs or not table.shape):
        raise Unsupported(f"it uses `{call.name}` with a factor, or on a scalar")
    if not table.shape:
        return call.elements.codes(table)
    axis %= len(table.shape)
    op = torch.gather if call.name in ("gather", "scatter_add") else torch.index_select

    def pick(codes: Tensor, indices: list[Any]) -> Tensor:
        return op(codes, axis, indices[axis])

    look_up = _LookUp(call, table.shape, [*[None] * axis, index], pick, False)
    if call.name == "scatter_add":
        return look_up.add(table, call.args[3]._replace(shape=index.shape))
    return look_up.add(table, call.args[3]) if adds else look_up.read(table)


def _embedding(call: Call) -> np.ndarray:
    return _by_indices(call, call.args[0], call.args[1:2], wraps=False).read(call.args[0])


def _take(call: Call) -> np.ndarray:
    table, count = call.args[0], math.prod(call.args[0].shape)
    if table.strides != torch.empty(table.shape, device="meta").stride():
        raise Unsupported("it uses `take` on a tensor that is not contiguous")
    flat = table._replace(shape=(count,), strides=(1,))
    return _by_indices(call, flat, call.args[1:2]).read(flat)


def _index_put(call: Call) -> np.ndarray:
    target, indices, source = call.args[:3]
    elements, dtype = call.elements, target.dtype
    if call.get("accumulate"):
        return _by_indices(call, target, indices).add(target, source)
    if all(index is None or index.values is not None for index in indices):
        codes, values = (torch.from_numpy(elements.codes(ref).copy()) for ref in (target, source))
        fixed = [index and values_of(index) for index in indices]
        return torch.ops.aten.index_put.default(codes, fixed, values).numpy()
    mask = indices[0]
    if len(indices) > 1 or mask.dtype != torch.bool or math.prod(source.shape) > 1:
        raise Unsupported("it assigns at computed indices")
    chosen = elements.codes(mask).reshape(*mask.shape, *[1] * (len(target.shape) - len(mask.shape)))
    value = Operand(elements.codes(source).reshape(()), dtype)
    return elements.map(where, Operand(chosen, torch.bool), value, call.operand(target))


def _scatter(call: Call) -> np.ndarray:
    target, axis, index, source = call.args[:4]
    elements, value = call.elements, call.operand(source, target.dtype).codes
    value = value[tuple(map(slice, index.shape))] if value.ndim else np.full(index.shape, value)
    rows = [
        np.moveaxis(a, axis, -1) for a in (elements.codes(target), elements.codes(index), value)
    ]
    if call.kwargs or rows[0].shape[:-1] != rows[1].shape[:-1]:
        raise Unsupported("it scatters into part of a tensor, or with a reduction")

    def scatter(row: Any, places: Any, values: Any) -> list[Node]:
        for place, value in zip(places, values, strict=True):
            place = _in_range(call, place, len(row), False)
            row = [where(place.eq(i), value, old) for i, old in enumerate(row)]
        return row

    dtypes = target.dtype, torch.int64, target.dtype
    found = elements.map(scatter, *map(Operand, rows, dtypes, [1] * 3))
    return np.moveaxis(found, -1, axis)


RULES = {
    "index": _index,
    "index_select": _along_one_axis,
    "gather": _along_one_axis,
    "index_add": _along_one_axis,
    "scatter_add": _along_one_axis,
    "embedding": _embedding,
    "take": _take,
    "index_put": _index_put,
    "scatter": _scatter,
}
