"""Random bits, uniforms and normals.

The generator is Philox4x32-7 (Salmon, Moraes, Dror and Shaw, 2011), whose seven rounds pass all of
BigCrush. It has no state: its output is a function of a key and a counter, here the candidate, the
draw, the step and the series. So no result depends on the threads or on where a run was resumed,
and a candidate that was thrown away can be drawn again.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

from torchsr._compiled.code import _maths
from torchsr._compiled.code._control import in_batches, outlined
from torchsr._compiled.code._graph import F32, F64, I32, I64, Loop, Node

_LOW = 0xFFFFFFFF
_GOLDEN = 0x9E3779B97F4A7C15


def philox(key: Node, counter: Sequence[Node], rounds: int = 7) -> list[Node]:
    """Four 32-bit words from a 64-bit key and four counters, of which the low halves count."""
    # In 64-bit lanes, each round's two products are single instructions and need no shuffles.
    a, b, c, d = (word.to(I64) for word in counter)
    low, high = key, key.apply("lshr", 32)
    for _ in range(rounds):
        first, second = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
        a, c = second.apply("lshr", 32) ^ b ^ low, first.apply("lshr", 32) ^ d ^ high
        b, d = second, first
        low, high = low + 0x9E3779B9, high + 0xBB67AE85
    return [word.to(I32) for word in (a, b, c, d)]


def _mixed(key: Node) -> Node:
    """A key that is unlike its neighbours', by the mixer of SplitMix64 (Steele et al., 2014)."""
    key = (key ^ key.apply("lshr", 30)) * 0xBF58476D1CE4E5B9
    key = (key ^ key.apply("lshr", 27)) * 0x94D049BB133111EB
    return key ^ key.apply("lshr", 31)


class Noise:
    """One candidate's random numbers at one step."""

    def __init__(self, key: Node, candidate: Node, t: Node, series: Node) -> None:
        self._key, self._owner = key, (candidate, t, series)
        self._blocks: Iterator[int] = itertools.count()
        self._attempt = key.like(0)
        self._words: list[Node] = []
        self._normals: dict[str, list[Node]] = {F32: [], F64: []}

    def attempt(self, number: Node | int) -> "Noise":
        """A separate stream for one pass of a rejection sampler, or for a branch."""
        noise = Noise(self._key, *self._owner)
        noise._blocks, noise._attempt = self._blocks, self._key.like(number)
        return noise

    def fork(self) -> tuple[Node, ...]:
        """The arguments of a `Noise` that is independent of this one, and of its other forks."""
        return _mixed(self._key + (self._block() + 1) * _GOLDEN), *self._owner

    def _block(self) -> Node:
        return (self._attempt << 16) + next(self._blocks)

    def word(self) -> Node:
        if not self._words:
            candidate, t, series = self._owner
            self._words = philox(self._key, [candidate, self._block(), t, series])
        return self._words.pop()

    def _fraction(self, bits: int, type: str, offset: float = 0) -> Node:
        """`offset` plus a multiple of 2^-bits in [0, 1), for up to 62 bits."""
        # Processors convert 32-bit integers with a sign, and most of them no others.
        total: Node | float = offset
        for taken, unit in [(bits - 31, bits), (31, 31)] if bits > 31 else [(bits, bits)]:
            total = _maths.fma(self.word().apply("lshr", 32 - taken).to(type), 2.0**-unit, total)
        return total  # type: ignore[return-value]

    def uniform(self, type: str) -> Node:
        """From [0, 1)."""
        return self._fraction(24 if type == F32 else 53, type)

    def positive_uniform(self, type: str) -> Node:
        """From (0, 1], with finer steps near 0, where a logarithm makes them the tail."""
        bits = 31 if type == F32 else 62
        return self._fraction(bits, type, 2.0 ** -(bits + 1))

    def exponential(self, type: str) -> Node:
        return abs(_maths.log_of_normal(self.positive_uniform(type)))

    def normal(self, type: str) -> Node:
        """By Box and Muller (1958). Draws reach 6.6 in float32, and 9.3 in float64."""
        return self._normal(type)

    def _normal(self, type: str) -> Node:
        if not self._normals[type]:
            radius = _maths.sqrt(abs(_maths.log_of_normal(self.positive_uniform(type), times=2)))
            word = self.word()
            # The lowest bit chooses a half of the circle, and the others an angle within it.
            fraction = (word | 1).to(type) * 2.0**-31
            if type == F64:
                fraction = _maths.fma(self.word().to(type), 2.0**-62, fraction)
            sine, cosine = _maths.sin_and_cos_of_quarter_turns(fraction)
            half = word.to(I32 if type == F32 else I64) << (31 if type == F32 else 63)
            cosine = (cosine.view(half.type) ^ half).view(type)
            self._normals[type] = [radius * sine, radius * cosine]
        return self._normals[type].pop()


class LoopNoise(Noise):
    """A separate stream for each pass of a model's `loop`.

    The generator gives four words at a time. So each draw makes enough for several passes.
    """

    def __init__(self, outer: Noise, loop: Loop) -> None:
        key, *owner = outer.fork()
        super().__init__(_mixed(key + loop.counter * _GOLDEN), *owner)
        self._loop = loop

    def word(self) -> Node:
        return self._in_batches(Noise.word, 4)

    def _normal(self, type: str) -> Node:
        return self._in_batches(lambda noise: noise.normal(type), 4 if type == F32 else 2)

    def _in_batches(self, draw: Callable[[Noise], Node], size: int) -> Node:
        loop, noise = self._loop, Noise(*self.fork())
        if loop.graph.open_loop is not loop:
            return draw(noise)
        return in_batches(loop, size, lambda: draw(noise))


def outlined_sampler(sampler: Callable[..., Node]) -> Callable[..., Node]:
    """`sampler(noise, *nodes)`, compiled once however often a model draws from it."""

    @outlined
    @functools.wraps(sampler)
    def subroutine(key: Node, candidate: Node, t: Node, series: Node, *nodes: Node) -> Node:
        return sampler(Noise(key, candidate, t, series), *nodes)

    return functools.wraps(sampler)(lambda noise, *nodes: subroutine(*noise.fork(), *nodes))
