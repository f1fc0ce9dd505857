"""Exact samplers of Poisson and binomial counts. Invalid parameters give NaN.

A small count is found by inversion, and a large one by Hörmann's (1993) transformed rejection.
Counts are worked out in float64, so that those of many millions keep their law.
"""

import math
from collections.abc import Callable

from torchsr._compiled.code import _maths
from torchsr._compiled.code._control import only_if
from torchsr._compiled.code._graph import F32, F64, Loop, Node, where
from torchsr._compiled.code._maths import exp, floor, fma, log_of_normal, sqrt
from torchsr._compiled.code._noise import Noise, outlined_sampler
from torchsr._compiled.code._samplers import _first_accepted

# Below this mean, inversion is quicker.
_SMALL = 40
# How many counts inversion passes between two looks at whether all lanes have finished.
_STRIDE = 4

_LogRatio = Callable[[Node, str], tuple[Node, Node]]
"""`(count, type) ->` the log of its probability over a constant, and the size of its terms."""


def poisson(noise: Noise, rate: Node) -> Node:
    return _poisson(noise, rate, noise.word())


def binomial(noise: Noise, count: Node, probability: Node) -> Node:
    return _binomial(noise, count, probability, noise.word())


@outlined_sampler
def _poisson(noise: Noise, rate: Node, word: Node) -> Node:
    mean = rate.to(F64)

    def few(uniform: Node, needed: Node) -> Node:
        return _by_inversion(uniform, needed, exp(-mean), lambda k: mean * (1 / k))

    def log_ratio(k: Node, type: str) -> tuple[Node, Node]:
        beyond, after = (k + 1 - mean).to(type), k.to(type) + 1
        bulk = (after - 0.5) * _log1p(beyond * (1 / mean.to(type)))
        return beyond - bulk - _stirling(after), abs(bulk) + abs(beyond)

    def many(needed: Node) -> Node:
        b = fma(sqrt(mean), 2.53, 0.931)
        height = (1.1239 + 1.1328 / (b - 3.4)) * sqrt(mean) * math.sqrt(math.tau)
        hat = fma(b, 0.02483, -0.059), b, mean + 0.43, height
        return _by_rejection(noise, needed, hat, log_ratio, mean.like(1e30), rate.type)

    # Above 1e28 the spread is lost in the mean's last digits.
    draw = _count(noise, word, where(mean < 1e28, mean, math.nan), few, many, rate.type)
    return where(mean >= 1e28, mean, draw).to(rate.type)


@outlined_sampler
def _binomial(noise: Noise, count: Node, probability: Node, word: Node) -> Node:
    flipped = probability > 0.5
    n, p = floor(count).to(F64), where(flipped, 1 - probability, probability).to(F64)
    valid = (count >= 0) & (count < math.inf) & (probability >= 0) & (probability <= 1)

    def few(uniform: Node, needed: Node) -> Node:
        odds = p / (1 - p)
        none = exp(n * _log1p(-p))
        return _by_inversion(uniform, needed, none, lambda k: (n - (k - 1)) * odds * (1 / k))

    def many(needed: Node) -> Node:
        q, mode = 1 - p, floor((n + 1) * p)

        def log_ratio(k: Node, type: str) -> tuple[Node, Node]:
            """To the mode's probability. Each factorial is taken relative to the mode's."""
            wins, losses = (mode + 1).to(type), (n - mode + 1).to(type)
            tilt = _log1p((p * (n + 2) - (mode + 1)).to(type) / (q.to(type) * wins))
            at_mode, beyond = _stirling(wins) + _stirling(losses), (k - mode).to(type)
            own_wins, own_losses = k.to(type) + 1, (n - k).to(type) + 1
            first = (own_wins - 0.5) * _log1p(beyond * (1 / wins))
            second = (own_losses - 0.5) * _log1p(beyond * (-1 / losses))
            rest = fma(beyond, tilt, at_mode - _stirling(own_wins) - _stirling(own_losses))
            return rest - first - second, abs(first) + abs(second) + abs(beyond)

        spread = sqrt(n * p * q)
        b = fma(spread, 2.53, 1.15)
        hat = fma(b, 0.0248, fma(p, 0.01, -0.0873)), b, fma(n, p, 0.5), (2.83 + 5.1 / b) * spread
        return _by_rejection(noise, needed, hat, log_ratio, n, count.type)

    draw = _count(noise, word, where(valid, n * p, math.nan), few, many, count.type)
    return where(flipped, n - draw, draw).to(count.type)


