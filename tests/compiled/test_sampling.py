"""Compiled simulations, forecasts and look-ahead. Smoothers and `predict` run on both engines in
their own files."""

import copy
import math

import pytest
import torch
from support import M_LOG_LIKELIHOOD, SR, ModelM, assert_mean, repeated, variant
from torch.distributions import Categorical, Normal, Poisson

import torchsr
from torchsr.distributions import AngleNormal


class Market(torchsr.StateSpaceModel):
    """A named state with an integer and an angle, which reads the time, inputs and last y."""

    def __init__(self, drift=0.0):
        super().__init__()
        self.register_buffer("drift", torch.as_tensor(drift))

    def initial(self, step):
        return {
            "level": Normal(0.0, 1.0),
            "mood": torch.tensor([2**30 + 1]),
            "angle": Normal(3.0, 0.1),
        }

    def transition(self, x, step):
        push = (
            self.drift
            + step.inputs
            + 0.2 * step.previous_y[..., :1].nan_to_num()
            + math.cos(step.t)
        )
        mood = x["mood"] + step.sample(Categorical(torch.tensor([0.7, 0.3])))
        return {
            "level": Normal(0.5 * x["level"] + push, 0.5),
            "mood": mood,
            "angle": AngleNormal(x["angle"], 0.1),
        }

    def observation(self, x, step):
        return Normal(x["level"], 1.0), Poisson((x["mood"] - 2**30).float())


def summary(states, observations):
    values = [
        states["level"],
        (states["mood"] - 2**30).float(),
        states["angle"].cos(),
        observations,
    ]
    values = torch.cat(values, -1)
    return torch.cat([values, values**2], -1)


@pytest.mark.parametrize("differing", [None, "drift", "inputs"])
def test_a_simulation_has_the_eager_law(differing):
    count = 3000
    spread = torch.linspace(-3, 3, count)[:, None]
    model = Market(spread if differing == "drift" else 0.0)
    inputs = torch.arange(4.0)[:, None] + (spread[:, None] if differing == "inputs" else 0)
    eager = model.simulate(4, count, inputs, seed=0)
    model.compile(strict=True)
    found = model.simulate(4, count, inputs, seed=0)
    assert [(x.shape, x.dtype) for x in found[0].values()] == [
        (x.shape, x.dtype) for x in eager[0].values()
    ]
    gaps = summary(*found) - summary(*eager)
    assert_mean(gaps, 0)
    assert_mean(gaps * spread[:, None], 0)
    assert torch.equal(found[1], copy.deepcopy(model).simulate(4, count, inputs, seed=0)[1])


def test_a_simulation_shares_no_noise_with_a_filter_of_the_same_seed():
    (model := ModelM()).compile(strict=True)
    (pf := torchsr.ParticleFilter(model, 1)).compile(strict=True)
    x, y = model.simulate(3, seed=0)
    assert x.shape == (3, 1) and not torch.isclose(pf(y, seed=0).mean, x).any()


@pytest.mark.parametrize("has_y", [True, False])
def test_a_forecast_has_the_eager_law(has_y):
    pf = torchsr.ParticleFilter(Market(), 4000)
    state = pf([[0.5, 1.0], [2.0, 2.0]], [0.0, 1.0], seed=0).state
    state = state if has_y else torchsr.FilterState.from_particles(state.particles, t=1)
    eager = pf.forecast(state, 3, [1.0, 2.0, 3.0], seed=0)
    pf.compile(strict=True)
    found = pf.forecast(state, 3, [1.0, 2.0, 3.0], seed=0)
    assert found.log_weights is state.log_weights and found._angles == eager._angles == (2,)
    gaps = summary(found.states, found.observations) - summary(eager.states, eager.observations)
    assert_mean(gaps, 0)
    assert gaps.any()


def test_a_forecast_has_its_gradient():
    drift = torch.zeros((), requires_grad=True)
    pf = torchsr.ParticleFilter(variant(transition=lambda x, step: Normal(x + drift, 1.0)), 50)
    pf.compile(strict=True)
    ahead = pf.forecast(pf([1.0]).state, 3)
    assert torch.autograd.grad(ahead.observation_mean()[-1, 0], drift)[0] == pytest.approx(3)


@pytest.mark.parametrize(
    "methods",
    [
        {"transition": lambda x, step: Normal(x, 2.0 - step.t + 0 * x)},
        {"transition": lambda x, step: (x * 0 + 2 - step.t).sqrt()},
        {"observation": lambda x, step: Poisson(1.5 - step.t + 0 * x)},
        {"observation": lambda x, step: lambda y: x[..., 0]},
        {"observation": lambda x, step: Normal(x, 1.0) if step.t else lambda y: x[..., 0]},
        {"transition": lambda x, step: step.factor(x[..., 0]) or x},
        {"transition": lambda x, step: x[..., 0]},
    ],
)
@pytest.mark.filterwarnings("ignore:This model runs eagerly")
def test_a_simulation_has_the_eager_errors(methods):
    model, messages = variant(**methods), []
    for _ in range(2):
        with pytest.raises((TypeError, ValueError)) as caught:
            model.simulate(5, 4)
        messages.append((caught.type, str(caught.value)))
        model.compile()
    assert messages[0] == messages[1]


