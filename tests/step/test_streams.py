"""An observation that is a tuple of laws."""

import math

import pytest
import torch
from support import assert_mean, repeated, variant
from torch.distributions import Binomial, LogNormal, Normal

import torchsr

pytestmark = pytest.mark.usefixtures("engine")
Y = torch.tensor([[9, 1.1], [12, math.nan], [math.nan, 2.0], [15, 1.7], [11, math.nan]])


class Survey(torchsr.StateSpaceModel):
    def __init__(self, drift):
        super().__init__()
        self.drift = drift

    def initial(self, step):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(x + self.drift, 0.3)

    def observation(self, x, step):
        return Binomial(20, logits=x), LogNormal(x, 0.3)

    def on_grid(self):
        """The log-likelihood of Y, and the means of the next observation."""
        grid = torch.arange(-5, 5, 0.01)
        move = Normal(grid[:, None] + self.drift, 0.3).log_prob(grid).exp() * 0.01
        mass, laws = Normal(0, 1).log_prob(grid).exp() * 0.01, self.observation(grid, None)
        for row in Y:
            for law, seen in zip(laws, row, strict=True):
                mass = mass if seen.isnan() else mass * law.log_prob(seen).exp()
            mass = mass @ move
        return mass.sum().log(), torch.stack([mass @ law.mean for law in laws]) / mass.sum()


def test_the_likelihood_its_gradient_and_the_forecast_match_a_grid():
    drift, drifts = (torch.full(shape, -0.1, requires_grad=True) for shape in ((), (100, 1)))
    log_likelihood, means = Survey(drift).on_grid()
    pf = torchsr.ParticleFilter(Survey(drifts), 4000)
    result = pf(repeated(Y, 100), seed=0)
    result.log_likelihood.sum().backward()
    assert_mean((result.log_likelihood - log_likelihood).exp(), 1.0)
    assert_mean(drifts.grad, torch.autograd.grad(log_likelihood, drift)[0])
    ahead = pf.forecast(result.state.detach(), 1, seed=0)
    assert_mean((ahead.log_weights.exp()[..., None] * ahead.observations[..., 0, :]).sum(0), means)


@pytest.mark.eager_only
def test_the_kalman_filter_takes_a_tuple_of_gaussians():
    apart = variant(observation=lambda x, step: (Normal(x, 1.0), Normal(2 * x, 0.5)))
    slopes, scales = torch.tensor([1.0, 2.0]), torch.tensor([1.0, 0.5])
    joined = variant(observation=lambda x, step: Normal(slopes * x, scales))
    first, second = (torchsr.KalmanFilter(model)(Y) for model in (apart, joined))
    torch.testing.assert_close(first.log_likelihood, second.log_likelihood)


@pytest.mark.eager_only
def test_the_laws_must_cover_the_columns():
    with pytest.raises(ValueError, match=r"y has 3 coordinates.*laws over 1 \+ 1"):
        torchsr.ParticleFilter(Survey(0.0), 10)(torch.ones(2, 3))
