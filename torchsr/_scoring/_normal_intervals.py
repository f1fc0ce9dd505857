"""The mass, quantiles and moments of a normal on an interval, however remote or narrow that is.

Everything is in float64, and made of differentiable operations, so that derivatives of any order
are right. Each branch of a `where` gets harmless arguments where it is not chosen.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsr._core import _derivatives

ROOT_TAU = math.sqrt(math.tau)
# It stands for infinity, in standard deviations, and its square is still finite.
_ENDLESS = 1e100
# An interval is narrow if the log-density changes by less than about this within it.
_NARROW = 0.01
# From so many standard deviations on, quantiles come from the hazard's asymptotic series.
_REMOTE = 20


def standardized(difference: Tensor, scale: Tensor) -> Tensor:
    """`difference / scale`, with finite values and derivatives even for ∞ / scale and 1 / 0."""
    scale = scale.masked_fill(scale == 0, 1 / _ENDLESS)
    fixed = scale.detach()
    ratio = (difference / fixed).clamp(-_ENDLESS, _ENDLESS)
    is_differentiated = _derivatives.possible() and _derivatives.carried_by(scale)
    return ratio * (fixed / scale) if is_differentiated else ratio


def _polynomial(x: Tensor, coefficients: Sequence[float | Tensor]) -> Tensor:
    """The constant term comes first."""
    total = x * coefficients[-1]
    for coefficient in reversed(coefficients[1:-1]):
        total = x * (total + coefficient)
    return total + coefficients[0]


def tail(z: Tensor) -> Tensor:
    """P(Z > z)."""
    return 0.5 * torch.erfc(z * math.sqrt(0.5))


def _scaled_tail(z: Tensor) -> Tensor:
    """P(Z > z) exp(z² / 2), for z ≥ 0."""
    # Torch's derivative of erfcx is a difference, which loses z² units in the last place.
    is_far = z > 200
    inverse = 1 / z.where(is_far, 1)
    series = inverse * _polynomial(inverse * inverse, [1, -1, 3, -15]) / ROOT_TAU
    near = 0.5 * torch.special.erfcx(z.masked_fill(is_far, 0) * math.sqrt(0.5))
    return torch.where(is_far, series, near)


def log_tail(z: Tensor) -> Tensor:
    """log P(Z > z). The derivative of torch's `log_ndtr` loses its digits far out."""
    is_small = z > 0
    scaled, exponent = _scaled_tail(z.where(is_small, -z)), -0.5 * z * z
    return torch.where(is_small, scaled.log() + exponent, (-scaled * exponent.exp()).log1p())


def _remote_decay(start: Tensor, offset: Tensor) -> Tensor:
    """log P(Z > start) - log P(Z > start + offset), for a remote `start`."""

    def correction(z: Tensor) -> Tensor:
        terms = [0, 1, -5 / 2, 37 / 3, -353 / 4, 4081 / 5, -55205 / 6]
        return _polynomial(z.reciprocal().square(), terms)

    leading = offset * (start + 0.5 * offset) + (offset / start).log1p()
    return leading + (correction(start + offset) - correction(start))


