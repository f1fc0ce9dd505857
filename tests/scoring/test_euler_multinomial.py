"""`EulerMultinomial`, against mpmath and against enumeration."""

import itertools
import math

import mpmath
import pyro
import pytest
import torch
from engines import PRECISIONS, drawn, scored
from support import assert_mean, repeated, variant
from torch.distributions import Multinomial, Poisson

import torchsr
from torchsr.distributions import EulerMultinomial

NAN = math.nan


def law(row):
    return EulerMultinomial(row[..., :1], row[..., 2:], row[..., 1:2])


def log_chance(count, dt, rates, leaving):
    total = sum(rates) * dt
    factor = -mpmath.expm1(-total) / total if total else 1
    pairs = [(k, rate * dt * factor) for k, rate in zip(leaving, rates, strict=True)]
    seen = [(k, chance) for k, chance in pairs if not math.isnan(k)]
    rest = mpmath.exp(-total) + sum(chance for k, chance in pairs if math.isnan(k))
    seen.append((count - sum(k for k, _ in seen), rest))
    terms = (k * mpmath.log(chance) - mpmath.loggamma(k + 1) for k, chance in seen if k)
    return mpmath.loggamma(count + 1) + sum(terms)


# count, dt, three rates, and how many took each route.
CASES = [
    (20, 0.5, 0.4, 0.2, 1.0, 3, 0, 5),
    (20, 1, 0, 0.2, 0, 0, 4, 0),
    (20, 1, 0, 0, 0, 0, 0, 0),
    (20, 0, 1, 2, 3, 0, 0, 0),
    (0, 1, 1, 2, 3, 0, 0, 0),
    (5, 1, 1e-20, 1e-25, 0, 1, 0, 0),
    (1e7, 1, 3e-5, 6e-5, 1e-9, 310, 580, 1),
    (1e7, 1, 4e-5, 7e-5, 1e-9, 310, 580, 1),
    (2**40, 0.25, 1, 2, 1e-10, 2**37 + 2**35 * 0.2, 2**38, 20),
    (60, 1, 2000, 1, 1e-6, 57, 1, 0),
    (20, 0.5, 0.4, 0.2, 1.0, 3, NAN, 5),
    (20, 0.5, 4, 0, 1.0, 13, NAN, NAN),
    (20, 1, 900, 0, 1.0, 18, NAN, 1),
    (20, 1, 900, 1e-9, 1.0, 18, NAN, 1),
    (1e7, 1, 1e-9, 3, 1.0, 1, NAN, NAN),
    (20, 1, 1, 2, 3, NAN, NAN, NAN),
]


@PRECISIONS
def test_probabilities_and_their_gradients(engine, dtype):
    rows = torch.tensor(CASES, dtype=dtype)
    parameters, y = rows[:, :5].clone().requires_grad_(), rows[:, 5:].round()
    found = scored(law, parameters, y)
    (slopes,) = torch.autograd.grad(found.sum(), parameters)
    assert not slopes[:, 0].any()
    tolerance = 2e-7 if dtype == torch.float32 else 1e-10
    for i, (row, leaving) in enumerate(zip(parameters.tolist(), y.tolist(), strict=True)):
        # A gap in a route of rate 0 has a slope of about exp(900).
        if row[2:4] == [900, 0]:
            assert slopes[i].isfinite().all()
        with mpmath.workdps(120):
            given, step = [mpmath.mpf(each) for each in row], mpmath.mpf(10) ** -60
            exact = log_chance(*given[:2], given[2:], leaving)
            assert found[i].item() == pytest.approx(float(exact), rel=tolerance, abs=1e-12)
            for j in range(1, 5) if row[2:4] != [900, 0] else (1, 2, 4):
                moved = [each + step * (j == place) for place, each in enumerate(given)]
                slope = (log_chance(*moved[:2], moved[2:], leaving) - exact) / step
                assert slopes[i, j].item() == pytest.approx(float(slope), rel=tolerance, abs=1e-11)


def test_impossible_values():
    rates = torch.tensor([1.0, 0.0], requires_grad=True)
    values = torch.tensor([[6, 0], [1, 1], [-1, 0], [0.5, 0], [math.inf, 0], [NAN, 0]])
    with torchsr._core._runtime.unvalidated:
        found = EulerMultinomial(5, rates, 1.0).log_prob(values)
    assert (found == -math.inf).all() and not torch.autograd.grad(found.sum(), rates)[0].any()


@PRECISIONS
def test_draws_have_their_law(engine, dtype):
    rows = [(3, 0.5, 1.4, 0.8, 1), (1e7, 1, 50, 2e-6, 1e-5), (1e9, 1, 1e-9, 0, 3e-9)]
    rows += [(3e8, 0.1, 1, 2, 1e-7), (9, 0, 1, 1, 1), (9, 1, 0, 0, 0), (0, 1, 1, 1, 1)]
    rows = torch.tensor(rows, dtype=dtype)
    draws, exact = drawn(law, rows, 30_000, 3).double(), law(rows.double())
    assert_mean(draws, exact.mean)
    assert_mean((draws - exact.mean).square(), exact.variance)
    assert not draws[:, 4:].any() and not draws[:, 2, 1].any()
    outcomes = [each for each in itertools.product(range(4), repeat=3) if sum(each) <= 3]
    outcomes = torch.tensor(outcomes)
    assert_mean((draws[:, :1] == outcomes).all(-1), law(rows[0]).log_prob(outcomes).exp())


