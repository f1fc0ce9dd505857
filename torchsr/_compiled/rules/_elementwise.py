"""What each of torch's elementwise operations does to scalars.

To add one, give it an entry in `FUNCTIONS` under its name in `torch.ops.aten`. The function gets
the operation's arguments, with tensors and numbers as nodes of the result's type.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.code import _beta_slope, _maths, _samplers, _special
from torchsr._compiled.code._control import rarely
from torchsr._compiled.code._gamma_function import digamma, lgamma
from torchsr._compiled.code._graph import BOOL, REALS, Node, where
from torchsr._compiled.code._maths import exp, isnan, log, log1p, maximum, minimum

SMALL_POWERS = (-2, -1, -0.5, 0, 0.5, 1, 2, 3, 4)


def _power(x: Node, exponent: Any) -> Node:
    if isinstance(exponent, Node):
        if x.type not in REALS:
            raise Unsupported("it raises integers to a power above 4, or to a varying one")
        return _maths.power(x, exponent)
    if exponent < 0:
        return 1 / _power(x, -exponent)
    if exponent == 0.5:
        return _maths.sqrt(x)
    return math.prod([x] * (int(exponent) - 1), start=x) if exponent else x.like(1)


def _safe_divisor(y: Node) -> Node:
    """The hardware traps on 0, and on -1 under the least integer. The caller checks for 0."""
    return where(y.eq(0) | y.eq(-1), 1, y)


def _fmod(x: Node, y: Node) -> Node:
    if x.type not in REALS:
        return x.apply("rem", _safe_divisor(y))
    # Torch checks every count by `% 1`, which need not go lane by lane.
    fraction = _maths.copysign(x - x.apply("trunc"), x)
    return rarely(y.ne(1), lambda other: other.apply("rem", y), x, fraction)


def _remainder(x: Node, y: Node) -> Node:
    rest = _fmod(x, y)
    return where(rest.ne(0) & ((rest < 0) ^ (y < 0)), rest + y, rest)


def _divide(x: Node, y: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode is None:
        return x / y
    whole = x if rounding_mode == "trunc" else x - _remainder(x, y)
    if x.type not in REALS:
        return where(y.eq(-1), -whole, whole / _safe_divisor(y))
    if rounding_mode == "trunc":
        return (x / y).apply("trunc")
    return where(y.eq(0), x / y, _maths.copysign(_maths.rint(whole / y), x / y))


def _rounding(op: str) -> Callable[..., Node]:
    def function(x: Node, decimals: Node | None = None) -> Node:
        if decimals is not None:
            raise Unsupported("it rounds to decimals")
        return x.apply(op) if x.type in REALS else x

    return function


def _clamp(x: Node, min: Node | None = None, max: Node | None = None) -> Node:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _nan_to_num(x: Node, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Node:
    if x.type not in REALS:
        return x
    form = _maths.FORMATS[x.type]
    largest = (2 - 2.0**-form.mantissa) * 2.0**form.bias
    value = where(x.eq(math.inf), largest if posinf is None else posinf, x)
    value = where(x.eq(-math.inf), -largest if neginf is None else neginf, value)
    value = where(isnan(x), 0 if nan is None else nan, value)
    return value.apply("finite") if nan is posinf is neginf is None else value


def _log_sigmoid(x: Node) -> Node:
    return minimum(x, 0) - log1p(exp(-abs(x)))


def _softplus(x: Node, beta: Any = 1, threshold: Any = 20) -> Node:
    return where(x * beta > threshold, x, log1p(exp(x * beta)) / beta)


def _logaddexp(a: Node, b: Node) -> Node:
    return where(a.eq(b) & abs(a).eq(math.inf), a, maximum(a, b) + log1p(exp(-abs(a - b))))


def _logit(x: Node, eps: Node | None = None) -> Node:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return log(x / (1 - x))


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "none":
        return 0.5 * x * (1 + _special.erf(x * math.sqrt(0.5)))
    return 0.5 * x * (1 + _maths.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)))


def _cross_entropy(
    x: Node, target: Node, weight: Any = None, pos_weight: Any = None, reduction: Any = 1
) -> Node:
    if not (weight is None and pos_weight is None and reduction == 0):
        raise Unsupported("it weights or reduces a cross-entropy")
    return (1 - target) * x - _log_sigmoid(x)


def _times_log(logarithm: Callable[[Node], Node]) -> Callable[[Node, Node], Node]:
    return lambda x, y: where(x.eq(0) & ~isnan(y), 0, x * logarithm(y))


def _scaled(x: Node, alpha: Node | None) -> Node:
    return x if alpha is None else x * alpha


_SAME_NAME = "exp exp2 expm1 log log1p sqrt sin cos tan asin acos atan atan2 sinh cosh tanh asinh"
_SAME_NAME += " acosh atanh hypot sigmoid copysign maximum minimum"

# These compute in the common type of their arguments, and give a truth value.
PREDICATES: dict[str, Callable[..., Node]] = {
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    "eq": Node.eq,
    "ne": Node.ne,
    "isnan": isnan,
    "isinf": lambda x: abs(x).eq(math.inf) if x.type in REALS else x.ne(x),
    "isposinf": lambda x: x.eq(math.inf) if x.type in REALS else x.ne(x),
    "isneginf": lambda x: x.eq(-math.inf) if x.type in REALS else x.ne(x),
    "logical_not": lambda x: x.eq(0),
    "logical_and": lambda a, b: a.to(BOOL) & b.to(BOOL),
    "logical_or": lambda a, b: a.to(BOOL) | b.to(BOOL),
    "logical_xor": lambda a, b: a.to(BOOL) ^ b.to(BOOL),
}
# These take truth values as they are. All others count them as integers.
LOGICAL: dict[str, Callable[..., Node]] = {
    "bitwise_not": operator.invert,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "where": lambda condition, a, b: where(condition.to(BOOL), a, b),
    "masked_fill": lambda x, mask, value: where(mask.to(BOOL), value, x),
    "fill": lambda x, value: value,
}
DIVISIONS = ("div", "floor_divide", "remainder", "fmod")
FUNCTIONS: dict[str, Callable[..., Node]] = {
    **PREDICATES,
    **LOGICAL,
    **{name: getattr(_maths, name) for name in _SAME_NAME.split()},
    **{name: _rounding(name) for name in ("floor", "ceil", "trunc")},
    "round": _rounding("rint"),
    "frac": lambda x: x - x.apply("trunc"),
    "zero": lambda x: x.like(0),
    "add": lambda a, b, alpha=None: a + _scaled(b, alpha),
    "sub": lambda a, b, alpha=None: a - _scaled(b, alpha),
    "rsub": lambda a, b, alpha=None: b - _scaled(a, alpha),
    "mul": operator.mul,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": _remainder,
    "fmod": _fmod,
    "addcmul": lambda x, a, b, value=None: x + _scaled(a * b, value),
    "addcdiv": lambda x, a, b, value=None: x + _scaled(a / b, value),
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "neg": operator.neg,
    "abs": abs,
    **dict.fromkeys(["sign", "sgn"], lambda x: (x > 0).to(x.type) - (x < 0).to(x.type)),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / _maths.sqrt(x),
    "pow": _power,
    "log2": lambda x: log(x) * (1 / math.log(2)),
    "log10": lambda x: log(x) * (1 / math.log(10)),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "xlogy": _times_log(log),
    "special_xlog1py": _times_log(log1p),
    "logaddexp": _logaddexp,
    "lgamma": lgamma,
    "digamma": digamma,
    "logit": _logit,
    **{name: getattr(_special, name) for name in ("erf", "erfc", "erfinv", "i0")},
    **{
        f"special_{name}": getattr(_special, name)
        for name in ("erfcx", "log_ndtr", "ndtri", "i0e", "i1", "i1e")
    },
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "hardtanh": lambda x, low=-1, high=1: _clamp(x, low, high),
    "nan_to_num": _nan_to_num,
    "relu": lambda x: maximum(x, 0),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, x * slope),
    "elu": lambda x, alpha=1, scale=1, gain=1: (
        where(x > 0, x, _maths.expm1(x * gain) * alpha) * scale
    ),
    "silu": lambda x: x * _maths.sigmoid(x),
    "gelu": _gelu,
    "softplus": _softplus,
    "log_sigmoid_forward": _log_sigmoid,
    "binary_cross_entropy_with_logits": _cross_entropy,
    "_standard_gamma_grad": _samplers.gamma_slope,
    "_dirichlet_grad": _beta_slope.dirichlet_slope,
    # Torch's own formula would read a buffer that the forward rule does not fill.
    "log_sigmoid_backward": lambda gradient, x, _: gradient * _maths.sigmoid(-x),
    "tanh_backward": lambda gradient, y: gradient * (1 - y * y),
    "sigmoid_backward": lambda gradient, y: gradient * y * (1 - y),
}