class Interval:
    """N(loc, scale²) between `low` and `high`, of which either may be infinite.

    It is mirrored where need be, so that in standard units it runs from `near` to `far`, and
    `far` ≥ |`near`|. Masses are relative to the density at the anchor, and so do not underflow.

    Args:
        is_endless: promises that a bound is infinite everywhere, which saves work.

    Attributes:
        anchor: the interval's point of highest density.
        peak: that point in standard units, before mirroring.
    """

    def __init__(
        self, loc: Tensor, scale: Tensor, low: Tensor, high: Tensor, is_endless: bool = False
    ) -> None:
        self._loc, self._scale, self._is_endless = loc, scale, is_endless
        below, above = standardized(low - loc, scale), standardized(high - loc, scale)
        self._is_mirrored = mirrored = below + above < 0
        self._near, self._far = below.where(~mirrored, -above), above.where(~mirrored, -below)
        # Not `far - near`, which has lost the digits of a narrow interval.
        self._width = standardized(high - low, scale)
        self._edge, self._is_aside = high.where(mirrored, low), self._near > 0
        self._start = self._near.where(self._is_aside, 0)
        self.anchor, self.peak = self._edge.where(self._is_aside, loc), self._signed(self._start)

    def _signed(self, z: Tensor) -> Tensor:
        return torch.where(self._is_mirrored, -z, z)

    def _reach(self) -> Tensor:
        """From the anchor to the far bound."""
        return self._width.where(self._is_aside, self._far)

    def _narrow(self) -> tuple[Tensor, Tensor, Tensor]:
        """Where it is narrow; and there `near`, and the mass over the density at `near`."""
        is_narrow = self._width * self._far.clamp(min=1) < _NARROW
        near, half = self._near.where(is_narrow, 0), 0.5 * self._width.where(is_narrow, 0)
        # The density's Taylor series about the middle, integrated.
        tilt, bend = ((near + half) * half).square(), half * half
        series = 1 + (tilt - bend) / 6 + (tilt * (tilt - 6 * bend) + 3 * bend * bend) / 120
        return is_narrow, near, 2 * half * series * (-half * (near + 0.5 * half)).exp()

    def log_fall(self, value: Tensor) -> Tensor:
        """The normal's log-density at `value`, less that at the anchor."""
        offset = standardized(value - self.anchor, self._scale)
        return -offset * (self.peak + 0.5 * offset)

    def scaled_mass(self) -> Tensor:
        """The interval's probability, times exp(peak² / 2)."""
        near, is_aside = self._near, self._is_aside
        beyond = _scaled_tail(near.where(is_aside, -near))
        mass = beyond.where(is_aside, 1 - beyond * (-0.5 * near * near).exp())
        if self._is_endless:
            return mass
        fall = -0.5 * self._reach() * (self._far + self._start)
        mass = mass - _scaled_tail(self._far) * fall.exp()
        is_narrow, near, integral = self._narrow()
        height = (-0.5 * near.masked_fill(is_aside, 0).square()).exp() / ROOT_TAU
        return torch.where(is_narrow, integral * height, mass)

    def log_mass(self) -> Tensor:
        return self.scaled_mass().log() - 0.5 * self.peak.square()

    def quantile(self, share: Tensor) -> Tensor:
        """The point with this `share` of the mass below it, for a share in (0, 1)."""
        mirrored, rest = self._is_mirrored, 1 - share
        before, after = rest.where(mirrored, share), share.where(mirrored, rest)
        # Where the mean is no good origin, the point is measured from the near bound.
        from_edge = self._near > _REMOTE
        offset = self._remote_offset(from_edge, before, after)
        if not self._is_endless:
            is_narrow, near, integral = self._narrow()
            offset = torch.where(is_narrow, _narrow_offset(near, integral * before), offset)
            from_edge = from_edge | is_narrow
        z = offset.where(from_edge, self._central_quantile(from_edge, before, after))
        return self._edge.where(from_edge, self._loc) + self._scale * self._signed(z)

    def _central_quantile(self, unused: Tensor, before: Tensor, after: Tensor) -> Tensor:
        near, is_aside = self._near.masked_fill(unused, 0), self._is_aside
        outer = tail(near.where(is_aside, -near))
        past_far = 0 if self._is_endless else tail(self._far)
        above = after * outer.where(is_aside, 1 - outer) + before * past_far
        below = after * outer.where(~is_aside, 1 - outer) + before * (1 - past_far)
        is_low = below < above
        z = torch.special.ndtri(below.where(is_low, above))
        return z.where(is_low, -z)

    def _remote_offset(self, used: Tensor, before: Tensor, after: Tensor) -> Tensor:
        near = self._near.where(used, _REMOTE)
        if not self._is_endless:
            after = after + before * (-_remote_decay(near, self._width)).exp()
        decay, hazard = -after.log(), near + 1 / near
        # A quadratic's root has four digits, and two of Newton's steps give the rest.
        offset = 2 * decay / (hazard + (hazard * hazard + 2 * decay).sqrt())
        for _ in range(2):
            z = near + offset
            hazard = z * _polynomial(z.reciprocal().square(), [1, 1, -2])
            offset = offset - (_remote_decay(near, offset) - decay) / hazard
        return offset

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean less the anchor, and the variance, of the normal within the interval.

        Their closed forms cancel in a tail and on a narrow interval. Gauss-Legendre quadrature
        does not, and is exact to rounding over the part in which the density is above e⁻⁴⁰.
        """
        start = self._start
        extent = 80 / (start + (start * start + 80).sqrt())
        first = (self._near - start).maximum(-extent)
        # Across the mean, `near` and `far` have opposite signs, so their difference is accurate.
        length = self._reach().minimum(extent) - first
        nodes, weights = (start.new_tensor(each) for each in _quadrature())
        offsets = first[..., None] + length[..., None] * nodes
        shares = weights * (-offsets * (start[..., None] + 0.5 * offsets)).exp()
        shares = shares / shares.sum(-1, keepdim=True)
        mean = (shares * offsets).sum(-1)
        variance = (shares * (offsets - mean[..., None]).square()).sum(-1)
        return self._scale * self._signed(mean), self._scale.square() * variance


def _narrow_offset(near: Tensor, integral: Tensor) -> Tensor:
    """How far from `near` the mass reaches `integral` times the density there, by Taylor."""
    tilt, bend = near * integral, integral * integral
    square = tilt * tilt
    terms = [
        tilt / 2,
        (bend + 2 * square) / 6,
        tilt * (7 * bend + 6 * square) / 24,
        (bend * (7 * bend + 46 * square) + 24 * square * square) / 120,
        tilt * (bend * (127 * bend + 326 * square) + 120 * square * square) / 720,
    ]
    return integral * (1 + sum(terms))


@functools.cache
def _quadrature() -> tuple[list[float], list[float]]:
    """Nodes in (0, 1), and their weights up to a factor."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    return ((nodes + 1) / 2).tolist(), weights.tolist()
