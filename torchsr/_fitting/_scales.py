"""Measures how sensitive the likelihood is to each parameter, so that a fit needs no tuning."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsr._fitting._clock import Clock
from torchsr._fitting._estimates import Estimate
from torchsr._fitting._likelihood import Particles

_MOST_TRIES = 6
# For a logarithm or a logit: the furthest that a probe goes.
_WIDEST = 2.0


class Scales(NamedTuple):
    """The scales of the unconstrained parameters. Each tensor is `[P]`.

    Attributes:
        probe: a move that lowers the log-likelihood by about 2, or enough to stand out from the
            noise.
        error: the standard error if all other parameters were known.
        reach: the largest move that is worth trying.
        is_idle: whether the likelihood does not depend on the parameter at all.
        is_guessed: whether all of these are guesses, because nothing could be measured.
    """

    probe: Tensor
    error: Tensor
    reach: Tensor
    is_idle: Tensor
    is_guessed: bool = False


def guessed(point: Tensor, is_bounded: Tensor) -> Scales:
    """From the values alone, for where the filter collapses."""
    probe = torch.where(is_bounded | (point == 0), 1.0, point.abs()) / 4
    return Scales(probe, probe / 2, 2 * probe, torch.zeros_like(is_bounded), True)


def measured(
    likelihood: Particles, point: Tensor, there: Estimate, earlier: Scales, clock: Clock
) -> Scales:
    """By second differences, starting from the `earlier` probes."""
    if there.has_collapsed or not math.isfinite(there.noise):
        return earlier
    is_bounded, wanted = likelihood.coordinates.is_bounded, max(2.0, 4 * there.noise)
    probes, is_idle = earlier.probe.clone(), earlier.is_idle.clone()
    seed = likelihood.new_seed()

    def at(moved: Tensor) -> float:
        return likelihood.runs(moved, seed).sum(1).mean().item()

    centre = at(point)
    for index, _ in enumerate(clock.steps("Scaling", len(point), 0.1)):
        move = torch.zeros_like(point)
        for _ in range(_MOST_TRIES):
            move[index] = probes[index]
            sides = at(point + move), at(point - move)
            is_idle[index] = sides == (centre, centre)
            loss = abs(centre - sum(sides) / 2)
            factor = min(max(math.sqrt(wanted / max(loss, 1e-9)), 1 / 6), 4)
            probes[index] *= factor
            if 0.6 < factor < 1.7 or clock.is_up:
                break
            if is_bounded[index] and probes[index] > _WIDEST and move[index] >= _WIDEST:
                break
            if is_bounded[index]:
                probes[index].clamp_(max=_WIDEST)
        if is_idle[index]:
            probes[index] = earlier.probe[index]
    probes = probes.where(~is_bounded, probes.clamp(max=_WIDEST))
    # A plain parameter may be a logarithm too. If not, its probe tells its unit.
    reach = torch.where(is_bounded, 0.5, probes.clamp(min=0.5).minimum(10 * probes))
    return Scales(probes, probes / math.sqrt(2 * wanted), reach, is_idle)
