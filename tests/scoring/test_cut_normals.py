"""Truncated, censored and rounded normals, against mpmath and against filters on a grid."""

import functools
import math

import mpmath
import pyro
import pytest
import scipy.stats
import torch
from engines import PRECISIONS, drawn, scored
from support import assert_mean, repeated, variant
from torch.distributions import Normal

import torchsr
from torchsr.distributions import CensoredNormal, RoundedNormal, TruncatedNormal

INF, NAN = math.inf, math.nan
# loc, scale, low, high, and a value between the bounds.
INTERVALS = [
    (0.3, 1.5, -1, 2, 0.5),
    (0, 1, 0, INF, 0.7),
    (0.5, 2, -INF, INF, 90),
    (1, 0.5, -INF, 0, -0.1),
    (0, 1, 5, 5.5, 5.1),
    (0, 1, -1000, 1000, 40),
    (-19.9, 1, 0, INF, 0.1),
    (-20.1, 1, 0, 0.05, 0.01),
    (40, 1, -INF, 0, -0.01),
    (-199, 1, 0, 3, 0.01),
    (-500, 0.5, 0, INF, 1e-3),
    (1e6, 1, -1e-6, 0, -3e-7),
    (0, 1, -1e-9, 2e-9, 0),
    (0.002, 1, 0, 0.0099, 0.003),
    (-3, 1, 0, 0.0033, 0.001),
    (-3, 1, 0, 0.0034, 0.001),
    (1000, 1, 0, 1e-12, 3e-13),
    (0, 1e-12, 0, 1, 1e-12),
]


@pytest.fixture(autouse=True)
def with_many_digits():
    with mpmath.workdps(70):
        yield


def mass(loc, scale, low, high):
    a, b = (low - loc) / scale, (high - loc) / scale
    return mpmath.ncdf(b) - mpmath.ncdf(a) if a < 0 else mpmath.ncdf(-a) - mpmath.ncdf(-b)


def log_truncated(loc, scale, low, high, value):
    return mpmath.log(mpmath.npdf(value, loc, scale) / mass(loc, scale, low, high))


def log_censored(loc, scale, low, high, value):
    if value in (low, high):
        return mpmath.log(mass(loc, scale, *((-INF, low) if value == low else (high, INF))))
    return mpmath.log(mpmath.npdf(value, loc, scale))


def log_rounded(loc, scale, count):
    return mpmath.log(mass(loc, scale, count - 0.5 if count else -INF, count + 0.5))


def share_below(loc, scale, low, high, value):
    return mass(loc, scale, low, value) / mass(loc, scale, low, high)


@functools.cache
def with_slopes(function, row, count):
    """The function's value, and its derivatives by the first `count` arguments."""
    row, step = [mpmath.mpf(each) for each in row], mpmath.mpf(10) ** -32
    moved = [function(*row[:i], row[i] + step, *row[i + 1 :]) for i in range(count)]
    value = function(*row)
    return [float(value), *(float((each - value) / step) for each in moved)]


def exactly(function, rows, count):
    found = [with_slopes(function, tuple(row), count) for row in rows.tolist()]
    return torch.tensor(found, dtype=torch.float64)


def assert_accurate(found, expected, floor):
    """To nearly all the digits of `expected`, or of `floor` if that is larger."""
    error = (found.double() - expected).abs() / (expected.abs() + floor)
    assert (error < (3e-7 if found.dtype == torch.float32 else 1e-10)).all(), error


def columns(kind, **options):
    return lambda parameters: kind(*parameters.split(1, -1), **options)


def assert_scores(law, function, rows):
    parameters = rows[:, :-1].clone().requires_grad_()
    exact = exactly(function, rows, parameters.shape[1])
    found = scored(law, parameters, rows[:, -1:])
    assert_accurate(found, exact[:, 0], 1)
    (slopes,) = torch.autograd.grad(found.sum(), parameters)
    assert_accurate(slopes, exact[:, 1:], 1e-3 / rows[:, 1:2].double())


