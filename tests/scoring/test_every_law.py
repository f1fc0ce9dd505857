"""Every law of torch's and Pyro's, and a subclass of each, against its own public methods."""

import copy
import math

import pyro.distributions as P
import pytest
import torch
from torch import distributions as D
from torch.distributions import constraints, transforms

from torchsr._core import _runtime
from torchsr._scoring import _densities, _validity
from torchsr._scoring._gaussian import TrustedNormal
from torchsr.distributions import AngleNormal


def arguments(u):
    """By class name, arguments for a law whose parameters follow `u` `[2, 3]`, in (0, 1)."""
    up, tril = u + 1, torch.eye(3) + u.unsqueeze(-1).tril() * torch.ones(3, 3).tril() / 4
    normal, vector = P.Normal(u, up), P.Normal(u, up).to_event(1)
    steps, matrix = P.Normal(u[:, None], 1.0).expand([2, 4, 3]).to_event(1), torch.eye(3) / 2
    pairs = P.MultivariateNormal(torch.zeros(2, 4, 6), torch.eye(6))
    hmm = (P.MultivariateNormal(u, torch.eye(3)), matrix, steps, matrix, steps)
    joint = P.MultivariateNormal(u[:, None].expand(2, 4, 3), torch.eye(3))
    leaves, warm = torch.tensor([0.0, 0.1, 0.2]), torch.tensor(2.0)
    groups = {
        "Bernoulli Categorical Chi2 ContinuousBernoulli Exponential Geometric HalfCauchy "
        "HalfNormal OneHotCategorical OneHotCategoricalStraightThrough Poisson ProjectedNormal "
        "Unit VonMises3D Delta SpanningTree": (u,),
        "Dirichlet": (up,),
        "AngleNormal Cauchy Gumbel Laplace LogNormal Logistic LogisticNormal NanMaskedNormal "
        "Normal SoftLaplace Uniform VonMises": (u, up),
        "Beta FisherSnedecor Gamma GammaPoisson InverseGamma Kumaraswamy Pareto Weibull": (up, up),
        "AsymmetricLaplace SkewLogistic SoftAsymmetricLaplace": (u, up, up),
        "Binomial ExtendedBinomial Multinomial NegativeBinomial": (7, u * 0.8),
        "BetaBinomial ExtendedBetaBinomial": (up, up, 7),
        "MultivariateNormal NanMaskedMultivariateNormal": (u, tril @ tril.mT),
        "RelaxedBernoulli RelaxedBernoulliStraightThrough RelaxedOneHotCategorical "
        "RelaxedOneHotCategoricalStraightThrough": (warm, u),
        "Stable StableWithLogProb": (1.5 + u / 4, u / 2),
        "LKJ LKJCholesky LKJCorrCholesky": (3, up[:, 0]),
        "GaussianHMM LinearHMM": (*hmm, None, 4),
        "AVFMultivariateNormal": (u[0], tril[0], torch.zeros(2, 1, 3)),
        "AffineBeta": (up, up, u, up),
        "CoalescentTimes": (leaves, up[:, 0]),
        "CoalescentTimesWithRate": (leaves, up),
        "DirichletMultinomial": (up, 7),
        "DiscreteHMM": (u, matrix, P.Normal(u[:, None], 1.0), None, 4),
        "Empirical": (u.detach()[0], u[1]),
        "ExpandedDistribution": (normal, (2, 3)),
        "FoldedDistribution": (normal,),
        "GammaGaussianHMM": (P.Gamma(2.0, 2.0), hmm[0], matrix, joint, matrix, joint, None, 4),
        "GaussianMRF": (hmm[0], pairs, pairs),
        "GaussianScaleMixture": (up[0].detach(), u[0].detach(), up[1].detach()),
        "GeneralizedPareto": (u, up, u / 4),
        "GroupedNormalNormal": (u[0, :2], warm, up[0], torch.tensor([0, 1, 1])),
        "ImproperUniform": (constraints.positive, (2, 3), ()),
        "Independent": (normal, 1),
        "IndependentHMM": (P.GaussianHMM(hmm[0], matrix, steps, matrix[:, :1], first(steps)),),
        "LogNormalNegativeBinomial": (up, u, u),
        "LowRankMultivariateNormal": (u, u.unsqueeze(-1), up),
        "MaskedDistribution": (vector, torch.tensor([True, False])),
        "MaskedMixture": (torch.tensor([True, False, True]), normal, P.Laplace(u, up)),
        "MixtureOfDiagNormals": (u, up, u[:, 0]),
        "MixtureOfDiagNormalsSharedCovariance": (u, up[0], u[:, 0]),
        "MixtureSameFamily": (P.Categorical(u), P.Gamma(up, up)),
        "MultivariateStudentT": (4.0, u, tril),
        "OMTMultivariateNormal": (u[0], tril[0]),
        "OneOneMatching": (u[:, :2],),
        "OneTwoMatching": (u.T[:2].repeat(2, 1),),
        "OrderedLogistic": (u, torch.tensor([0.0, 1.0])),
        "Rejector": (normal, lambda x: 0 * x, 0.0),
        "SineBivariateVonMises": (u, u, up, up, u / 4),
        "SineSkewed": (P.VonMises(u, up).to_event(1), u / 4),
        "StudentT": (4.0, u, up),
        "TransformedDistribution": (P.Gamma(up, up), [transforms.AffineTransform(u, up)]),
        "TruncatedPolyaGamma": (u,),
        "TrustedNormal": (u, tril),
        "Wishart": (torch.tensor(9.0), tril @ tril.mT),
        "ZeroInflatedDistribution": (P.Poisson(up),),
        "ZeroInflatedNegativeBinomial ZeroInflatedPoisson": (up,),
    }
    return {name: given for names, given in groups.items() for name in names.split()}


