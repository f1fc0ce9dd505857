"""Elementary functions with no branches, since LLVM cannot vectorise a call to libm.

Each reduces its argument to a short interval, and sums a power series there. They are within a
few units in the last place, in both precisions, and treat ±inf, NaN and denormals as torch does.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from torchsr._compiled.code._control import only_if, outlined, rarely
from torchsr._compiled.code._graph import F32, F64, I32, I64, REALS, Node, Number, where

_LN2 = Fraction("0.693147180559945309417232121458176568075500134360255254")
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910")
# In a large kernel these are called, since LLVM would take too long over so many copies.
_outlined_if_many = functools.partial(outlined, beyond=3000)


class Format(NamedTuple):
    integer: str
    mantissa: int
    bias: int

    @property
    def tiny(self) -> float:
        """The smallest normal number."""
        return 2.0 ** (1 - self.bias)


FORMATS = {F32: Format(I32, 23, 127), F64: Format(I64, 52, 1023)}


def fma(a: Node, b: Node | Number, c: Node | Number) -> Node:
    return a.apply("fmuladd", b, c) if a.type in REALS else a * b + c


def sqrt(x: Node) -> Node:
    return x.apply("sqrt")


def floor(x: Node) -> Node:
    return x.apply("floor")


def rint(x: Node) -> Node:
    return x.apply("rint")


def copysign(x: Node, sign: Node) -> Node:
    return x.apply("copysign", sign)


def libm(name: str, *arguments: Node) -> Node:
    """The C library's function, called for one lane after another."""
    return arguments[0].apply("libm", *arguments[1:], value=name)


def isnan(x: Node) -> Node:
    return x.ne(x)


def maximum(a: Node, b: Node | Number) -> Node:
    """NaN if either is."""
    b = a.like(b)
    larger = where(a < b, b, a)
    return larger if b.op == "literal" else where(isnan(b), b, larger)


def minimum(a: Node, b: Node | Number) -> Node:
    b = a.like(b)
    smaller = where(a > b, b, a)
    return smaller if b.op == "literal" else where(isnan(b), b, smaller)


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Horner's rule. The constant term comes first among the `coefficients`."""
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = fma(total, x, coefficient)
    return total


def _in_powers(chebyshev: Any) -> list[float]:
    return chebyshev.convert(kind=np.polynomial.Polynomial).coef.tolist()


@functools.cache
def _economised(series: tuple[float, ...], low: float, high: float, count: int) -> list[float]:
    """Shorten a power `series` to `count` terms on an interval, by Chebyshev economisation."""
    polynomials = np.polynomial.Polynomial(series).convert([low, high], np.polynomial.Chebyshev)
    return _in_powers(polynomials.truncate(count))


def _series(
    x: Node, term: Callable[[int], float], low: float, high: float, single: int, double: int
) -> Node:
    """Sum a power series on [`low`, `high`], with `single` terms in float32, or `double`."""
    if x.type == F64:
        return polynomial(x, [term(i) for i in range(double)])
    return polynomial(x, _economised(tuple(map(term, range(double))), low, high, single))


def _minus_multiple(x: Node, n: Node, constant: Fraction, bits: int, pieces: int) -> Node:
    """x - n × constant for |n| < 2^bits, by Cody and Waite's splitting into exact products."""
    for _ in range(pieces - 1):
        unit = Fraction(2) ** (math.frexp(constant)[1] - (FORMATS[x.type].mantissa + 1 - bits))
        piece = round(constant / unit) * unit
        x, constant = fma(n, -float(piece), x), constant - piece
    return fma(n, -float(constant), x)


def _power_of_two(n: Node) -> Node:
    """2ⁿ, for a whole number in the range of normal exponents."""
    form = FORMATS[n.type]
    # Adding 2^mantissa leaves the biased exponent in the lowest bits.
    return ((n + (2.0**form.mantissa + form.bias)).view(form.integer) << form.mantissa).view(n.type)


def _expm1_near_zero(r: Node) -> Node:
    return fma(r * r, _series(r, lambda i: 1 / math.factorial(i + 2), -0.35, 0.35, 5, 12), r)


def _exp_parts(x: Node) -> tuple[Node, Node]:
    """n and m, such that exp(x) = 2ⁿ m."""
    n = rint(x * (1 / math.log(2)))
    return n, _expm1_near_zero(_minus_multiple(x, n, _LN2, 11, 2)) + 1