def test_what_cannot_be_compiled_falls_back():
    model = variant(observation=lambda x, step: Normal(x.mode(-1, True).values, 1.0))
    model.compile()
    with pytest.warns(UserWarning, match="This model runs eagerly.*`mode`"):
        assert model.simulate(3)[1].shape == (3, 1)
    pf = torchsr.ParticleFilter(model, 10)
    state = pf([1.0]).state
    pf.compile(strict=True)
    with pytest.warns(UserWarning, match="This forecast runs eagerly"):
        pf.forecast(state, 2)


def test_a_state_with_a_flag_is_smoothed():
    model = variant(
        initial=lambda step: {"level": Normal(0.0, 1.0), "was_high": torch.tensor([False])},
        transition=lambda x, step: {"level": Normal(x["level"], 1.0), "was_high": x["level"] > 0},
        observation=lambda x, step: Normal(x["level"], 1.0),
    )
    model.compile(strict=True)
    paths = torchsr.smooth(model, torchsr.ParticleFilter(model, 50)([0.0, 1.0], history=True), 200)
    assert torch.equal(paths["was_high"][:, 1], paths["level"][:, 0] > 0)


def optimal(x, y, step):
    return Normal(x, 2**0.5).log_prob(y).sum(-1)


@pytest.mark.parametrize("look_ahead", [None, optimal])
@pytest.mark.parametrize(
    "layer",
    [
        torchsr.SystematicResampler(),
        torchsr.MultinomialResampler(1.0),
        SR(2),
        SR(2, "cyclic", True),
        SR("auto"),
    ],
    ids=str,
)
def test_the_auxiliary_filter_has_the_eager_law(layer, look_ahead):
    pf, found = torchsr.AuxiliaryParticleFilter(ModelM(), 20, layer, look_ahead=look_ahead), []
    for _ in range(2):
        result = pf(repeated([1.0, 4.0, math.nan, 0.0], 3000), seed=0, history=True)
        history = result.history
        moves = history.particles[..., 1, 0] - history.particles[..., 0, 0].gather(
            0, history.ancestors[..., 1]
        )
        columns = (
            result.mean[..., 0],
            result.log_likelihood_increments,
            result.ess[:, [0, 1, 3]],
            moves.square().mean(0)[:, None],
        )
        found.append(torch.cat(columns, 1))
        pf.compile(strict=True)
    assert_mean(found[0] - found[1], 0)


@pytest.mark.parametrize("layer", [None, SR(1, "cyclic")], ids=["systematic", "SR"])
def test_the_auxiliary_filter_on_threads_and_in_pieces(layer):
    pf = torchsr.AuxiliaryParticleFilter(ModelM(), 40_000, layer)
    pf.compile(strict=True)
    alone = pf([1.0, 2.0, 0.5], seed=0, expect=lambda x: x)
    torch.set_num_threads(2)
    try:
        rest = pf([2.0, 0.5], state=pf.step(1.0, seed=0), seed=0)
    finally:
        torch.set_num_threads(1)
    assert torch.equal(rest.mean, alone.mean[1:])
    torch.testing.assert_close(alone.expectation, alone.mean)
    assert alone.running_log_likelihood[1] == pytest.approx(M_LOG_LIKELIHOOD, abs=0.03)


def test_a_simulators_look_ahead_tells_nothing_of_its_children():
    model = variant(transition=lambda x, step: step.sample(Normal(x, 1.0)))
    (pf := torchsr.AuxiliaryParticleFilter(model, 4, torchsr.SystematicResampler(1.0))).compile(
        strict=True
    )
    result = pf(repeated([1.0, 2.0], 100_000), seed=0)
    assert_mean((result.log_likelihood - M_LOG_LIKELIHOOD).exp(), 1.0)


def test_a_look_ahead_is_watched_and_its_faults_are_named():
    scale = torch.ones(())
    pf = torchsr.AuxiliaryParticleFilter(
        ModelM(), 50, look_ahead=lambda x, y, step: (x * scale)[..., 0]
    )
    pf.compile(strict=True)
    pf([1.0, 2.0])
    scale.fill_(math.nan)
    with pytest.raises(ValueError, match=r"`look_ahead` gave a NaN.* at step 1"):
        pf([1.0, 2.0])
