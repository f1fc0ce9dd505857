"""Second derivatives, forward mode and `torch.func`, for every layer, schedule and size."""

import math

import pyro.distributions as P
import pytest
import torch
from support import (
    EVERY,
    SCHEDULES,
    SR,
    TYPICAL,
    ModelM,
    TwoRegimes,
    assert_mean,
    over,
    repeated,
    variant,
)
from torch import distributions as D
from torch import func
from torch.autograd import forward_ad

import torchsr
from torchsr import AuxiliaryParticleFilter, ParticleFilter
from torchsr.distributions import AngleNormal
from torchsr.models import LinearGaussian, StochasticVolatility
from torchsr.resampling._scans import running_log_sums

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

Y = torch.tensor([[1.0, 2.0, 1.0], [0.0, math.nan, 2.0]], dtype=torch.float64).unsqueeze(-1)
THETA = torch.tensor([0.3, 0.8], dtype=torch.float64)
# Past a few hundred particles, SR selects without its table.
WITHOUT_TABLE = {
    f"{name}-{flag}": SR(2, name, flag) for name in SCHEDULES for flag in (False, True)
}


def gaussian(theta):
    return variant(
        theta[:1],
        transition=lambda x, step: D.Normal(theta[1] * x, 1.0),
        observation=lambda x, step: D.Normal(x, theta[1]),
    )


def objective(model, resampler=None, size=12, kind=ParticleFilter, **options):
    def value(theta):
        result = kind(model(theta), size, resampler, **options).double()(Y, seed=0)
        return result.log_likelihood.sum() + result.mean.sum()

    return value


def by_dual_numbers(function, theta):
    with forward_ad.dual_level():
        duals = (forward_ad.make_dual(theta, row) for row in torch.eye(2, dtype=theta.dtype))
        return torch.stack([forward_ad.unpack_dual(function(dual)).tangent for dual in duals])


def assert_all_modes_agree(function, thorough=False):
    gradient = torch.autograd.functional.jacobian(function, THETA)
    hessian = torch.autograd.functional.hessian(function, THETA)
    assert gradient.isfinite().all() and hessian.isfinite().all() and hessian.abs().sum() > 0
    torch.testing.assert_close(func.grad(function)(THETA), gradient)
    torch.testing.assert_close(func.hessian(function)(THETA), hessian)
    with torch.no_grad():
        torch.testing.assert_close(func.jacfwd(function)(THETA), gradient)
    if thorough:
        torch.testing.assert_close(by_dual_numbers(function, THETA), gradient)
        torch.testing.assert_close(func.jvp(function, (THETA,), (THETA,))[1], gradient @ THETA)
        torch.testing.assert_close(func.jacrev(func.jacrev(function))(THETA), hessian)
        torch.testing.assert_close(func.jacfwd(func.jacfwd(function))(THETA), hessian)
        vectorized = torch.autograd.functional.hessian(function, THETA, vectorize=True)
        torch.testing.assert_close(vectorized, hessian)
    with torch.inference_mode():
        frozen = function(THETA)
    torch.testing.assert_close(frozen, function(THETA.clone().requires_grad_()).detach())


@over(EVERY)
def test_all_modes_agree_for_every_layer(resampler):
    assert_all_modes_agree(objective(gaussian, resampler))


def sparse(theta):
    """Some candidates are impossible."""
    return variant(theta[:1], observation=lambda x, step: D.Poisson(theta[1] * x.relu()))


@over(WITHOUT_TABLE)
def test_all_modes_agree_without_the_table(resampler):
    model = sparse if resampler.reweight else gaussian
    assert_all_modes_agree(
        objective(model, resampler, 290), thorough=resampler is WITHOUT_TABLE["cyclic-False"]
    )


