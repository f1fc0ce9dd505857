import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, SVI, Predictive, RandomWalkKernel, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroModule, PyroSample
from support import (
    M_LOG_LIKELIHOOD,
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
