"""Rules for look-ups. A constant table is read at a computed place, and a traced one searched."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsr._compiled.code._graph import I64, Node, where
from torchsr._compiled.tracing._call import Call, values_of
from torchsr._compiled.tracing._shadow import Mixed, Operand, Ref
from torchsr._compiled.tracing._unsupported import Unsupported

_MOST_SEARCHED = 256

# Picks from a table, given an index or None for each axis.
_Pick = Callable[[Tensor, list[Any]], Tensor]


def _in_range(call: Call, index: Node, size: int, wraps: bool) -> Node:
    valid = (index >= (-size if wraps else 0)) & (index < size)
    exception = RuntimeError if call.name in ("gather", "scatter") else IndexError
    call.require(valid, f"an index is out of bounds for a dimension with size {size}", exception)
    return where(valid, where(index < 0, index + size, index), 0)


def _look_up(call: Call, table: Ref, indices: list[Any], pick: _Pick, wraps: bool) -> np.ndarray:
    shadow, codes = call.shadow, torch.from_numpy(call.shadow.codes(table).copy())
    traced = [i for i, index in enumerate(indices) if index is not None and index.values is None]
    fixed = [
        index
        and (
            torch.zeros(index.shape, dtype=torch.long) if index.values is None else values_of(index)
        )
        for index in indices
    ]
    if not traced:
        return pick(codes, fixed).numpy()
    if any(index is not None and index.dtype == torch.bool for index in indices):
        raise Unsupported("it selects by a mask, where `where` would do")

    def spread(axis: int) -> Operand:
        """The index along `axis` that each element of the result is read at."""
        index = torch.from_numpy(shadow.codes(indices[axis]).copy())
        shape = [index.numel() if i == axis else 1 for i in range(len(table.shape))]
        sizes = [index.numel() if i == axis else size for i, size in enumerate(table.shape)]
        own = [*fixed[:axis], torch.arange(index.numel()).view(index.shape), *fixed[axis + 1 :]]
        return Operand(pick(index.view(shape).expand(sizes), own).numpy(), torch.int64)

    sizes, chosen = [table.shape[axis] for axis in traced], list(map(spread, traced))

    def read(place: Node, *found: Node) -> Node:
        for axis, index in zip(traced, found, strict=True):
            place = place + _in_range(call, index, table.shape[axis], wraps) * table.strides[axis]
        return shadow.read(~table.storage, place)

    if table.storage < 0:
        try:
            return shadow.map(read, Operand(pick(codes, fixed).numpy(), None), *chosen)
        except Mixed:
            pass  # The table has a row for each particle.
    if math.prod(sizes) > _MOST_SEARCHED:
        raise Unsupported(f"it looks up in a varying table of over {_MOST_SEARCHED} entries")

    def at(place: tuple[int, ...]) -> Operand:
        own = list(fixed)
        for axis, value in zip(traced, place, strict=True):
            own[axis] = own[axis] + value
        return Operand(pick(codes, own).numpy(), table.dtype)

    def search(*nodes: Node) -> Node:
        flat, options = call.graph.literal(0, I64), nodes[len(traced) :]
        for index, size in zip(nodes, sizes, strict=False):
            flat = flat * size + _in_range(call, index, size, wraps)
        result = options[0]
        for number, option in enumerate(options[1:], 1):
            result = where(flat.eq(number), option, result)
        return result

    return shadow.map(search, *chosen, *map(at, itertools.product(*map(range, sizes))))


def _index(call: Call) -> np.ndarray:
    return _look_up(call, call.args[0], list(call.args[1]), torch.ops.aten.index.Tensor, True)


def _along_one_axis(call: Call) -> np.ndarray:
    table, axis, index = call.args[:3]
    if not table.shape:
        return call.shadow.codes(table)
    axis %= len(table.shape)

    def pick(codes: Tensor, indices: list[Any]) -> Tensor:
        return call.op(codes, axis, indices[axis])

    return _look_up(call, table, [*[None] * axis, index], pick, False)


def _embedding(call: Call) -> np.ndarray:
    return _look_up(call, call.args[0], [call.args[1]], torch.ops.aten.index.Tensor, False)


def _take(call: Call) -> np.ndarray:
    table, count = call.args[0], math.prod(call.args[0].shape)
    if table.strides != torch.empty(table.shape, device="meta").stride():
        raise Unsupported("it uses `take` on a tensor that is not contiguous")
    flat = table._replace(shape=(count,), strides=(1,))
    return _look_up(call, flat, [call.args[1]], torch.ops.aten.index.Tensor, True)


def _index_put(call: Call) -> np.ndarray:
    target, indices, source = call.args[:3]
    shadow, dtype = call.shadow, target.dtype
    if call.get("accumulate"):
        raise Unsupported("it accumulates by index")
    if all(index is None or index.values is not None for index in indices):
        codes, values = (torch.from_numpy(shadow.codes(ref).copy()) for ref in (target, source))
        fixed = [index and values_of(index) for index in indices]
        return torch.ops.aten.index_put.default(codes, fixed, values).numpy()
    mask = indices[0]
    if len(indices) > 1 or mask.dtype != torch.bool or math.prod(source.shape) > 1:
        raise Unsupported("it assigns at computed indices")
    chosen = shadow.codes(mask).reshape(*mask.shape, *[1] * (len(target.shape) - len(mask.shape)))
    value = Operand(shadow.codes(source).reshape(()), dtype)
    return shadow.map(where, Operand(chosen, torch.bool), value, call.operand(target))


def _scatter(call: Call) -> np.ndarray:
    target, axis, index, source = call.args[:4]
    shadow, value = call.shadow, call.operand(source, target.dtype).codes
    value = value[tuple(map(slice, index.shape))] if value.ndim else np.full(index.shape, value)
    rows = [np.moveaxis(a, axis, -1) for a in (shadow.codes(target), shadow.codes(index), value)]
    if call.kwargs or rows[0].shape[:-1] != rows[1].shape[:-1]:
        raise Unsupported("it scatters into part of a tensor, or with a reduction")

    def scatter(row: Any, places: Any, values: Any) -> list[Node]:
        for place, value in zip(places, values, strict=True):
            place = _in_range(call, place, len(row), False)
            row = [where(place.eq(i), value, old) for i, old in enumerate(row)]
        return row

    dtypes = target.dtype, torch.int64, target.dtype
    found = shadow.map(scatter, *map(Operand, rows, dtypes, [1] * 3))
    return np.moveaxis(found, -1, axis)


RULES = {
    "index": _index,
    "index_select": _along_one_axis,
    "gather": _along_one_axis,
    "embedding": _embedding,
    "take": _take,
    "index_put": _index_put,
    "scatter": _scatter,
}