@_outlined_if_many
def exp(x: Node) -> Node:
    form = FORMATS[x.type]
    limit = (form.bias + form.mantissa + 2) * math.log(2)
    n, m = _exp_parts(minimum(maximum(x, -limit), limit))
    # In two halves, the scaling overflows and underflows by itself.
    half = floor(n * 0.5)
    return m * _power_of_two(half) * _power_of_two(n - half)


def exp_of_log_weight(x: Node) -> Node:
    """`exp` for x ≤ 0 or a little above, with 0 in place of denormals, which are slow."""
    n, m = _exp_parts(x)
    return where(x < math.log(FORMATS[x.type].tiny) + 1, 0, m * _power_of_two(n))


def exp2(x: Node) -> Node:
    return exp(x.to(F64) * math.log(2)).to(F32) if x.type == F32 else libm("exp2", x)


@_outlined_if_many
def expm1(x: Node) -> Node:
    return where(abs(x) < 0.35, _expm1_near_zero(x), exp(x) - 1)


def log_of_normal(x: Node, times: float = 1) -> Node:
    """`times` the `log` of a positive number that is neither denormal nor infinite."""
    form = FORMATS[x.type]
    bits = x.view(form.integer)
    # The exponent is measured from √½, and kept positive: few processors shift 64-bit signs.
    one = x.like(1).view(form.integer)
    biased = (bits + (one - x.like(math.sqrt(0.5)).view(form.integer))).apply("lshr", form.mantissa)
    whole = biased - form.bias
    mantissa = (bits - (whole << form.mantissa)).view(x.type)
    if x.type == F32:
        exponent = whole.to(F32)
    else:  # Nor can they convert such lanes, but the lowest bits of 2⁵² are a real number.
        exponent = (biased | x.like(2.0**52).view(I64)).view(F64) - (2.0**52 + form.bias)
    # log(m) = 2 atanh(s), and |s| < 0.172.
    s = (mantissa - 1) / (mantissa + 1)
    series = s * _series(s * s, lambda i: 2 * times / (2 * i + 1), 0, 0.0295, 4, 11)
    return fma(exponent, times * math.log(2), series)


@_outlined_if_many
def log(x: Node) -> Node:
    form = FORMATS[x.type]
    denormal, lift = x < form.tiny, form.mantissa + 1
    value = log_of_normal(where(denormal, x * 2.0**lift, x))
    value = where(denormal, value - lift * math.log(2), value)
    special = where(x.eq(0), -math.inf, where(x < 0, math.nan, x))
    return where((x > 0) & (x < math.inf), value, special)


@_outlined_if_many
def log1p(x: Node) -> Node:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + where((rounded > 0) & (rounded < math.inf), lost, 0)


def sin_and_cos_near_zero(r: Node) -> tuple[Node, Node]:
    """For |r| ≤ π/4."""
    square, terms = r * r, range(5 if r.type == F32 else 9)
    sine = [(-1) ** i / math.factorial(2 * i + 1) for i in terms]
    cosine = [(-1) ** i / math.factorial(2 * i) for i in terms]
    return r * polynomial(square, sine), polynomial(square, cosine)


