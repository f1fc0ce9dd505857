"""Exact samplers for the laws that are no plain function of a uniform or a normal.

Invalid parameters give NaN. `_counts` has the Poisson and the binomial.
"""

import math
from collections.abc import Callable, Sequence

from torchsr._compiled.code import _maths
from torchsr._compiled.code._control import outlined, repeat
from torchsr._compiled.code._gamma_function import digamma
from torchsr._compiled.code._graph import F32, F64, I64, Loop, Node, where
from torchsr._compiled.code._maths import FORMATS, exp, sqrt
from torchsr._compiled.code._noise import Noise, outlined_sampler

# Far more than any valid parameter needs. It keeps a kernel from ever hanging.
_MOST_ATTEMPTS = 1000


def first_accepted(
    noise: Noise, needed: Node, attempt: Callable[[Noise], tuple[Node, Node]], type: str = F64
) -> Node:
    """Repeat `attempt`, which gives a value and whether to accept it, where a draw is `needed`.

    One of sixteen lanes is likely to refuse its first value, so each pass makes two attempts.
    """
    loop = Loop(needed)
    drawn, fresh = loop.carry(needed.graph.literal(math.nan, type)), noise.attempt(loop.counter + 1)
    (first, is_first), (second, is_second) = attempt(fresh), attempt(fresh)
    value = where(is_first, first, where(is_second, second, math.nan))
    loop.update(drawn, where(loop.active, value, drawn))
    loop.close(loop.active & ~(is_first | is_second) & (loop.counter < _MOST_ATTEMPTS))
    return loop.result(drawn)


@outlined_sampler
def _gamma_from_one(noise: Noise, concentration: Node) -> Node:
    """For a concentration of at least 1 (Marsaglia and Tsang, 2000)."""
    type, d = concentration.type, concentration - 1 / 3
    c = 1 / (3 * sqrt(d))

    def attempt(noise: Noise) -> tuple[Node, Node]:
        s = c * noise.normal(type)
        # The log of the chance to accept is 3d times log(1 + s) less its first three terms.
        terms = [(-1) ** (i + 1) / i for i in range(4, 14 if type == F32 else 28)]
        near = (s * s) * (s * s) * _maths.polynomial(s, terms)
        far = _maths.log_of_normal(1 + s) - s * _maths.polynomial(s, [1, -1 / 2, 1 / 3])
        bound = d * (3 * where(abs(s) < 0.25, near, far))
        return d * ((1 + s) * (1 + s) * (1 + s)), (s > -1) & (-noise.exponential(type) < bound)

    return first_accepted(noise, (concentration >= 1) & (d < math.inf), attempt, type)


def _gamma_parts(noise: Noise, a: Node) -> tuple[Node, Node]:
    """g and b, such that g·exp(b) is a gamma draw of concentration `a`."""
    value = _gamma_from_one(noise, where(a < 0, math.nan, where(a < 1, a + 1, a)))
    # An exponential of exactly 0 would make NaN of a concentration of 0, which may also be -0.
    boost = -(noise.exponential(a.type) + FORMATS[a.type].tiny) / abs(a)
    return where(a < math.inf, value, a), where(a < 1, boost, 0)


def gamma(noise: Noise, concentration: Node) -> Node:
    value, boost = _gamma_parts(noise, concentration)
    return _maths.maximum(value * exp(boost), FORMATS[value.type].tiny)  # As torch does.


def dirichlet(noise: Noise, concentrations: Sequence[Node]) -> list[Node]:
    parts = [_gamma_parts(noise, concentration) for concentration in concentrations]
    # At small concentrations all the gammas would underflow, so they are scaled together.
    peak = parts[0][1]
    for _, boost in parts[1:]:
        peak = _maths.maximum(peak, boost)
    # If all concentrations are 0, torch gives equal shares.
    gammas = [where(peak.eq(-math.inf), 1, value * exp(boost - peak)) for value, boost in parts]
    total, type = sum(gammas[1:], gammas[0]), concentrations[0].type
    low, high = FORMATS[type].tiny, 1 - 2.0 ** -(FORMATS[type].mantissa + 1)
    return [_maths.minimum(_maths.maximum(g / total, low), high) for g in gammas]


def categorical(noise: Noise, weights: Sequence[Node]) -> Node:
    """The index of one of `weights`, and never of one that is 0."""
    running = [weights[0].to(F64)]
    for weight in weights[1:]:
        running.append(running[-1] + weight.to(F64))
    target = noise.positive_uniform(F64) * running[-1]
    index = target.graph.literal(0, I64)
    for total in running[:-1]:
        index = index + (total < target).to(I64)
    return index


@outlined
def gamma_slope(shape: Node, draw: Node) -> Node:
    """The implicit reparametrisation gradient of a gamma draw (Figurnov et al., 2018)."""
    a, x = shape.to(F64), draw.to(F64)

    def add_term(n: Node, term: Node, factor: Node, total: Node) -> list[Node]:
        """One term of the incomplete gamma series, differentiated and divided by the density."""
        total, term = total + term * factor, term * x / n
        return [(n < x) | (term > 1e-17 * x / a), n + 1, term, factor + 1 / n, total]

    is_large, factor = a > 1000, digamma(a + 1) - _maths.log(x)
    *_, series = repeat(
        ~is_large & (x > 0) & (x < 1e4), [a + 1, x / a, factor, x.like(0)], add_term
    )
    # Where that would take long, the cube root is as good as normal (Wilson and Hilferty, 1931).
    root = _maths.exp(_maths.log(x / a) / 3)
    normal = root * root * (1.5 - 0.5 * root + 1 / (6 * a))
    return where(is_large, normal, series).to(shape.type)