@pytest.mark.parametrize(
    "options",
    [
        {"checkpoint": True},
        {"kind": AuxiliaryParticleFilter},
        {"proposal": lambda prior, x, y, step: D.Laplace(prior.mean + y / 2, 1.0)},
    ],
    ids=["checkpoint", "auxiliary", "proposal"],
)
def test_all_modes_agree_for_every_filter(options):
    assert_all_modes_agree(objective(gaussian, SR(2, "cyclic"), **options), thorough=True)


def spike_and_slab(x, s):
    parts = D.Laplace(x.unsqueeze(-1), torch.stack([s, 2 * s]))
    return D.MixtureSameFamily(D.Categorical(logits=torch.stack([s, -s])), parts)


TRANSITIONS = {
    "angle": lambda x, s, step: AngleNormal(3 * x, s),
    "joint": lambda x, s, step: D.MultivariateNormal(x, s.view(1, 1)),
    "laplace": lambda x, s, step: P.Laplace(x, s),
    "mixture": lambda x, s, step: spike_and_slab(x, s),
    "binomial": lambda x, s, step: x + step.sample(D.Binomial(3, logits=s * x)),
    "geometric": lambda x, s, step: x + step.sample(D.Geometric(logits=s + 0 * x)),
    "direct": lambda x, s, step: x + s * torch.randn_like(x),
}


@pytest.mark.parametrize("law", TRANSITIONS.values(), ids=TRANSITIONS)
def test_all_modes_agree_for_every_kind_of_draw(law):
    def model(theta):
        return variant(theta[:1], transition=lambda x, step: law(x, theta[1], step))

    assert_all_modes_agree(objective(model, SR(2, "cyclic")))


@pytest.mark.parametrize(
    "law",
    [
        lambda x, s: D.Gamma(s + 1, x.exp()),
        lambda x, s: D.Weibull(x.exp(), s + 1),
        lambda x, s: D.NegativeBinomial(s, logits=x),
        lambda x, s: P.ZeroInflatedPoisson(x.relu(), gate=s / 2),
    ],
)
def test_all_modes_agree_for_guarded_densities(law):
    def model(theta):
        return variant(theta[:1], observation=lambda x, step: law(x, theta[1]))

    def value(theta):
        return ParticleFilter(model(theta), 12).double()(Y + 1, seed=0).log_likelihood.sum()

    assert_all_modes_agree(value)


@over({**TYPICAL, **{name: SR(2, name, True) for name in SCHEDULES}, "soft": EVERY["soft"]})
def test_the_hessian_is_the_exact_one(resampler):
    # Model M's log-likelihood is quadratic in μ, with a curvature of -1ᵀΣ⁻¹1.
    mu = torch.zeros(60, 1, requires_grad=True)
    total = ParticleFilter(ModelM(mu), 400, resampler)(repeated([1.0, 2.0], 60)).log_likelihood
    (slopes,) = torch.autograd.grad(total.sum(), mu, create_graph=True)
    assert_mean(torch.autograd.grad(slopes.sum(), mu)[0], -0.6)


def test_the_hessian_with_discrete_states_is_the_exact_one():
    y, stay = torch.tensor([0.1, 2.2, 1.5]), torch.full((60, 1, 1), 0.5, requires_grad=True)

    def curvature(log_likelihood):
        (slopes,) = torch.autograd.grad(log_likelihood.sum(), stay, create_graph=True)
        return torch.autograd.grad(slopes.sum(), stay)[0].flatten()

    logits = stay * torch.eye(2)
    found = ParticleFilter(TwoRegimes(logits), 500)(repeated(y, 60)).log_likelihood
    exact = TwoRegimes((stay * torch.eye(2))[0]).exact_log_likelihood(y)
    assert_mean(curvature(found), curvature(exact)[0])


