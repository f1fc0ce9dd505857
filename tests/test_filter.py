"""The filter against exact answers, and its ways of being called."""

import math
import subprocess
import sys

import pyro.distributions
import pytest
import torch
from support import (
    EVERY,
    M_LOG_LIKELIHOOD,
    M_LOG_LIKELIHOOD_OF_FIRST,
    SCHEDULES,
    SELECTING,
    SR,
    TYPICAL,
    UNBIASED,
    ModelM,
    TwoRegimes,
    assert_mean,
    assert_same,
    linear_problem,
    over,
    repeated,
    variant,
)
from torch.distributions import Independent, Normal

import torchsr
from torchsr import ParticleFilter
from torchsr._core import _weights

pytestmark = pytest.mark.usefixtures("engine")


def test_model_m_reference_values():
    assert (round(M_LOG_LIKELIHOOD, 4), round(M_LOG_LIKELIHOOD_OF_FIRST, 4)) == (-3.3426, -1.5155)


@over(EVERY)
def test_moments_and_likelihood_agree_with_kalman(resampler, device):
    if isinstance(resampler, torchsr.TransportResampler):
        # Stopped early, as the other tests have it, Sinkhorn adds a bias of three standard errors.
        resampler = torchsr.TransportResampler(resampler.epsilon, 1.0)
    model, y, inputs = (part.to(device) for part in linear_problem())
    exact = torchsr.KalmanFilter(model)(y, inputs)
    # The bias of order 1/N must lie well below the standard error.
    size, runs = (400, 40) if resampler._num_candidates(400) > 10_000 else (1000, 100)
    result = ParticleFilter(model, size, resampler)(repeated(y, runs), inputs)
    assert_mean(result.mean, exact.mean)
    assert_mean(result.variance, exact.variance)
    assert_mean(result.log_likelihood_increments, exact.log_likelihood_increments)


def likelihood_ratios(resampler, calls=40):
    """Ẑ/Z with three particles, averaged within each call, whose series share a schedule."""
    pf, y = ParticleFilter(ModelM(), 3, resampler), repeated([1.0, 2.0], 5000)
    return torch.stack(
        [(pf(y).log_likelihood - M_LOG_LIKELIHOOD).exp().mean() for _ in range(calls)]
    )


@over(UNBIASED)
def test_likelihood_is_unbiased(resampler):
    assert_mean(likelihood_ratios(resampler), 1.0)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_the_same_test_exposes_equal_weights(schedule):
    with pytest.raises(AssertionError):
        assert_mean(likelihood_ratios(SR(2, schedule)), 1.0)


@over(TYPICAL)
def test_proposal_is_corrected_for(resampler):
    seen = []

    def proposal(prior, x, y, step):
        seen.append((step.t, x is None))
        return Normal((prior.mean + y) / 2, 0.9)

    result = ParticleFilter(ModelM(), 500, resampler, proposal)(repeated([1.0, 2.0], 100))
    assert_mean(result.log_likelihood, M_LOG_LIKELIHOOD)
    assert_mean(result.mean[:, -1], 1.4)
    assert_mean(result.variance[:, -1], 0.6)
    assert set(seen) == {(0, True), (1, False)}


@over(TYPICAL)
def test_discrete_states(resampler):
    model, y = TwoRegimes(torch.tensor([[1.0, -1.0], [0.0, 0.5]])), torch.tensor([0.1, 2.2, 1.5])
    result = ParticleFilter(model, 500, resampler)(repeated(y, 100))
    assert result.state.particles.dtype == torch.long
    assert_mean(result.log_likelihood, model.exact_log_likelihood(y))


@over(EVERY)
@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
def test_shapes(resampler, batch):
    model = torchsr.models.RangeBearing()
    x, y = model.simulate(3, batch)
    assert (x.shape, y.shape) == ((*batch, 3, 4), (*batch, 3, 2))
    result = ParticleFilter(model, 5, resampler)(y, history=True, expect=lambda x: x[..., 0] > 0)
    assert result.mean.shape == result.variance.shape == x.shape
    for field in (
        result.ess,
        result.distinct,
        result.log_likelihood_increments,
        result.expectation,
    ):
        assert field.shape == (*batch, 3)
    assert result.log_likelihood.shape == result.state.ess.shape == batch
    assert result.state.particles.shape == (5, *batch, 4) and result.state.t == 2
    assert result.history.particles.shape == (5, *batch, 3, 4)
    assert result.history.ancestors.shape == result.history.log_weights.shape == (5, *batch, 3)
    torch.testing.assert_close(result.history.expectation(lambda x: x), result.mean)


