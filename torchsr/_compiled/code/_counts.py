"""Exact SIMD samplers of Poisson and binomial counts.

Invalid parameters give NaN, except those that `torch.binomial` accepts, where they follow torch.

A small count is found by inversion, and a large one by Hörmann's (1993) transformed rejection.
Both are first tried in float32, with 32 random bits for each uniform. Wherever rounding could have
changed the outcome, the same try is made again in float64, with 20 more bits. That is rare, and so
the draws have the law of float64 at nearly the speed of float32.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torchsr._compiled.code import _maths
from torchsr._compiled.code._control import only_if
from torchsr._compiled.code._graph import F32, F64, Loop, Node, where
from torchsr._compiled.code._maths import exp, floor, fma, log_of_normal, sqrt
from torchsr._compiled.code._noise import Noise, outlined_sampler
from torchsr._compiled.code._samplers import first_accepted
from torchsr._scoring._counts import ROUNDED_BELOW

# Below a mean of _SMALL inversion is quicker. Above _HUGE, the spread is lost in rounding.
_SMALL, _HUGE = 30, 1e28
# How many counts inversion passes between two looks at whether all lanes have finished.
_STRIDE = 4
# A bound on float32's relative error in one operation. All margins of doubt are multiples of it.
_ROUNDING = 2.0**-24


class _Recurrence(NamedTuple):
    """A law in which P(k) = P(k - 1) × (`rising` / k - `falling`), up to a count of `most`."""

    chance_of_zero: Node
    rising: Node
    falling: Node
    most: Node


class _Hat(NamedTuple):
    """Hörmann's rejection envelope, in float32, over a count's distance from the float64 `base`.

    Attributes:
        centre: of the hat, from `base`.
        spread: the law's standard deviation.
        log_ratio: from a distance, the log of its probability over the constant in `height`, and
            the size of the terms that cancel in that. It works in the distance's precision.
    """

    base: Node
    most: Node
    centre: Node
    spread: Node
    a: Node
    b: Node
    height: Node
    log_ratio: Callable[[Node], tuple[Node, Node]]


def poisson(noise: Noise, rate: Node) -> Node:
    return _poisson(noise, rate, noise.word())


def binomial(noise: Noise, count: Node, probability: Node) -> Node:
    return _binomial(noise, count, probability, noise.word())


@outlined_sampler
def _poisson(noise: Noise, rate: Node, word: Node) -> Node:
    def recurrence(type: str) -> _Recurrence:
        mean = rate.to(type)
        return _Recurrence(exp(-mean), mean, mean.like(0), mean.like(math.inf))

    def hat() -> _Hat:
        base, spread = floor(rate), sqrt(rate.to(F32))

        def log_ratio(distance: Node) -> tuple[Node, Node]:
            type = distance.type
            after = distance + (base.to(type) + 1)
            beyond = distance + (1 - (rate - base).to(type))
            bulk = (after - 0.5) * _log1p(beyond * (1 / rate.to(type)))
            return beyond - bulk - _stirling(1 / after), abs(bulk) + abs(beyond)

        b, centre = fma(spread, 2.53, 0.931), (rate - base).to(F32) + 0.43
        height = (1.1239 + 1.1328 / (b - 3.4)) * spread * math.sqrt(math.tau)
        base_and_most = base.to(F64), rate.graph.literal(math.inf, F64)
        return _Hat(*base_and_most, centre, spread, fma(b, 0.02483, -0.059), b, height, log_ratio)

    return _count(noise, word, rate, recurrence, hat)


@outlined_sampler
def _binomial(noise: Noise, count: Node, probability: Node, word: Node) -> Node:
    flipped = probability > 0.5
    whole, p = floor(count), where(flipped, 1 - probability, probability)
    n = where(count * p < ROUNDED_BELOW, whole, count)

    def recurrence(type: str) -> _Recurrence:
        trials, chance = n.to(type), p.to(type)
        odds = chance / (1 - chance)
        return _Recurrence(exp(trials * _log1p(-chance)), (trials + 1) * odds, odds, trials)

    def hat() -> _Hat:
        trials, chance = n.to(F64), p.to(F64)
        mode = floor(fma(trials, chance, chance))
        excess, rest = fma(trials, chance, -mode), trials - mode

        def log_ratio(distance: Node) -> tuple[Node, Node]:
            """Relative to the mode's probability, as each factorial is to the mode's."""
            type = distance.type
            wins, losses, q = mode.to(type) + 1, rest.to(type) + 1, 1 - p.to(type)
            tilt = _log1p((excess.to(type) + (1 - 2 * q)) / (q * wins))
            at_mode = _stirling(1 / wins) + _stirling(1 / losses)
            own_wins, own_losses = wins + distance, losses - distance
            first = (own_wins - 0.5) * _log1p(distance * (1 / wins))
            second = (own_losses - 0.5) * _log1p(distance * (-1 / losses))
            both = 1 / (own_wins * own_losses)
            corrections = at_mode - _stirling(both * own_losses) - _stirling(both * own_wins)
            return fma(distance, tilt, corrections) - first - second, abs(first) + abs(second)

        spread = sqrt((n * p).to(F32) * (1 - p.to(F32)))
        b = fma(spread, 2.53, 1.15)
        a, height = fma(b, 0.0248, fma(p.to(F32), 0.01, -0.0873)), (2.83 + 5.1 / b) * spread
        return _Hat(mode, whole.to(F64), excess.to(F32) + 0.5, spread, a, b, height, log_ratio)

    mean = where(count < math.inf, where(p < 0, 0, n * p), math.nan)
    draw = _count(noise, word, mean, recurrence, hat)
    # As in torch, either of these settles it, even if the other argument is NaN.
    is_none = (count <= 0) | (probability <= 0)
    return where(is_none, 0, where(flipped, count - draw, draw))


def _count(
    noise: Noise,
    word: Node,
    mean: Node,
    recurrence: Callable[[str], _Recurrence],
    hat: Callable[[], _Hat],
) -> Node:
    """A draw in the type of `mean`. Each method is set up only if some lane needs it."""
    rough = mean.to(F32)
    uniform = fma(word.to(F32), 2.0**-32, 0.5)
    # The chance of 0 is at least 1 - mean, which settles most draws of a rare event.
    is_small = (rough < _SMALL) & (mean > 0) & (uniform + rough >= 1 - 8 * _ROUNDING)
    is_large = (rough >= _SMALL) & (rough < _HUGE)

    def few() -> list[Node]:
        return [_by_inversion(noise, is_small, word, rough, recurrence).to(mean.type)]

    draws = [where(mean >= 0, where(rough < _SMALL, 0, mean), math.nan)]
    draws = only_if(is_small, few, draws)
    return only_if(is_large, lambda: [_by_rejection(noise, is_large, hat()).to(mean.type)], draws)[
        0
    ]


def _refined(noise: Noise, *words: Node) -> list[Node]:
    """Uniforms from (-½, ½) in float64, whose leading bits are these `words`."""
    more = Noise(*noise.fork())
    # 20 more bits and a half step are what float64 holds exactly.
    steps = [((more.word() >> 11) | 1).to(F64) * 2.0**-21 + 0.5 for _ in words]
    return [(word.to(F64) + step) * 2.0**-32 for word, step in zip(words, steps, strict=True)]


def _by_inversion(
    noise: Noise, needed: Node, word: Node, mean: Node, recurrence: Callable[[str], _Recurrence]
) -> Node:
    """Invert the CDF in float32, and again in float64 in the lanes where that is too close."""
    uniform, doubt = fma(word.to(F32), 2.0**-32, 0.5), (mean + 1) * (32 * _ROUNDING)
    # Rounded, the chances might never add up to a uniform that is close to 1.
    is_far = uniform > 1 - 2 * doubt
    count, closest = _walk(needed & ~is_far, uniform, recurrence(F32))

    def exactly() -> list[Node]:
        (centred,) = _refined(noise, word)
        return [_walk(is_close, centred + 0.5, recurrence(F64))[0].to(F32)]

    is_close = needed & (is_far | ~(closest > doubt))
    return only_if(is_close, exactly, [count])[0]


def _walk(needed: Node, uniform: Node, law: _Recurrence) -> tuple[Node, Node]:
    """Search the CDF upwards. Returns the count, and the uniform's distance to the nearest step."""
    left = where(needed, uniform - law.chance_of_zero, -1)
    loop = Loop(left >= 0)
    start = left, where(needed, law.chance_of_zero, 0), left.like(0), abs(left)
    carried = left, chance, count, closest = [loop.carry(each) for each in start]
    for i in range(1, _STRIDE + 1):
        k = (loop.counter * _STRIDE + i).to(left.type)
        chance = chance * fma(law.rising, 1 / k, -law.falling)
        if left.type == F64:  # Here too, rounding can leave a remainder that no count uses up.
            left = where((chance > 1e-40) & (k <= law.most), left, -1)
        count, left = count + where(left >= 0, count.like(1), 0), left - chance
        closest = where(abs(left) < closest, abs(left), closest)
    for old, new in zip(carried, (left, chance, count, closest), strict=True):
        loop.update(old, new)
    loop.close((left >= 0) & (loop.counter < _SMALL * 10))
    return loop.result(carried[2]), loop.result(carried[3])


