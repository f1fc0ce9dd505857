"""Smoothing against exact answers, also of named states, point masses and simulators."""

import dataclasses
import math

import pytest
import torch
from support import (
    EVERY,
    LINEAR,
    SR,
    TYPICAL,
    ModelM,
    assert_mean,
    linear_problem,
    over,
    repeated,
    variant,
)
from torch import distributions as D

import torchsr
from torchsr import KalmanFilter, ParticleFilter
from torchsr.distributions import AngleNormal
from torchsr.models import LinearGaussian

pytestmark = pytest.mark.usefixtures("engine")

Y = [0.5, -1.0, math.nan, 1.5]
METHODS = pytest.mark.parametrize("method", ["exact", "metropolis", "ancestors"])


@over(TYPICAL)
@METHODS
def test_smoothing_agrees_with_kalman(resampler, method, device):
    model, y, inputs = (part.to(device) for part in linear_problem())
    exact = KalmanFilter(model).smooth(y, inputs)
    result = ParticleFilter(model, 500, resampler)(repeated(y, 60), inputs, history=True)
    paths = torchsr.smooth(model, result, 200, method)
    assert paths.shape == (200, 60, 4, 2)
    assert_mean(paths.mean(0), exact.mean)
    assert_mean((paths - exact.mean).square().mean(0), exact.variance)


def test_backward_sampling_keeps_early_states_diverse():
    result = ParticleFilter(ModelM(), 50, EVERY["multinomial"])([0.0] * 60, history=True)
    methods = ("exact", "metropolis", "ancestors")
    counts = [len(torchsr.smooth(ModelM(), result, 50, m)[:, 0].unique()) for m in methods]
    assert min(counts[:2]) > 15 and counts[2] < 5


def test_smoothing_a_resumed_run_uses_the_right_times():
    class Clock(ModelM):
        def transition(self, x, step):
            return D.Normal(x + step.t, 0.05)

    pf = ParticleFilter(Clock(), 200)
    result = pf([None] * 3, state=pf([None] * 2).state, history=True)
    assert_mean(torchsr.smooth(Clock(), result, 20).diff(dim=1)[..., 0].round(), [3, 4])


def test_a_transition_without_a_density_needs_ancestors():
    _, y, inputs = linear_problem()
    model = LinearGaussian(**{**LINEAR, "transition_cov": [[0.0, 0.0], [0.0, 0.4]]})
    result = ParticleFilter(model, 500)(repeated(y, 60), inputs, history=True)
    for method in ("exact", "metropolis"):
        with pytest.raises(ValueError, match='method="ancestors"'):
            torchsr.smooth(model, result, 3, method)
    exact = KalmanFilter(model).smooth(y, inputs)
    assert_mean(torchsr.smooth(model, result, 200, "ancestors").mean(0), exact.mean)


def test_smoothing_needs_the_history():
    with pytest.raises(ValueError, match="history=True"):
        torchsr.smooth(ModelM(), ParticleFilter(ModelM(), 3)([1.0]), 2)


class Named(torchsr.StateSpaceModel):
    """A lag, a counter, a coordinate that pauses, and a pull towards the last observation."""

    def initial(self, step):
        return {"x": D.Normal(torch.zeros(2), 1.0), "lag": torch.zeros(1), "n": torch.tensor([0])}

    def transition(self, x, step):
        mean = 0.7 * x["x"] + 0.3 * x["lag"] + step.previous_y.nan_to_num()
        scale = torch.tensor([0.8, 0.5 * (step.t != 2)])
        lag = x["x"][..., :1] if step.t == 3 else 0 * x["lag"]
        return {"x": D.Normal(mean, scale), "lag": lag, "n": x["n"] + 1}

    def observation(self, x, step):
        return D.Normal(x["x"].sum(-1, keepdim=True) - x["lag"], 1.5)


