"""Laws that users write or bend."""

import math

import pyro.distributions as P
import pytest
import torch
from support import SR, TYPICAL, assert_mean, over, repeated, variant
from torch import distributions as D

import torchsr
from torchsr import ParticleFilter
from torchsr._core import _runtime
from torchsr._scoring import _densities


class Tempered(D.Independent):
    def log_prob(self, value):
        return 0.1 * super().log_prob(value)


def patched(x):
    law = D.Normal(x, 1.0)
    law.log_prob = lambda value: 0.1 * D.Normal(x, 1.0).log_prob(value)
    return law


@pytest.mark.parametrize(
    "law",
    [
        lambda x: Tempered(D.Normal(x, 1.0), 1),
        lambda x: D.Independent(Tempered(D.Normal(x, 1.0), 0), 1),
        patched,
    ],
)
def test_a_law_s_own_density_weighs_the_particles(law):
    result = ParticleFilter(variant(observation=lambda x, step: law(x)), 500)(repeated([3.0], 40))
    assert_mean(result.mean, 3 / 11)


def test_only_an_unchanged_density_has_known_marginals():
    class Isotropic(D.MultivariateNormal):
        def __init__(self, x):
            super().__init__(x.expand(*x.shape[:-1], 2), torch.eye(2))

    class Changed(Isotropic):
        def log_prob(self, value):
            return 0.1 * super().log_prob(value)

    y = repeated([[1.0, math.nan]], 40)
    assert_mean(ParticleFilter(variant(observation=lambda x, _: Isotropic(x)), 500)(y).mean, 0.5)
    with pytest.raises(ValueError, match="marginal of Changed is not known"):
        ParticleFilter(variant(observation=lambda x, _: Changed(x)), 5)(y)


@pytest.mark.parametrize(
    ("kind", "arguments", "value"),
    [
        (D.Multinomial, (1, torch.tensor([0.2, 0.3, 0.5])), [3.0, 2.0, 2.0]),
        (D.Bernoulli, (torch.tensor([0.3]),), [0.25]),
        (D.Poisson, (torch.tensor([3.0]),), [2.5]),
        (P.BetaBinomial, (torch.tensor([2.0]), 3.0, 5.0), [2.5]),
        (D.Dirichlet, (torch.tensor([2.0, 3.0, 4.0]),), [0.33, 0.33, 0.33]),
    ],
)
def test_switching_validation_off_admits_fractions_and_other_totals(kind, arguments, value):
    value = torch.tensor(value)
    with _runtime.unvalidated:
        off, on = kind(*arguments, validate_args=False), kind(*arguments)
        for shape in (off.batch_shape, (2, 1)):
            found = _densities.log_prob(off.expand(shape), value)
            torch.testing.assert_close(found, off.log_prob(value).expand(shape))
            assert (_densities.log_prob(on.expand(shape), value) == -math.inf).all()
            assert (_densities.log_prob(off.expand(shape), -value) == -math.inf).all()


def test_totals_may_differ_between_series():
    y = torch.tensor([[1.0, 2.0, 2.0], [3.0, 2.0, 2.0]])
    law = P.DirichletMultinomial(torch.tensor([1.0, 2.0, 3.0]), y.sum(-1))
    result = ParticleFilter(variant(observation=lambda x, step: law), 3)(y.unsqueeze(1))
    torch.testing.assert_close(result.log_likelihood, law.log_prob(y))


class LogMatch(D.Distribution):
    """Has a density and nothing else, and does not say that y must be positive."""

    def __init__(self, x):
        self.x = x
        super().__init__(x.shape[:-1], torch.Size([2]), validate_args=False)

    def log_prob(self, y):
        return -(y.log() - self.x).square().sum(-1)


