import contextlib
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.forecast import Forecaster, ForecastingModel
from pyro.contrib.forecast.util import prefix_condition, reshape_batch
from pyro.infer import MCMC, SVI, Predictive, RandomWalkKernel, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroModule, PyroSample
from support import (
    M_LOG_LIKELIHOOD,
    M_LOG_LIKELIHOOD_OF_FIRST,
    SR,
    UNBIASED,
    ModelM,
    assert_mean,
    boxed,
    linear_problem,
    over,
    variant,
)

import torchsr
from torchsr import ParticleFilter
from torchsr.pyro import ParticleHMM

Y = torch.tensor([[1.0], [2.0]])


@over({name: UNBIASED[name] for name in ("adaptive", "sequential-reweight")})
def test_agrees_with_gaussian_hmm(resampler):
    unit = dist.Normal(torch.zeros(1), 1.0).to_event(1)
    start = dist.Normal(torch.zeros(1), 1e-3).to_event(1)
    exact = dist.GaussianHMM(start, torch.eye(1), unit, torch.eye(1), unit, duration=2)
    hmm = ParticleHMM(ParticleFilter(ModelM(), 300, resampler), 2)
    assert (hmm.batch_shape, hmm.event_shape) == (exact.batch_shape, exact.event_shape)
    assert_mean(hmm.expand([100]).log_prob(Y), exact.log_prob(Y))
    y = hmm.sample((20_000,))
    assert_mean(y * y.mT, [[2, 1], [1, 3]])


def test_inputs_and_gaps():
    model, y, inputs = linear_problem()
    hmm = ParticleHMM(ParticleFilter(model, 500), 4, inputs.expand(50, 4, 1))
    assert hmm.sample().shape == (50, 4, 2)
    assert_mean(hmm.log_prob(y), torchsr.KalmanFilter(model)(y, inputs).log_likelihood)
    with pytest.raises(ValueError, match=r"must end in \[duration, Dy\]"):
        hmm.log_prob(y[:3])


def test_impossible_parameters_give_minus_infinity():
    pf = ParticleFilter(boxed(torch.tensor([[1.0], [50.0]])), 100)
    assert ParticleHMM(pf, 2).log_prob(Y).isneginf().tolist() == [False, True]
    assert pf.on_collapse == "raise"
    scale = torch.tensor([[1.0], [-1.0], [math.nan]])
    for method in ("transition", "observation"):
        model = variant(**{method: lambda x, step: dist.Normal(x, scale)})
        log_prob = ParticleHMM(ParticleFilter(model, 10), 3).log_prob(torch.zeros(3, 1))
        assert log_prob[0].isfinite() and log_prob[1:].isneginf().all()


def test_a_biased_resampler_warns():
    with pytest.warns(UserWarning, match="biased") as caught:
        ParticleHMM(ParticleFilter(ModelM(), 5, SR(2)), 2)
    assert caught[0].filename == __file__


def model(y=None, size=10):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    return pyro.sample("y", ParticleHMM(ParticleFilter(ModelM(mu[..., None]), size), 2), obs=y)


def test_random_walk_mcmc_is_exact_with_few_particles():
    mcmc = MCMC(RandomWalkKernel(model, 2.0), 6000, 100, disable_progbar=True)
    mcmc.run(Y, 3)
    # The means of long batches are nearly independent.
    batches = mcmc.get_samples()["mu"].view(30, -1)
    assert_mean(batches.mean(1), 0.5)
    assert_mean((batches - 0.5).square().mean(1), 0.625)


def fit(model, *args):
    guide = AutoNormal(model)
    elbo = Trace_ELBO(num_particles=64, vectorize_particles=True)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.99}), elbo)
    for _ in range(300):
        svi.step(*args)
    return guide.locs.mu.item(), guide.scales.mu.item() ** 2


def test_svi_comes_close_to_the_posterior():
    assert fit(model, Y, 100) == pytest.approx((0.5, 0.625), abs=0.06)


