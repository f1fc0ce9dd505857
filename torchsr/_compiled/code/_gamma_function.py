"""The logarithm of the gamma function, and its derivative."""

import math

from torchsr._compiled.code._control import outlined, rarely
from torchsr._compiled.code._graph import F64, Node, where
from torchsr._compiled.code._maths import fma, libm, log, log_of_normal, polynomial, rint


def _stirling_series(z: Node) -> Node:
    """log Γ(z + 1) less (z + ½) log z - z + ½ log 2π; to 1e-15 from z = 8, and 1e-12 from 6."""
    inverse = 1 / z
    terms = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
    return inverse * polynomial(inverse * inverse, terms)


@outlined
def lgamma(x: Node) -> Node:
    """Stirling's series, in float64, after Γ(z + 1) = z Γ(z) has moved a small argument up."""
    z = x.to(F64)
    small, product = z < 8, z
    for i in range(1, 8):
        product = product * (z + i)
    z = where(small, z + 8, z)
    log_z = log_of_normal(z)
    value = fma(z, log_z - 1, _stirling_series(z) - 0.5 * log_z + 0.5 * math.log(math.tau))
    value = (value - log(where(small, product, 1))).to(x.type)
    value = where(x.eq(1) | x.eq(2), 0, where(x.eq(math.inf), x, value))
    return rarely(~(x >= 0), lambda negative: libm("lgamma", negative), x, value)


@outlined
def digamma(x: Node) -> Node:
    """The derivative of `lgamma`, found in the same way, and by reflection below 0."""
    given = x.to(F64)
    z = where(given < 0, 1 - given, given)
    small, passed = z < 10, sum(1 / (z + i) for i in range(10))
    z = where(small, z + 10, z)
    series = [1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12]
    value = log(z) - 0.5 / z - polynomial(1 / (z * z), series) / (z * z) - where(small, passed, 0)
    rest = given - rint(given)
    turn = rarely(given < 0, lambda r: math.pi / libm("tan", math.pi * r), rest, rest.like(0))
    return where((given < 0) & rest.eq(0), math.nan, value - turn).to(x.type)
