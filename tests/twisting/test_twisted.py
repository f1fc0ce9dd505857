"""`TwistedSMC` against the Kalman filter and against quadrature, on both engines."""

import copy
import math

import economy
import pytest
import torch
from support import (
    SR,
    UNBIASED,
    ModelM,
    TwoRegimes,
    assert_mean,
    assert_same,
    linear_problem,
    over,
    repeated,
    variant,
)
from torch import nn
from torch.distributions import Cauchy, Gamma, MultivariateNormal, Normal, Poisson, StudentT
from twisting_support import COUNTS, NAN, Counts, Growth, on_a_grid

import torchsr
from torchsr import KalmanFilter, ParticleFilter, TwistedSMC
from torchsr._twisting import _trials
from torchsr.distributions import AngleNormal

pytestmark = pytest.mark.usefixtures("engine")
# With a handful of particles, a few of many series lose their trials by chance.
may_fall_back = pytest.mark.filterwarnings("ignore:The twist failed")


def assert_exact(model, y, inputs=None, resampler=None, tolerance=1e-8, **options):
    exact = KalmanFilter(model)(y, inputs, **options).log_likelihood
    result = TwistedSMC(model, 3, resampler)(y, inputs, **options)
    assert result.is_twisted.all()
    torch.testing.assert_close(result.log_likelihood, exact, rtol=0, atol=tolerance)


def assert_unbiased(log_likelihoods, exact):
    assert_mean((log_likelihoods.double() - exact).exp(), 1.0)


@over({name: UNBIASED[name] for name in ("adaptive", "cyclic-reweight", "auto-reweight", "move")})
def test_a_linear_gaussian_model_is_exact_with_inputs_and_gaps(resampler):
    model, y, inputs = linear_problem()
    assert_exact(model.double(), y, inputs, resampler)


def test_each_series_has_its_own_parameters_gaps_and_length():
    pulls = torch.tensor([[0.9], [-0.5], [1.1]])[..., None]
    model = torchsr.models.LinearGaussian(pulls, 0.7, 1.0, 1e-4, 0.0, 2.0).double()
    y = model.simulate(9, (2, 3), seed=0)[1]
    y[0, 0, 0] = y[1, 2, 3:6] = y[0, 1, -1] = NAN
    assert_exact(model, y)
    assert_exact(model, y, lengths=[[9, 1, 4], [2, 9, 6]])
    assert_exact(model, y[..., :1, :])


def test_singular_noise_is_exact_in_both_precisions():
    model = economy.new_keynesian()
    y = model.simulate(20, seed=0)[1]
    assert_exact(model, y, tolerance=1e-3)
    # One shock moves both coordinates. The economy's own are singular only to float32's rounding.
    noise, motion = [[4.0, 2.0], [2.0, 1.0]], [[0.5, 0.25], [0.0, 0.5]]
    model = torchsr.models.LinearGaussian(motion, noise, [[1.0, -1.0]], 0.01, [0.0, 1.0], noise)
    assert_exact(model.double(), y[:, :1])


class Drifting(torchsr.StateSpaceModel):
    """A known start, an entry with no noise, integer inputs, two streams and `previous_y`."""

    def initial(self, step):
        return {"place": torch.tensor([50.0]), "speed": Normal(torch.zeros(2), 1.0)}

    def transition(self, x, step):
        place = x["place"] + x["speed"].sum(-1, keepdim=True) + step.inputs[0]
        speed = Normal(0.8 * x["speed"] + 0.1 * step.previous_y[..., 1:], 0.5)
        return {"place": place, "speed": speed}

    def observation(self, x, step):
        return Normal(x["place"], 0.01), Normal(x["speed"][..., :1], 2.0)


def test_a_named_state_with_a_noiseless_entry_is_exact():
    model, inputs = Drifting().double(), torch.arange(6)[:, None] % 3
    x, y = model.simulate(6, 2, inputs, seed=0)
    assert_exact(model, y, inputs, tolerance=1e-6)
    result = TwistedSMC(model, 20)(y, inputs)
    assert (result.mean["place"] - x["place"]).abs().max() < 0.05
    assert result.paths(4)["speed"].shape == (4, 2, 6, 2)
    assert list(result.state.particles) == ["place", "speed"]