def _by_rejection(noise: Noise, needed: Node, hat: _Hat) -> Node:
    # A count beyond ten deviations, and ten more, has a chance of under 10⁻²⁰.
    reach = fma(hat.spread, 10, 10)
    low = -_maths.minimum(hat.base.to(F32), reach)
    high = _maths.minimum((hat.most - hat.base).to(F32), reach) + 1

    def outcome(u: Node, v: Node) -> tuple[Node, Node, Node]:
        """The distance, whether to accept it, and whether rounding might have changed either."""
        a, b, centre, height = (x.to(u.type) for x in (hat.a, hat.b, hat.centre, hat.height))
        steepness = 1 / (0.5 - abs(u))
        point, slope = fma(fma(2 * a, steepness, b), u, centre), fma(a * steepness, steepness, b)
        distance = floor(point)
        log_ratio, size = hat.log_ratio(distance)
        slack = log_ratio - log_of_normal(v * height / slope)
        is_inside = (point >= low.to(u.type)) & (point < high.to(u.type))
        blur = fma(abs(point) + 1, 4, slope) * _ROUNDING
        is_on_an_edge = abs(point - distance - 0.5) > 0.5 - blur
        is_near = (point > low.to(u.type) - 1) & (point < high.to(u.type) + 1)
        doubt = fma(size + steepness, 32, 512) * _ROUNDING
        # Nor does float32 tell enough of a tiny v.
        is_close = ~(abs(slack) > doubt) | (v < 2.0**-14)
        return (
            distance,
            is_inside & (slack >= 0),
            (is_near & is_on_an_edge) | (is_inside & is_close),
        )

    def attempt(noise: Noise) -> tuple[Node, Node]:
        words = noise.word(), noise.word()
        u, v = words[0].to(F32) * 2.0**-32, abs(words[1].to(F32)) * 2.0**-31

        def exactly() -> list[Node]:
            u, centred = _refined(noise, *words)
            return list(outcome(u, abs(centred) * 2)[:2])

        distance, accepted, is_doubtful = outcome(u, v)
        distance, accepted = only_if(needed & is_doubtful, exactly, [distance.to(F64), accepted])
        return distance, accepted

    return hat.base + first_accepted(noise, needed, attempt)


def _log1p(x: Node) -> Node:
    """For x > -1. It leaves out the special cases, and is as accurate relative to x."""
    rounded = 1 + x
    return log_of_normal(rounded) + (x - (rounded - 1))


def _stirling(inverse: Node) -> Node:
    """log Γ(z) less Stirling's formula, from 1 / z.

    It is least accurate at counts below 3, which a mean of `_SMALL` gives once in 10¹⁰ draws.
    """
    terms = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680][: 2 if inverse.type == F32 else 4]
    return inverse * _maths.polynomial(inverse * inverse, terms)