@PRECISIONS
def test_truncated_densities_and_their_gradients(engine, dtype):
    assert_scores(columns(TruncatedNormal), log_truncated, torch.tensor(INTERVALS, dtype=dtype))


@PRECISIONS
def test_censored_densities_and_their_gradients(engine, dtype):
    rows = [(*row[:4], value) for row in INTERVALS for value in row[2:] if math.isfinite(value)]

    def at_its_bound(loc, scale, low, high, value):
        # A censored value moves with its bound.
        value = next((bound for bound in (low, high) if abs(bound - value) < 1e-30), value)
        return log_censored(loc, scale, low, high, value)

    assert_scores(columns(CensoredNormal), at_its_bound, torch.tensor(rows, dtype=dtype))


@PRECISIONS
def test_rounded_probabilities_and_their_gradients(engine, dtype):
    laws = [(3.2, 1.5), (0.5, 0.01), (-40, 1), (1000, 1), (5, 99), (5, 101), (1e7, 3e5), (2, 1e12)]
    rows = [(*law, count) for law in laws for count in (0, 1, 4, 1000, 10**7)]
    assert_scores(columns(RoundedNormal), log_rounded, torch.tensor(rows, dtype=dtype))


@PRECISIONS
def test_truncated_draws_have_their_law_and_move_with_their_quantile(engine, dtype):
    rows = torch.tensor(INTERVALS, dtype=dtype)[:, :4]
    with torch.no_grad():
        draws = drawn(columns(TruncatedNormal), rows, 20_000)[..., 0]
    assert ((draws >= rows[:, 2]) & (draws <= rows[:, 3])).all()
    shares = torch.tensor([0.003, 0.2, 0.5, 0.9, 0.997], dtype=torch.float64)
    # The next test holds these quantiles to the exact ones.
    quantiles = columns(TruncatedNormal)(rows.double()).icdf(shares)
    assert_mean(draws[..., None] < quantiles, shares)

    rows = rows.repeat(3, 1).requires_grad_()
    draws = drawn(columns(TruncatedNormal), rows, 1)[0]
    (slopes,) = torch.autograd.grad(draws.sum(), rows)
    exact = exactly(share_below, torch.cat([rows, draws], 1), 5)
    # In float32 the reference starts from the rounded draw.
    tolerance = 1e-5 if dtype == torch.float32 else 1e-9
    expected = -exact[:, 1:5] / exact[:, 5:]
    torch.testing.assert_close(slopes.double(), expected, rtol=tolerance, atol=tolerance / 10)


def one_sided(kind, row):
    return kind(*(None if each.isinf() else each for each in row))


def test_truncated_quantiles_and_distribution_functions():
    shares = torch.tensor([1e-3, 0.3, 0.5, 0.99, 1 - 1e-3], dtype=torch.float64)
    for row in torch.tensor(INTERVALS, dtype=torch.float64):
        for law in (TruncatedNormal(*row[:4]), one_sided(TruncatedNormal, row[:4])):
            points = law.icdf(shares)
            exact = exactly(share_below, torch.cat([row[:4].expand(5, 4), points[:, None]], 1), 0)
            # A quantile is right to the rounding of its distance from `loc`, in absolute terms.
            torch.testing.assert_close(shares, exact[:, 0], rtol=0, atol=1e-12)
            assert_accurate(law.cdf(points), exact[:, 0], 0)
            inner = torch.distributions.biject_to(law.support)(torch.zeros(()))
            assert law.support.check(inner) or not law._is_endless
            assert_accurate(law.log_prob(row[4]), exactly(log_truncated, row[None], 0)[0], 1)
            assert law.icdf(torch.tensor([0.0, 1.0])).tolist() == row[2:4].tolist()
            assert law.cdf(row[2:4]).tolist() == [0, 1]


