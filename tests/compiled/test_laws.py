"""Torch's and Pyro's laws, drawn from and scored through the compiled engine."""

import math

import pyro.distributions as P
import pytest
import torch
from support import assert_mean, variant
from test_operations import one_step
from torch import distributions as D

import torchsr
from torchsr.distributions import AngleNormal

FACTOR = torch.tensor([[1.0, 0.0], [0.5, 0.3]])

# Each is over two coordinates, given positive `x` `[..., 2]`.
DRAWN = {
    "normal": lambda x: D.Normal(x, x),
    "multivariate": lambda x: D.MultivariateNormal(x, scale_tril=FACTOR.to(x)),
    "varying covariance": lambda x: D.MultivariateNormal(x, x.diag_embed() + 0.3),
    "uniform": lambda x: D.Uniform(-x, x),
    "laplace": lambda x: D.Laplace(x, x),
    "student": lambda x: D.StudentT(x + 9, x, x),
    "log-normal": lambda x: D.LogNormal(x, 0.3),
    "gamma": lambda x: D.Gamma(x, 2.0),
    "beta": lambda x: D.Beta(x, 2.0),
    "dirichlet": lambda x: D.Dirichlet(x + 1),
    "exponential": lambda x: D.Exponential(x),
    "half-normal": lambda x: D.HalfNormal(x),
    "gumbel": lambda x: D.Gumbel(x, 1.0),
    "weibull": lambda x: D.Weibull(x, 2.0),
    "bernoulli": lambda x: D.Bernoulli(logits=x),
    "geometric": lambda x: D.Geometric(x.sigmoid()),
    "poisson": lambda x: D.Poisson(8 * x),
    "binomial": lambda x: D.Binomial(40, logits=x - 1),
    "negative binomial": lambda x: D.NegativeBinomial(5 * x, 0.7),
    "pyro's binomial": lambda x: P.Binomial(40, x.sigmoid()),
    "gamma-poisson": lambda x: P.GammaPoisson(3 * x, 0.5),
    "beta-binomial": lambda x: P.BetaBinomial(x, 2.0, 12),
    "mixture": lambda x: D.MixtureSameFamily(
        D.Categorical(FACTOR[1].to(x)), D.Normal(torch.stack([x, -x], -1), 0.5)
    ),
}
SCORED = {
    **DRAWN,
    "angle": lambda x: AngleNormal(3 * x, 0.5, [1]),
    "cauchy": lambda x: D.Cauchy(x, x),
    "categorical": lambda x: D.Categorical(logits=torch.stack([x, -x, x * x], -1)),
    "pareto": lambda x: D.Pareto(x / 2, 3.0),
    "zero-inflated": lambda x: P.ZeroInflatedPoisson(3 * x, gate=torch.tensor(0.2).to(x)),
    "low rank": lambda x: D.LowRankMultivariateNormal(x, FACTOR[:, :1].to(x), FACTOR[1].to(x)),
    "multinomial": lambda x: D.Multinomial(7, x),
    "shifted": lambda x: D.TransformedDistribution(D.Gamma(x, 1.0), D.AffineTransform(x, 2.0)),
}


def first_step(law, batch):
    model = variant(initial=lambda step: law, observation=lambda x, step: D.Normal(0.0, 1.0))
    pf = torchsr.ParticleFilter(model, 20_000)
    pf.compile(strict=True)
    return pf(torch.zeros(*batch, 1, 1)).state.particles


@pytest.mark.parametrize("name", DRAWN)
@pytest.mark.parametrize("parameters", ["shared", "by series", "by particle"])
def test_draws_have_the_laws_moments_and_are_independent(name, parameters):
    x = torch.tensor([[0.6, 1.5], [2.0, 0.9], [1.0, 1.2]])
    x = x[0] if parameters == "shared" else x
    law = DRAWN[name](x)
    if parameters == "by particle":
        model = variant(
            initial=lambda step: x,
            transition=lambda x, step: DRAWN[name](x),
            observation=lambda x, step: D.Normal(0.0, 1.0),
        )
        pf = torchsr.ParticleFilter(model, 20_000)
        pf.compile(strict=True)
        draws = pf(torch.zeros(3, 2, 1)).state.particles
    else:
        draws = first_step(law, [3])
    deviations = draws - law.mean
    assert_mean(deviations, 0.0)
    assert_mean(deviations.square(), law.variance)
    assert_mean(deviations * deviations.roll(1, 1), 0.0)
    assert_mean(deviations * deviations.roll(1, 0), 0.0)


@pytest.mark.parametrize("batch", [(), (3,), (2, 3)])
def test_categorical_draws_follow_their_own_series(batch):
    probs = torch.rand(*batch[-1:], 2, 3).softmax(-1)
    draws = first_step(D.Categorical(probs), batch)
    assert draws.dtype == torch.long
    assert_mean(torch.nn.functional.one_hot(draws, 3), probs)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", SCORED)
def test_densities_are_the_eager_engines(name, dtype):
    parents = torch.rand(25, 3, 4, dtype=dtype) + 0.5
    law = SCORED[name](parents[0, :, :2])
    y = law.expand(law.batch_shape).sample().to(dtype)
    y[2] = math.nan
    model = variant(
        transition=lambda x, step: x, observation=lambda x, step: SCORED[name](x[..., :2])
    )
    tolerance = 500 * torch.finfo(dtype).eps
    found, expected = (one_step(model, parents, y, compiled) for compiled in (True, False))
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