@may_fall_back
@over(UNBIASED)
def test_the_likelihood_is_unbiased(resampler):
    model = Counts()
    result = TwistedSMC(model, 3, resampler)(repeated(COUNTS, 2000), history=False)
    assert_unbiased(result.log_likelihood, on_a_grid(model, COUNTS)[0])


OBSERVATIONS = {
    "heavy tails": lambda x, step: StudentT(3.0, x, 0.3),
    "sharp Cauchy": lambda x, step: Cauchy(x, 0.1),
    "function": lambda x, step: lambda y: -(x - y).cosh().sum(-1),
    "steep counts": lambda x, step: Poisson((x + 5).exp()),
}


@may_fall_back
@pytest.mark.parametrize("kind", OBSERVATIONS)
def test_any_smooth_observation_is_unbiased_and_beats_the_bootstrap_filter(kind):
    model = variant(observation=OBSERVATIONS[kind])
    y = torch.tensor([[0.3], [1.5], [NAN], [3.5], [2.9], [4.0]])
    y = (y + 3).exp().round() if kind == "steep counts" else y
    result = TwistedSMC(model, 30)(repeated(y, 500))
    assert_unbiased(result.log_likelihood, on_a_grid(model, y, size=1601)[0])
    plain = ParticleFilter(model, 30)(repeated(y, 500))
    assert result.log_likelihood.var() < plain.log_likelihood.var() / 2


def test_an_angle_is_followed_round_the_circle():
    def model(law):
        return variant(
            initial=lambda step: Normal(2.0, 0.2),
            transition=lambda x, step: law(x + 1, 0.2),
            observation=lambda x, step: law(x, 0.05),
        ).double()

    x, y = model(Normal).simulate(30, seed=0)
    wrapped = torch.atan2(y.sin(), y.cos())
    result = TwistedSMC(model(AngleNormal), 50)(wrapped)
    exact = KalmanFilter(model(Normal))(y).log_likelihood
    torch.testing.assert_close(result.log_likelihood, exact, rtol=0, atol=1e-6)
    assert (result.mean - x).cos().min() > math.cos(0.25)
    assert result.paths(5)[:, 1:].abs().max() <= math.pi


def test_a_factor_counts():
    def transition(x, step):
        step.factor(-x.square().sum(-1) / 2)
        return Normal(x, 1.0)

    y = torch.tensor([[1.0], [2.0]])
    # The factor is a second observation of x₀, at 0, but for a constant.
    both = variant(observation=lambda x, step: Normal(x.expand(*x.shape[:-1], 2), 1.0))
    exact = KalmanFilter(both)([[1.0, 0.0], [2.0, NAN]]).log_likelihood + math.log(math.tau) / 2
    result = TwistedSMC(variant(transition=transition), 10)(repeated(y, 2000))
    assert_unbiased(result.log_likelihood, exact)


def test_moments_and_paths_are_the_smoothers_and_the_state_is_the_filters():
    model = Counts()
    _, mean, variance = on_a_grid(model, COUNTS)
    result = TwistedSMC(model, 2000)(repeated(COUNTS, 40))
    assert_mean(result.mean[..., 0], mean)
    assert_mean(result.variance[..., 0], variance)
    paths = result.paths(50)[..., 0]
    assert_mean(paths.mean(0), mean)
    assert_mean((paths - mean).square().mean(0), variance)
    assert_mean(result.state.mean[:, 0], mean[-1])
    longer = torch.cat([COUNTS, torch.tensor([[2.0]])])
    resumed = ParticleFilter(model, 2000)(repeated(longer[-1:], 40), state=result.state)
    assert_unbiased(resumed.log_likelihood, on_a_grid(model, longer)[0])


@may_fall_back
def test_the_moments_survive_where_the_paths_have_merged():
    model = ModelM()
    y = model.simulate(150, seed=0)[1]
    exact = KalmanFilter(model).smooth(y)
    result = TwistedSMC(model, 64, twist=lambda x, step: torch.zeros_like(x[..., 0]))(y, seed=1)
    assert result.paths(20)[:, 0].unique().numel() == 1
    # With 8 effective particles at least, the error's variance is at most an eighth of the state's.
    assert ((result.mean - exact.mean).square() / exact.variance).mean() < 2 / 8
    assert 0.7 < (result.variance / exact.variance).mean() < 1.1


