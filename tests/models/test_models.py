import math

import pytest
import torch
from support import LINEAR, SR, assert_mean, linear_problem
from torch import distributions as D

import torchsr
from torchsr.distributions import AngleNormal
from torchsr.models import LinearGaussian, RangeBearing, StochasticVolatility


def test_range_bearing_is_the_papers_model():
    x, y = RangeBearing(0.2, 0.01).simulate(2, 50_000)
    motion = torch.kron(torch.eye(2), torch.tensor([[1.0, 1], [0, 1]]))
    noise = x[:, 1] - x[:, 0] @ motion.T
    covariance = 10 * torch.kron(torch.eye(2), torch.tensor([[1 / 3, 1 / 2], [1 / 2, 1]]))
    assert_mean(x[:, 0], [100, 1, 100, 1])
    assert_mean(noise[:, :, None] * noise[:, None], covariance)
    polar = torch.complex(x[..., 0], x[..., 2])
    errors = (y - torch.stack([polar.abs(), polar.angle()], -1)) / torch.tensor([0.2, 0.01])
    assert_mean(errors.square(), 1.0)


def test_bearings_on_both_sides_of_pi_keep_the_track():
    model = RangeBearing(
        0.5, 0.02, acceleration_std=0.1, initial_mean=(-50, 0, 0, 0), initial_std=0.1
    )
    x, y = model.simulate(12, 200)
    assert y[..., 1].abs().max() <= math.pi and (y[..., 1].diff().abs() > 6).any(-1).sum() > 100
    # Turned by half a circle, the same problem has no bearing near ±π.
    turned = RangeBearing(
        0.5, 0.02, acceleration_std=0.1, initial_mean=(50, 0, 0, 0), initial_std=0.1
    )
    turned_y = torch.stack([y[..., 0], y[..., 1] - math.pi * y[..., 1].sign()], -1)
    here, there = (
        torchsr.ParticleFilter(m, 200, SR(4, "cyclic"))(data)
        for m, data in ((model, y), (turned, turned_y))
    )
    assert_mean(here.log_likelihood - there.log_likelihood, 0.0)
    assert_mean(((here.mean - x).square() - (there.mean + x).square()).sum((1, 2)), 0.0)


@pytest.mark.parametrize("angles", [[1], [-1], slice(1, None)])
def test_angle_normal(angles):
    loc = torch.tensor([math.pi - 0.1] * 2, requires_grad=True)
    law = AngleNormal(loc, 0.2, angles).expand((3, 2))
    expected = D.Normal(0.0, 0.2).log_prob(torch.tensor([math.tau - 0.2, 0.2]))
    torch.testing.assert_close(law.log_prob(-loc.detach()), expected.expand(3, 2))
    torch.testing.assert_close(
        torch.autograd.grad(law.log_prob(-loc.detach())[0, 1], loc)[0][1].item(),
        5.0,
        atol=1e-4,
        rtol=0,
    )
    draws = law.sample((1000,))
    assert draws[..., 1].abs().max() <= math.pi < draws[..., 0].max()


def test_stochastic_volatility_is_stationary():
    x, y = StochasticVolatility(-1.0, 0.8, 0.6).simulate(4, 20_000)
    assert_mean(x, -1.0)
    assert_mean((x + 1).square(), 1.0)
    assert_mean((x[:, 1:] + 1) * (x[:, :-1] + 1), 0.8)
    assert_mean(y.square() / x.exp(), 1.0)


def test_simulate_follows_the_inputs():
    model, y, inputs = linear_problem()
    exact = torchsr.KalmanFilter(model)(torch.full_like(y, math.nan), inputs)
    x, _ = model.simulate(4, (20_000,), inputs)
    assert_mean(x, exact.mean)
    assert_mean((x - exact.mean).square(), exact.variance)


def test_learning_is_by_name():
    assert not list(RangeBearing().parameters())
    model = StochasticVolatility(persistence=0.9, learn=["persistence"])
    assert [name for name, _ in model.named_parameters()] == ["raw_persistence"]
    assert model.persistence.item() == pytest.approx(0.9)
    learned = LinearGaussian(**LINEAR, learn=True)
    for name, value in LINEAR.items():
        torch.testing.assert_close(getattr(learned, name), torch.tensor(value))
    with pytest.raises(ValueError, match="'sigma'"):
        StochasticVolatility(learn="sigma")


@pytest.mark.parametrize("raw", [-1e9, -30.0, 30.0, 1e9])
def test_parameters_stay_valid_whatever_the_optimiser_does(raw):
    volatility, tracking = StochasticVolatility(learn=True), RangeBearing(learn=True)
    linear = LinearGaussian(**LINEAR, learn=True)
    for model in (volatility, tracking, linear):
        for parameter in model.parameters():
            torch.nn.init.constant_(parameter, raw)
    assert volatility.persistence.abs() < 1 and volatility.initial(None).scale.isfinite()
    for scale in (volatility.scale, tracking.range_std, *linear.transition_tril.diagonal()):
        assert 0 < scale.square() < math.inf


def test_learned_and_frozen_models_load_each_other():
    learned = LinearGaussian(0.5, 2.0, 1, 1, 0, 1, learn=True)
    frozen = LinearGaussian(0.1, 7.0, 1, 1, 0, 1)
    frozen.load_state_dict(learned.state_dict())
    assert frozen.transition_cov.item() == pytest.approx(2.0)
    learned.load_state_dict(LinearGaussian(0.1, 7.0, 1, 1, 0, 1).state_dict())
    assert learned.transition_cov.item() == pytest.approx(7.0)


def test_a_tensor_argument_keeps_its_graph():
    scale = torch.tensor(0.3, requires_grad=True)
    model = StochasticVolatility(scale=scale * 2)
    torchsr.ParticleFilter(model, 10)([1.0, 2.0]).log_likelihood.backward()
    assert scale.grad != 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: RangeBearing(-0.1, 0.1), "range_std must be positive"),
        (lambda: RangeBearing(initial_mean=(1, 2)), "initial_mean must be"),
        (lambda: StochasticVolatility(persistence=1.0), "between -1 and 1"),
        (lambda: StochasticVolatility(mean=math.nan), "mean must be finite"),
        (lambda: LinearGaussian(1, -1, 1, 1, 0, 1), "transition_cov must be a symmetric"),
        (lambda: LinearGaussian(**{**LINEAR, "initial_cov": [[1, 0.5], [0, 1]]}), "symmetric"),
        (lambda: LinearGaussian(**{**LINEAR, "observation_cov": 1}), r"shape \[2, 2\]"),
        (lambda: LinearGaussian(1, 0, 1, 1, 0, 1, learn=True), "cannot be learned"),
        (lambda: LinearGaussian(**LINEAR).simulate(2), "takes 1 inputs"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()
