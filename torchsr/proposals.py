"""Proposals that look at the observation before they draw."""

import torch
from torch import Tensor, nn
from torch.distributions import (
    Distribution,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
)

from torchsr._core import _checks
from torchsr._scoring import _gaussian
from torchsr._scoring._gaussian import TrustedNormal, apply
from torchsr._step import _shapes
from torchsr.distributions import AngleNormal
from torchsr.model import Step

__all__ = ["GaussianProposal", "LinearizedProposal"]


def _as_gaussian(user: nn.Module, role: str, law: Distribution) -> Normal | MultivariateNormal:
    law = _gaussian.unwrap(law)
    if isinstance(law, LowRankMultivariateNormal):
        return TrustedNormal(law.loc, law.scale_tril)
    if not isinstance(law, Normal | MultivariateNormal):
        raise TypeError(
            f"{type(user).__name__} needs a Normal or MultivariateNormal {role}, not "
            f"{type(law).__name__}. Write a proposal `(prior, x, y, step) -> Distribution`."
        )
    return law


def _prior_moments(
    user: nn.Module, prior: Distribution, x: Tensor | None, y: Tensor
) -> tuple[Tensor, Tensor]:
    """The prior's mean `[M, *batch, Dx]` (M = 1 at the first step) and its Cholesky factor."""
    law = _as_gaussian(user, "prior", prior)
    if isinstance(law, AngleNormal):
        raise TypeError(
            f"{type(user).__name__} cannot propose wrapped angles. Let the state's angle run "
            "freely under a Normal, and keep AngleNormal for the observation."
        )
    leading = (1, *y.shape[:-1]) if x is None else x.shape[:-1]
    mean = torch.atleast_1d(law.loc).to(y.dtype)
    return mean.expand(*leading, -1), _gaussian.scale_tril(law).to(y.dtype)


class LinearizedProposal(nn.Module):
    """Conditions a Gaussian prior on a Gaussian observation, linearised with autograd.

    Each parent gets one extended Kalman update (Doucet, Godsill and Andrieu, 2000), so for a
    linear model this is the locally optimal proposal. It has no parameters, and skips missing
    coordinates. It maps a prior and `y` `[*batch, Dy]` to a Gaussian over `[M, *batch, Dx]`.
    """

    def forward(self, prior: Distribution, x: Tensor | None, y: Tensor, step: Step) -> Distribution:
        mean, factor = _prior_moments(self, prior, x, y)
        law, jacobian = self._linearize(mean, y, step)
        missing = y.isnan()
        innovation = -_gaussian.overshoot(law, y).masked_fill(missing, 0)
        noise = _gaussian.marginal_factor(_gaussian.scale_tril(law), missing)
        # In units of the two noises the prior is N(0, I), and the innovation is `sensor` @ state.
        # Float64, because a sharp sensor would round the prior's I away.
        both = torch.cat([jacobian @ factor, innovation.unsqueeze(-1)], -1)
        both = both.masked_fill(missing.unsqueeze(-1), 0).double()
        both = torch.linalg.solve_triangular(noise.double(), both, upper=False)
        sensor, surprise = both[..., :-1], both[..., -1]
        identity = torch.eye(mean.shape[-1], dtype=sensor.dtype, device=sensor.device)
        # Factorising in reverse order makes the inverse's factor lower-triangular.
        upper = torch.linalg.cholesky_ex((identity + sensor.mT @ sensor).flip(-2, -1)).L.flip(
            -2, -1
        )
        root = torch.linalg.solve_triangular(upper.mT, identity, upper=False)
        shift = apply(root, apply(root.mT, apply(sensor.mT, surprise)))
        return TrustedNormal(mean + apply(factor, shift.to(y.dtype)), factor @ root.to(y.dtype))

    def _linearize(
        self, mean: Tensor, y: Tensor, step: Step
    ) -> tuple[Normal | MultivariateNormal, Tensor]:
        """The observation's law at `mean`, and the Jacobian `[..., Dy, Dx]` of its own mean."""
        if step.model is None:
            raise ValueError("LinearizedProposal reads the observation from `step.model`.")
        law = _as_gaussian(self, "observation", _observation(step, mean, y))
        training = torch.is_grad_enabled() and (law.loc.requires_grad or mean.requires_grad)
        with torch.inference_mode(False), torch.enable_grad():
            point = mean.clone() if training and mean.requires_grad else mean.detach().clone()
            inputs = None if step.inputs is None else step.inputs.clone()
            probe = step.model.observation(point.requires_grad_(), Step(step.t, inputs, step.model))
            # The zero term serves observations whose mean does not depend on the state.
            predicted = probe.mean + 0 * point[..., :1]
            # Particles are independent, so one backward pass gives a row for them all.
            rows = [
                torch.autograd.grad(part.sum(), point, retain_graph=True, create_graph=training)[0]
                for part in predicted.unbind(-1)
            ]
        return law, torch.stack(rows, -2)