@over(SELECTING)
def test_ancestors_name_the_parents(resampler):
    model = variant(transition=lambda x, step: pyro.distributions.Delta(x + 1))
    y = torch.tensor([[0.0, 1, 3, 2], [1, math.nan, 2, 4]])[..., None]
    history = ParticleFilter(model, 9, resampler)(y, history=True).history
    x = history.particles[..., 0]
    assert torch.equal(x[..., 1:], x[..., :-1].gather(0, history.ancestors[..., 1:]) + 1)


@over(EVERY)
def test_an_unobserved_series_moves_alone_and_is_not_resampled(resampler, engine):
    def proposal(prior, x, y, step):
        assert engine == "compiled" or not y.isnan().any()
        return Normal((prior.mean + y) / 2, 1.0)

    y = torch.tensor([[1.0, math.nan], [1.0, 2.0]])[..., None].expand(40, 2, 2, 1)
    result = ParticleFilter(ModelM(), 200, resampler, proposal)(y, history=True)
    history = result.history
    assert (history.ancestors[:, :, 0, 1] == torch.arange(200)[:, None]).all()
    torch.testing.assert_close(history.log_weights[:, :, 0, 1], history.log_weights[:, :, 0, 0])
    assert (result.log_likelihood_increments[:, 0, 1] == 0).all()
    assert (result.distinct[:, 0, 1] == 200).all()
    assert_mean(result.log_likelihood, [M_LOG_LIKELIHOOD_OF_FIRST, M_LOG_LIKELIHOOD])
    assert_mean(result.mean[..., -1, 0], [0.5, 1.4])
    assert_mean(result.variance[..., -1, 0], [1.5, 0.6])


def test_nothing_observed_at_all():
    result = ParticleFilter(ModelM(), 1000)(repeated([math.nan] * 3, 50))
    assert (result.log_likelihood == 0).all()
    assert_mean(result.variance[..., 0], [1, 2, 3])
    assert ParticleFilter(ModelM(), 3).step(None).log_likelihood == 0


@over(EVERY)
def test_streaming_and_resuming_equal_the_unbroken_run(resampler):
    model, y, inputs = linear_problem()
    pf = ParticleFilter(model, 12, resampler)
    whole = pf(y, inputs, seed=3)
    rest = pf(y[2:], inputs[2:], pf(y[:2], inputs[:2], seed=3).state, seed=3)
    assert_same(rest.state, whole.state)
    assert torch.equal(rest.running_log_likelihood, whole.running_log_likelihood[2:])

    torch.manual_seed(5)
    whole, state = pf(y, inputs), None
    torch.manual_seed(5)
    for y_t, inputs_t in zip(y, inputs, strict=True):
        state = pf.step(y_t, state, inputs_t)
    assert_same(state, whole.state)
    assert state.t == 3


def test_seed_repeats_a_run_and_leaves_the_generator_alone():
    pf, before = ParticleFilter(ModelM(), 20), torch.get_rng_state()
    assert_same(pf([1, 2], seed=1), pf([1, 2], seed=1))
    assert pf([1, 2], seed=1).log_likelihood != pf([1, 2], seed=2).log_likelihood
    assert torch.equal(pf.model.simulate(3, seed=1)[0], pf.model.simulate(3, seed=1)[0])
    assert torch.equal(before, torch.get_rng_state())
    assert pf([1, 2]).log_likelihood != pf([1, 2]).log_likelihood


def test_seeded_steps_are_independent():
    x = ParticleFilter(ModelM(), 20_000)([math.nan] * 3, seed=0, history=True).history.particles
    assert_mean(x[:, 0] * (x[:, 1] - x[:, 0]), 0.0)
    assert_mean((x[:, 2] - x[:, 1]) * (x[:, 1] - x[:, 0]), 0.0)


