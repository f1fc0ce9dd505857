"""The special functions, the slope of a beta draw, and von Mises draws."""

import math

import mpmath
import pyro.distributions as P
import pytest
import scipy.stats
import torch
from kernels import evaluate
from support import assert_mean, variant
from test_maths import PRECISIONS, assert_within, everywhere, special
from torch import distributions as D

import torchsr
from torchsr._compiled.code import _special
from torchsr._compiled.code._beta_slope import dirichlet_slope
from torchsr._compiled.rules._elementwise import FUNCTIONS

NAMES = ["erf", "erfc", "erfcx", "log_ndtr", "erfinv", "ndtri", "i0", "i1", "i0e", "i1e"]


@PRECISIONS
@pytest.mark.parametrize("name", NAMES)
def test_functions_agree_with_torch(name, dtype):
    near_one = 1 - torch.rand(5000, dtype=dtype) ** 12
    x = torch.cat([special(dtype), everywhere(dtype, 30_000), near_one, -near_one])
    if name in ("i0", "i1"):
        # Like torch's in the same precision, they overflow with exp(x).
        x = x[~((x.abs() - math.log(torch.finfo(dtype).max) - 2).abs() < 3)]
    (found,) = evaluate(lambda _, x: [getattr(_special, name)(x)], x)
    expected = getattr(torch.special, name)(x.double())
    if dtype == torch.float64 and name in ("erfcx", "log_ndtr", "erfinv"):
        # Torch's own lose digits here.
        rough = {"erfcx": x < -1, "log_ndtr": x > 1, "erfinv": x.abs() > 0.9}[name]
        rough &= expected.isfinite() & (x.abs() < 39)
        exact = {
            "erfcx": lambda z: mpmath.erfc(z) * mpmath.exp(z * z),
            "log_ndtr": lambda z: mpmath.log1p(-mpmath.ncdf(-z)),
            "erfinv": mpmath.erfinv,
        }[name]
        with mpmath.workdps(40):
            values = [float(exact(mpmath.mpf(z))) for z in x[rough][:150].tolist()]
        assert_within(found[rough][:150], torch.tensor(values, dtype=dtype), 12)
        found, expected = found[~rough], expected[~rough]
    assert_within(found, expected, 12)


@PRECISIONS
def test_remainders_by_one_and_by_other_numbers(dtype):
    x = torch.cat([special(dtype), everywhere(dtype, 1000)])
    for y in (torch.ones_like(x), torch.randint(-1, 3, x.shape).to(dtype)):
        (found,) = evaluate(lambda _, x, y: [FUNCTIONS["fmod"](x, y)], x, y)
        assert_within(found, x.double().fmod(y.double()), 0)


def test_gradients_of_the_functions():
    def all_of_them(x):
        return torch.cat([getattr(torch.special, name)(x) for name in NAMES], -1)

    start = torch.linspace(0.02, 0.98, 9)[:, None].requires_grad_()
    model = variant(
        initial=lambda step: start.expand(-1, len(NAMES)),
        transition=lambda x, step: all_of_them(x[..., :1]),
    )
    pf = torchsr.ParticleFilter(model, 1)
    pf.compile(strict=True)
    found, weights = pf(torch.full((9, 2, 1), math.nan)).mean[:, 1], torch.rand(len(NAMES))
    slopes = [torch.autograd.grad((v * weights).sum(), start) for v in (found, all_of_them(start))]
    torch.testing.assert_close(*slopes, rtol=1e-5, atol=1e-5)


def test_the_slope_of_a_beta_draw_is_that_of_its_quantile():
    sizes = torch.tensor([0.3, 1, 2, 7.5, 300, 1e5, 5e6, 2e7], dtype=torch.float64)
    shares = torch.tensor([1e-4, 0.2, 0.5, 0.7, 0.95], dtype=torch.float64)
    a, b, share = torch.cartesian_prod(sizes, sizes, shares).T
    x = torch.tensor(scipy.stats.beta.ppf(share, a, b))
    a, b, x = (each[1 - x > 1e-9] for each in (a, b, x))
    step = 3e-3 * a.sqrt().minimum(a / 8)
    cdf = {k: torch.tensor(scipy.stats.beta.cdf(x, a + k * step, b)) for k in (-2, -1, 1, 2)}
    change = (8 * (cdf[1] - cdf[-1]) - (cdf[2] - cdf[-2])) / (12 * step)
    expected = -change / torch.tensor(scipy.stats.beta.pdf(x, a, b)) / (1 - x)
    (found,) = evaluate(lambda _, *nodes: [dirichlet_slope(*nodes)], x, a, a + b)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)