def sin_and_cos_of_quarter_turns(x: Node) -> tuple[Node, Node]:
    """For |x| ≤ 1. The errors are small beside 1, though not beside a cosine near 0."""

    def term(power: int) -> float:
        return (-1) ** (power // 2) * (math.pi / 2) ** power / math.factorial(power)

    sine = x * _series(x * x, lambda i: term(2 * i + 1), 0, 1, 5, 11)
    return sine, _series(x * x, lambda i: term(2 * i), 0, 1, 5, 12)


def _sine(x: Node, quarter_turns: int, name: str) -> Node:
    bits = 10 if x.type == F32 else 20
    near = abs(x) < 2.0**bits
    n = rint(where(near, x, 0) * (2 / math.pi))
    sine, cosine = sin_and_cos_near_zero(_minus_multiple(x, n, _HALF_PI, bits, 3))
    quadrant = n.to(I32) + quarter_turns
    value = where((quadrant & 1).to("i1"), cosine, sine)
    value = where((quadrant & 2).to("i1"), -value, value)
    return rarely(~near, lambda far: libm(name, far), x, value)


@_outlined_if_many
def sin(x: Node) -> Node:
    return _sine(x, 0, "sin")


@_outlined_if_many
def cos(x: Node) -> Node:
    return _sine(x, 1, "cos")


def tan(x: Node) -> Node:
    return sin(x) / cos(x)


# For atan(t) / t in powers of t², from 0 to 1, where Taylor's series would be too slow.
_ARCTANGENT = _in_powers(
    np.polynomial.Chebyshev.interpolate(lambda u: np.arctan(u**0.5) / u**0.5, 8, [0, 1])
)


def atan2(y: Node, x: Node) -> Node:
    steep = abs(x) < abs(y)
    long, short = where(steep, abs(y), abs(x)), where(steep, abs(x), abs(y))
    # At 0 / 0 the angle is 0, and at ∞ / ∞ it is the diagonal's.
    t = where(short.eq(long), where(long > 0, x.like(1), 0), short / long)
    if x.type == F32:
        angle = t * polynomial(t * t, _ARCTANGENT)
    else:  # Above tan(π/8), the angle is measured from the diagonal.
        high = t > math.tan(math.pi / 8)
        t = where(high, (t - 1) / (t + 1), t)
        angle = t * polynomial(t * t, [(-1) ** i / (2 * i + 1) for i in range(20)])
        angle = where(high, angle + math.pi / 4, angle)
    angle = where(steep, math.pi / 2 - angle, angle)
    return copysign(where(x.view(FORMATS[x.type].integer) < 0, math.pi - angle, angle), y)


def atan(x: Node) -> Node:
    return atan2(x, x.like(1))


def asin(x: Node) -> Node:
    return atan2(x, sqrt((1 - x) * (1 + x)))


def acos(x: Node) -> Node:
    return atan2(sqrt((1 - x) * (1 + x)), x)


def hypot(x: Node, y: Node) -> Node:
    squares, form = fma(x, x, y * y), FORMATS[x.type]
    is_ordinary = (squares > form.tiny * 2.0**form.mantissa) & (squares < math.inf)
    return only_if(~is_ordinary, lambda: [_scaled_hypot(x, y)], [sqrt(squares)])[0]


def _scaled_hypot(x: Node, y: Node) -> Node:
    bias = FORMATS[x.type].bias
    edge, factor = 2.0 ** (bias // 2 - 16), 2.0 ** (3 * bias // 4)
    size = abs(x) + abs(y)
    # Keep the squares from overflowing and from underflowing.
    large, small = size > edge, size < 1 / edge
    scale = where(large, 1 / factor, where(small, factor, x.like(1)))
    back = where(large, factor, where(small, 1 / factor, x.like(1)))
    root = sqrt(fma(x * scale, x * scale, (y * scale) * (y * scale))) * back
    return where(abs(x).eq(math.inf) | abs(y).eq(math.inf), math.inf, root)


@_outlined_if_many
def tanh(x: Node) -> Node:
    below = expm1(abs(x) * -2)
    return copysign(below / (below + 2), x)


def sinh(x: Node) -> Node:
    root = exp(abs(x) * 0.5)
    return copysign(root * 0.5 * root * -expm1(abs(x) * -2), x)


def cosh(x: Node) -> Node:
    root = exp(abs(x) * 0.5)
    return root * 0.5 * root + 0.5 / (root * root)


def asinh(x: Node) -> Node:
    size = abs(x)
    moderate = log1p(size + x * x / (1 + sqrt(fma(x, x, 1))))
    return copysign(where(size > 1e9, log(size) + math.log(2), moderate), x)


def acosh(x: Node) -> Node:
    moderate = log1p(x - 1 + sqrt(x - 1) * sqrt(x + 1))
    return where(x > 1e9, log(x) + math.log(2), moderate)


def atanh(x: Node) -> Node:
    return copysign(log1p(2 * abs(x) / (1 - abs(x))) * 0.5, x)


def sigmoid(x: Node) -> Node:
    return 1 / (1 + exp(-x))


@_outlined_if_many
def power(x: Node, y: Node) -> Node:
    if x.type == F64:  # The logarithm would need more digits than there are.
        return libm("pow", x, y)
    size = exp(y.to(F64) * log(abs(x).to(F64))).to(F32)
    whole = floor(y).eq(y)
    value = where(whole & floor(y * 0.5).ne(y * 0.5), copysign(size, x), size)
    value = where((x < 0) & (x > -math.inf) & ~whole, math.nan, value)
    return where(y.eq(0) | x.eq(1) | (x.eq(-1) & abs(y).eq(math.inf)), 1, value)