def test_svi_under_a_subsampled_plate():
    def many(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("series", len(y), subsample_size=2) as chosen:
            hmm = ParticleHMM(ParticleFilter(ModelM(mu[..., None]), 100), 2)
            pyro.sample("y", hmm, obs=y[chosen])

    # Each series adds 0.6 to the precision, and 0.8 to the precision times the mean.
    assert fit(many, Y.expand(5, 2, 1)) == pytest.approx((1.0, 0.25), abs=0.06)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive(parallel):
    mu = torch.linspace(-50, 50, 100)
    y = Predictive(model, {"mu": mu}, parallel=parallel)()["y"]
    assert y.shape == (100, 2, 1)
    assert_mean((y[..., 0] - mu[:, None]).square(), [2, 3])


@pytest.mark.parametrize(
    ("method", "law"),
    [
        ("observation", lambda x, value: dist.Normal(x, value)),
        ("observation", lambda x, value: dist.Beta(value + 0 * x, 2.0)),
        ("transition", lambda x, value: dist.Poisson(value + 0 * x)),
        ("transition", lambda x, value: dist.Bernoulli(value + 0 * x)),
        ("transition", lambda x, value: dist.Normal(x + value.log(), 1.0)),
    ],
)
def test_one_series_with_invalid_parameters_harms_no_other(method, law):
    mu, value = torch.zeros(1, requires_grad=True), torch.tensor([[0.5], [-0.5]])
    model = variant(mu, **{method: lambda x, step: law(x, value)})
    log_prob = ParticleHMM(ParticleFilter(model, 20), 3).log_prob(torch.full((3, 1), 0.5))
    assert log_prob[0].isfinite() and log_prob[1] == -math.inf
    assert torch.autograd.grad(log_prob[0], mu)[0].isfinite()


def test_a_fault_in_some_particles_is_still_an_error():
    model = variant(observation=lambda x, step: dist.Normal(x.log(), 1.0))
    with pytest.raises(ValueError, match="`observation` gave a NaN"):
        ParticleHMM(ParticleFilter(model, 50), 2).log_prob(Y)


def test_the_model_is_taken_as_it_is_at_the_site():
    class Bayesian(ModelM, PyroModule):
        def __init__(self):
            super().__init__()
            self.mu = PyroSample(dist.Normal(0.0, 1.0))

    shared = ModelM()

    def program():
        pyro.sample("a", ParticleHMM(ParticleFilter(Bayesian(), 20_000), 2), obs=Y)
        for name, mu in (("b", -1.0), ("c", 30.0)):
            shared.mu = mu
            pyro.sample(name, ParticleHMM(ParticleFilter(shared, 20_000), 2), obs=Y)

    conditioned = pyro.condition(program, {"mu": torch.tensor(-1.0)})
    traces = [pyro.poutine.trace(conditioned).get_trace() for _ in range(20)]
    found = [[trace.nodes[name]["fn"].log_prob(Y) for name in "ab"] for trace in traces]
    assert_mean(torch.tensor(found), M_LOG_LIKELIHOOD - 0.8 - 0.3)


def test_a_parametrized_module_and_the_filters_plain_attributes():
    model = variant(transition=lambda x, step: dist.Normal(step.model.turn(x).abs() * x.sign(), 1))
    model.turn = torch.nn.utils.parametrizations.orthogonal(torch.nn.Linear(1, 1, bias=False))
    pf = ParticleFilter(model, 300)
    assert_mean(ParticleHMM(pf, 2).expand([50]).log_prob(Y), M_LOG_LIKELIHOOD)
    pf.compile(backend="eager")
    assert vars(pf).keys() <= vars(ParticleHMM(pf, 2)._pf).keys()


def named(mu):
    return variant(
        initial=lambda step: {"x": dist.Normal(mu, 1.0), "age": torch.zeros(1, dtype=torch.long)},
        transition=lambda x, step: {"x": dist.Normal(x["x"], 1.0), "age": x["age"] + 1},
        observation=lambda x, step: dist.Normal(x["x"], 1.0),
    )


def simulated(mu):
    def transition(x, step):
        for _ in range(4):
            x += step.sample(dist.Normal(0.0, 0.5))
        return x

    return variant(initial=lambda step: step.sample(dist.Normal(mu, 1.0)), transition=transition)


def without_noise(mu):
    scale = torch.tensor([1.0, 0.0])
    return variant(
        initial=lambda step: dist.Normal(mu * (1 - scale), scale),
        transition=lambda x, step: dist.Normal(x, scale),
        observation=lambda x, step: dist.Normal(x.sum(-1, keepdim=True), 1.0),
    )


def autoregressive(mu):
    """Model M, from a state that is kept as its distance to the last observation."""
    return variant(
        mu,
        transition=lambda x, step: dist.Normal(x - step.previous_y, 1.0),
        observation=lambda x, step: dist.Normal(x + (step.previous_y if step.t else 0), 1.0),
    )


@pytest.mark.parametrize("build", [ModelM, named, simulated, without_noise, autoregressive])
def test_other_ways_to_write_model_m(build):
    mu = torch.tensor([[0.0], [-1.0]])
    hmm = ParticleHMM(ParticleFilter(build(mu), 500), 2)
    assert (hmm.batch_shape, hmm.event_shape) == ((2,), (2, 1))
    assert_mean(hmm.expand([40, 2]).log_prob(Y), M_LOG_LIKELIHOOD - torch.tensor([0.0, 1.1]))
    assert_mean((hmm.sample((4000,))[..., 0] - mu).square(), [2, 3])
    # Given y₀ = 1, y₁ has the mean (μ + 1) / 2 and the variance 2.5.
    forecasts = hmm.expand([2000, 2]).prefix_condition(Y[:1]).sample()[..., 0]
    assert_mean(forecasts, (mu + 1) / 2)
    assert_mean((forecasts - (mu + 1) / 2).square(), 2.5)


def test_an_observation_function_with_batched_parameters():
    shift = torch.tensor([[0.0], [-1.0]])

    def observation(x, step):
        return lambda y: dist.Normal(x + shift, 1.0).log_prob(y[..., 2:]).sum(-1)

    def transition(x, step):
        return dist.Normal(x + 0 * step.previous_y[..., 1, None], 1.0)

    hmm = ParticleHMM(
        ParticleFilter(variant(observation=observation, transition=transition), 500), 2
    )
    y = torch.cat([Y * math.nan, Y, Y], -1)
    found = torch.stack([hmm.log_prob(y) for _ in range(30)])
    assert_mean(found, M_LOG_LIKELIHOOD - torch.tensor([0.0, 1.1]))
    with pytest.raises(TypeError, match="returned a function"):
        hmm.sample()


def test_filter():
    mu = torch.tensor([[0.0], [5.0]])
    last = ParticleHMM(ParticleFilter(ModelM(mu), 1000), 2).expand([40, 2]).filter(Y)
    assert (last.batch_shape, last.event_shape) == ((40, 2), (1,))
    assert_mean(last.mean[:, 0], 1.4)
    assert_mean(last.variance[:, 0], 0.6)
    entries = ParticleHMM(ParticleFilter(named(mu), 1000), 2).expand([40, 2]).filter(Y[:1])
    assert_mean(entries["x"].mean, (mu + 1) / 2)
    assert (entries["age"].sample() == 0).all()
    with pytest.raises(torchsr.FilterCollapse):
        ParticleHMM(ParticleFilter(boxed(50.0), 10), 2).filter(Y)


def test_prefix_condition_with_inputs_and_gaps():
    model, y, inputs = linear_problem()
    hmm = ParticleHMM(ParticleFilter(model, 1000), 4, inputs).expand([50])
    rest = prefix_condition(prefix_condition(hmm, y[:1]), y[1:2])
    assert rest.event_shape == (2, 2) and prefix_condition(hmm, y[:0]) is hmm
    kalman = torchsr.KalmanFilter(model)
    assert_mean(rest.log_prob(y[2:]), kalman(y, inputs).log_likelihood_increments[2:].sum())
    unseen = torch.cat([y[:2], y[2:] * math.nan])
    expected = kalman(unseen, inputs).mean[2:] @ model.observation_matrix.T
    assert_mean(rest.sample((4, 100)).mean((0, 1)), expected)
    with pytest.raises(ValueError, match="none to forecast"):
        prefix_condition(hmm, y)


def test_reshaping_keeps_each_series_with_its_parameters():
    mu = 100 * torch.arange(3.0).view(3, 1, 1)
    hmm = ParticleHMM(ParticleFilter(ModelM(mu), 300), 2).expand([3, 2])
    hmm = reshape_batch(reshape_batch(hmm, (6,)), (2, 1, 3)).expand([2, 40, 3])
    centres = mu.expand(3, 2, 1).reshape(2, 1, 3, 1, 1)
    assert_mean(hmm.log_prob(Y + centres).flatten(), M_LOG_LIKELIHOOD)
    assert_mean((hmm.sample((5,)) - centres).square().reshape(-1, 2), [2, 3])
    assert_mean((hmm.filter(Y + centres).mean - centres[..., 0]).flatten(), 1.4)
    rest = reshape_batch(prefix_condition(hmm, Y[:1] + centres), (80, 3))
    centres = centres.expand(2, 40, 3, 1, 1).reshape(80, 3, 1, 1)
    assert_mean((rest.sample((2,)) - centres).flatten(), 0.5)
    assert_mean(
        rest.log_prob(Y[1:] + centres).flatten(), M_LOG_LIKELIHOOD - M_LOG_LIKELIHOOD_OF_FIRST
    )


class Trend(ForecastingModel):
    def __init__(self, noise):
        super().__init__()
        self.noise = noise

    def model(self, zero, covariates):
        scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
        with self.time_plate:
            trend = pyro.sample("drift", dist.Normal(0.0, 0.1)).cumsum(-1)[..., None]
        with (
            pyro.plate("series", len(zero), dim=-2) if zero.dim() > 2 else contextlib.nullcontext()
        ):
            scale = scale * pyro.sample("own", dist.LogNormal(0.0, 0.5))
            self.predict(self.noise(scale, zero.shape[-2]), zero + trend)


def gaussian_noise(scale, duration):
    unit, start = dist.Normal(torch.zeros(1), 1.0), dist.Normal(torch.zeros(1), 1e-3)
    seen = dist.Normal(0.0, scale[..., None]).to_event(1)
    eye = torch.eye(1)
    return dist.GaussianHMM(start.to_event(1), eye, unit.to_event(1), eye, seen, duration=duration)


def particle_noise(scale, duration):
    model = variant(observation=lambda x, step: dist.Normal(x, scale))
    return ParticleHMM(ParticleFilter(model, 300), duration)


def with_a_time_axis(scale, duration):
    return particle_noise(scale[..., None], duration)


@pytest.mark.parametrize("noise", [particle_noise, with_a_time_axis])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_forecasts_agree_with_gaussian_hmm(noise, batch):
    y, covariates = torch.randn(*batch, 5, 1).cumsum(-2), torch.zeros(8, 0)
    options = {"data": y, "covariates": covariates[:5], "num_particles": 4, "log_every": 0}
    ours = Forecaster(Trend(noise), num_steps=3, **options)
    exact = Forecaster(Trend(gaussian_noise), guide=ours.guide, num_steps=0, **options)
    first, second = (forecaster(y, covariates, 1000) for forecaster in (ours, exact))
    assert first.shape == second.shape == (1000, 1, *batch, 3, 1)
    assert_mean(first - second, 0.0)
    assert_mean((first - y[..., -1:, :]).square() - (second - y[..., -1:, :]).square(), 0.0)