@PRECISIONS
def test_beta_and_dirichlet_draws_have_the_gradient_of_their_mean(dtype):
    rows = torch.tensor([[0.05, 0.2, 0.1], [1, 1, 1], [2.5, 40, 7], [3000, 0.5, 900]], dtype=dtype)
    a = rows.repeat(60, 1, 1).requires_grad_()
    laws = {"shares": D.Dirichlet, "share": lambda a: P.Beta(a[..., :1], a[..., 1:2])}
    model = variant(initial=lambda step: {name: law(a) for name, law in laws.items()})
    pf = torchsr.ParticleFilter(model, 300).to(dtype)
    pf.compile(strict=True)
    draws = pf(torch.full((60, 4, 1, 1), math.nan), seed=0).mean
    for name, law in laws.items():
        (found,) = torch.autograd.grad(draws[name][..., 0].sum(), a, retain_graph=True)
        (exact,) = torch.autograd.grad(law(a).mean[..., 0].sum(), a)
        assert_mean(found * rows.sum(-1, True), (exact * rows.sum(-1, True))[0])


def test_a_beta_draw_still_refuses_a_second_derivative():
    def log_likelihood(a):
        pf = torchsr.ParticleFilter(variant(initial=lambda step: D.Beta(a, 2.0)), 5)
        pf.compile(strict=True)
        return pf([0.5], seed=0).log_likelihood

    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.functional.hessian(log_likelihood, torch.ones(1))


def last_particles(size, dtype=torch.float32, **methods):
    pf = torchsr.ParticleFilter(variant(**methods), size).to(dtype)
    return pf([math.nan] * (1 + ("transition" in methods)), seed=0).state.particles


@PRECISIONS
def test_von_mises_draws_have_their_law(engine, dtype):
    kappa = torch.tensor([1e-30, 1e-3, 0.5, 2, 30, 1e4, 1e20], dtype=dtype)
    draws = last_particles(40_000, dtype, initial=lambda step: D.VonMises(0.0, kappa)).double()
    for values, each in zip(draws.T, kappa.tolist(), strict=True):
        law = scipy.stats.vonmises(each) if each < 1e6 else scipy.stats.norm(0, each**-0.5)
        shares = torch.tensor([0.002, 0.05, 0.3, 0.5, 0.8, 0.99])
        assert_mean(torch.tensor(law.cdf(values))[:, None] < shares, shares)


@pytest.mark.parametrize(
    "move",
    [
        lambda x, step: D.VonMises(x, 2.0),
        lambda x, step: step.sample(P.VonMises(x, 2.0).to_event(1)),
        lambda x, step: D.MixtureSameFamily(
            D.Categorical(torch.ones(2)), D.VonMises(torch.stack([x, x + math.tau], -1), 2.0)
        ),
    ],
)
def test_von_mises_draws_wrap_around_the_circle(engine, move):
    draws = last_particles(20_000, initial=lambda step: torch.tensor([3.0]), transition=move)
    assert draws.abs().max() <= math.pi
    assert_mean((draws - 3).cos(), scipy.special.i1(2) / scipy.special.i0(2))
    assert_mean((draws - 3).sin(), 0)


@pytest.mark.parametrize("kappa", [1.5, 1e5])
def test_the_score_gradient_of_von_mises_draws(engine, kappa):
    # With g(x) = exp(c cos x), the likelihood is a ratio of Bessel functions.
    theta = torch.tensor([kappa**-0.5, math.log(kappa)]).repeat(300, 1).requires_grad_()
    model = variant(
        initial=lambda step: D.VonMises(theta[:, :1], theta[:, 1:].exp()),
        observation=lambda x, step: D.VonMises(x, kappa),
    )
    likelihood = torchsr.ParticleFilter(model, 200)(torch.zeros(300, 1, 1), seed=0).log_likelihood
    given = theta[0].detach().double().requires_grad_()
    pull = torch.polar(given[1].exp(), given[0])
    sizes = [(pull + kappa).abs(), pull.abs(), torch.tensor(kappa).double()]
    joint, own, fixed = (torch.special.i0e(size).log() + size for size in sizes)
    exact = joint - own - fixed - math.log(math.tau)
    ratio = (likelihood - exact.detach()).exp()
    assert_mean(ratio, 1)
    assert_mean(torch.autograd.grad(ratio.sum(), theta)[0], torch.autograd.grad(exact, given)[0])


def test_an_invalid_concentration_is_named_and_hangs_nothing(engine):
    with pytest.raises(ValueError, match="invalid `concentration`"):
        last_particles(10, transition=lambda x, step: D.VonMises(x, x.sqrt()))
