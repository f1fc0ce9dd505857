"""The auxiliary particle filter."""

import contextlib
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsr._core import _checks
from torchsr._core._weights import normalize
from torchsr._step._laws import Proposal, Step
from torchsr._step._propagation import Propagation
from torchsr.filter import ParticleFilter
from torchsr.model import StateSpaceModel
from torchsr.resampling import Resampled, Resampler

# The share of the parents that the default look-ahead leaves to their plain weights.
_DEFENSIVE = 0.2


class AuxiliaryParticleFilter(ParticleFilter):
    """A particle filter that picks parents by how well they foresee y (Pitt and Shephard, 1999).

    The look-ahead is divided out of the children's weights, so the likelihood estimate is
    unbiased whenever the resampler's is. Shapes and the other arguments: `ParticleFilter`.

    Args:
        look_ahead: a module or function `(x, y, step) -> [N, *batch]`, an approximation of
            log p(y | x) for the previous states `x`. It must be finite wherever that is. The
            default is the observation's density at the transition's mean, mixed with a
            constant: that density alone is too narrow, and would rule out good parents.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        resampler: nn.Module | None = None,
        proposal: Proposal | None = None,
        on_collapse: str = "raise",
        *,
        look_ahead: Callable[[Tensor, Tensor, Step], Tensor] | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(
            model, num_particles, resampler, proposal, on_collapse, checkpoint=checkpoint
        )
        _checks.function("look_ahead", look_ahead)
        self.look_ahead = look_ahead

    def _update(self, particles: Tensor, log_weights: Tensor, propagate: Propagation) -> Resampled:
        if propagate.step.t == 0:
            return super()._update(particles, log_weights, propagate)
        tilt = self._tilt(particles, log_weights, propagate)
        tilted = normalize(log_weights + tilt)
        # Each parent carries its tilt through the resampler, as one more coordinate.
        tagged = torch.cat(
            [particles.to(tilt.dtype), tilt.nan_to_num(neginf=0.0).unsqueeze(-1)], -1
        )

        def untilted(parents: Tensor, copies: int) -> tuple[Tensor, Tensor]:
            candidates, log_increments = propagate(parents[..., :-1].to(particles.dtype), copies)
            return candidates, log_increments - parents[..., -1]

        layer = self.resampler
        if isinstance(layer, Resampler) and not layer._chooses_parents:
            # This layer weighs parents only after propagating, where the tilt would cancel.
            out = layer._with_resampled_parents(tagged, tilted.log, layer, untilted)
        else:
            out = layer(tagged, tilted.log, untilted)
        return out._replace(log_likelihood=out.log_likelihood + tilted.log_total)

    def _tilt(self, particles: Tensor, log_weights: Tensor, propagate: Propagation) -> Tensor:
        laws, step = propagate.laws, propagate.step
        if self.look_ahead is not None:
            tilt = self.look_ahead(particles, propagate.y_without_empty_series(), step)
            _checks.per_particle("look_ahead", tilt, log_weights, exactly=True)
            return laws.scored("look_ahead", step, tilt)
        _, prior, _ = laws.prior(particles, step)
        expected = _mean_of(prior).expand(particles.shape)
        fit = propagate.log_likelihood(expected).nan_to_num(-math.inf, -math.inf, -math.inf)
        fit = fit.expand(log_weights.shape)
        evidence = normalize(log_weights + fit).log_total
        relative = fit - evidence.nan_to_num(neginf=0.0) + math.log(1 - _DEFENSIVE)
        return relative.logaddexp(relative.new_full((), math.log(_DEFENSIVE)))


def _mean_of(transition: Distribution) -> Tensor:
    """The transition's mean, where that is a state which the model can take."""
    with contextlib.suppress(NotImplementedError):
        if not _checks.is_discrete(transition):
            return transition.mean
    raise TypeError(
        f"The default look-ahead needs a continuous transition with a mean, which "
        f"{type(transition).__name__} is not. Pass look_ahead=function."
    )
