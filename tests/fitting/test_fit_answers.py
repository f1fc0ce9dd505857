"""What `fit` finds, against exact maxima. Any warning that a test does not expect fails it."""

import math

import numpy as np
import pytest
import torch
from fit_problems import Cohort, Decay, Events, Nile, exactly, fitted, kalman
from scipy import optimize
from statsmodels.datasets import nile
from support import SR
from torch import nn
from torch.distributions import (
    Bernoulli,
    Categorical,
    MultivariateNormal,
    Normal,
    Uniform,
    constraints,
)

import torchsr
from torchsr import Parameter

FLOW = nile.load_pandas().data["volume"].to_numpy()
_, SERIES = Decay().simulate(80, seed=0)


def nile_by_hand(level, noise):
    mean, variance, total = 0.0, 1e7 - level, 0.0
    for y in FLOW:
        variance += level
        spread = variance + noise
        total -= (math.log(2 * math.pi * spread) + (y - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (y - mean), variance * noise / spread
    return total


@pytest.fixture(scope="module")
def nile_answer():
    """The maximum, the standard errors by finite differences, and the level's profile interval."""
    found = optimize.minimize(lambda p: -nile_by_hand(*np.exp(p)), [7, 9], method="Nelder-Mead")
    best, moves = np.exp(found.x), np.diag(np.exp(found.x) / 100)

    def bend(u, v):
        corners = [s * t * nile_by_hand(*(best + s * u + t * v)) for s in (1, -1) for t in (1, -1)]
        return sum(corners) / (4 * u.sum() * v.sum())

    def fall(level):
        inner = optimize.minimize_scalar(lambda p: -nile_by_hand(level, math.exp(p)), (9, 10))
        return inner.fun - found.fun - 1.92073

    errors = np.linalg.inv([[-bend(u, v) for u in moves] for v in moves]).diagonal() ** 0.5
    return -found.fun, errors, [optimize.brentq(fall, best[0], end) for end in (10, 1e5)]


@pytest.mark.parametrize("is_exact", [True, False])
def test_the_nile(is_exact, nile_answer):
    (top, errors, interval), model = nile_answer, Nile()
    fit = exactly(model, FLOW) if is_exact else fitted(model, FLOW, 1000)
    assert top - nile_by_hand(model.level.item(), model.noise.item()) < (1e-3 if is_exact else 0.1)
    assert torch.equal(fit.estimates["level"], model.level)
    assert abs(fit.log_likelihood - kalman(model, FLOW)) < 1e-3 + 5 * fit.log_likelihood_error
    found = [fit.standard_errors[name].item() for name in ("level", "noise")]
    assert found == pytest.approx(errors, rel=0.01 if is_exact else 0.25)
    before = model.level
    profile = fit.profile("level", progress=False)
    assert profile.interval == pytest.approx(interval, rel=0.02 if is_exact else 0.25)
    assert torch.equal(model.level, before)


def test_a_parameter_with_no_gradient():
    fit = fitted(Cohort(), Cohort.Y)
    top = max(Cohort.exact(k / 100) for k in range(30, 55))
    assert Cohort.exact(fit.estimates["fraction"]) > top - 0.3


def test_a_gradient_that_misleads():
    top = -optimize.minimize(lambda p: -Events.exact(p), [0, -1], method="Nelder-Mead").fun
    assert Events.exact(fitted(Events(), Events.Y).estimates["log_rates"]) > top - 0.3


class Boxed(Decay):
    """Its observations are bounded, so the filter collapses unless the level is about right."""

    def __init__(self, level):
        super().__init__()
        self.requires_grad_(False)
        self.level = Parameter(level)

    def observation(self, x, step):
        return Uniform(self.level + x - 1, self.level + x + 1)


def test_a_start_at_which_the_filter_collapses():
    y, model = Boxed(12.0).simulate(40, seed=1)[1], Boxed(5.0)
    with pytest.raises(torchsr.FilterCollapse):
        torchsr.ParticleFilter(model, 500)(y, seed=0)
    fit = fitted(model, y, 2000)
    assert list(fit.estimates) == ["level"] and model.slope.item() == pytest.approx(0.7)
    assert abs(fit.estimates["level"] - 12) < 5 * fit.standard_errors["level"] < 5


class Turning(torchsr.StateSpaceModel):
    """Plain parameters, used in ways that no broadcasting would survive."""

    def __init__(self, matrix, offset):
        super().__init__()
        self.layer = nn.Linear(2, 2, bias=False)
        self.layer.weight.data = torch.tensor(matrix).T.contiguous().T
        self.offset = nn.Parameter(torch.tensor(offset))
        self.aliases = [self.offset]

    def initial(self, step):
        return Normal(torch.zeros(2), 1.0)

    def transition(self, x, step):
        return Normal(self.layer(x), 1.0)

    def observation(self, x, step):
        large, small = self.aliases[0]
        return Normal(x + torch.stack([large / 1000, small * 1000]), 1.0)


@pytest.mark.parametrize("resampler", [None, SR("auto")], ids=["systematic", "auto"])
def test_matrices_aliases_and_wild_units(resampler):
    y = Turning([[0.6, 0.3], [-0.3, 0.6]], [2000.0, -0.001]).simulate(60, seed=0)[1]
    model, other = (Turning([[0.1, 0.0], [0.0, 0.1]], [500.0, 0.0005]) for _ in range(2))
    exact, fit = exactly(other, y), fitted(model, y, 1000, resampler)
    assert kalman(model, y) > exact.log_likelihood - 0.3
    torch.testing.assert_close(fit.standard_errors, exact.standard_errors, rtol=0.25, atol=0)
    # The first 100 iterations are IF2's, which must get near by itself.
    assert fit._traces[:, 99, 0].max() > exact.log_likelihood - 5


def test_a_panel_with_lengths_shares_the_parameters():
    y, lengths = Decay().simulate(20, 12, seed=0)[1], [20, 9, 14] * 4
    exact = exactly(Decay(0.1, 2.0), y, lengths=lengths)
    fitted(model := Decay(0.1, 2.0), y, lengths=lengths)
    assert kalman(model, y, lengths=lengths) > exact.log_likelihood - 0.2


def test_a_proposal_is_used_and_left_alone():
    model, proposal = Decay(0.1, 2.0), torchsr.proposals.GaussianProposal(1, 1, hidden_dim=2)
    weights = [each.clone() for each in proposal.parameters()]
    pf = torchsr.ParticleFilter(model, 300, proposal=proposal)
    torchsr.fit(pf, SERIES, seed=0, progress=False)
    assert kalman(model, SERIES) > exactly(Decay(), SERIES).log_likelihood - 0.2
    assert all(map(torch.equal, weights, proposal.parameters()))


def test_a_simplex_has_the_errors_of_a_multinomial():
    class Shares(Decay):
        def __init__(self):
            super().__init__()
            self.requires_grad_(False)
            self.shares = Parameter([0.1, 0.1, 0.8], constraints.simplex)

        def observation(self, x, step):
            return Categorical(self.shares)

    shares = torch.tensor([0.5, 0.3, 0.2])
    fit = fitted(Shares(), [0] * 50 + [1] * 30 + [2] * 20, 16, search={"shares": (0, 1)})
    torch.testing.assert_close(fit.estimates["shares"], shares, atol=0.01, rtol=0)
    errors = (shares * (1 - shares) / 100).sqrt()
    torch.testing.assert_close(fit.standard_errors["shares"], errors, atol=0, rtol=0.1)
    with pytest.raises(ValueError, match="cannot be profiled"):
        fit.profile("shares[0]")


def test_a_ready_model_goes_by_its_arguments_names():
    model = torchsr.models.LinearGaussian(0.2, 3, 1, 0.5, 0, 1, learn=["transition_cov"])
    fit = fitted(model, SERIES, search={"transition_cov": (0.1, 5)}, starts=5)
    torch.testing.assert_close(fit.estimates["transition_cov"], model.transition_cov)
    found = kalman(model, SERIES)
    assert found > exactly(model, SERIES).log_likelihood - 0.1


@pytest.mark.parametrize(
    "read", [lambda a: a.item(), lambda a: a.tolist(), lambda a: a.data.numpy()]
)
def test_a_model_that_cannot_take_a_value_for_each_particle_says_so(read):
    class Reading(Decay):
        def transition(self, x, step):
            return Normal(self.slope * x, 1 + 0 * float(read(self.raw_noise)))

    model = Reading(0.1, 2.0)
    with pytest.warns(UserWarning, match="cannot take a value.*for each particle.*reads a tensor"):
        fitted(model, SERIES[:30], starts=1)
    assert type(model.raw_noise) is nn.Parameter
    assert kalman(model, SERIES[:30]) > exactly(Decay(), SERIES[:30]).log_likelihood - 0.2


def test_thousands_of_weights_go_straight_to_gradients():
    class Network(torchsr.StateSpaceModel):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(1, 60), nn.Tanh(), nn.Linear(60, 60), nn.Tanh())
            self.net.append(nn.Linear(60, 1))

        def initial(self, step):
            return Normal(0.0, 1.0)

        def transition(self, x, step):
            return Normal(self.net(x), 1.0)

        def observation(self, x, step):
            return Normal(x, 0.7)

    y = Decay(0.95).simulate(3, 100, seed=0)[1]
    with torch.no_grad():
        truth = torchsr.ParticleFilter(Decay(0.95), 1000)(y, seed=0).log_likelihood.sum()
    fit = fitted(Network(), y, 16)
    assert fit.log_likelihood > truth - 5 and len(fit.starts) == 1
    assert "3,600 numbers" in str(fit) and fit.standard_errors["net.0.bias"].isnan().all()


class Product(Decay):
    """Only the product of its two parameters counts, or with `spare` one of them not at all."""

    def __init__(self, spare=False):
        super().__init__()
        self.other, self.spare = Parameter(1.0, constraints.positive), spare

    def observation(self, x, step):
        return Normal(x, self.noise if self.spare else self.noise * self.other)


@pytest.mark.parametrize("how", [fitted, exactly])
@pytest.mark.parametrize(("spare", "names"), [(False, "noise, other"), (True, "other")])
def test_a_ridge_is_reported(how, spare, names):
    with pytest.warns(UserWarning, match=f"standard errors of {names} are unreliable.*ridge"):
        fit = how(Product(spare), SERIES[:30])
    assert fit.profile("other", num_points=7, progress=False).interval == (0, math.inf)


class Coin(Decay):
    """Its likelihood has no Monte Carlo noise, and is skewed on the logit scale."""

    def __init__(self, sign=1):
        super().__init__()
        self.requires_grad_(False)
        bounds = constraints.unit_interval if sign == 1 else constraints.less_than(0.0)
        self.chance, self.sign = Parameter(sign * 0.5, bounds), sign

    def observation(self, x, step):
        return Bernoulli((self.sign * self.chance).clamp(max=0.99))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_skew_moves_neither_the_estimate_nor_the_profile(sign):
    def fall(p):
        return math.log(p / 0.05) + 19 * math.log((1 - p) / 0.95) + 1.92073

    fit = fitted(Coin(sign), [1] + [0] * 19, 16)
    assert fit.estimates["chance"].item() == pytest.approx(sign * 0.05, rel=0.05)
    ends = sorted(sign * optimize.brentq(fall, 0.05, end) for end in (1e-6, 0.9))
    assert fit.profile("chance", progress=False).interval == pytest.approx(ends, rel=0.03)


def test_a_profile_with_its_maximum_on_the_boundary():
    y = Decay(0.7, 0.01).simulate(20, seed=0)[1]
    y = torch.cat([y[:1], (y[1:] + y[:-1]) / 2])  # Smoother than any noise would leave it.
    model = Decay()
    model.raw_slope.requires_grad_(False)
    with pytest.warns(UserWarning, match="unreliable"):
        fit = exactly(model, y)
    end = optimize.brentq(
        lambda sd: kalman(Decay(0.7, sd), y) - fit.log_likelihood.item() + 1.92073, 1e-3, 5
    )
    interval = fit.profile("noise", num_points=7, progress=False).interval
    assert interval == pytest.approx((0, end), rel=0.02)


def test_a_plain_parameter_that_starts_almost_at_zero():
    model = Decay()
    del model.slope
    model.slope = nn.Parameter(torch.tensor(1e-7))
    assert exactly(model, SERIES).log_likelihood > exactly(Decay(), SERIES).log_likelihood - 1e-3


def test_a_seasonal_model_is_searched_by_iterated_filtering():
    class Seasonal(Decay):
        def observation(self, x, step):
            return Normal(x + math.cos(step.t), self.noise)

    model, y = Seasonal(), SERIES + torch.arange(80.0).cos()[:, None]
    with torch.inference_mode():
        assert not fitted(model, y).warnings


def test_maxima_of_equal_height_are_reported():
    class Signless(Decay):
        def observation(self, x, step):
            return Normal(x, self.noise.log().abs() + 0.3)

    y = Decay(0.7, 2.0).simulate(150, seed=0)[1]
    with pytest.warns(UserWarning, match="The starts disagree"):
        exactly(Signless(0.7, 0.2), y, search={"noise": (2, 9)}, starts=2, seed=0)


def printed_interval(fit, label):
    (row,) = (line for line in repr(fit).splitlines() if line.startswith(f"{label} "))
    return [float(cell) for cell in row.removeprefix(label).split()[2:4]]


class Offsets(torchsr.StateSpaceModel):
    """Independent Gaussian pairs, so that the estimates are the sample's moments."""

    def __init__(self, mean, covariance):
        super().__init__()
        self.mean, self.covariance = mean, covariance

    def initial(self, step):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(0 * x, 1.0)

    def observation(self, x, step):
        return MultivariateNormal(0 * x + self.mean, self.covariance)


PAIRS = torch.tensor([[1.0, 0.5], [-1.0, 1.0], [2.0, -0.5], [-2.0, -1.5], [0.0, 0.5]])


def test_the_interval_of_a_rare_share_stays_above_zero():
    class Shares(Decay):
        def __init__(self):
            super().__init__()
            self.requires_grad_(False)
            self.shares = Parameter([0.1, 0.9], constraints.simplex)

        def observation(self, x, step):
            return Categorical(self.shares)

    fit = fitted(Shares(), [0] * 2 + [1] * 48, 16)
    share, error = fit.estimates["shares"][0], fit.standard_errors["shares"][0]
    assert share - 1.96 * error < 0
    ends = (share.logit() + torch.tensor([-1.96, 1.96]) * error / (share * (1 - share))).sigmoid()
    assert printed_interval(fit, "shares[0]") == pytest.approx(ends.tolist(), rel=1e-3)
    assert printed_interval(fit, "shares[1]") == pytest.approx((1 - ends).tolist()[::-1], rel=1e-3)


def test_the_interval_of_a_variance_in_a_matrix_stays_above_zero():
    fit = exactly(
        Offsets(torch.zeros(2), Parameter(torch.eye(2), constraints.positive_definite)), PAIRS
    )
    # The second variance is b² + c², for the Cholesky factor's last row (b, c). The estimates of
    # b and log c are independent, with known variances.
    b, c = torch.linalg.cholesky(PAIRS.T @ PAIRS / len(PAIRS))[1].tolist()
    variances, slopes = np.array([c**2 + b**2 / 2, 1 / 2]) / len(PAIRS), 2 * np.array([b, c**2])
    error = math.sqrt(variances @ slopes**2)
    assert b**2 + c**2 - 1.96 * error < 0
    db, dlog_c = variances * slopes / error
    ends = [(b + z * db) ** 2 + (c * math.exp(z * dlog_c)) ** 2 for z in (-1.96, 1.96)]
    assert printed_interval(fit, "covariance[1, 1]") == pytest.approx(ends, rel=0.01)


def test_a_real_vector_is_not_taken_for_logarithms():
    model = Offsets(Parameter([900.0, 900.0], constraints.real_vector), 1e6 * torch.eye(2))
    fit, half = exactly(model, 1000 * PAIRS + 3000), 1959.964 / math.sqrt(len(PAIRS))
    assert not fit.warnings
    interval = fit.profile("mean[0]", progress=False).interval
    assert interval == pytest.approx((3000 - half, 3000 + half), rel=0.01)
