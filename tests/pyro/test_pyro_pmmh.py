import math
import pickle
import re

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from pyro.infer.autoguide import init_to_value
from support import ModelM, assert_mean

import torchsr
from torchsr.pyro import PMMH, ParticleHMM

Y = torch.tensor([[1.0], [2.0]])


def run(model, samples, warmup, *args, kernel=None, **options):
    mcmc = MCMC(kernel or PMMH(model), samples, warmup, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc


def assert_chain_mean(values, exact):
    # The means of long batches are nearly independent.
    assert_mean(values.unflatten(0, (20, -1)).mean(1), exact)


def noise(sd):
    """The log of an unbiased estimate of 1."""
    pyro.factor("noise", sd * torch.randn(()) - sd**2 / 2)


def model_m(y, size):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.sample("y", ParticleHMM(torchsr.ParticleFilter(ModelM(mu), size), len(y)), obs=y)


def test_exact_with_few_particles():
    mu = run(model_m, 1000, 60, Y, 6).get_samples()["mu"]
    assert_chain_mean(mu, 0.5)
    assert_chain_mean((mu - 0.5).square(), 0.625)


def test_a_thin_ridge_is_learned_and_the_proposal_then_frozen():
    factor = torch.tensor([[10.0, 0.0], [0.1, 0.002]])
    centre, covariances = torch.tensor([30.0, -2.0]), []

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1000.0).to_event(1))
        pyro.factor("ridge", dist.MultivariateNormal(centre, scale_tril=factor).log_prob(x))
        noise(1.0)

    mcmc = run(
        model, 3000, 1000, hook_fn=lambda kernel, *_: covariances.append(kernel.proposal_covariance)
    )
    white = torch.linalg.solve(factor, (mcmc.get_samples()["x"] - centre).T).T
    assert_chain_mean(white, 0.0)
    assert_chain_mean(white.square(), 1.0)
    assert torch.equal(covariances[999], covariances[-1])
    inverse = factor.double().inverse()
    ratios = torch.linalg.eigvalsh(inverse @ covariances[-1] @ inverse.T) / (2.38**2 / 2)
    assert ratios.min() > 1 / 3 and ratios.max() < 3
    assert mcmc.diagnostics()["x"]["n_eff"].min() > 100
    # The standard error of a standard deviation from 30 runs is 0.13.
    assert mcmc.diagnostics()["log-likelihood sd"]["chain 0"] == pytest.approx(1.0, abs=0.65)


def test_constrained_sites_and_bounds_that_move():
    def model():
        top = pyro.sample("top", dist.Gamma(4.0, 2.0))
        pyro.sample("below", dist.Uniform(0.0, top))
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        with pyro.plate("votes", 2), pyro.poutine.scale(scale=1.5):
            pyro.sample("vote", dist.Categorical(shares), obs=torch.zeros(2, dtype=torch.long))

    samples = run(model, 2000, 300).get_samples()
    assert_chain_mean(samples["top"], 2.0)
    assert_chain_mean(samples["below"].square(), 5 / 3)
    assert_chain_mean(samples["shares"], [4 / 6, 1 / 6, 1 / 6])


def test_the_estimate_is_kept_and_no_graph_is_built():
    calls, counts = [], []

    def model():
        calls.append(torch.is_grad_enabled())
        pyro.sample("x", dist.Normal(0.0, 1.0))
        noise(1.0)

    run(model, 100, 20, hook_fn=lambda *_: counts.append(len(calls)))
    assert counts[-1] - counts[20] == 99 and not any(calls)


def collapses(x):
    if x < 0:
        raise torchsr.FilterCollapse("No candidate is possible.")


@pytest.mark.parametrize(
    "refuse",
    [collapses, lambda x: pyro.factor("f", 0 * x.log()), lambda x: pyro.factor("f", (x > 0).log())],
)
def test_impossible_proposals_are_rejected(refuse):
    x = run(lambda: refuse(pyro.sample("x", dist.Normal(0.0, 1.0))), 1000, 100).get_samples()["x"]
    assert x.min() > 0
    assert_chain_mean(x, math.sqrt(2 / math.pi))


def test_a_constructors_refusal_is_a_rejection_and_is_reported():
    def model():
        torchsr.models.StochasticVolatility(scale=pyro.sample("x", dist.Normal(0.0, 1.0)))

    with pytest.warns(RuntimeWarning, match="scale must be positive"):
        assert run(model, 100, 20).get_samples()["x"].min() > 0


def test_a_noisy_estimate_warns_with_an_n_that_serves():
    y = ModelM().simulate(12, seed=0)[1]
    with pytest.warns(UserWarning, match="will stick") as caught:
        run(model_m, 5, 10, y, 2)
    size = int(re.search(r"N = (\d+) particles in place of 2", str(caught[0].message))[1])
    assert run(model_m, 5, 10, y, size).kernel.log_likelihood_sd < 2


def standard():
    pyro.sample("x", dist.LogNormal(0.0, 1.0))


@pytest.mark.filterwarnings("ignore:num_chains")
def test_several_chains_start_apart_or_where_they_are_told():
    starts = []

    def note(kernel, params, stage, i):
        starts.append(kernel.initial_params["x"].item())

    mcmc = run(standard, 400, 100, num_chains=2)
    assert_chain_mean(mcmc.get_samples()["x"].log(), 0.0)
    assert mcmc.diagnostics()["divergences"] == {"chain 0": [], "chain 1": []}
    kernel = PMMH(standard)
    for _ in range(2):
        run(None, 1, 0, kernel=kernel, hook_fn=note)
    run(standard, 1, 0, initial_params={"x": torch.tensor(3.0)}, hook_fn=note)
    kernel = PMMH(standard, init_strategy=init_to_value(values={"x": torch.tensor(1.0)}))
    run(None, 1, 0, kernel=pickle.loads(pickle.dumps(kernel)), hook_fn=note)
    assert starts[0] != starts[1] and starts[2:] == [3.0, 0.0]


def subsampled():
    standard()
    pyro.plate("data", 10, subsample_size=2)


MISTAKES = {
    "'z' is discrete": lambda: pyro.sample("z", dist.Poisson(1.0)),
    "no latent site": lambda: noise(1.0),
    "'data' subsamples": subsampled,
    "no starting point": lambda: (standard(), pyro.factor("never", torch.tensor(-math.inf))),
    "must end in": lambda: pyro.sample(
        "y", (standard(), ParticleHMM(torchsr.ParticleFilter(ModelM(), 5), 3))[1], obs=Y
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(MISTAKES[message], 1, 0)


def test_each_hmm_keeps_its_own_shapes():
    shapes = set()

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        for index, start in enumerate([mu, mu.expand(3, 2)]):
            hmm = ParticleHMM(torchsr.ParticleFilter(ModelM(start), 5), 2)
            shapes.add((index, *hmm.shape()))

    run(model, 3, 0)
    assert shapes == {(0, 2, 1), (1, 3, 2, 2)}
