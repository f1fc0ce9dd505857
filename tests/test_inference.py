"""Smoothing, forecasts, summaries and the look-ahead."""

import math

import numpy as np
import pytest
import torch
from support import (
    EVERY,
    LINEAR,
    M_LOG_LIKELIHOOD,
    TYPICAL,
    UNBIASED,
    ModelM,
    TwoRegimes,
    assert_mean,
    boxed,
    linear_problem,
    over,
    repeated,
    variant,
)
from torch.distributions import Normal

import torchsr
from torchsr import AuxiliaryParticleFilter, ParticleFilter
from torchsr.models import LinearGaussian

pytestmark = pytest.mark.usefixtures("engine")


@over(TYPICAL)
@pytest.mark.parametrize("method", ["exact", "metropolis", "ancestors"])
def test_smoothing_agrees_with_kalman(resampler, method, device):
    model, y, inputs = (part.to(device) for part in linear_problem())
    exact = torchsr.KalmanFilter(model).smooth(y, inputs)
    result = ParticleFilter(model, 500, resampler)(repeated(y, 60), inputs, history=True)
    paths = torchsr.smooth(model, result, 200, method)
    assert paths.shape == (200, 60, 4, 2)
    assert_mean(paths.mean(0), exact.mean)
    assert_mean((paths - exact.mean).square().mean(0), exact.variance)


def test_backward_sampling_keeps_early_states_diverse():
    result = ParticleFilter(ModelM(), 50, EVERY["multinomial"])([0.0] * 60, history=True)
    methods = ("exact", "metropolis", "ancestors")
    counts = [len(torchsr.smooth(ModelM(), result, 50, m)[:, 0].unique()) for m in methods]
    assert min(counts[:2]) > 15 and counts[2] < 5


def test_smoothing_a_resumed_run_uses_the_right_times():
    class Clock(ModelM):
        def transition(self, x, step):
            return Normal(x + step.t, 0.05)

    pf = ParticleFilter(Clock(), 200)
    result = pf([None] * 3, state=pf([None] * 2).state, history=True)
    assert_mean(torchsr.smooth(Clock(), result, 20).diff(dim=1)[..., 0].round(), [3, 4])


def test_a_transition_without_a_density_needs_ancestors():
    _, y, inputs = linear_problem()
    model = LinearGaussian(**{**LINEAR, "transition_cov": [[0.0, 0.0], [0.0, 0.4]]})
    result = ParticleFilter(model, 500)(repeated(y, 60), inputs, history=True)
    for method in ("exact", "metropolis"):
        with pytest.raises(ValueError, match='method="ancestors"'):
            torchsr.smooth(model, result, 3, method)
    exact = torchsr.KalmanFilter(model).smooth(y, inputs)
    assert_mean(torchsr.smooth(model, result, 200, "ancestors").mean(0), exact.mean)


def test_smoothing_needs_the_history():
    with pytest.raises(ValueError, match="history=True"):
        torchsr.smooth(ModelM(), ParticleFilter(ModelM(), 3)([1.0]), 2)


@over(TYPICAL)
def test_forecast_agrees_with_kalman(resampler):
    model, y, inputs = linear_problem()
    future = torch.tensor([[2.0], [-1.0]])
    padded = torch.cat([y, torch.full((2, 2), math.nan)])
    exact = torchsr.KalmanFilter(model)(padded, torch.cat([inputs, future]))
    pf = ParticleFilter(model, 500, resampler)
    forecast = pf.forecast(pf(repeated(y, 60), inputs).state, 2, future)
    weights, sensor = forecast.log_weights.exp()[..., None, None], model.observation_matrix
    observed = sensor @ exact.covariance[4:] @ sensor.T + model.observation_cov
    for samples, mean, variance in [
        (forecast.states, exact.mean[4:], exact.variance[4:]),
        (forecast.observations, exact.mean[4:] @ sensor.T, observed.diagonal(0, 1, 2)),
    ]:
        assert_mean((weights * samples).sum(0), mean)
        assert_mean((weights * (samples - mean).square()).sum(0), variance)


@over(TYPICAL)
def test_forecast_intervals_cover(resampler):
    x, y = ModelM().simulate(5, 1500)
    pf = ParticleFilter(ModelM(), 250, resampler)
    forecast = pf.forecast(pf(y[:, :3]).state, 2)
    for quantile, truth in ((forecast.state_quantile, x), (forecast.observation_quantile, y)):
        low, high = quantile([0.05, 0.95])
        assert_mean((low <= truth[:, 3:]) & (truth[:, 3:] <= high), 0.9)