def test_gradients_match_quadrature():
    mu = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    total, mean, _ = on_a_grid(Counts(mu), COUNTS)
    exact = [torch.autograd.grad(each, mu, retain_graph=True)[0] for each in (total, mean[1])]
    each = torch.full((200, 1), 0.3, requires_grad=True)
    result = TwistedSMC(Counts(each), 300)(repeated(COUNTS, 200))
    with torch.no_grad():
        assert result.variance.isfinite().all()  # Asked for here first, it keeps its gradient.
    for value, wanted in zip((result.log_likelihood, result.mean[:, 1]), exact, strict=True):
        assert_mean(torch.autograd.grad(value.sum(), each, retain_graph=True)[0][:, 0], wanted)


def test_a_twist_that_fails_is_dropped_for_that_series_alone():
    model = Growth([[1.0], [0.0]])
    y = model.simulate(60, 2, seed=0)[1].expand(10, -1, -1, -1)
    with pytest.warns(UserWarning, match=r"twist failed for 10 of 20 series, first for \(0, 0\)"):
        result = TwistedSMC(model, 300)(y)
    assert result.is_twisted.tolist() == [[False, True]] * 10
    plain = ParticleFilter(model, 300)(y)
    assert_mean((result.log_likelihood - plain.log_likelihood)[:, 0], 0.0)
    assert result.log_likelihood[:, 1].std() < 1e-3


@may_fall_back
def test_a_missed_mode_is_noticed_though_the_weights_look_healthy():
    model = variant(0.01, observation=lambda x, step: Normal(x * x, 0.2))
    y = torch.tensor([[4.0]])
    result = TwistedSMC(model, 5000)(repeated(y, 20))
    assert result.is_twisted.sum() <= 1
    assert abs(result.log_likelihood.median() - on_a_grid(model, y, size=3201)[0]) < 0.2


@may_fall_back
def test_a_mirrored_mode_is_noticed_with_few_particles():
    model = variant(
        initial=lambda step: Normal(0.05, 2.0),
        transition=lambda x, step: Normal(x, 0.05),
        observation=lambda x, step: Normal(x * x, 0.5),
    )
    result = TwistedSMC(model, 200)(repeated([4.0] * 5, 20))
    assert result.is_twisted.sum() <= 1


class Bearings(torchsr.StateSpaceModel):
    """A target on a nearly straight course, whose direction a moving observer measures."""

    def initial(self, step):
        return Normal(torch.tensor([5.0, 1, -0.08, -0.09]), torch.tensor([1.0, 1, 0.05, 0.05]))

    def transition(self, x, step):
        return Normal(torch.cat([x[..., :2] + x[..., 2:], x[..., 2:]], -1), 0.001)

    def observation(self, x, step):
        east, north = (x[..., :2] - step.inputs).split(1, -1)
        return AngleNormal(north.atan2(east), 0.026)


def test_the_fit_finds_a_target_from_its_bearings_alone():
    course = torch.tensor([[0.1, -0.12]] * 13 + [[0.05, 0.14]] * 17).cumsum(0)
    x, y = Bearings().simulate(30, 20, course, seed=0)
    result = TwistedSMC(Bearings(), 300)(y, course)
    assert result.is_twisted.all()
    assert ((result.mean - x).square() / result.variance)[:, -1].sqrt().max() < 5


def test_the_model_is_asked_only_about_likely_states():
    depths = torch.linspace(0, 40, 201)

    def observation(x, step):
        cell = (x - 1000).floor().long()
        return Normal(torch.lerp(depths[cell], depths[cell + 1], x - 1000 - cell), 0.2)

    start, y = lambda step: Normal(1100.0, 2.0), [20.1, 20.3, 19.8]
    line = variant(initial=start, observation=lambda x, step: Normal((x - 1000) / 5, 0.2))
    result = TwistedSMC(variant(initial=start, observation=observation), 10)(y)
    assert abs(result.log_likelihood - KalmanFilter(line)(y).log_likelihood) < 1e-3


def test_a_poor_twist_that_is_a_plain_function_is_not_switched_off_in_training():
    gain, y = torch.tensor(0.2, requires_grad=True), repeated([2.0] * 20, 100)
    smc = TwistedSMC(ModelM(), 20, twist=lambda x, step: -gain * (x[..., 0] + 6) ** 2)
    result = smc(y)
    assert result.is_twisted.all()
    assert torch.autograd.grad(result.log_likelihood.mean(), gain)[0] < -1
    with torch.no_grad(), pytest.warns(UserWarning, match="twist failed"):
        assert smc(y).is_twisted.float().mean() < 0.5


