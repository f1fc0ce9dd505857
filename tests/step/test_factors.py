"""`step.factor`, against a grid."""

import math

import pytest
import torch
from support import UNBIASED, assert_mean, over, repeated, variant
from torch.distributions import Normal, Uniform
from user_models import assert_unbiased

import torchsr

pytestmark = pytest.mark.usefixtures("engine")
Y = [0.4, 0.2, math.nan, math.nan, math.nan, math.nan, 0.3]
GRID = torch.arange(0.0025, 6, 0.005).double()


class Tank(torchsr.StateSpaceModel):
    """A level that drains, and cannot be negative."""

    def initial(self, step):
        return Uniform(0.0, 1.0)

    def transition(self, x, step):
        level = step.sample(Normal(x - 0.2, 0.4))
        step.factor(torch.where(level >= 0, 0.0, -math.inf)[..., 0])
        return level

    def observation(self, x, step):
        return Normal(x, 0.3)


def on_grid(y):
    """The log-likelihood and the last mean."""
    move = Normal(GRID[:, None] - 0.2, 0.4).log_prob(GRID).exp() * 0.005
    mass = (GRID < 1).double() * 0.005
    for t, seen in enumerate(torch.tensor(y)):
        mass = mass @ move if t else mass
        mass = mass if seen.isnan() else mass * Normal(GRID, 0.3).log_prob(seen).exp()
    return mass.sum().log(), mass @ GRID / mass.sum()


@over(UNBIASED)
@pytest.mark.parametrize("length", [6, 7])
def test_a_constraint_holds_in_gaps(resampler, length):
    result = torchsr.ParticleFilter(Tank(), 200, resampler)(repeated(Y[:length], 400), seed=0)
    log_likelihood, mean = on_grid(Y[:length])
    assert_unbiased(result, log_likelihood, (result.mean[:, -1], mean))


def test_a_constraint_holds_in_forecasts():
    pf = torchsr.ParticleFilter(Tank(), 5000)
    ahead = pf.forecast(pf(repeated(Y[:2], 40), seed=0).state, 4, seed=0)
    weights, last = ahead.log_weights.exp(), ahead.states[..., -1, 0]
    assert (last[weights > 0] >= 0).all()
    assert_mean((weights * last).sum(0), on_grid(Y[:6])[1])


class Tilted(torchsr.StateSpaceModel):
    """A random walk whose factors are readings of `pull`, so that it is still Gaussian."""

    def __init__(self, pull):
        super().__init__()
        self.pull = pull

    def initial(self, step):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        step.factor(Normal(x, 1.0).log_prob(self.pull)[..., 0])
        return Normal(x, 1.0)

    def observation(self, x, step):
        return Normal(x, 1.0)


def test_a_factor_has_a_gradient():
    pull = torch.full((200, 1), 1.5, requires_grad=True)
    y = repeated([math.nan, math.nan], 200)
    torchsr.ParticleFilter(Tilted(pull), 2000)(y, seed=0).log_likelihood.sum().backward()
    assert_mean(pull.grad, -1.5 / 2)


@pytest.mark.parametrize("method", ["exact", "metropolis", "ancestors"])
def test_smoothers_count_the_factor(method):
    model = Tilted(torch.tensor([1.5]))
    result = torchsr.ParticleFilter(model, 300)(repeated([math.nan, 0.0], 200), history=True)
    paths = torchsr.smooth(model, result, 50, method=method, seed=0)
    # x₀ ~ N(0, 1) is read as 1.5 with a variance of 1, and as 0 with one of 2.
    assert_mean(paths[..., 0, 0].mean(0), 1.5 / 2.5)


@pytest.mark.eager_only
def test_what_cannot_take_a_weight_refuses_it():
    with pytest.raises(TypeError, match=r"step\.factor, so its paths have weights"):
        Tank().simulate(3)
    with pytest.raises((TypeError, ValueError), match=r"step\.factor"):
        torchsr.KalmanFilter(Tilted(torch.tensor([1.5])))([0.0, 1.0])


@pytest.mark.eager_only
@pytest.mark.parametrize(
    ("method", "log_weight", "message"),
    [
        ("observation", lambda x: 0.0, "belongs in `initial` or `transition`"),
        ("transition", lambda x: x, r"step\.factor.*shape"),
        ("transition", lambda x: x[..., 0] * math.nan, r"step\.factor.*NaN"),
    ],
)
def test_mistakes_are_named(method, log_weight, message):
    def weighed(x, step):
        step.factor(log_weight(x))
        return Normal(x, 1.0)

    with pytest.raises((TypeError, ValueError), match=message):
        torchsr.ParticleFilter(variant(**{method: weighed}), 20)([0.0, 1.0])
