"""One step of the auxiliary particle filter (Pitt and Shephard, 1999)."""

import math

import torch
from torch import Tensor, nn

from torchsr._core._weights import normalize
from torchsr._eager._candidates import Candidates
from torchsr._step._look_ahead import LookAhead, foresight
from torchsr._survivors import _second_pass
from torchsr.resampling import Resampled, Resampler
from torchsr.resampling._effort import DEFENSIVE


def update(
    look_ahead: LookAhead | None,
    layer: nn.Module,
    particles: Tensor,
    log_weights: Tensor,
    propagate: Candidates,
) -> Resampled:
    """Tilt the parents' weights by the look-ahead, and divide it out of their children's."""
    propagation = propagate.propagation
    if propagation.step.t == 0:
        return layer(particles, log_weights, propagate)
    tilt = foresight(look_ahead, propagate.parent_layout.unpack(particles), propagation)
    tilt = _mixed(tilt, log_weights) if look_ahead is None else tilt
    tilted = normalize(log_weights + tilt)
    # Each parent carries its tilt through the resampler, as one more coordinate.
    carrier = particles if particles.is_floating_point() else particles.double()
    tagged = torch.cat([carrier, tilt.nan_to_num(neginf=0.0).unsqueeze(-1)], -1)

    def untilted(parents: Tensor, copies: int) -> tuple[Tensor, Tensor]:
        candidates, log_increments = propagate(parents[..., :-1].to(particles.dtype), copies)
        return candidates, log_increments - parents[..., -1].to(tilt.dtype)

    _second_pass.pass_on(propagate, untilted)
    take_step = layer._parents_first if isinstance(layer, Resampler) else layer
    out = take_step(tagged, tilted.log, untilted)
    return out._replace(log_likelihood=out.log_likelihood + tilted.log_total)


def _mixed(fit: Tensor, log_weights: Tensor) -> Tensor:
    evidence = normalize(log_weights + fit).log_total
    relative = fit - evidence.nan_to_num(neginf=0.0) + math.log(1 - DEFENSIVE)
    return relative.logaddexp(relative.new_full((), math.log(DEFENSIVE)))
