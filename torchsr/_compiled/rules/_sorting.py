"""Rules for sorting a few scalars, and for picking some by their rank.

All are one insertion sort, without branches, that keeps only the ranks it is asked for. NaN counts
as the greatest value, as in torch. Equal values stay in their order: torch promises that with
`stable=True`, and otherwise leaves it open.
"""

import functools
from typing import Any

import numpy as np

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.code._graph import I32, I64, Node, where
from torchsr._compiled.code._maths import isnan
from torchsr._compiled.lower._call import Call, Rule
from torchsr._compiled.lower._elements import MOST_NODES
from torchsr._compiled.rules._reductions import values_and_places

# A value and its original index.
_Item = tuple[Node, Node]

# A comparison and the selections that follow from it.
_NODES_IN_A_COMPARISON = 7


def _either(condition: Node, chosen: _Item, otherwise: _Item) -> _Item:
    return where(condition, chosen[0], otherwise[0]), where(condition, chosen[1], otherwise[1])


def _is_less(a: Node, b: Node) -> Node:
    return ~(a >= b) & ~isnan(a)


def _ranked(values: Any, count: int, descending: bool = False) -> list[_Item]:
    """The first `count` of `values` `[n]` in sorted order, with their indices."""
    if _NODES_IN_A_COMPARISON * count * (len(values) - count / 2) > MOST_NODES:
        raise Unsupported(
            f"it ranks {count} of {len(values)} values, which takes over {MOST_NODES:,} "
            "operations, where `topk` of a few, or `amax`, may do"
        )
    ranked: list[_Item] = []
    for place, value in enumerate(values):
        new = value, value.graph.literal(place, I32)
        is_ahead = [_is_less(v, value) if descending else _is_less(value, v) for v, _ in ranked]
        # Each rank keeps its item, takes the new one, or takes that of the rank before.
        taken = [
            new,
            *(_either(ahead, old, new) for ahead, old in zip(is_ahead, ranked, strict=True)),
        ]
        ranked = [*map(_either, is_ahead, taken, ranked), taken[-1]][:count]
    return ranked


def _sort(call: Call, values: Any) -> list[_Item]:
    return _ranked(values, len(values), call.get("descending"))


def _top(call: Call, values: Any) -> list[_Item]:
    return _ranked(values, call.get("k"), call.get("largest"))


def _kth(call: Call, values: Any) -> list[_Item]:
    return _ranked(values, call.get("k"))[-1:]


def _median(call: Call, values: Any) -> list[_Item]:
    """The lower of the middle two, or else the first NaN."""
    median = _ranked(values, (len(values) + 1) // 2)[-1]
    for place, value in reversed(list(enumerate(values))):
        median = _either(isnan(value), (value, call.graph.literal(place, I32)), median)
    return [median]


def _median_of_numbers(call: Call, values: Any) -> list[_Item]:
    count = functools.reduce(Node.__add__, [value.eq(value).to(I32) for value in values])
    median, *later = _ranked(values, (len(values) + 1) // 2)
    for rank, item in enumerate(later, 1):
        median = _either(count > 2 * rank, item, median)
    return [median]


_PICKS = {
    "sort": _sort,
    "topk": _top,
    "kthvalue": _kth,
    "median": _median,
    "nanmedian": _median_of_numbers,
}


def _by_rank(call: Call) -> list[np.ndarray]:
    def pick(values: Any) -> list[list[Node]]:
        items = _PICKS[call.name](call, values)
        return [[value for value, _ in items], [place.to(I64) for _, place in items]]

    return values_and_places(call, pick)


RULES: dict[str, Rule] = dict.fromkeys(_PICKS, _by_rank)