def test_summaries_match_numpy():
    model, y, inputs = linear_problem()
    result = ParticleFilter(model, 40).double()(y, inputs, history=True, expect=lambda x: x**2)
    state, levels = result.state, [0.0, 0.1, 0.5, 1.0]
    x, weights = state.particles.numpy(), state.log_weights.exp().numpy()
    expected = np.quantile(x, levels, 0, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(state.quantile(levels), expected)
    np.testing.assert_array_equal(result.history.quantile(0.5)[-1], expected[2])
    np.testing.assert_allclose(state.covariance(), np.cov(x.T, aweights=weights, ddof=0))
    torch.testing.assert_close(result.expectation, result.variance + result.mean**2)
    with pytest.raises(ValueError, match="from 0 to 1"):
        state.quantile(95)
    with pytest.raises(ValueError, match="a value for each particle"):
        state.expectation(lambda x: x.sum(0))


def test_summaries_pass_over_impossible_particles():
    state = ParticleFilter(boxed(), 100).step(1.0)
    assert state.quantile(0.0) >= 0 and state.expectation(torch.sqrt).isfinite()


def predictive(x, y, step):
    return Normal(x, math.sqrt(2)).log_prob(y).sum(-1)


@over(UNBIASED)
@pytest.mark.parametrize("look_ahead", [None, predictive])
def test_auxiliary_likelihood_is_unbiased(resampler, look_ahead):
    pf = AuxiliaryParticleFilter(ModelM(), 3, resampler, look_ahead=look_ahead)
    estimates = [pf(repeated([1.0, 2.0], 3000)).log_likelihood for _ in range(30)]
    assert_mean((torch.stack(estimates) - M_LOG_LIKELIHOOD).exp().mean(1), 1.0)


def test_default_look_ahead_rules_out_no_parent():
    options = {"num_particles": 3, "resampler": EVERY["systematic"], "on_collapse": "continue"}
    y = repeated([0.0, 2.0], 100_000)
    plain, auxiliary = (
        kind(boxed(), **options)(y) for kind in (ParticleFilter, AuxiliaryParticleFilter)
    )
    assert_mean(auxiliary.log_likelihood.exp() - plain.log_likelihood.exp(), 0.0)


@over(TYPICAL)
def test_auxiliary_filter_agrees_with_kalman(resampler):
    model, y, inputs = linear_problem()
    y = torch.stack([y, y.flip(0)])
    exact = torchsr.KalmanFilter(model)(y, inputs)
    result = AuxiliaryParticleFilter(model, 500, resampler)(y.expand(50, -1, -1, -1), inputs)
    assert_mean(result.mean, exact.mean)
    assert_mean(result.log_likelihood, exact.log_likelihood)

    mu = torch.zeros(100, 1, requires_grad=True)
    total = AuxiliaryParticleFilter(ModelM(mu), 500, resampler)(
        repeated([1.0, 2.0], 100)
    ).log_likelihood
    assert_mean(torch.autograd.grad(total.sum(), mu)[0], 0.8)


@over({name: EVERY[name] for name in ("systematic", "cyclic", "cyclic-reweight")})
def test_a_fully_adapted_filter_has_equal_weights(resampler):
    proposal = torchsr.proposals.LinearizedProposal()
    pf = AuxiliaryParticleFilter(ModelM(), 50, resampler, proposal, look_ahead=predictive)
    torch.testing.assert_close(pf([1.0, 4.0, 0.0]).ess, torch.full((3,), 50.0))


def test_look_ahead_at_an_observation_that_ignores_the_state():
    model = variant(observation=lambda x, step: Normal(0.0, 1.0))
    total = AuxiliaryParticleFilter(model, 5)([0.0, 0.0]).log_likelihood
    assert total.item() == pytest.approx(-math.log(math.tau), abs=1e-5)


def test_look_ahead_with_discrete_states():
    model, y = TwoRegimes(torch.tensor([[1.0, -1.0], [0.0, 0.5]])), torch.tensor([0.1, 2.2, 1.5])
    with pytest.raises(TypeError, match="Pass look_ahead"):
        AuxiliaryParticleFilter(model, 5)(y)
    pf = AuxiliaryParticleFilter(
        model, 300, look_ahead=lambda x, y, step: predictive(2.0 * x, y, step)
    )
    assert_mean(pf(repeated(y, 60)).log_likelihood, model.exact_log_likelihood(y))
    with pytest.raises(ValueError, match="look_ahead must return"):
        AuxiliaryParticleFilter(ModelM(), 5, look_ahead=lambda x, y, step: x)(y)
    with pytest.raises(ValueError, match="`look_ahead` gave a NaN"):
        AuxiliaryParticleFilter(ModelM(), 5, look_ahead=lambda x, y, step: x[..., 0] * math.nan)(y)