@pytest.mark.parametrize("kind", [TruncatedNormal, CensoredNormal])
def test_means_and_variances(kind):
    def moments(loc, scale, low, high):
        # In standard units, about the interval's point of highest density.
        anchor = min(max(loc, low), high)
        inside, shift = mass(loc, scale, low, high), (loc - anchor) / scale
        first, second = shift * inside, (1 + shift**2) * inside
        for sign, bound in ((1, low), (-1, high)):
            if mpmath.isfinite(bound):
                z = (bound - loc) / scale
                atom = mpmath.ncdf(sign * z) * (kind is CensoredNormal)
                first += sign * mpmath.npdf(z) + atom * (z + shift)
                second += sign * mpmath.npdf(z) * (z + 2 * shift) + atom * (z + shift) ** 2
        total = inside if kind is TruncatedNormal else 1
        first, second = first / total, second / total
        return float(anchor + scale * first), float(scale**2 * (second - first**2))

    rows = torch.tensor(INTERVALS, dtype=torch.float64)[:, :4].requires_grad_()
    exact = [moments(*map(mpmath.mpf, row)) for row in rows.tolist()]
    mean, variance = torch.tensor(exact, dtype=torch.float64).T
    law = kind(*rows.T)
    assert_accurate(law.mean, mean, variance.sqrt() + 1e-300)
    assert_accurate(law.variance, variance, 1e-300)
    assert torch.autograd.grad((law.mean + law.variance).sum(), rows)[0].isfinite().all()