def _observation(step: Step, x: Tensor, y: Tensor) -> Distribution:
    assert step.model is not None
    law = step.model.observation(x, step)
    _shapes.law_shape("observation", step.t, law, x.shape[:-1], y.dim() - 1, y.shape[-1])
    return law


class GaussianProposal(nn.Module):
    """A neural Gaussian proposal with a full covariance, which starts out equal to the prior.

    The network corrects a Gaussian prior in units of that prior's own spread. It sees how far y
    lies from what the model predicts, and how that prediction responds to the state, both in
    units of the predicted spread; so the data needs no scaling. Missing coordinates are flagged.
    It maps a prior and `y` `[*batch, Dy]` to a Gaussian over `[M, *batch, Dx]`.

    Args:
        state_dim, obs_dim: Dx and Dy.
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

    def forward(self, prior: Distribution, x: Tensor | None, y: Tensor, step: Step) -> Distribution:
        mean, factor = _prior_moments(self, prior, x, y)
        if (mean.shape[-1], y.shape[-1]) != (self.state_dim, self.obs_dim):
            raise ValueError(
                f"This GaussianProposal has state_dim={self.state_dim} and obs_dim={self.obs_dim}, "
                f"but the state has {mean.shape[-1]} coordinates and y has {y.shape[-1]}."
            )
        innovation, response = _compare(mean, factor, y, step)
        spread = factor.square().sum(-1).sqrt()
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
        root = (raw.tril(-1) + torch.ones_like(scales).diag_embed()) * scales.unsqueeze(-2)
        return TrustedNormal(mean + apply(factor, shift), factor @ root)


def _compare(mean: Tensor, factor: Tensor, y: Tensor, step: Step) -> tuple[Tensor, Tensor]:
    """The innovation `[..., Dy]`, and its response `[..., Dy, Dx]` to the prior's noise.

    Both are in units of the predicted spread, and 0 where y is missing.
    """
    size, missing = mean.shape[-1], y.isnan()
    # The mean, then one standard deviation along each of the prior's directions.
    offsets = nn.functional.pad(factor, (1, 0)).expand(*mean.shape, size + 1).movedim(-1, 0)
    law = None if step.model is None else _gaussian.unwrap(_observation(step, mean + offsets, y))
    centre, variance = _centre_and_variance(law)
    if law is None or centre is None or variance is None:
        innovation = y.nan_to_num().asinh().expand(*mean.shape[:-1], -1)
        return innovation, innovation.new_zeros((*innovation.shape, size))
    shape = (*offsets.shape[:-1], y.shape[-1])
    centre, variance = centre.expand(shape), variance.expand(shape)[0]
    differences = torch.cat([y.nan_to_num() - centre[:1], centre[1:] - centre[0]])
    if isinstance(law, AngleNormal):
        differences = law._wrap_(differences)
    total = (differences[1:].square().sum(0) + variance).clamp(min=1e-30)
    differences = (differences * total.rsqrt()).masked_fill(missing, 0)
    differences = differences.nan_to_num(0.0, 0.0, 0.0)
    return differences[0], differences[1:].movedim(0, -1)


def _centre_and_variance(law: Distribution | None) -> tuple[Tensor | None, Tensor | None]:
    """A law's moments; for heavy tails its location and squared scale; None if it has neither."""
    if isinstance(law, torch.distributions.Cauchy | torch.distributions.StudentT):
        return law.loc, law.scale.square()
    if law is None or isinstance(law, torch.distributions.Categorical):
        return None, None
    try:
        return law.mean, law.variance
    except NotImplementedError:
        return None, None
