"""One step of the auxiliary particle filter (Pitt and Shephard, 1999)."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsr._core import _checks, _states
from torchsr._core._states import State
from torchsr._core._weights import normalize
from torchsr._eager._candidates import Candidates
from torchsr._scoring import _densities
from torchsr._step._context import Step
from torchsr._step._inspection import Inspector, Scrutiny
from torchsr._step._laws import call
from torchsr._step._propagation import Propagation
from torchsr._survivors import _second_pass
from torchsr.resampling import Resampled, Resampler

LookAhead = Callable[[Any, Tensor, Step], Tensor]

# The share of the parents that the default look-ahead leaves to their plain weights.
_DEFENSIVE = 0.2


def update(
    look_ahead: LookAhead | None,
    layer: nn.Module,
    particles: Tensor,
    log_weights: Tensor,
    propagate: Candidates,
) -> Resampled:
    """Tilt the parents' weights by the look-ahead, and divide it out of their children's."""
    propagation = propagate.propagation
    step = propagation.step
    if step.t == 0:
        return layer(particles, log_weights, propagate)
    x = propagate.parent_layout.unpack(particles)
    if look_ahead is None:
        tilt = _default_tilt(x, log_weights, propagation)
    else:
        tilt = call("look_ahead", step.t, look_ahead, x, propagation.y_without_empty_series(), step)
        _checks.per_particle("look_ahead", tilt, log_weights, exactly=True)
        tilt = Inspector(log_weights.dtype, propagation.scrutiny).density("look_ahead", tilt)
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


def _default_tilt(x: State, log_weights: Tensor, propagation: Propagation) -> Tensor:
    """The observation's density at the transition's mean, mixed with a constant."""
    prior = propagation.laws.prior(x, propagation.step)
    expected = {
        name: _mean_of(part).expand(*log_weights.shape, prior.sizes[name])
        for name, part in prior.parts.items()
    }
    # The mean may be no state that the model can take, which is no fault of the model's.
    inspector = Inspector(log_weights.dtype, Scrutiny())
    fit = inspector.marked(propagation.log_likelihood(_states.from_entries(expected), inspector)[0])
    fit = fit.nan_to_num(-math.inf, -math.inf, -math.inf).expand(log_weights.shape)
    evidence = normalize(log_weights + fit).log_total
    relative = fit - evidence.nan_to_num(neginf=0.0) + math.log(1 - _DEFENSIVE)
    return relative.logaddexp(relative.new_full((), math.log(_DEFENSIVE)))


def _mean_of(part: Any) -> Tensor:
    """A law's mean. What a simulator gave stands for itself: any tilt is divided out again."""
    if isinstance(part, Tensor):
        return part
    with contextlib.suppress(NotImplementedError):
        if not _densities.is_discrete(part):
            return part.mean
    raise TypeError(
        f"The default look-ahead needs a continuous transition with a mean, which "
        f"{type(part).__name__} is not. Pass look_ahead=function."
    )