@pytest.mark.parametrize("row", [(0.3, 1.5, -1, 2), (-25, 1, 0, 0.2), (0, 1, 0, 0.005)])
def test_second_and_forward_derivatives(row):
    def function(parameters):
        law, share = TruncatedNormal(*parameters), torch.tensor(0.3).double()
        return law.icdf(share), law.log_prob(0.25 * parameters[3])

    parameters = torch.tensor(row, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(function, parameters, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, parameters)


@PRECISIONS
def test_censored_and_rounded_draws(engine, dtype):
    rows = torch.tensor([[0.3, 1.5, -1, 2], [-1, 2, 0, INF]], dtype=dtype)
    law, normal = columns(CensoredNormal), scipy.stats.norm(rows[:, :1], rows[:, 1:2])
    draws = drawn(law, rows, 20_000)
    assert_mean(draws == rows[:, 2:3], normal.cdf(rows[:, 2:3]))
    assert_mean(draws == rows[:, 3:], normal.sf(rows[:, 3:]))
    assert_mean(draws <= 1, law(rows).cdf(torch.ones(())))
    law, counts = columns(RoundedNormal), torch.arange(4.0)
    draws = drawn(law, rows[:, :2], 20_000)
    assert_mean(draws <= counts, normal.cdf(counts + 0.5))
    assert_mean(draws <= counts, law(rows[:, :2]).cdf(counts))
    assert_mean(draws == counts, law(rows[:, :2]).log_prob(counts).exp())


def test_a_scale_of_zero(engine):
    rows = torch.tensor([[0, 0], [2.4, 0], [2.5, 0], [-3, 0]], requires_grad=True)
    law, certain = columns(RoundedNormal), torch.tensor([[0.0], [2], [3], [0]])
    assert torch.equal(drawn(law, rows, 1)[0], certain)
    found = scored(law, rows, certain)
    assert not found.any() and not torch.autograd.grad(found.sum(), rows)[0].any()
    assert (law(rows).log_prob(certain + 1) == -INF).all()
    rows = torch.tensor([[-1, 0, 0, 2], [1, 0, 0, 2], [3.0, 0, 0, 2]], requires_grad=True)
    for kind in (TruncatedNormal, CensoredNormal):
        draws = drawn(columns(kind), rows, 1)
        assert draws.flatten().tolist() == [0, 1, 2]
        (slopes,) = torch.autograd.grad(draws.sum(), rows)
        assert slopes.isfinite().all()
        torch.testing.assert_close(slopes[:, [2, 0, 3]], torch.eye(3))


def test_reports_of_no_cases_have_a_finite_gradient(engine):
    def observation(x, step):
        mean = rho * x
        return RoundedNormal(mean, (mean * (1 - rho)).relu().sqrt())

    rho = torch.full((100, 1), 0.4, requires_grad=True)
    model = variant(
        initial=lambda step: torch.distributions.Bernoulli(0.5), observation=observation
    )
    found = torchsr.ParticleFilter(model, 200)(repeated([1.0], 100), seed=0).log_likelihood.exp()
    law = Normal(rho, (rho * (1 - rho)).sqrt())
    exact = 0.5 * (law.cdf(torch.tensor(1.5)) - law.cdf(torch.tensor(0.5)))
    assert_mean(found, exact[0])
    assert_mean(*(torch.autograd.grad(each.sum(), rho)[0] for each in (found, exact)))


LAWS = {
    "truncated": lambda loc, scale: TruncatedNormal(loc, scale, 0, 5),
    "censored": lambda loc, scale: CensoredNormal(loc, scale, low=0),
    "rounded": RoundedNormal,
}
Y = [0.0, 0.4, 0.2, 1.3]
LEARNT = torch.zeros(1, requires_grad=True)


def on_a_grid(name, theta):
    """The likelihood of `Y`, if the state moves from 0 by that law."""
    standard = Normal(0.0, 1.0)
    if name == "rounded":
        points = torch.arange(9.0)
        edges = torch.cat([torch.tensor([-99.0]), points + 0.5])
    else:
        edges = torch.linspace(0, 5, 501)
        points = edges[1:] - 0.005
    if name == "censored":
        points, edges = torch.cat([torch.zeros(1), points]), torch.cat([torch.tensor([-99]), edges])

    def move(loc):
        masses = standard.cdf((edges.double() - loc) / theta[1]).diff()
        return masses / masses.sum(-1, keepdim=True)

    belief = move(theta[0]) * Normal(0.0, 0.6).log_prob(torch.tensor(Y[0])).exp()
    for t, y in enumerate(Y[1:]):
        belief = belief @ move(0.5 * points[:, None] + theta[0]) if t else belief
        belief = belief * Normal(points, 0.6).log_prob(torch.tensor(y)).exp()
    return belief.sum()


@pytest.mark.parametrize("role", ["sampled", "proposed"])
@pytest.mark.parametrize("name", LAWS)
def test_likelihoods_and_gradients_as_a_state_s_law(engine, name, role):
    def law(x, step):
        made = LAWS[name](0.5 * x + theta[:, :1], theta[:, 1:])
        return step.sample(made) if role == "sampled" else made

    def proposal(prior, x, y, step):
        return LAWS[name]((prior.loc + y) / 2, 1.2 * prior.scale) if step.t else prior

    theta = torch.tensor([0.1, 0.7]).repeat(100, 1).requires_grad_()
    model = variant(
        initial=lambda step: torch.zeros(1), transition=law, observation=lambda x, _: Normal(x, 0.6)
    )
    pf = torchsr.ParticleFilter(model, 400, proposal=proposal if role == "proposed" else None)
    given = theta[0].detach().double().requires_grad_()
    exact = on_a_grid(name, given)
    ratio = pf(repeated(Y, 100), seed=0).log_likelihood.exp() / exact.item()
    assert_mean(ratio, 1)
    slopes = torch.autograd.grad(ratio.sum(), theta)[0]
    assert_mean(slopes, torch.autograd.grad(exact.log(), given)[0])


@pytest.mark.parametrize("name", LAWS)
def test_gaps_hide_invalid_parameters_and_bad_values_are_impossible(engine, name):
    def law(parameters):
        return LAWS[name](parameters[..., :2], parameters[..., 2:])

    rows = torch.tensor([[1, NAN, 2, -1], [NAN, NAN, NAN, 0], [1, 3, 2, 1]], requires_grad=True)
    y = torch.tensor([[2, NAN], [NAN, NAN], [2, 0]])
    model = variant(observation=lambda x, step: law(rows + 0 * x))
    found = torchsr.ParticleFilter(model, 2)(y[:, None]).log_likelihood
    each = law(rows[2]).log_prob(y[2])
    torch.testing.assert_close(found, torch.stack([each[0], torch.zeros(()), each.sum()]))
    assert torch.autograd.grad(found.sum(), rows)[0].isfinite().all()
    with torchsr._core._runtime.unvalidated:
        bad = law(rows[2]).log_prob(torch.tensor([[-1], [INF], [NAN]]))
    assert (bad == -INF).all() and not torch.autograd.grad(bad.sum(), rows)[0].any()


@pytest.mark.parametrize("name", LAWS)
def test_simulating_and_forecasting(engine, name):
    model = variant(
        transition=lambda x, step: LAWS[name](x, 1.0),
        observation=lambda x, step: LAWS[name](0 * x + 1, 2.0),
    )
    pf, y = torchsr.ParticleFilter(model, 4000), model.simulate(2, batch_shape=(4000,), seed=0)[1]
    for draws in (y, pf.forecast(pf(y[0], seed=0).state, 2, seed=0).observations):
        assert_mean(draws <= 2, LAWS[name](1, 2).cdf(torch.tensor(2.0)))


@pytest.mark.parametrize("name", LAWS)
def test_they_are_ordinary_distributions(name):
    law = LAWS[name](torch.tensor([1, 2]), 0.5).expand((3, 2))
    draws = law.sample((4,))
    assert law.scale.shape == (3, 2) and (law.scale == 0.5).all()
    assert draws.shape == law.log_prob(draws).shape == (4, 3, 2) and law.support.check(draws).all()
    assert law.log_prob(torch.tensor(1.0)).shape == (3, 2) and type(law).__name__ in repr(law)
    with pytest.raises(ValueError, match="support"):
        law.log_prob(-1 - draws)
    with pytest.raises(ValueError, match="scale"):
        LAWS[name](0.0, -1.0)

    def program():
        with pyro.plate("rows", 3, dim=-2), pyro.plate("columns", 2):
            pyro.sample("y", LAWS[name](torch.tensor([1, 2]), 0.5), obs=draws[0])

    found = pyro.poutine.trace(program).get_trace().log_prob_sum()
    torch.testing.assert_close(found, law.log_prob(draws[0]).sum())


def test_a_value_at_a_bound_is_censored_in_either_precision():
    tenths = torch.tensor(0.1), torch.tensor(0.1, dtype=torch.float64)
    for low, value in (tenths, tenths[::-1]):
        found = CensoredNormal(0.1, 1.0, low, validate_args=False).log_prob(value)
        assert found.item() == pytest.approx(math.log(0.5))


@pytest.mark.parametrize(
    ("prior", "proposal", "error", "message"),
    [
        (lambda x: TruncatedNormal(x, 1, 2, 1), None, ValueError, r"`high`.*GreaterThan\(low\)"),
        (lambda x: RoundedNormal(x, -1), None, ValueError, "invalid `scale`"),
        (lambda x: RoundedNormal(x.log(), 0), None, ValueError, "NaN"),
        (lambda x: TruncatedNormal(x.log(), 1, 0, 1), None, ValueError, "NaN"),
        (lambda x: CensoredNormal(x, 1, 0), Normal(0, 1), TypeError, "must both be one"),
        (lambda x: Normal(x, 1), CensoredNormal(0, 1, 0), TypeError, "must both be one"),
        (lambda x: CensoredNormal(x, 1, 0), CensoredNormal(0, 1, -1), ValueError, "`low`.*prior"),
        (
            lambda x: CensoredNormal(x, 1, LEARNT),
            CensoredNormal(0, 1, 0),
            ValueError,
            "no gradient",
        ),
    ],
)
def test_mistakes_are_named(engine, prior, proposal, error, message):
    def propose(law, x, y, step):
        return proposal if step.t else law

    model = variant(transition=lambda x, step: prior(x))
    with pytest.raises(error, match=message):
        torchsr.ParticleFilter(model, 30, proposal=proposal and propose)([0.0, 0.0], seed=0)
