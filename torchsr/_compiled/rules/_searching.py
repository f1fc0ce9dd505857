"""Rules for `searchsorted` and `bucketize`, by bisection or by comparing with every entry.

Both ways make the same comparisons as torch's bisection. So they agree with it on NaN too, and on a
table that is not sorted after all.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.code import _maths
from torchsr._compiled.code._graph import I64, Node, where
from torchsr._compiled.lower._call import Call, Rule, common_dtype
from torchsr._compiled.lower._elements import MOST_NODES, Operand, cast
from torchsr._compiled.lower._lanes import Mixed
from torchsr._compiled.record._format import Ref

# A table is read at a computed place lane by lane, so a short one is better compared whole.
_MOST_COMPARED_BY_CHOICE = 32
_MOST_COMPARED = MOST_NODES // 5


def _by_comparing_all(stops: list[Node], start: int, end: int) -> Node:
    """The place within `start` to `end`, given which entries the value does not go past."""
    if start == end:
        return stops[0].graph.literal(start, I64)
    middle = (start + end) // 2
    below, above = (
        _by_comparing_all(stops, start, middle),
        _by_comparing_all(stops, middle + 1, end),
    )
    return where(stops[middle], below, above)


def _by_bisection(stops_at: Callable[[Node], Node], size: Node, rounds: int) -> Node:
    start, end = size.like(0), size
    for _ in range(rounds):
        # A lane that has finished early may be at the table's end.
        middle = _maths.minimum((start + end) >> 1, size - 1)
        goes_on = (start < end) & ~stops_at(middle)
        start, end = where(goes_on, middle + 1, start), where(goes_on | (start >= end), end, middle)
    return start


def _search(call: Call) -> np.ndarray:
    elements, values = call.elements, call.get("self")
    table: Ref = call.get("boundaries" if call.name == "bucketize" else "sorted_sequence")
    size, dtype = table.shape[-1], common_dtype(table, values)
    if call.get("sorter") is not None:
        raise Unsupported("it gives `searchsorted` a `sorter`, where a sorted table would do")
    if not size:
        return np.zeros(call.results[0].shape, np.int64)
    is_right = call.get("right") or call.get("side") == "right"
    sought = call.operand(values, dtype)

    def rows(length: int) -> np.ndarray:
        codes = elements.codes(table._replace(shape=(*table.shape[:-1], length)))
        return codes[..., None, :] if codes.ndim > 1 else codes

    def stops(entry: Node, value: Node) -> Node:
        return entry > value if is_right else entry >= value

    def bisect(first: Node, value: Node) -> Node:
        def stops_at(index: Node) -> Node:
            entry = elements.read(~table.storage, first + index * table.strides[-1])
            return stops(cast(entry, dtype), value)

        return _by_bisection(stops_at, first.like(size), size.bit_length())

    def compare(row: np.ndarray, value: Node) -> Node:
        return _by_comparing_all([stops(entry, value) for entry in row], 0, size)

    if table.storage < 0 and size > _MOST_COMPARED_BY_CHOICE:
        with contextlib.suppress(Mixed):  # The table has a row for each particle.
            return elements.map(bisect, Operand(rows(1)[..., 0], None), sought)
    if size > _MOST_COMPARED:
        raise Unsupported(
            f"it searches over {_MOST_COMPARED:,} entries that are computed, or repeated for each "
            "particle, where one constant table may have any size"
        )
    return elements.map(compare, Operand(rows(size), dtype, 1), sought)


RULES: dict[str, Rule] = dict.fromkeys(["searchsorted", "bucketize"], _search)
