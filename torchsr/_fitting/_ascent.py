"""Gradient ascent: by Adam for a particle filter's noisy gradient, and by BFGS for an exact one."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchsr._fitting._estimates import Slope

Report = Callable[[Tensor, Slope], None]

_MOMENTUM, _MEMORY = 0.9, 0.99
# The last part of the path is averaged, which removes most of its noise.
_AVERAGED = 0.25
# In nats: an exact search ends when it expects to gain less.
_TOLERANCE = 1e-5


def adam(
    slope: Callable[[Tensor], Slope],
    point: Tensor,
    rates: Tensor,
    steps: Iterable[float],
    floor: float,
    report: Report,
) -> Tensor:
    """Adam (Kingma and Ba, 2015), with `rates` `[P]` that decay as a cosine over `steps`.

    It gives up if there is no gradient, or if the log-likelihood stays below `floor`.
    """
    mean, square, values, last = 0 * point, 0 * point, [], []
    for count, progress in enumerate(steps, start=1):
        report(point, found := slope(point))
        values.append(found.value)
        gradient = found.gradient
        if count > 10:  # One wild estimate would steer many steps, and then stall the rest.
            limit = 5 * (square / (1 - _MEMORY**count)).sqrt()
            gradient = gradient.where(limit == 0, gradient.clamp(-limit, limit))
        mean, square = mean.lerp(gradient, 1 - _MOMENTUM), square.lerp(gradient**2, 1 - _MEMORY)
        size = (square / (1 - _MEMORY**count)).sqrt().clamp(min=1e-300)
        decay = min(count / 5, 1) * (0.05 + 0.95 * math.cos(progress * math.pi / 2) ** 2)
        point = point + decay * rates * mean / (1 - _MOMENTUM**count) / size
        if progress >= 1 - _AVERAGED:
            last.append(point)
        is_lost = count >= 20 and statistics.median(values[-10:]) < floor
        if is_lost or (count >= 3 and not (square * rates).any()):
            break
    return torch.stack(last).mean(0) if last else point


def bfgs(
    slope: Callable[[Tensor], Slope],
    point: Tensor,
    inverse: Tensor,
    steps: Iterable[float],
    report: Report,
) -> tuple[Tensor, float, bool]:
    """The best point, its log-likelihood, and whether the search came to rest.

    `inverse` `[P, P]` is a first guess at the inverse of the negated Hessian. A coordinate whose
    row is zero stays as it is. Steps are bounded in its units, and the bound grows with success.
    """
    report(point, here := slope(point))
    units, bound = inverse.diagonal().sqrt().clamp(min=1e-300), 1.0
    for _ in steps:
        direction = inverse @ here.gradient
        if not here.gradient @ direction > _TOLERANCE:
            return point, here.value, True
        length = (direction / units).abs().max().item()
        step = direction * min(1, bound / length)
        for cuts in itertools.count():
            if not here.gradient @ step > _TOLERANCE:
                return point, here.value, True  # Rounding hides what is left.
            there = slope(point + step)
            if there.value > here.value and there.gradient.isfinite().all():
                bound = bound * 2 if cuts == 0 and length > bound else bound
                break
            step = step / 3
        change = here.gradient - there.gradient
        if (bend := step @ change) > 0:
            pulled = inverse @ change
            mixed = torch.outer(step, pulled)
            along = (1 + change @ pulled / bend) * torch.outer(step, step)
            inverse = inverse + (along - mixed - mixed.T) / bend
        else:
            inverse = 4 * inverse  # The likelihood curves upwards here, so longer steps pay.
        point, here = point + step, there
        report(point, here)
    return point, here.value, False
