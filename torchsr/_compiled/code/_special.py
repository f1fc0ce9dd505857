"""The error function with its relatives and inverses, and Bessel functions, with no branches.

Where no series converges quickly, a polynomial interpolates torch's own float64 function. It is
worked out on first use, so there are no tables of coefficients.
"""

import decimal
import functools
import math
from collections.abc import Callable

import torch

from torchsr._compiled.code._graph import F32, Node, where
from torchsr._compiled.code._maths import (
    FORMATS,
    copysign,
    exp,
    fma,
    log,
    log1p,
    log_of_normal,
    minimum,
    polynomial,
    sqrt,
)

_ROOT_PI = math.sqrt(math.pi)
# erfcx is a smooth function of _BEND / (x + _BEND) on the whole half-line.
_BEND = 4.0
# Where the Bessel functions change from their power series to a polynomial in 1 / x.
_BESSEL_SWITCH = 12.0


@functools.cache
def _interpolant(function: Callable[[torch.Tensor], torch.Tensor], terms: int) -> list[float]:
    """The polynomial in 2u - 1 that equals `function(u)` at Chebyshev's points in (0, 1)."""
    points = [math.cos(math.pi * (i + 0.5) / (2 * terms)) ** 2 for i in range(terms)]
    values = function(torch.tensor(points, dtype=torch.float64, device="cpu")).tolist()
    # Newton's divided differences, with enough digits to add no error of their own.
    with decimal.localcontext(decimal.Context(prec=60)):
        nodes = [2 * decimal.Decimal(point) - 1 for point in points]
        table = [decimal.Decimal(value) for value in values]
        for order in range(1, terms):
            for i in reversed(range(order, terms)):
                table[i] = (table[i] - table[i - 1]) / (nodes[i] - nodes[i - order])
        powers: list[decimal.Decimal] = []
        for node, entry in zip(reversed(nodes), reversed(table), strict=True):
            pairs = zip([entry, *powers], [*powers, decimal.Decimal(0)], strict=True)
            powers = [raised - node * kept for raised, kept in pairs]
    return [float(power) for power in powers]


def _interpolated(function: Callable[..., torch.Tensor], u: Node, single: int, double: int) -> Node:
    """Approximate `function` on [0, 1], with `single` terms in float32, or `double`."""
    return polynomial(fma(u, 2, -1), _interpolant(function, single if u.type == F32 else double))


def _erfcx_shape(u: torch.Tensor) -> torch.Tensor:
    return torch.special.erfcx(_BEND * (1 - u) / u) / u


def _erfcx_of_size(size: Node) -> Node:
    u = _BEND / (size + _BEND)
    return u * _interpolated(_erfcx_shape, u, 11, 25)


def _exp_of_square(size: Node, factor: float) -> Node:
    """exp(factor × size²) for a power of two, making up for the rounding of the square."""
    form, size = FORMATS[size.type], minimum(size, 40)
    # The leading half of the digits has an exact square.
    head = (size.view(form.integer) & -(1 << (form.mantissa // 2 + 1))).view(size.type)
    square = size * size
    lost = fma(size - head, size + head, head * head - square)
    return exp(square * factor) * fma(lost, factor, 1)


def erfcx(x: Node) -> Node:
    scaled = _erfcx_of_size(abs(x))
    return where(x < 0, 2 * _exp_of_square(abs(x), 1) - scaled, scaled)


def erfc(x: Node) -> Node:
    tail = _erfcx_of_size(abs(x)) * _exp_of_square(abs(x), -1)
    return where(x < 0, 2 - tail, tail)


def erf(x: Node) -> Node:
    terms = range(9 if x.type == F32 else 17)
    series = [2 / _ROOT_PI * (-1) ** i / (math.factorial(i) * (2 * i + 1)) for i in terms]
    # From 6 on it is 1, and stopping there avoids denormals, which are slow.
    size = minimum(abs(x), 6)
    far = 1 - _erfcx_of_size(size) * exp(-size * size)
    return where(size < 0.875, x * polynomial(x * x, series), copysign(far, x))


def log_ndtr(x: Node) -> Node:
    scaled = 0.5 * _erfcx_of_size(abs(x) * math.sqrt(0.5))
    above = log1p(-scaled * _exp_of_square(abs(x), -0.5))
    return where(x > 0, above, log(scaled) - 0.5 * x * x)


def _erfinv_shape(u: torch.Tensor) -> torch.Tensor:
    x = u.sqrt() / 2
    return torch.erfinv(x) / x


def _inverse_error(x: Node, rest: Node) -> Node:
    """erfinv(x), given `rest` = 1 - |x| with all its digits."""
    log_rest = log(rest)
    # Winitzki's (2008) formula has nearly three digits, and each of Halley's steps triples them.
    w = -log_rest - log_of_normal(2 - rest)
    middle = 2 / (math.pi * 0.147) - 0.5 * w
    z = sqrt(sqrt(fma(middle, middle, w * (1 / 0.147))) - middle)
    for _ in range(1 if x.type == F32 else 2):
        scaled = _erfcx_of_size(z)
        slope = (2 / _ROOT_PI) / scaled
        step = (log_of_normal(scaled) - fma(z, z, log_rest)) / slope
        z = z + step / fma(step, 0.5 * slope - z, 1)
    central = x * _interpolated(_erfinv_shape, 4 * x * x, 7, 14)
    return where(abs(x) <= 0.5, central, copysign(where(rest.eq(0), math.inf, z), x))


def erfinv(x: Node) -> Node:
    return _inverse_error(x, 1 - abs(x))


def ndtri(p: Node) -> Node:
    return math.sqrt(2) * _inverse_error(2 * p - 1, 2 * minimum(p, 1 - p))


def _i0e_shape(u: torch.Tensor) -> torch.Tensor:
    return torch.special.i0e(_BESSEL_SWITCH / u) * (_BESSEL_SWITCH / u).sqrt()


def _i1e_shape(u: torch.Tensor) -> torch.Tensor:
    return torch.special.i1e(_BESSEL_SWITCH / u) * (_BESSEL_SWITCH / u).sqrt()


def _bessel(x: Node, order: int, is_scaled: bool) -> Node:
    size, terms = abs(x), range(18 if x.type == F32 else 28)
    # In powers of (x / 8)², so that no coefficient underflows in float32.
    series = [16**i / (math.factorial(i) * math.factorial(i + order)) for i in terms]
    near = polynomial(size * size * (1 / 64), series)
    near = near * (0.5 * size) if order else near
    shape = _i1e_shape if order else _i0e_shape
    far = _interpolated(shape, _BESSEL_SWITCH / size, 5, 16) / sqrt(size)
    near, far = (near * exp(-size), far) if is_scaled else (near, far * exp(size))
    value = where(size <= _BESSEL_SWITCH, near, far)
    return copysign(value, x) if order else value


i0 = functools.partial(_bessel, order=0, is_scaled=False)
i1 = functools.partial(_bessel, order=1, is_scaled=False)
i0e = functools.partial(_bessel, order=0, is_scaled=True)
i1e = functools.partial(_bessel, order=1, is_scaled=True)
