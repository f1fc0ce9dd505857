"""Ready proposals, which use the current observation to draw better particles.

Pass one as the `proposal` of a `ParticleFilter`.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsr._core import _checks
from torchsr._scoring import _gaussian
from torchsr._scoring._gaussian import apply
from torchsr._steering._gaussians import GaussianPrior, bare, moments
from torchsr._steering._jacobians import jacobian_of
from torchsr._step import _noise
from torchsr.distributions import AngleNormal
from torchsr.model import Step

__all__ = ["GaussianProposal", "LinearizedProposal"]


class LinearizedProposal(nn.Module):
    """A Gaussian proposal from one extended Kalman update of each particle.

    The observation's mean is linearised by autograd at the transition's mean (Doucet, Godsill and
    Andrieu, 2000). For a linear model this is the locally optimal proposal. The model's transition
    and observation must both be Gaussian, and the transition's covariance may be singular. It has
    no parameters, and skips the missing coordinates of `y` `[*batch, Dy]`. For M particles it
    returns a Gaussian over `[M, *batch, Dx]`.

    A Gaussian covers only one mode. Where the observation is far from linear over the transition's
    spread, as a square is near 0, semi-independent resampling with no proposal can do better.

    Each entry of a named state must be Gaussian or a tensor. The Gaussian ones are updated jointly,
    and each is then drawn from its marginal.
    """

    def forward(self, prior: Any, x: Any, y: Tensor, step: Step) -> Any:
        if step.model is None:
            raise ValueError("LinearizedProposal reads the observation from `step.model`.")
        gaussian, missing = GaussianPrior(self, prior, x, y), y.isnan()
        mean, factor = gaussian.mean, gaussian.factor
        innovation, jacobian, noise = self._linearize(gaussian, y, step)
        noise = _gaussian.marginal_factor(noise, missing)
        # In units of the two noises the prior is N(0, I), and the innovation is `sensor` @ state.
        # Float64, because a sharp sensor would round the prior's I away.
        # Row by row, since `@` would flatten the axes by which a trace knows the particles.
        response = apply(factor.mT.unsqueeze(-3), jacobian)
        both = torch.cat([response, innovation.unsqueeze(-1)], -1)
        both = both.masked_fill(missing.unsqueeze(-1), 0).double()
        both = _noise.inverse(noise.double()) @ both
        # Where there is no linearisation, follow the prior, and let the weights name any fault.
        both = both.where(both.abs() < math.inf, 0)
        sensor, surprise = both[..., :-1], both[..., -1]
        identity = torch.eye(mean.shape[-1], dtype=sensor.dtype, device=sensor.device)
        # Factorising in reverse order makes the inverse's factor lower-triangular.
        precision = (identity + sensor.mT @ sensor).flip(-2, -1)
        root = _noise.inverse(torch.linalg.cholesky_ex(precision).L.flip(-2, -1).mT)
        shift = apply(root, apply(root.mT, apply(sensor.mT, surprise)))
        return gaussian.steered(shift.to(y.dtype), root.to(y.dtype))

    def _linearize(
        self, prior: GaussianPrior, y: Tensor, step: Step
    ) -> tuple[Tensor, Tensor, Tensor]:
        """At the prior's mean: the innovation, the Jacobian `[..., Dy, Dx]`, the noise's factor."""
        law = prior.observation(prior.mean, y, step)
        predicted, noise = moments(self, "observation", law)
        innovation = (y - predicted).masked_fill(y.isnan(), 0).expand(*prior.mean.shape[:-1], -1)
        if isinstance(inner := bare(law), AngleNormal):
            innovation = inner._wrap_(innovation.clone())
        jacobian = jacobian_of(
            lambda point: prior.observation(point, y, step).mean,
            prior.mean,
            torch.is_grad_enabled() and (predicted.requires_grad or prior.mean.requires_grad),
            torch.is_inference_mode_enabled()
            or any(map(Tensor.is_inference, step.model.buffers())),
        )
        return innovation, jacobian, noise


class GaussianProposal(nn.Module):
    """A learnable Gaussian proposal with a full covariance, computed by a small neural network.

    The model's transition must be Gaussian. The network shifts and rescales that Gaussian, and
    leaves it unchanged until it is trained, for instance by maximising the filter's log-likelihood.
    For M particles it returns a Gaussian over `[M, *batch, Dx]`.

    The network's inputs include the prediction error of `y` `[*batch, Dy]`, the prediction's
    sensitivity to the state, and which coordinates are missing. Inputs and outputs are standardised
    by the model's own spread, so the data needs no scaling.

    Args:
        state_dim, obs_dim: Dx and Dy. For a named state, Dx is the total size of the Gaussian
            entries; any others must be tensors.
        hidden_dim: the width of the hidden layer.
    """

    def __init__(self, state_dim: int, obs_dim: int, hidden_dim: int = 32) -> None:
        super().__init__()
        self.state_dim = _checks.integer("state_dim", state_dim, minimum=1)
        self.obs_dim = _checks.integer("obs_dim", obs_dim, minimum=1)
        _checks.integer("hidden_dim", hidden_dim, minimum=1)
        num_features = state_dim * obs_dim + 3 * obs_dim + state_dim + 1
        self.hidden = nn.Linear(num_features, hidden_dim)
        # For each coordinate: an offset, a gain on each innovation, and a row of the factor.
        self.output = nn.Linear(num_features + hidden_dim, state_dim * (1 + obs_dim + state_dim))
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, prior: Any, x: Any, y: Tensor, step: Step) -> Any:
        gaussian = GaussianPrior(self, prior, x, y)
        mean, factor = gaussian.mean, gaussian.factor
        if (mean.shape[-1], y.shape[-1]) != (self.state_dim, self.obs_dim):
            raise ValueError(
                f"This GaussianProposal has state_dim={self.state_dim} and obs_dim={self.obs_dim}, "
                f"but the state has {mean.shape[-1]} coordinates and y has {y.shape[-1]}."
            )
        innovation, response = _compare(gaussian, y, step)
        variance = factor.square().sum(-1)
        spread = variance.masked_fill(variance == 0, 1).sqrt()
        features = torch.cat(
            [
                response.flatten(-2),
                (1 - response.square().sum(-1)).clamp(min=1e-6).log() / 8,
                innovation.asinh() / 4,
                y.isnan().to(y.dtype).expand(innovation.shape),
                (mean / spread).asinh() / 8,
                torch.full_like(mean[..., :1], x is None),
            ],
            -1,
        )
        features = torch.cat([features, self.hidden(features).tanh() / 4], -1)
        output = self.output(features).unflatten(-1, (self.state_dim, -1))
        offset, gain, raw = output.split([1, self.obs_dim, self.state_dim], -1)
        shift = offset[..., 0] / 4 + apply(gain, innovation)
        scales = raw.diagonal(0, -2, -1).clamp(-12, 6).exp()
        # Scaling by columns lets the factor shrink in any direction, not only along the axes.
        identity = torch.eye(self.state_dim, dtype=raw.dtype, device=raw.device)
        root = (raw.tril(-1) + identity) * scales.unsqueeze(-2)
        return gaussian.steered(shift, root)


def _compare(prior: GaussianPrior, y: Tensor, step: Step) -> tuple[Tensor, Tensor]:
    """The innovation `[..., Dy]`, and its response `[..., Dy, Dx]` to the prior's noise.

    Both are in units of the predicted spread, and 0 where y is missing.
    """
    mean, factor = prior.mean, prior.factor
    size, missing = mean.shape[-1], y.isnan()
    # The mean, then one standard deviation along each of the prior's directions.
    offsets = nn.functional.pad(factor, (1, 0)).expand(*mean.shape, size + 1).movedim(-1, 0)
    law = None if step.model is None else prior.observation(mean + offsets, y, step)
    law = _gaussian.unwrap(law)
    centre, variance = _centre_and_variance(law)
    if law is None or centre is None or variance is None:
        innovation = y.nan_to_num().asinh().expand(*mean.shape[:-1], -1)
        return innovation, innovation.new_zeros((*innovation.shape, size))
    shape = (*offsets.shape[:-1], y.shape[-1])
    centre, variance = centre.expand(shape), variance.expand(shape)[0]
    # Not joined into one tensor: where the prior is fixed, only the first depends on the data.
    innovation, response = y.nan_to_num() - centre[0], centre[1:] - centre[0]
    if isinstance(law, AngleNormal):
        innovation, response = law._wrap_(innovation), law._wrap_(response)
    unit = (response.square().sum(0) + variance).clamp(min=1e-30).rsqrt()
    innovation, response = (
        (part * unit).masked_fill(missing, 0).nan_to_num(0.0, 0.0, 0.0)
        for part in (innovation, response)
    )
    return innovation, response.movedim(0, -1)


def _centre_and_variance(law: Any) -> tuple[Tensor | None, Tensor | None]:
    """A law's moments; for heavy tails its location and squared scale; None if it has neither."""
    if isinstance(law, torch.distributions.Cauchy | torch.distributions.StudentT):
        return law.loc, law.scale.square()
    if not isinstance(law, Distribution) or isinstance(law, torch.distributions.Categorical):
        return None, None
    try:
        return law.mean, law.variance
    except NotImplementedError:
        return None, None