def _count(
    noise: Noise,
    word: Node,
    mean: Node,
    few: Callable[[Node, Node], Node],
    many: Callable[[Node], Node],
    precision: str,
) -> Node:
    """Draw by `few(uniform, needed)` or by `many(needed)`, each only if some lane needs it."""
    uniform = fma(word.to(F64), 2.0**-32, 0.5 + 2.0**-33)
    # In float32, more than 32 bits matter only in the tails, where the chances are as small.
    is_coarse = (mean < _SMALL) & (abs(uniform - 0.5) > (0.4999 if precision == F32 else -1))
    (uniform,) = only_if(
        is_coarse, lambda: [fma(noise.attempt(0).word().to(F64), 2.0**-64, uniform)], [uniform]
    )
    # The chance of 0 is at least 1 - mean, which settles most draws of a rare event.
    small, large = (mean < _SMALL) & (uniform >= 1 - mean), mean >= _SMALL
    draws = only_if(
        small, lambda: [few(uniform, small)], [where(mean >= 0, mean.like(0), math.nan)]
    )
    return only_if(large, lambda: [many(large)], draws)[0]


def _by_inversion(
    uniform: Node, needed: Node, chance_of_zero: Node, ratio: Callable[[Node], Node]
) -> Node:
    """Walk up a count's law, in which P(k) = P(k - 1) × ratio(k), until `uniform` is used up."""
    start = where(needed, uniform - chance_of_zero, -1), where(needed, chance_of_zero, 0)
    loop = Loop(start[0] >= 0)
    carried = left, chance, count = [loop.carry(each) for each in (*start, uniform.like(0))]
    for i in range(1, _STRIDE + 1):
        chance = chance * ratio((loop.counter * _STRIDE + i).to(F64))
        # Rounding can leave a remainder that no later count will use up.
        goes_on = (left >= 0) & (chance > 1e-40)
        count, left = count + where(goes_on, count.like(1), 0), left - chance
    for old, new in zip(carried, (left, chance, count), strict=True):
        loop.update(old, new)
    loop.close((left >= 0) & (chance > 1e-40))
    return loop.result(carried[2])


def _by_rejection(
    noise: Noise,
    needed: Node,
    hat: tuple[Node, Node, Node, Node],
    log_ratio: _LogRatio,
    most: Node,
    precision: str,
) -> Node:
    """A count up to `most`, under Hörmann's hat (a, b, centre, height).

    Each test is made in float32, and again in float64 if rounding could have decided it.
    """
    a, b, centre, height = hat

    def attempt(noise: Noise) -> tuple[Node, Node]:
        if precision == F32:
            u = fma(noise.word().to(F64), 2.0**-32, 2.0**-33)
        else:
            u = noise.uniform(F64) - (0.5 - 2.0**-54)
        v, margin = noise.positive_uniform(precision), 0.5 - abs(u)
        k = floor(fma(2 * a / margin + b, u, centre))
        inside = (k >= 0) & (k <= most)

        def slack(type: str) -> tuple[Node, Node]:
            square = margin.to(type) * margin.to(type)
            level = v.to(type) * height.to(type) * square / fma(b.to(type), square, a.to(type))
            value, size = log_ratio(k, type)
            return value - log_of_normal(level), size

        rough, size = slack(F32)
        is_close = needed & inside & ~(abs(rough) > fma(size, 2e-6, 1e-4))
        (rough,) = only_if(is_close, lambda: [slack(F64)[0].to(F32)], [rough])
        return k, inside & (rough >= 0)

    return _first_accepted(noise, needed, attempt)


def _log1p(x: Node) -> Node:
    """For x > -1. It leaves out the special cases, and is as accurate relative to x."""
    rounded = 1 + x
    return log_of_normal(rounded) + (x - (rounded - 1))


def _stirling(z: Node) -> Node:
    """log Γ(z) less Stirling's formula. It is least accurate at counts below 2, which a mean of
    `_SMALL` or more gives less than once in 10¹⁵ draws."""
    inverse = 1 / z
    terms = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680][: 2 if z.type == F32 else 4]
    return inverse * _maths.polynomial(inverse * inverse, terms)