@pytest.mark.eager_only
def test_the_model_sees_time_and_inputs():
    seen = []

    def observation(x, step):
        seen.append((step.t, step.inputs.tolist(), step.inputs.dtype))
        return Normal(x, 1.0)

    pf = ParticleFilter(variant(observation=observation), 4)
    pf.step(0.5, pf([1, 2], [7, 8]).state, 9.0)
    assert seen == [(0, [7], torch.long), (1, [8], torch.long), (2, [9.0], torch.float32)]


def test_per_series_parameters_broadcast():
    mu = torch.tensor([[-3.0], [0.0], [4.0]])
    result = ParticleFilter(ModelM(mu), 1000)(torch.zeros(50, 3, 1, 1))
    assert_mean(result.mean[..., 0, :], mu / 2)


@pytest.mark.parametrize(
    "law",
    [
        lambda x: Independent(Normal(x, 1.0), 1),
        lambda x: pyro.distributions.Normal(x, 1.0).to_event(1),
        lambda x: pyro.distributions.MultivariateNormal(x, torch.eye(1)),
        lambda x: torch.distributions.LowRankMultivariateNormal(
            x, torch.ones(1, 1) * 0.6, torch.ones(1) * 0.64
        ),
        lambda x: torch.distributions.TransformedDistribution(
            Normal(torch.zeros_like(x), 1.0), torch.distributions.AffineTransform(x, 1.0)
        ),
    ],
)
@over({name: EVERY[name] for name in ("systematic", "cyclic")})
def test_any_way_of_writing_a_law(law, resampler):
    model = variant(transition=lambda x, step: law(x), observation=lambda x, step: law(x))
    result = ParticleFilter(model, 500, resampler)(repeated([1.0, 2.0], 50))
    assert_mean(result.log_likelihood, M_LOG_LIKELIHOOD)


def test_a_subclass_of_normal_keeps_its_own_density():
    class Flat(Normal):
        def log_prob(self, value):
            return torch.full_like(self.loc, -1.0)

    model = variant(observation=lambda x, step: Flat(x, 1.0))
    assert ParticleFilter(model, 4)([1, 2]).log_likelihood == pytest.approx(-2)


@over(TYPICAL)
@pytest.mark.parametrize("training", [False, True])
def test_working_in_pieces(resampler, training, monkeypatch):
    monkeypatch.setattr(_weights, "_PIECE", 30_000)
    mu = torch.zeros(100, 1, requires_grad=training)
    result = ParticleFilter(ModelM(mu), 400, resampler)(repeated([1.0, 2.0], 100))
    assert_mean(result.log_likelihood, M_LOG_LIKELIHOOD)
    assert_mean(result.mean[:, -1], 1.4)
    assert_mean(result.variance[:, -1], 0.6)
    if training:
        assert_mean(torch.autograd.grad(result.log_likelihood.sum(), mu)[0], 0.8)


@pytest.mark.eager_only
def test_a_plain_module_serves_as_a_resampler():
    class Never(torch.nn.Module):
        def forward(self, particles, log_weights, propagate):
            return UNBIASED["never"](particles, log_weights, propagate)

    y = [1, None, 2]
    expected = ParticleFilter(ModelM(), 9, UNBIASED["never"])(y, seed=0)
    assert_same(ParticleFilter(ModelM(), 9, Never())(y, seed=0), expected)


@over(EVERY)
def test_a_model_may_view_its_states_as_rows(resampler):
    def law(x, step):
        return Normal(x.view(-1, 2).view(x.shape), 1.0)

    viewing = variant(torch.zeros(2), transition=law, observation=law)
    y = torch.randn(3, 4, 2)
    plain = ParticleFilter(ModelM(torch.zeros(2)), 7, resampler)(y, seed=0)
    torch.testing.assert_close(ParticleFilter(viewing, 7, resampler)(y, seed=0).mean, plain.mean)


def test_progress_bar(capsys):
    ParticleFilter(ModelM(), 4)([1, 2, 3], progress=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.eager_only
def test_importing_loads_no_heavy_package():
    code = (
        "import sys, torchsr;"
        "assert not {'pyro', 'tensorboard', 'matplotlib', 'pandas', 'numba'} & set(sys.modules);"
        "torchsr.pyro.SMCFilter, torchsr.tensorboard.TensorBoardLogger"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