@may_fall_back
@pytest.mark.parametrize("seed", [None, 3])
def test_the_choice_of_a_twist_knows_nothing_of_the_kept_draws(seed, monkeypatch):
    """With no margin, the first trials decide. Their luck must not show in the estimates."""
    monkeypatch.setattr(_trials, "_DAMNING", 0.0)
    model, y = Counts(), torch.tensor([[1.0], [2.0]])
    result = TwistedSMC(model, 3)(repeated(y, 10_000), seed=seed, history=False)
    assert 0.1 < result.is_twisted.float().mean() < 0.9
    exact = on_a_grid(model, y)[0]
    for chosen in (result.is_twisted, ~result.is_twisted):
        assert_unbiased(result.log_likelihood[chosen], exact)


class Pull(nn.Module):
    """For model M, the exact twist and proposal if `gain` is 1. The input is the next y."""

    def __init__(self, gain):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, x, step):
        return -self.gain * (x - step.inputs).square().sum(-1) / 4

    def propose(self, prior, x, y, step):
        future = self.gain / 2 * (step.t == 0)
        precision = 2 + future
        return Normal((prior.mean + y + future * step.inputs) / precision, precision.rsqrt())


def test_an_exact_twist_and_proposal_of_ones_own_give_the_exact_likelihood():
    pull, y, ahead = Pull(1.0), [1.0, 2.0], [2.0, 99.0]
    with torch.no_grad():
        result = TwistedSMC(ModelM(), 5, proposal=pull.propose, twist=pull)(y, ahead)
    torch.testing.assert_close(result.log_likelihood, KalmanFilter(ModelM())(y).log_likelihood)
    assert (result.ess > 4.999).all()


def train(smc, y):
    optimizer = torch.optim.Adam(smc.parameters(), lr=0.1)
    for iteration in range(60):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - iteration / 60)
        optimizer.zero_grad()
        smc(y, [2.0, 99.0], history=False).log_likelihood.mean().neg().backward()
        optimizer.step()


@pytest.mark.parametrize("gradient", ["score", "pathwise"])
def test_the_likelihood_trains_a_twist_towards_the_exact_one(gradient):
    pull, y = Pull(0.1), repeated([1.0, 2.0], 20)
    smc = TwistedSMC(ModelM(), 200, torchsr.SystematicResampler(1.0, gradient), twist=pull)
    train(smc, y)
    assert abs(pull.gain - 1) < 0.1


def test_a_twist_that_reads_the_models_parameter_leaves_its_gradient_right():
    mu = torch.zeros(300, 1, requires_grad=True)
    smc = TwistedSMC(ModelM(mu), 300, twist=lambda x, step: -(x + 1 - mu).square().sum(-1) / 4)
    total = smc(repeated([1.0, 2.0], 300)).log_likelihood.sum()
    assert_mean(torch.autograd.grad(total, mu)[0], 0.8)


def test_a_twist_and_a_proposal_train_end_to_end():
    pull, y = Pull(0.1), repeated([1.0, 2.0], 400)
    layer = torchsr.SystematicResampler(1.0)
    smc = TwistedSMC(ModelM(), 2, layer, pull.propose, pull)
    train(smc, y)
    assert abs(pull.gain - 1) < 0.15


@may_fall_back
@over({name: UNBIASED[name] for name in ("systematic", "sequential-reweight")})
def test_a_twist_of_ones_own_serves_any_model_with_gaps_and_lengths(resampler):
    model, y = TwoRegimes(torch.tensor([[1.0, -1.0], [0.0, 0.5]])), torch.tensor([0.1, NAN, 2.2, 1])
    smc = TwistedSMC(model, 3, resampler, twist=lambda x, step: 0.8 * x[..., 0].float() - step.t)
    result = smc(repeated(y, 4000), lengths=torch.tensor([3, 4]).repeat(2000))
    assert result.state.particles.dtype == result.paths(2).dtype == torch.long
    assert_unbiased(result.log_likelihood[::2], model.exact_log_likelihood(y[:3]))
    assert_unbiased(result.log_likelihood[1::2], model.exact_log_likelihood(y))


