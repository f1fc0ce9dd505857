"""The implicit reparametrisation gradient of a beta draw, by its first concentration.

That is -∂I/∂a over the density (Jankowiak and Obermeyer, 2018), where I is the incomplete beta
function. Its continued fraction (DLMF 8.17.22) is summed by Steed's method, and every quantity is
followed by its derivative.
"""

from torchsr._compiled.code._control import repeat
from torchsr._compiled.code._gamma_function import digamma
from torchsr._compiled.code._graph import F64, Node, where
from torchsr._compiled.code._maths import FORMATS, log, log1p, maximum

# Above this in both concentrations, the draw's logit is as good as normal.
_LARGE = 1e7
# More than any smaller concentrations need. It keeps a kernel from ever hanging.
_MOST_TERMS = 10_000


def dirichlet_slope(draw: Node, concentration: Node, total: Node) -> Node:
    """Torch's `_dirichlet_grad`: that slope over 1 - draw, for Beta(a, total - a)."""
    x, a, both = draw.to(F64), concentration.to(F64), total.to(F64)
    # The other concentrations may have been lost in the total's rounding.
    b = maximum(both - a, a * 2.0 ** -(FORMATS[draw.type].mantissa + 2))
    is_large = (a > _LARGE) & (b > _LARGE)
    # Above the middle, the fraction of 1 - x under Beta(b, a) is the one that converges.
    is_flipped = x * (a + b + 2) > a + 1
    fraction, slope = _fraction(~is_large & (x > 0) & (x < 1), is_flipped, x, a, b)
    log_slope = log(x) + digamma(a + b) - digamma(where(is_flipped, a, a + 1))
    exact = x * (fraction * log_slope + slope) / where(is_flipped, b, -a)
    # The logit has about the mean log(a / b), and the variance 1 / a + 1 / b.
    deviation = log(x * b / a) - log1p(-x)
    normal = x / a * (1 - 0.5 * deviation * b / (a + b))
    return where(x.eq(0), 0, where(is_large, normal, exact)).to(draw.type)


def _fraction(needed: Node, is_flipped: Node, x: Node, a: Node, b: Node) -> tuple[Node, Node]:
    """1 / (1 + d₁ / (1 + d₂ / ...)), and its derivative by a."""
    p, q, z = where(is_flipped, b, a), where(is_flipped, a, b), where(is_flipped, 1 - x, x)
    dq = is_flipped.to(F64)
    dp = 1 - dq

    def odd(m: Node) -> tuple[Node, Node]:
        first, second = p + 2 * m, p + 2 * m + 1
        d = -(p + m) * (p + q + m) * z / (first * second)
        return d, d * (1 / (p + q + m) + dp * (m / ((p + m) * first) - 1 / second))

    def even(m: Node) -> tuple[Node, Node]:
        first, second = p + (2 * m - 1), p + 2 * m
        factor = m * z / (first * second)
        return factor * (q - m), factor * (dq - dp * (q - m) * (1 / first + 1 / second))

    def add_terms(m: Node, *state: Node) -> list[Node]:
        ratio, d_ratio, term, d_term, total, d_total = state
        for d, d_d in (odd(m), even(m + 1)):
            product, d_product = d * ratio, d_d * ratio + d * d_ratio
            ratio = 1 / (1 + product)
            d_ratio, change = -d_product * ratio * ratio, -product * ratio
            term, d_term = term * change, d_term * change + term * d_ratio
            total, d_total = total + term, d_total + d_term
        # At a whole q the fraction ends, but its derivative goes on.
        again = (abs(term) > 1e-14 * abs(total)) | (abs(d_term) > 1e-14 * abs(d_total))
        return [again & (2 * m < _MOST_TERMS), m + 1, ratio, d_ratio, term, d_term, total, d_total]

    zero, one = x.like(0), x.like(1)
    *_, total, d_total = repeat(needed, [zero, one, zero, one, zero, one, zero], add_terms)
    return total, d_total
