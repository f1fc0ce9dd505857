"""Counts in the millions, parameters at their edges, and rounded matrix products."""

import contextlib
import math

import pyro.distributions as P
import pytest
import torch
from support import assert_mean, repeated, variant
from torch import distributions as D
from torch.utils._python_dispatch import TorchDispatchMode

import torchsr
from torchsr import ParticleFilter
from torchsr._core import _runtime
from torchsr._scoring import _densities, _validity

N = 2**24


@pytest.fixture(autouse=True)
def as_in_a_filter():
    with _runtime.unvalidated:
        yield


class Tempered(D.Binomial):
    def log_prob(self, value):
        return 0.5 * super().log_prob(value)


class ByMean(D.NegativeBinomial):
    def __init__(self, mean, dispersion=5.0):
        super().__init__(dispersion, mean / (mean + dispersion))


def shares(p):
    return torch.cat([p, p, 1 - 2 * p])


# Each has a mean near N/4 at p = 1/4.
LARGE = {
    "binomial": lambda p: D.Binomial(N, p),
    "binomial-logits": lambda p: P.Binomial(N, logits=p - 1.3486328125),
    "extended": lambda p: P.ExtendedBinomial(N, p),
    "subclass": lambda p: Tempered(N, p),
    "poisson": lambda p: D.Poisson(N * p),
    "sparse": lambda p: P.Poisson(N * p, is_sparse=True),
    "negative": lambda p: D.NegativeBinomial(3 * N // 4, p),
    "gamma-poisson": lambda p: P.GammaPoisson(N * p, torch.ones_like(p)),
    "beta-binomial": lambda p: P.BetaBinomial(1024 * p, 768.0, N),
    "zero-inflated": lambda p: P.ZeroInflatedPoisson(N * p, gate=p),
    "zero-inflated-negative": lambda p: P.ZeroInflatedNegativeBinomial(
        3 * N // 4, probs=p, gate_logits=p
    ),
    "multinomial": lambda p: D.Multinomial(N, shares(p)),
    "multinomial-logits": lambda p: D.Multinomial(N, logits=shares(p).log()),
    "dirichlet-multinomial": lambda p: P.DirichletMultinomial(1024 * shares(p), N),
    "mixture": lambda p: D.MixtureSameFamily(D.Categorical(shares(p)), D.Poisson(N * shares(p))),
}


@pytest.mark.parametrize("law", LARGE.values(), ids=LARGE)
def test_large_counts_keep_their_digits(law):
    p, exact_p = (torch.tensor([0.25], dtype=t, requires_grad=True) for t in (None, torch.float64))
    y = torch.tensor([N / 4 + 1000, N / 4 + 1000, N / 2 - 2000])[: 3 if law(p).event_shape else 1]
    found, exact = _densities.log_prob(law(p), y), law(exact_p).log_prob(y.double())
    assert found.dtype == torch.float32
    torch.testing.assert_close(found, exact.float(), rtol=0, atol=2e-3)
    slope, exact_slope = torch.autograd.grad([found.sum(), exact.sum()], [p, exact_p])
    torch.testing.assert_close(slope, exact_slope.float(), rtol=2e-3, atol=1e-2)


def test_a_filter_on_a_population_of_millions():
    def log_joint(x):
        return D.Normal(-5.0, 0.01).log_prob(x) + D.Binomial(2e7, logits=x).log_prob(x * 0 + 134e3)

    grid = torch.linspace(-5.05, -4.95, 2001, dtype=torch.float64)
    model = variant(
        initial=lambda step: D.Normal(-5.0, 0.01),
        observation=lambda x, step: D.Binomial(2e7, logits=x),
    )
    estimates = ParticleFilter(model, 1000)(repeated([134e3], 50)).log_likelihood
    assert_mean((estimates - torch.trapezoid(log_joint(grid).exp(), grid).log()).exp(), 1.0)


# A law of a parameter `z` that is 0, its only value, and that value's derivative in `z`.
POINT_MASSES = {
    "binomial-0": (lambda z: D.Binomial(9, z), 0, -9),
    "binomial-1": (lambda z: P.Binomial(9, 1 - z), 9, -9),
    "binomial-empty": (lambda z: D.Binomial(0, z + 0.3), 0, 0),
    "binomial-empty-certain": (lambda z: D.Binomial(0, 1 - z), 0, 0),
    "binomial-never": (lambda z: D.Binomial(9, logits=z - math.inf), 0, 0),
    "binomial-always": (lambda z: P.Binomial(9, logits=z + math.inf), 9, 0),
    "bernoulli": (lambda z: D.Bernoulli(z), 0, -1),
    "geometric": (lambda z: P.Geometric(1 - z), 0, -1),
    "poisson": (lambda z: D.Poisson(z), 0, -1),
    "negative-probs": (lambda z: D.NegativeBinomial(1e6, z), 0, -1e6),
    "negative-logits": (lambda z: P.NegativeBinomial(5.0, logits=z - math.inf), 0, 0),
    "negative-empty": (lambda z: D.NegativeBinomial(z, 0.5), 0, -math.log(2)),
    "negative-subclass": (ByMean, 0, -1),
    "gamma-poisson": (lambda z: P.GammaPoisson(5.0, z + math.inf), 0, 0),
    "gamma-poisson-empty": (lambda z: P.GammaPoisson(z, 1.0), 0, -math.log(2)),
    "zero-inflated": (lambda z: P.ZeroInflatedPoisson(z, gate=z + 0.25), 0, -0.75),
    "zero-inflated-shut": (lambda z: P.ZeroInflatedPoisson(z + 2, gate=1 - z), 0, math.exp(-2) - 1),
    "categorical": (lambda z: D.Categorical(torch.stack([1 - z, z], -1)), 0, -1),
}


@pytest.mark.parametrize(("law", "only", "slope"), POINT_MASSES.values(), ids=POINT_MASSES)
def test_edge_parameters_give_a_point_mass(law, only, slope):
    z = torch.zeros(1, requires_grad=True)
    assert all(valid.all() for *_, valid in _validity.checks(law(z)))
    assert (_densities.draw(law(z), (1000, 1)) == only).all()
    density = _densities.log_prob(law(z), torch.tensor([only, only + 1, only - 1.0]))
    assert density.tolist() == [0, -math.inf, -math.inf]
    (gradient,) = torch.autograd.grad(density.logsumexp(0), z, create_graph=True)
    assert gradient.item() == pytest.approx(slope)
    assert torch.autograd.grad(gradient, z)[0].isfinite()


def test_a_class_of_probability_zero_is_impossible():
    probs = torch.tensor([0.5, 0.5, 0.0])
    counts = torch.tensor([[1.0, 1.0, 0.0], [1.0, 0.0, 1.0]])
    found = _densities.log_prob(D.Multinomial(2, probs), counts)
    assert found.tolist() == pytest.approx([math.log(0.5), -math.inf])
    assert _densities.log_prob(D.OneHotCategorical(probs), torch.eye(3))[2] == -math.inf
    mixture = D.MixtureSameFamily(D.Categorical(probs), D.Poisson(torch.tensor([0.0, 0.0, 3.0])))
    assert _densities.log_prob(mixture, torch.tensor(3.0)) == -math.inf


class Outbreak(torchsr.StateSpaceModel):
    """A chain-binomial epidemic among three people, which often dies out or runs out."""

    def __init__(self, beta, report):
        super().__init__()
        self.beta, self.report = beta, report

    def initial(self, step):
        return {"S": torch.tensor([2.0]), "I": torch.tensor([1.0])}

    def infections(self, susceptible, ill):
        return D.Binomial(susceptible, -torch.expm1(-self.beta * ill))

    def transition(self, x, step):
        new = step.sample(self.infections(x["S"], x["I"]))
        return {"S": x["S"] - new, "I": new}

    def observation(self, x, step):
        return self.report(self.beta * x["I"])

    def exact(self, y, susceptible=2, ill=1):
        if ill == 0:
            return float(not any(y))
        here = self.report(self.beta * ill).log_prob(torch.tensor(y[0])).exp()
        law = self.infections(torch.tensor(float(susceptible)), ill)
        futures = (
            law.log_prob(torch.tensor(float(new))).exp() * self.exact(y[1:], susceptible - new, new)
            for new in range(susceptible + 1)
        )
        return here * sum(futures) if y[1:] else here


@pytest.mark.parametrize("report", [D.Poisson, ByMean])
def test_an_epidemic_against_enumeration(report):
    y, beta = [1.0, 1.0, 0.0, 0.0], torch.tensor(0.6, requires_grad=True)
    exact, betas = Outbreak(beta, report).exact(y).log(), beta.expand(60, 1)
    found = ParticleFilter(Outbreak(betas, report), 1000)(repeated(y, 60)).log_likelihood
    assert_mean(found, exact)
    assert_mean(torch.autograd.grad(found.sum(), betas)[0], torch.autograd.grad(exact, beta)[0])


class TenBits(TorchDispatchMode):
    """Rounds the factors of float32 matrix products as TF32 does."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket.__name__ in ("mm", "bmm") and args[0].dtype == torch.float32:
            bits = [arg.contiguous().view(torch.int32) for arg in args]
            args = [((each + 0x1000) & ~0x1FFF).view(torch.float32) for each in bits]
        return op(*args, **(kwargs or {}))


@contextlib.contextmanager
def tf32():
    before, torch.backends.cuda.matmul.allow_tf32 = torch.backends.cuda.matmul.allow_tf32, True
    try:
        with TenBits():
            yield
    finally:
        torch.backends.cuda.matmul.allow_tf32 = before


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("layer", [torchsr.SystematicResampler(0.0), torchsr.TransportResampler()])
def test_tf32_does_not_reach_the_library_s_products(size, layer):
    eye = torch.eye(size)
    model = torchsr.models.LinearGaussian(eye, eye / 100, eye, eye / 100, [1000.0] * size, eye / 9)
    pf, y = ParticleFilter(model, 50, layer), model.simulate(3)[1]
    expected = pf(y, seed=0)
    with tf32():
        found = pf(y, seed=0)
        covariance = found.state.covariance()
    torch.testing.assert_close(found.mean, expected.mean, rtol=0, atol=2e-3)
    torch.testing.assert_close(covariance.diag(), found.state.variance, rtol=1e-5, atol=0)
