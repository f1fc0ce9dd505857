"""Rules for sums, extremes, scans and other functions of all the elements along an axis."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.backward._deferred_sums import summed
from torchsr._compiled.code import _maths
from torchsr._compiled.code._graph import I64, Node, where
from torchsr._compiled.lower._call import Call, Rule
from torchsr._compiled.lower._elements import MOST_NODES, TOO_LARGE, Operand
from torchsr._compiled.rules._elementwise import FUNCTIONS


def _sum(values: Any) -> Node:
    return functools.reduce(Node.__add__, values)


def _peak(values: Any) -> Node:
    return functools.reduce(_maths.maximum, values)


def _log_sum_exp(values: Any) -> Node:
    peak = _peak(values)
    peak = where(abs(peak).eq(math.inf), 0, peak)
    return _maths.log(_sum([_maths.exp(value - peak) for value in values])) + peak


def _softmax(values: Any) -> list[Node]:
    weights = [_maths.exp(value - _peak(values)) for value in values]
    return [weight / _sum(weights) for weight in weights]


def _log_softmax(values: Any) -> list[Node]:
    shifted = [value - _peak(values) for value in values]
    return [value - _maths.log(_sum(map(_maths.exp, shifted))) for value in shifted]


def _log_cumsum_exp(values: Any) -> list[Node]:
    # Torch's backward formula scans the logarithms of cotangents. Those that are known to be zero
    # were never computed, and stand for log 0.
    scans_cotangents = any(value.is_cotangent for value in values)
    totals, total = [], None
    for value in values:
        if value.is_cotangent or not scans_cotangents:
            total = value if total is None else FUNCTIONS["logaddexp"](total, value)
        totals.append(value if total is None else total)
    return totals


def _best(values: Any, greatest: bool) -> tuple[Node, Node]:
    """The extreme value and its first place. A NaN beats everything, as in torch."""
    best, place = values[0], values[0].graph.literal(0, I64)
    for i, value in enumerate(values[1:], 1):
        better = (value > best if greatest else value < best) | _maths.isnan(value)
        better = better & ~_maths.isnan(best)
        best, place = where(better, value, best), where(better, i, place)
    return best, place


def _running_best(call: Call) -> list[np.ndarray]:
    """`cummax` and `cummin`, which give the last place among equals."""

    def scan(values: Any) -> list[list[Node]]:
        bests, places = [values[0]], [call.graph.literal(0, I64)]
        for i, value in enumerate(values[1:], 1):
            better = value >= bests[-1] if call.name == "cummax" else value <= bests[-1]
            better = better | _maths.isnan(value)
            bests.append(where(better, value, bests[-1]))
            places.append(where(better, i, places[-1]))
        return [bests, places]

    return values_and_places(call, scan)


def _norm(call: Call, values: Any) -> Node:
    order, sizes = call.get("ord"), [abs(value) for value in values]
    if order == math.inf:
        return _peak(sizes)
    if order == -math.inf:
        return functools.reduce(_maths.minimum, sizes)
    if order == 0:
        return _sum(size.ne(0).to(size.type) for size in sizes)
    if order not in (1, 2):
        powers = _sum(_maths.power(size, size.like(order)) for size in sizes)
        return _maths.power(powers, powers.like(1 / order))
    return _sum(sizes) if order == 1 else _maths.sqrt(_sum(size * size for size in sizes))


def _variance(call: Call, values: Any) -> Node:
    correction, mean = call.get("correction"), _sum(values) / len(values)
    count = len(values) - (1 if correction is None else correction)
    return _sum((value - mean) * (value - mean) for value in values) / max(count, 0)


def rows_along_dim(call: Call) -> tuple[np.ndarray, list[int]]:
    """The argument's codes with the call's `dim` as one last axis, and the axes that it names."""
    codes, dims = np.atleast_1d(call.elements.codes(call.args[0])), call.get("dim")
    dims = [dims] if isinstance(dims, int) else list(dims or range(codes.ndim))
    codes = np.moveaxis(codes, dims, range(-len(dims), 0))
    kept = codes.shape[: codes.ndim - len(dims)]
    return codes.reshape(*kept, math.prod(codes.shape[len(kept) :])), dims


def values_and_places(call: Call, function: Callable[[Any], Any]) -> list[np.ndarray]:
    """Values and indices, where `function` maps the scalars `[n]` along `dim` to `[2, k]`."""
    (codes, dims), dtype = rows_along_dim(call), call.args[0].dtype
    # As nodes, truth values would compare as -1 and 0.
    operand = Operand(codes, torch.int64 if dtype == torch.bool else dtype, 1)
    found = call.elements.map(function, operand)
    return [
        np.moveaxis(found[..., i, :], -1, dims[0]).reshape(result.shape)
        for i, result in enumerate(call.results)
    ]


def _summed(call: Call) -> np.ndarray:
    result = call.results[0]
    return summed(call.elements, rows_along_dim(call)[0], result.dtype).reshape(result.shape)


def _along(function: Callable[[Call, Any], Any], keeps_axis: bool = False) -> Rule:
    """The rule that applies `function` to the scalars along a call's `dim`."""

    def rule(call: Call) -> Any:
        source, result, (codes, dims) = call.args[0], call.results[0], rows_along_dim(call)
        if codes.shape[-1] > MOST_NODES:
            raise Unsupported(TOO_LARGE)
        dtype = source.dtype if call.name.startswith("arg") else result.dtype
        dtype = torch.int64 if dtype == torch.bool else dtype
        dtype = torch.bool if call.name in ("all", "any") else dtype  # Bytes give bytes.
        found = call.elements.map(lambda values: function(call, values), Operand(codes, dtype, 1))
        if keeps_axis:
            return np.moveaxis(found, -1, dims[0]).reshape(result.shape)
        if call.name in ("max", "min"):
            return [found[..., i].reshape(result.shape) for i in range(len(call.results))]
        return found.reshape(result.shape)

    return rule


RULES: dict[str, Rule] = {
    "sum": _summed,
    "nansum": _along(lambda _, values: _sum(where(v.eq(v), v, 0) for v in values)),
    "mean": _along(lambda _, values: _sum(values) / len(values)),
    "prod": _along(lambda _, values: functools.reduce(Node.__mul__, values)),
    "all": _along(lambda _, values: functools.reduce(Node.__and__, values)),
    "any": _along(lambda _, values: functools.reduce(Node.__or__, values)),
    "amax": _along(lambda _, values: _peak(values)),
    "amin": _along(lambda _, values: functools.reduce(_maths.minimum, values)),
    "max": _along(lambda _, values: list(_best(values, True))),
    "min": _along(lambda _, values: list(_best(values, False))),
    "argmax": _along(lambda _, values: _best(values, True)[1]),
    "argmin": _along(lambda _, values: _best(values, False)[1]),
    "logsumexp": _along(lambda _, values: _log_sum_exp(values)),
    "linalg_vector_norm": _along(_norm),
    "var": _along(_variance),
    "std": _along(lambda call, values: _maths.sqrt(_variance(call, values))),
    "cumsum": _along(lambda _, values: np.add.accumulate(values), keeps_axis=True),
    "cumprod": _along(lambda _, values: np.multiply.accumulate(values), keeps_axis=True),
    "logcumsumexp": _along(lambda _, values: _log_cumsum_exp(values), keeps_axis=True),
    "cummax": _running_best,
    "cummin": _running_best,
    "_softmax": _along(lambda _, values: _softmax(values), keeps_axis=True),
    "_log_softmax": _along(lambda _, values: _log_softmax(values), keeps_axis=True),
}