@may_fall_back
def test_a_proposal_of_ones_own_goes_with_the_fitted_twist():
    model = Counts()
    smc = TwistedSMC(model, 5, proposal=lambda prior, x, y, step: Normal(prior.mean + 0.3, 0.9))
    assert_unbiased(smc(repeated(COUNTS, 3000)).log_likelihood, on_a_grid(model, COUNTS)[0])


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        ({"transition": lambda x, step: StudentT(3.0, x)}, "`transition` gives a StudentT"),
        ({"initial": lambda step: Gamma(1.0, 1.0)}, "`initial` gives a Gamma"),
        ({"transition": lambda x, step: x + step.sample(Normal(0.0, 1.0))}, "random draws"),
        ({"transition": lambda x, step: x + torch.randn_like(x)}, "random draws"),
        ({"initial": lambda step: torch.tensor([3])}, "gives integers"),
        ({"transition": lambda x, step: (Normal, Cauchy)[step.t == 2](x, 1.0)}, "Cauchy at step 2"),
    ],
)
def test_other_models_are_refused_by_name(methods, cause):
    with pytest.raises(TypeError, match=f'{cause}.*twist=.*k="auto"'):
        TwistedSMC(variant(**methods), 10)([1.0, 2.0, 3.0])


def test_faults_are_named():
    with pytest.raises(ValueError, match="twist must return a value for each particle"):
        TwistedSMC(ModelM(), 10, twist=lambda x, step: x)([1.0, 2.0])
    pull = Pull(NAN)
    with pytest.raises(ValueError, match=r"`twist` gave a NaN .* at step 0"):
        TwistedSMC(ModelM(), 10, twist=pull)([1.0, 2.0], [0.0, 0.0])
    with pytest.raises(ValueError, match="`transition` gave an invalid `scale` at step 1"):
        TwistedSMC(variant(transition=lambda x, step: Normal(x, -1.0)), 10)([1.0, 2.0])
    with pytest.raises(torchsr.FilterCollapse, match="step 1"):
        TwistedSMC(Counts(), 10)([1.0, -2.0])
    lost = TwistedSMC(Counts(), 10, on_collapse="continue")([[[1.0], [-2]], [[1], [2]]])
    assert lost.log_likelihood.isfinite().tolist() == [False, True]
    bare = TwistedSMC(ModelM(), 10)([1.0], history=False)
    assert bare.mean is None
    with pytest.raises(ValueError, match="history=False"):
        bare.paths(1)


def test_a_twist_that_leads_to_invalid_states_falls_back():
    """The prior all but never goes below 0.3, where the scale is invalid. The data lead there."""
    model = variant(
        transition=lambda x, step: MultivariateNormal(x, 0.01 * torch.eye(1)),
        initial=lambda step: Normal(1.0, 0.1),
        observation=lambda x, step: Normal(x, torch.where(x > 0.3, 0.02, -1.0)),
    )
    with pytest.warns(UserWarning, match="twist failed for this series"):
        assert TwistedSMC(model, 50)([1.0, 0.28]).log_likelihood.isfinite()


def test_a_seed_repeats_the_run_and_leaves_the_generator_alone():
    smc, before = TwistedSMC(Counts(), 20, SR(2)), torch.get_rng_state()
    result = smc(COUNTS, seed=1)
    assert_same(result, copy.deepcopy(smc)(COUNTS, seed=1))
    assert torch.equal(result.paths(3, seed=0), result.paths(3, seed=0))
    assert result.log_likelihood == smc(COUNTS, seed=1, history=False).log_likelihood
    assert result.log_likelihood != smc(COUNTS, seed=2).log_likelihood
    assert torch.equal(before, torch.get_rng_state())
    assert smc.forecast(result.state, 2).observations.shape == (20, 2, 1)


@pytest.mark.eager_only
def test_checkpoints_and_transforms_give_the_same_gradient():
    def total(mu, **options):
        return TwistedSMC(Counts(mu), 20, **options)(COUNTS, seed=0).log_likelihood

    mu = torch.tensor(0.3, requires_grad=True)
    (plain,) = torch.autograd.grad(total(mu), mu)
    torch.testing.assert_close(torch.autograd.grad(total(mu, checkpoint=True), mu)[0], plain)
    torch.testing.assert_close(torch.func.grad(total)(mu.detach()), plain)
    torch.testing.assert_close(torch.func.jacfwd(total, randomness="same")(mu.detach()), plain)