def test_running_sums_have_right_derivatives_across_a_huge_range():
    values = torch.tensor([-3e3, -3e3 + 1, -5.0, 0.0, -2e3, 1.0, 4e3], dtype=torch.float64)
    values.requires_grad_()
    assert torch.autograd.gradcheck(running_log_sums, (values, 0), check_forward_ad=True)
    sparse_gradient = torch.tensor([1.0, 0, 0, -2, 0, 1, 0], dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradgradcheck(running_log_sums, (values, 0), sparse_gradient)


def test_hopeless_particles_leave_the_hessian_finite():
    def value(scale):
        pf = ParticleFilter(StochasticVolatility(0.0, 0.999, scale), 1000)
        return pf(torch.ones(5), seed=0).log_likelihood

    scale = torch.tensor(2.0)
    reverse = torch.autograd.functional.hessian(value, scale)
    assert reverse.isfinite()
    torch.testing.assert_close(func.hessian(value)(scale), reverse, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda s: D.Beta(s, 2.0), "Draws from Beta have no second derivative"),
        (lambda s: P.AffineBeta(s, 2.0, 0.0, 1.0), "Draws from Beta have no second derivative"),
        (lambda s: D.Gamma(s, 2.0), "_standard_gamma_grad"),
    ],
)
def test_a_draw_with_no_second_derivative_says_so(law, message):
    value = objective(lambda theta: variant(initial=lambda step: law(theta[1:])))
    plain = torch.autograd.functional.jacobian(value, THETA)
    assert plain[1] != 0
    assert torch.equal(torch.autograd.functional.jacobian(value, THETA, create_graph=True), plain)
    with pytest.raises(RuntimeError, match=message):
        torch.autograd.functional.hessian(value, THETA)


class Tempering(torchsr.SystematicResampler):
    def __init__(self):
        super().__init__()
        self.power = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, particles, log_weights, propagate):
        return super().forward(particles, self.power * log_weights, propagate)


@pytest.mark.parametrize("kind", [ParticleFilter, AuxiliaryParticleFilter])
@over({**TYPICAL, "own": Tempering()})
def test_functional_call_with_checkpoint(resampler, kind):
    model, proposal = LinearGaussian(0.9, 1, 1, 1, 0, 1, learn=True), None
    if kind is ParticleFilter:
        proposal = torchsr.proposals.GaussianProposal(1, 1)
    gradients = []
    for flag in (False, True):
        pf = kind(model, 20, resampler, proposal, checkpoint=flag)
        values = {name: (p.detach() - 0.3).requires_grad_() for name, p in pf.named_parameters()}
        result = func.functional_call(pf, values, (Y.float(),), {"seed": 0})
        gradients.append(torch.autograd.grad(result.log_likelihood.sum(), list(values.values())))
    torch.testing.assert_close(*gradients)


class OwnPoisson(D.Poisson):
    def log_prob(self, value):
        return super().log_prob(value)


@pytest.mark.parametrize("law", [D.Poisson, OwnPoisson, D.Exponential, lambda r: D.Beta(r, r)])
def test_a_user_s_tensor_keeps_no_hook_and_its_own_nan(law):
    raw = torch.zeros(1, requires_grad=True)
    rate = raw.exp()
    model = variant(
        transition=lambda x, step: law(rate), observation=lambda x, step: D.Poisson(rate)
    )
    total = ParticleFilter(model, 10)([3.0] * 5).log_likelihood
    assert not rate._backward_hooks
    assert torch.autograd.grad(total, raw, retain_graph=True)[0].isfinite()
    assert torch.autograd.grad(total + (0 * (rate - 1).sqrt()).sum(), raw)[0].isnan()


def test_only_an_impossible_candidate_s_nan_is_kept_out_of_the_gradient():
    def gradient(law):
        mu = torch.zeros(1, requires_grad=True)
        model = variant(mu, observation=lambda x, step: law(mu.exp() * x.relu()))
        return torch.autograd.grad(ParticleFilter(model, 50)([3.0], seed=0).log_likelihood, mu)[0]

    class Broken(D.Poisson):
        def log_prob(self, value):
            return super().log_prob(value) + (0 * self.rate).sqrt()

    torch.testing.assert_close(gradient(OwnPoisson), gradient(D.Poisson))
    with pytest.warns(UserWarning, match="is NaN. In `observation`"):
        assert gradient(Broken).isnan()