def first(law):
    return P.Normal(law.mean[..., :1], 1.0).to_event(1)


KINDS = {
    f"{module.__name__.split('.')[0]}.{name}": kind
    for module in (D, P)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, D.Distribution)
    if name not in ("Distribution", "ExponentialFamily", "TorchDistribution")
} | {"AngleNormal": AngleNormal, "TrustedNormal": TrustedNormal}
# Values for the laws that cannot be drawn from.
VALUES = {
    "CoalescentTimesWithRate": [-2.0, -1.0],
    "GammaGaussianHMM": [[0.5] * 3] * 4,
    "GaussianMRF": [[0.5] * 3] * 4,
    "GroupedNormalNormal": [0.1, 0.2, 0.3],
    "ImproperUniform": [1.0, 2.0, 3.0],
    "LogNormalNegativeBinomial": [0.0, 1.0, 5.0],
    "VonMises3D": [0.6, 0.0, 0.8],
}
WITHOUT_DENSITY = ("LinearHMM",)
# Pyro's own `log_prob` takes a single value for these.
UNBATCHED = ("Empirical", "GaussianScaleMixture", "GroupedNormalNormal")

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore:Singular sample", "ignore:Value"
)


def build(kind, u):
    name, given = kind.__name__, arguments(u)
    if name not in given:
        pytest.fail(f"Add arguments for {name}.")
    options = {"gate": u / 2} if name.startswith("ZeroInflated") else {}
    if name == "ZeroInflatedNegativeBinomial":
        options["probs"] = u / 2
    return kind(*([u[0]] if name == "SpanningTree" else given[name]), **options)


def subclassed(law, **methods):
    law = copy.copy(law)
    law.__class__ = type(type(law))("Own", (type(law),), {"__module__": __name__, **methods})
    return law


def refuse(*_):
    raise AssertionError("Scoring drew a sample.")


@pytest.fixture(params=KINDS)
def case(request):
    u = (0.2 + 0.6 * torch.rand(2, 3)).requires_grad_()
    with _runtime.unvalidated:
        law = build(KINDS[request.param], u)
        name = type(law).__name__
        yield law, torch.tensor(VALUES[name]) if name in VALUES else law.sample(), u


def assert_agree(found, expected, u):
    torch.testing.assert_close(found, expected.expand(found.shape), rtol=1e-4, atol=1e-4)
    if expected.requires_grad:
        slopes = [
            torch.autograd.grad(each.sum(), u, retain_graph=True, materialize_grads=True)[0]
            for each in (found, expected.expand(found.shape))
        ]
        torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-3)


def test_scoring_agrees_with_log_prob_and_draws_nothing(case):
    law, value, u = case
    if type(law).__name__ in WITHOUT_DENSITY:
        with pytest.raises(NotImplementedError):
            _densities.log_prob(law, value)
        return
    expected, before = law.log_prob(value), torch.get_rng_state()
    stock = type(law).log_prob
    tempered = subclassed(
        law, log_prob=lambda self, value: 0.1 * stock(self, value), sample=refuse, rsample=refuse
    )
    for each, factor in ((law, 1), (subclassed(law), 1), (tempered, 0.1)):
        assert all(valid.all() for *_, valid in _validity.checks(each))
        assert_agree(_densities.log_prob(each, value), factor * expected, u)
        if len(law.event_shape) == 1 or (law.batch_shape and not law.event_shape):
            total = expected if law.event_shape else expected.sum(-1)
            assert_agree(_densities.log_density(each, value), factor * total, u)
    assert torch.equal(before, torch.get_rng_state())


def test_a_missing_event_counts_for_nothing(case):
    law, value, u = case
    if type(law).__name__ in (*WITHOUT_DENSITY, *UNBATCHED):
        return
    one = value.expand(law.batch_shape + law.event_shape)
    gone = torch.tensor([False, True]).view(2, *[1] * one.dim())
    both = torch.stack([one, torch.full_like(one, math.nan if one.is_floating_point() else 1)])
    expected, stock, before = law.log_prob(one), type(law).log_prob, torch.get_rng_state()
    tempered = subclassed(law, log_prob=lambda self, value: 0.1 * stock(self, value))
    for each, factor in ((law, 1), (tempered, 0.1)):
        found = _densities.log_prob(each, both, gone)
        assert found[1].abs().max() < 1e-6
        assert_agree(found.sum(0), factor * expected, u)
    assert torch.equal(before, torch.get_rng_state())


def test_draws_come_from_a_subclass_s_own_sampler(case):
    law, value, _ = case
    own = (*law.batch_shape, *law.event_shape)

    def sevens(self, sample_shape=()):
        return torch.full((*sample_shape, *own), 7.0)

    drawn = _densities.draw(subclassed(law, sample=sevens, rsample=sevens), (4, *own))
    assert torch.equal(drawn, sevens(law, (4,)))
    if type(law).__name__ not in (*VALUES, *WITHOUT_DENSITY, "SpanningTree"):
        drawn = _densities.draw(law, (4, *own))
        assert drawn.shape == (4, *own) and drawn.dtype == value.dtype
        assert _densities.log_prob(law, _densities.draw(law, own)).isfinite().all()