def test_a_law_with_only_a_density_takes_gaps():
    mu = torch.zeros(100, 2, 1, requires_grad=True)
    y = torch.full((100, 2, 1, 2), math.e)
    y[:, 0] = math.nan
    result = ParticleFilter(variant(mu, observation=lambda x, step: LogMatch(x)), 1000)(y)
    assert_mean(result.log_likelihood, [0, -0.4 - math.log(5) / 2])
    assert_mean(torch.autograd.grad(result.log_likelihood.sum(), mu)[0][..., 0], [0, 0.8])


class Walk(D.Distribution):
    """Has `sample` and nothing else."""

    def __init__(self, x, declared=True):
        self.x = x
        super().__init__(x.shape if declared else torch.Size(), validate_args=False)

    def sample(self, sample_shape=()):
        return self.x + torch.randn(*sample_shape, *self.x.shape)


class IgnoresTheShape(Walk):
    def sample(self, sample_shape=()):
        return self.x + torch.randn_like(self.x)


class TakesNoShape(Walk):
    def sample(self):
        return self.x + torch.randn_like(self.x)


SAMPLE_ONLY = {
    f"{kind.__name__}-{declared}": lambda x, kind=kind, declared=declared: kind(x, declared)
    for kind in (Walk, IgnoresTheShape, TakesNoShape)
    for declared in (True, False)
} | {"wrapped": lambda x: D.Independent(Walk(x), 1)}


@pytest.mark.parametrize("law", SAMPLE_ONLY.values(), ids=SAMPLE_ONLY)
@pytest.mark.parametrize("own", [(2,), (5, 3, 2), (5, 1, 2), (1, 3, 2), (1, 5, 1, 2), (4, 5, 3, 2)])
def test_a_law_with_only_sample_gives_each_candidate_its_own_draw(law, own):
    centres = 100 * torch.arange(math.prod(own), dtype=torch.float64).view(own)
    noise = _densities.draw(law(centres), (4, 5, 3, 2)) - centres
    assert noise.shape == (4, 5, 3, 2)
    assert noise.abs().max() < 6 and len(noise.unique()) == noise.numel()


@over(TYPICAL)
@pytest.mark.parametrize("law", SAMPLE_ONLY.values(), ids=SAMPLE_ONLY)
def test_a_law_with_only_sample_filters_model_m(law, resampler):
    model = variant(transition=lambda x, step: law(x))
    assert_mean(ParticleFilter(model, 300, resampler)(repeated([1.0, 2.0], 30)).state.mean, 1.4)


def test_a_differentiable_sample_is_not_counted_twice():
    class Scored(Walk):
        def log_prob(self, value):
            return D.Normal(self.x, 1.0).log_prob(value)

        def sample(self, sample_shape=()):
            return super().sample(sample_shape) + self.x - self.x.detach()

    mu = torch.zeros(60, 1, requires_grad=True)
    result = ParticleFilter(variant(initial=lambda step: Scored(mu)), 1000)(repeated([1.0], 60))
    assert_mean(torch.autograd.grad(result.log_likelihood.sum(), mu)[0], 0.5)


def test_a_sample_of_the_wrong_shape_is_named():
    class OneForAll(Walk):
        def sample(self, sample_shape=()):
            return torch.randn(1)

    with pytest.raises(ValueError, match=r"OneForAll drew values of shape \[1\]"):
        ParticleFilter(variant(transition=lambda x, step: OneForAll(x)), 5, SR(2))([1.0, 2.0])


@pytest.mark.parametrize("last", [[], [D.ExpTransform(cache_size=1)]])
@pytest.mark.parametrize("composed", [False, True])
def test_a_flow_keeps_its_cache(last, composed):
    flow = P.transforms.planar(2)
    steps = [D.ComposeTransform([flow, *last])] if composed else [flow, *last]
    law = D.TransformedDistribution(P.Normal(torch.zeros(2), 1.0).to_event(1), steps)
    value, shown = law.rsample((6,)), torch.arange(6) % 2 == 0
    found = _densities.log_prob(law, value, ~shown.unsqueeze(-1))
    expected = law.log_prob(value) * shown
    torch.testing.assert_close(found, expected)
    slopes = [torch.autograd.grad(d.sum(), flow.w, retain_graph=True) for d in (found, expected)]
    torch.testing.assert_close(*slopes)
    drawn, density = _densities.draw_with_density(law.expand((1,)), (3, 4, 2))
    assert drawn.shape == (3, 4, 2) and density.shape == (3, 4) and density.isfinite().all()


