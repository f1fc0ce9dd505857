"""An exact sampler for the von Mises law."""

import math

from torchsr._compiled.code import _maths
from torchsr._compiled.code._graph import F64, Node
from torchsr._compiled.code._noise import Noise
from torchsr._compiled.code._samplers import first_accepted


def von_mises(noise: Noise, concentration: Node) -> Node:
    """A draw around 0, by rejection from a wrapped Cauchy law (Best and Fisher, 1979).

    That law's tan(θ / 2) is a plain Cauchy draw, which keeps its digits at any concentration.
    An invalid concentration gives NaN.
    """
    kappa = concentration.to(F64)
    least = 0.5 + 0.25 / (kappa + _maths.hypot(kappa, kappa.like(0.5)))
    spread = _maths.sqrt(least / (least + 2 * kappa))

    def attempt(noise: Noise) -> tuple[Node, Node]:
        sine, cosine = _maths.sin_and_cos_near_zero((noise.uniform(F64) - 0.5) * (math.pi / 2))
        tangent = spread * 2 * sine * cosine / ((cosine - sine) * (cosine + sine))
        height = least + 2 * kappa * (tangent * tangent) / (1 + tangent * tangent)
        return tangent, noise.uniform(F64) < height * _maths.exp(1 - height)

    tangent = first_accepted(noise, (kappa >= 0) & (kappa < 1e300), attempt)
    return 2 * _maths.atan(tangent.to(concentration.type))
