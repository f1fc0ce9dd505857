"""Random bits, uniforms and normals.

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). It has no state: its output
is a function of a key and a counter, here the candidate, the draw, the step and the series. So no
result depends on the threads or on where a run was resumed, and a candidate that was thrown away
can be drawn again.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

from torchsr._compiled.code import _maths
from torchsr._compiled.code._graph import BOOL, F32, F64, I32, I64, Node, where

_LOW = 0xFFFFFFFF


def philox(key: Node, counter: Sequence[Node]) -> list[Node]:
    """Four 32-bit words from a 64-bit key and four counters, of which the low halves count."""
    # In 64-bit lanes, each round's two products are single instructions and need no shuffles.
    a, b, c, d = (word.to(I64) for word in counter)
    low, high = key, key.apply("lshr", 32)
    for _ in range(10):
        first, second = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
        a, c = second.apply("lshr", 32) ^ b ^ low, first.apply("lshr", 32) ^ d ^ high
        b, d = second, first
        low, high = low + 0x9E3779B9, high + 0xBB67AE85
    return [word.to(I32) for word in (a, b, c, d)]


class Noise:
    """One candidate's random numbers at one step."""

    def __init__(self, key: Node, candidate: Node, t: Node, series: Node) -> None:
        self._key, self._candidate, self._t, self._series = key, candidate, t, series
        self._blocks: Iterator[int] = itertools.count()
        self._attempt = key.like(0)
        self._words: list[Node] = []
        self._normals: dict[str, list[Node]] = {F32: [], F64: []}

    def attempt(self, number: Node) -> "Noise":
        """Other numbers for each pass of a rejection sampler."""
        noise = Noise(self._key, self._candidate, self._t, self._series)
        noise._blocks, noise._attempt = self._blocks, number
        return noise

    def word(self) -> Node:
        if not self._words:
            block = (self._attempt << 16) + next(self._blocks)
            self._words = philox(self._key, [self._candidate, block, self._t, self._series])
        return self._words.pop()

    def _fraction(self, bits: int, type: str) -> Node:
        """A multiple of 2^-bits in [0, 1)."""
        if bits < 32:
            return self.word().apply("lshr", 32 - bits).to(type) * 2.0**-bits
        both = self.word().to(I64) << 32 | self.word().to(I64) & _LOW
        return both.apply("lshr", 64 - bits).to(type) * 2.0**-bits

    def uniform(self, type: str) -> Node:
        """From [0, 1)."""
        return self._fraction(24 if type == F32 else 53, type)

    def positive_uniform(self, type: str) -> Node:
        """From (0, 1], with finer steps near 0, where a logarithm makes them the tail."""
        bits = 31 if type == F32 else 63
        return self._fraction(bits, type) + 2.0 ** -(bits + 1)

    def exponential(self, type: str) -> Node:
        return abs(_maths.log_of_normal(self.positive_uniform(type)))

    def normal(self, type: str) -> Node:
        """By Box and Muller (1958). Draws reach 6.6 in float32, and 9.4 in float64."""
        if not self._normals[type]:
            radius = _maths.sqrt(2 * self.exponential(type))
            word = self.word()
            # Two bits choose a quarter of the circle, and the others an angle within it.
            fraction = ((word >> 2).to(type) + 0.5) * 2.0**-30
            if type == F64:
                fraction = fraction + self.word().to(type) * 2.0**-62
            sine, cosine = _maths.sin_and_cos_near_zero(fraction * (math.pi / 2))
            cosine, swap = where((word & 1).to(BOOL), cosine, -cosine), (word & 2).to(BOOL)
            pair = where(swap, sine, cosine), where(swap, cosine, sine)
            self._normals[type] = [radius * part for part in pair]
        return self._normals[type].pop()