def test_a_law_with_one_positive_coordinate():
    loc = torch.zeros(2, requires_grad=True)
    steps = D.CatTransform([D.ExpTransform(), D.identity_transform], dim=-1)
    law = D.TransformedDistribution(D.Normal(loc, 1.0), steps, validate_args=False)
    values = torch.tensor([[2.0, -1.0], [-2.0, -1.0]])
    found, expected = _densities.log_density(law, values), law.log_prob(values[0]).sum()
    assert found.tolist() == pytest.approx([expected.item(), -math.inf])
    torch.testing.assert_close(*(torch.autograd.grad(d, loc) for d in (found[0], expected)))


@pytest.mark.parametrize("law", [D.Normal, D.Gamma, lambda x, s: D.Poisson(s)])
def test_an_expanded_parameter_gets_a_derivative_for_each_entry(law):
    y = torch.tensor([[1.0, 1.0], [3.0, 4.0], [1.0, 2.0]]).unsqueeze(-1)

    def total(s):
        model = variant(observation=lambda x, step: law(x.exp(), s))
        return ParticleFilter(model, 50)(y, seed=0).log_likelihood.sum()

    one = torch.tensor(1.0, requires_grad=True)
    own = one.repeat(3, 1)
    (expected,) = torch.autograd.grad(total(own), own)
    for s in (one.expand(3, 1), torch.nn.Parameter(torch.ones(()).expand(3, 1))):
        torch.testing.assert_close(torch.autograd.grad(total(s), s)[0], expected)
    torch.testing.assert_close(torch.func.grad(total)(torch.ones(()).expand(3, 1)), expected)


NOISY = {
    **{
        kind.__name__: kind
        for kind in (D.Normal, D.Laplace, D.Cauchy, D.Gumbel, P.Logistic, P.SoftLaplace)
    },
    "angle": lambda x, s: torchsr.distributions.AngleNormal(x, s, angles=[]),
    "student": lambda x, s: D.StudentT(4.0, x, s),
    "stable": lambda x, s: P.Stable(1.5, 0.0, s, x),
    "uniform": lambda x, s: D.Uniform(x - s, x + s),
    "pyro-uniform": lambda x, s: P.Uniform(x - s, x + s).to_event(1),
    "factor": lambda x, s: D.MultivariateNormal(x, scale_tril=s.diag()),
    "student-factor": lambda x, s: P.MultivariateStudentT(4.0, x, s.diag()),
}


@pytest.mark.parametrize("law", NOISY.values(), ids=NOISY)
def test_zero_noise_moves_nothing_and_less_is_an_error(law):
    def run(scale):
        model = variant(
            initial=lambda step: D.Normal(torch.zeros(2), 1.0),
            transition=lambda x, step: law(x, scale),
            observation=lambda x, step: D.Normal(x[..., :1], 1.0),
        )
        return ParticleFilter(model, 20, torchsr.SystematicResampler(0.0))([0, 1], history=True)

    scale = torch.tensor([1.0, 0.0], requires_grad=True)
    result = run(scale)
    moves = result.history.particles.diff(dim=-2)
    assert (moves[..., 0] != 0).all() and (moves[..., 1] == 0).all()
    assert torch.autograd.grad(result.log_likelihood, scale)[0].isfinite().all()
    for bad in (-0.1, math.nan):
        with pytest.raises(ValueError, match=r"`transition` gave an invalid `.*` at step 1"):
            run(torch.tensor([1.0, bad]))