def test_integer_counts_stay_exact(engine):
    def transition(x, step):
        leaving = step.sample(EulerMultinomial(x[..., :1], torch.tensor([30.0, 3e-11]), 1))
        return torch.cat([x[..., :1] - leaving.sum(-1, keepdim=True), leaving], -1)

    count = 10**13 + 1
    model = variant(initial=lambda step: torch.tensor([count, 0, 0]), transition=transition)
    x = torchsr.ParticleFilter(model, 20_000)([NAN, NAN], seed=0).state.particles
    assert x.dtype == torch.int64 and (x.sum(-1) == count).all()
    assert_mean(x[:, [0, 2]], [count * math.exp(-30), 10])


def ward(theta, role):
    """Six patients leave by two routes, and the first is seen with Poisson noise."""

    def move(count, step):
        leaving = EulerMultinomial(count, theta[..., :2], theta[..., 2:])
        return step.sample(leaving) if role == "sampled" else leaving

    def transition(x, step):
        left = x["in"] - x["out"].sum(-1, keepdim=True)
        return {"in": left, "out": move(left, step)}

    return variant(
        initial=lambda step: {"in": torch.tensor([6.0]), "out": move(6, step)},
        transition=transition,
        observation=lambda x, step: Poisson(x["out"][..., :1] + 0.1),
    )


def enumerated(theta, ys):
    stay = (-theta[:2].sum() * theta[2:]).exp()
    chances, belief = torch.cat([(1 - stay) * theta[:2] / theta[:2].sum(), stay]), {6: 1}
    for y in ys:
        before, belief = belief, dict.fromkeys(range(7), 0)
        for n, a, b in itertools.product(before, range(7), range(7)):
            if a + b <= n:
                moves = torch.tensor([a, b, n - a - b])
                chance = Multinomial(n, chances).log_prob(moves).exp()
                fit = Poisson(a + 0.1).log_prob(torch.tensor(y)).exp()
                belief[n - a - b] = belief[n - a - b] + before[n] * chance * fit
    return sum(belief.values())


@pytest.mark.parametrize("role", ["sampled", "proposed"])
def test_likelihoods_and_gradients_as_a_state_s_law(engine, role):
    def proposal(prior, x, y, step):
        return {"out": EulerMultinomial(prior["out"].count, prior["out"].rates + 0.1 * y, 0.6)}

    given, y = torch.tensor([0.6, 0.3, 0.5], requires_grad=True), [2.0, 0.0, 1.0]
    theta, exact = given.detach().repeat(100, 1).requires_grad_(), enumerated(given, y)
    pf = torchsr.ParticleFilter(
        ward(theta, role), 600, None, proposal if role == "proposed" else None
    )
    ratio = pf(repeated(y, 100), seed=0).log_likelihood.exp() / exact.item()
    assert_mean(ratio, 1)
    slopes = torch.autograd.grad(ratio.sum(), theta)[0]
    assert_mean(slopes, torch.autograd.grad(exact.log(), given)[0])


def test_the_score_is_finite_where_nothing_can_happen(engine):
    theta = torch.tensor([[0, 0, 1], [1, 1, 0], [0, 1, 1], [90.0, 0, 9]], requires_grad=True)
    result = torchsr.ParticleFilter(ward(theta, "sampled"), 9)(torch.ones(4, 3, 1), seed=0)
    assert torch.autograd.grad(result.log_likelihood.sum(), theta)[0].isfinite().all()


def test_simulating_and_forecasting(engine):
    rates = torch.tensor([0.5, 0.2])
    model = variant(observation=lambda x, step: EulerMultinomial(8, rates + 0 * x, 1.0))
    pf, y = torchsr.ParticleFilter(model, 4000), model.simulate(2, batch_shape=(4000,), seed=0)[1]
    for draws in (y, pf.forecast(pf(y[0], seed=0).state, 2, seed=0).observations):
        assert_mean(draws, 8 * (1 - math.exp(-0.7)) * rates / 0.7)


@pytest.mark.parametrize("routes", [1, 5])
def test_it_is_an_ordinary_distribution(routes):
    small = EulerMultinomial(torch.tensor([[4], [7]]), torch.ones(routes), 0.3)
    large = small.expand((3, 2))
    draws = large.sample((4,))
    assert draws.shape == (4, 3, 2, routes) and large.support.check(draws).all()
    assert large.mean.shape == large.variance.shape == (3, 2, routes)
    assert large.log_prob(draws[0, 0, 0]).shape == (3, 2)
    torch.testing.assert_close(large.log_prob(draws), small.log_prob(draws))
    with pytest.raises(ValueError, match="support"):
        large.log_prob(draws + 8)

    def program():
        with pyro.plate("rows", 3, dim=-2), pyro.plate("columns", 2):
            pyro.sample("y", small, obs=draws[0])

    found = pyro.poutine.trace(program).get_trace().log_prob_sum()
    torch.testing.assert_close(found, large.log_prob(draws[0]).sum())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda x: (x, x.abs(), 1), "invalid `count`"),
        (lambda x: (x * NAN, x.abs(), 1), "invalid `count`"),
        (lambda x: (x.abs() / 0, x.abs(), 1), "invalid `count`"),
        (lambda x: (5, x, 1), "invalid `rates`"),
        (lambda x: (5, x.abs() / 0, 1), "invalid `rates`"),
        (lambda x: (5, x.abs(), -1), "invalid `dt`"),
        (lambda x: (x[..., 0], x, 1), r"`count` of shape \[..., 1\]"),
        (lambda x: (5, x.sum(), 1), r"`rates` of shape \[..., K\]"),
    ],
)
def test_mistakes_are_named(engine, arguments, message):
    model = variant(transition=lambda x, step: EulerMultinomial(*arguments(x)))
    with pytest.raises(ValueError, match=message):
        torchsr.ParticleFilter(model, 30)([0.0, 0.0], seed=0)