@METHODS
@pytest.mark.parametrize("resampler", [None, SR(2, "cyclic", reweight=True)])
def test_named_paths_agree_with_kalman(method, resampler):
    exact = KalmanFilter(Named()).smooth(Y)
    result = ParticleFilter(Named(), 600, resampler)(repeated(Y, 40), history=True)
    paths = torchsr.smooth(Named(), result, 100, method)
    assert paths["n"].dtype == torch.long and paths["x"].shape == (100, 40, 4, 2)
    for name, path in paths.items():
        assert_mean(path.double().mean(0), exact.mean[name])
        assert_mean((path - exact.mean[name]).square().mean(0), exact.variance[name])
    assert torch.equal(paths["lag"][..., 3, 0], paths["x"][..., 2, 0])
    paused = 0.7 * paths["x"][..., 1, 1] + Y[1]
    torch.testing.assert_close(paths["x"][..., 2, 1], paused)


@pytest.mark.parametrize("method", ["exact", "metropolis"])
def test_a_counter_does_not_make_paths_merge(method):
    model = variant(
        initial=lambda step: {"x": D.Normal(0.0, 1.0), "n": torch.tensor([0])},
        transition=lambda x, step: {"x": D.Normal(x["x"], 1.0), "n": x["n"] + 1},
        observation=lambda x, step: D.Normal(x["x"], 1.0),
    )
    result = ParticleFilter(model, 50, torchsr.MultinomialResampler(1.0))([0.0] * 60, history=True)
    assert len(torchsr.smooth(model, result, 50, method)["x"][:, 0].unique()) > 15


@METHODS
@pytest.mark.parametrize(
    "still", [lambda x: x, lambda x: D.Normal(x, 0.0), lambda x: AngleNormal(x + math.tau, 0.0)]
)
def test_a_constant_state_stays_constant(method, still):
    model = variant(initial=lambda s: D.Normal(0.0, 0.5), transition=lambda x, step: still(x))
    result = ParticleFilter(model, 300)(repeated([1.0, 2.0], 40), history=True)
    paths = torchsr.smooth(model, result, 50, method)
    assert paths.diff(dim=-2).abs().max() < 1e-5
    assert_mean(paths.mean(0), 0.5)


def test_point_masses_that_the_particles_do_not_follow_are_refused():
    result = ParticleFilter(ModelM(), 20)([1.0, 2.0], history=True)
    with pytest.raises(ValueError, match="no finite density"):
        torchsr.smooth(variant(transition=lambda x, step: x), result, 5)


@pytest.mark.parametrize(
    "transition",
    [
        lambda x, step: step.sample(D.Normal(x, 1.0)),
        lambda x, step: D.Normal(step.sample(D.Normal(x, 0.8)), 0.6),
        lambda x, step: D.Normal(x + 0.8 * torch.randn_like(x), 0.6),
    ],
)
def test_simulators_need_ancestors(transition):
    model = variant(transition=transition)
    result = ParticleFilter(model, 500)(repeated([1.0, 2.0], 40), history=True)
    for method in "exact", "metropolis":
        with pytest.raises(ValueError, match=r'needs a density.*method="ancestors"'):
            torchsr.smooth(model, result, 5, method)
    assert_mean(torchsr.smooth(model, result, 100, "ancestors").mean(0), [[0.8], [1.4]])


class Narrow(D.Normal):
    """Has a scale of 1, whatever it is told."""

    def log_prob(self, value):
        return D.Normal(self.loc, 1.0).log_prob(value)

    def rsample(self, sample_shape=()):
        return D.Normal(self.loc, 1.0).rsample(sample_shape)


@pytest.mark.parametrize("method", ["exact", "metropolis"])
@pytest.mark.parametrize("scale", [0.0, 9.0])
def test_a_subclass_is_scored_by_its_own_density(method, scale):
    model = variant(transition=lambda x, step: Narrow(x, scale))
    result = ParticleFilter(ModelM(), 30)([1.0, 2.0], history=True)
    found, expected = (
        torchsr.smooth(each, result, 200, method, seed=0) for each in (model, ModelM())
    )
    assert torch.equal(found, expected)


@pytest.mark.eager_only
def test_a_history_without_observations_still_serves():
    result = ParticleFilter(ModelM(), 30)(Y, history=True)
    old = dataclasses.replace(result, history=dataclasses.replace(result.history, _y=None))
    assert torch.equal(
        torchsr.smooth(ModelM(), old, 9, seed=0), torchsr.smooth(ModelM(), result, 9, seed=0)
    )
