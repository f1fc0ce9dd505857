"""Rules for torch's random operations, from which all its distributions draw."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.code import _counts, _maths, _samplers
from torchsr._compiled.code._graph import BOOL, F64, Node, where
from torchsr._compiled.code._noise import Noise
from torchsr._compiled.code._von_mises import von_mises
from torchsr._compiled.lower._call import Call
from torchsr._compiled.lower._elements import Operand, cast, type_of
from torchsr._compiled.record._format import Ref

# What torch demands of these operations' arguments, in words and as a test. It raises otherwise.
_DEMANDS: dict[str, tuple[str, Callable[..., Node]]] = {
    "bernoulli": ("a probability from 0 to 1", lambda p: (p >= 0) & (p <= 1)),
    "cauchy": ("a positive sigma", lambda median, sigma: sigma > 0),
    "exponential": ("a positive rate", lambda rate: rate > 0),
    "normal": ("a std of at least 0", lambda mean, std: std >= 0),
    "poisson": ("a rate of at least 0", lambda rate: rate >= 0),
    "randint": ("low < high", lambda low, high: low < high),
    "randint_like": ("low < high", lambda low, high: low < high),
    "uniform": ("finite from <= to", lambda low, high: (low <= high) & (high - low < math.inf)),
}


def shape_of_draws(name: str, args: Any, kwargs: Any) -> tuple[Any, torch.dtype]:
    """The shape and dtype of a random operation's result, found without drawing."""
    tensors = [arg for arg in args if isinstance(arg, Tensor)]
    if name == "multinomial":
        return (*args[0].shape[:-1], args[1]), torch.int64
    if tensors:
        shape: Any = tensors[0].shape
        if len(tensors) > 1:
            shape = np.broadcast_shapes(*(tensor.shape for tensor in tensors))
        return shape, kwargs.get("dtype") or tensors[0].dtype
    default = torch.int64 if name == "randint" else torch.get_default_dtype()
    return args[-1], kwargs.get("dtype") or default


def _lanes_by_shape(call: Call, shape: tuple[int, ...]) -> np.ndarray:
    """Infer a draw's lanes. With no particle axis it is in lane 0, and each candidate draws it."""
    lanes = call.elements.lanes.by_shape(shape)
    call.elements.has_lone_draws |= lanes is None
    return np.zeros(shape, np.int64) if lanes is None else lanes


def _for_each_candidate(
    call: Call, draw: Callable[..., Any], operands: list[Operand], shape: tuple[int, ...]
) -> np.ndarray:
    # The lanes come from the parameters if those follow the particles, and else from the shape.
    elements, lanes = call.elements, None
    if not any(elements.follows_candidates(operand.codes) for operand in operands):
        lanes = _lanes_by_shape(call, shape)
    operands = [
        op._replace(
            codes=np.broadcast_to(op.codes, shape + op.codes.shape[op.codes.ndim - op.core :])
        )
        for op in operands
    ]
    return elements.map(
        lambda *nodes: draw(elements.candidate.noise, *nodes), *operands, lanes=lanes
    )


def _elementwise(draw: Callable[..., Node], *names: str) -> Callable[[Call], np.ndarray]:
    """Make a rule of `draw`, which gets the noise, a type, and the arguments with these `names`."""

    def rule(call: Call) -> np.ndarray:
        result = call.results[0]
        dtype = result.dtype if result.dtype.is_floating_point else torch.float64
        values = [call.get(name) for name in names]
        if call.name == "bernoulli" and values[0] is None:
            values = [call.args[0]]
        operands = [call.operand(0 if value is None else value, dtype) for value in values]

        def function(noise: Noise, *nodes: Node) -> Node:
            if call.name in _DEMANDS:
                demand, holds = _DEMANDS[call.name]
                problem = f"`{call.name}` got an invalid parameter, where it needs {demand}"
                call.require(holds(*nodes), problem, RuntimeError)
            return cast(draw(noise, type_of(dtype), *nodes), result.dtype)

        return _for_each_candidate(call, function, operands, result.shape)

    return rule


def _uniform(noise: Noise, type: str, low: Node, high: Node) -> Node:
    value = low + (high - low) * noise.uniform(type)
    return where(value < high, value, low)


def _normal(noise: Noise, type: str, mean: Node, std: Node) -> Node:
    return mean + std * noise.normal(type)


def _bernoulli(noise: Noise, type: str, p: Node) -> Node:
    # In float64, so that a chance of one in a billion is still that.
    return (noise.uniform(F64) < p.to(F64)).to(type)


def _cauchy(noise: Noise, type: str, median: Node, sigma: Node) -> Node:
    return median + sigma * _maths.tan(math.pi * (noise.positive_uniform(F64) - 0.5)).to(type)


def _integer(noise: Noise, type: str, low: Node, high: Node) -> Node:
    return low + _maths.floor((high - low).to(F64) * noise.uniform(F64)).to(type)


def _dirichlet(call: Call) -> np.ndarray:
    shape = call.results[0].shape[:-1]
    return _for_each_candidate(
        call, _samplers.dirichlet, [call.operand(call.args[0], core=1)], shape
    )


def _multinomial(call: Call) -> np.ndarray:
    elements, count = call.elements, call.args[1]
    if count > 1 and not call.get("replacement"):
        raise Unsupported("it draws without replacement")
    weights: Ref = call.args[0]
    rows = elements.codes(weights).reshape(-1, 1, weights.shape[-1])
    codes, lanes = np.broadcast_to(rows, (len(rows), count, weights.shape[-1])), None
    if not elements.follows_candidates(rows):
        # `Categorical` puts the axes that its parameters lack last, and transposes afterwards.
        lanes = _lanes_by_shape(call, (count * len(rows),)).reshape(count, len(rows)).T

    def draw(row: Any) -> Node:
        valid = (sum(row[1:], row[0]) > 0).to(BOOL)
        for weight in row:
            valid = valid & (weight >= 0) & (weight < math.inf)
        call.require(valid, "a probability is negative, infinite or NaN", RuntimeError)
        return _samplers.categorical(elements.candidate.noise, row)

    found = elements.map(draw, Operand(codes, weights.dtype, 1), lanes=lanes)
    return found.reshape(call.results[0].shape)


RULES = {
    **dict.fromkeys(["rand", "rand_like"], _elementwise(Noise.uniform)),
    **dict.fromkeys(["randn", "randn_like"], _elementwise(Noise.normal)),
    **dict.fromkeys(["randint", "randint_like"], _elementwise(_integer, "low", "high")),
    "uniform": _elementwise(_uniform, "from", "to"),
    "normal": _elementwise(_normal, "mean", "std"),
    "exponential": _elementwise(lambda noise, type, rate: noise.exponential(type) / rate, "lambd"),
    "cauchy": _elementwise(_cauchy, "median", "sigma"),
    "bernoulli": _elementwise(_bernoulli, "p"),
    "_standard_gamma": _elementwise(lambda noise, _, a: _samplers.gamma(noise, a), "self"),
    "poisson": _elementwise(lambda noise, _, rate: _counts.poisson(noise, rate), "self"),
    "binomial": _elementwise(
        lambda noise, _, *both: _counts.binomial(noise, *both), "count", "prob"
    ),
    "von_mises": _elementwise(lambda noise, _, kappa: von_mises(noise, kappa), "self"),
    "_sample_dirichlet": _dirichlet,
    "multinomial": _multinomial,
}
