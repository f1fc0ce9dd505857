"""States that users make, change and resample."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from support import ModelM, assert_mean, assert_same, variant
from torch.distributions import Normal

from torchsr import FilterState, ParticleFilter
from torchsr.distributions import AngleNormal


def weighted_cloud(size, copies):
    """N(10, 1), as draws from N(10, 2²) with log-weights that are far from normalised."""
    x = 10 + 2 * torch.randn(size, copies, 1)
    return x, (Normal(10, 1).log_prob(x) - Normal(10, 2).log_prob(x))[..., 0] + 50


@pytest.mark.parametrize("way", ["from_particles", "replace", "fewer", "more"])
def test_a_filter_goes_on_from_them(engine, way):
    pf, (x, log_weights) = ParticleFilter(ModelM(), 2000), weighted_cloud(2000, 40)
    state = FilterState.from_particles(x, log_weights)
    if way == "replace":
        first = pf.step(torch.zeros(40, 1))
        state = dataclasses.replace(first, particles=x, log_weights=log_weights)
    elif way != "from_particles":
        pf = ParticleFilter(ModelM(), 700 if way == "fewer" else 3000)
        state = state.resample(pf.num_particles)
    assert_mean(state.mean, 10)
    assert_mean(state.variance, 1)
    torch.testing.assert_close(state.covariance()[..., 0], state.variance)
    result = pf(torch.tensor([[math.nan], [11.0]]).expand(40, 2, 1), state=state)
    assert_mean(result.log_likelihood_increments, [0, Normal(10, 2).log_prob(torch.tensor(11.0))])
    assert_mean(result.mean[..., 0], [10, 10.75])
    assert result.state.t == 2


def test_the_model_sees_the_next_time_and_no_last_observation(engine):
    def transition(x, step):
        return {"n": x["n"] + step.t, "seen": step.previous_y.nan_to_num(-1.0) + 0 * x["seen"]}

    model = variant(transition=transition, observation=lambda x, step: Normal(x["seen"], 1.0))
    pf = ParticleFilter(model, 3)
    state = FilterState.from_particles({"seen": np.zeros(3), "n": [1, 1, 1]}, [0, -1, -2], t=6)
    later = pf.step(0.5, state)
    assert later.t == 7 and later.particles["n"].dtype == torch.long
    for found in (later.particles, pf.forecast(state, 1).states):
        assert (found["n"] == 8).all() and (found["seen"] == -1).all()


def test_a_state_owns_its_particles_and_keeps_their_precision():
    x = torch.tensor([1.0, 3.0], dtype=torch.float64)
    state = FilterState.from_particles(x, [1e9, 1e9 + math.log(3)])
    x.zero_()
    assert state.particles.tolist() == [[1], [3]] and state.log_weights.dtype == torch.float64
    found = state.mean.item(), state.variance.item(), state.ess.item(), state.log_likelihood.item()
    assert found == pytest.approx((2.5, 0.75, 1.6, 0))
    with pytest.warns(UserWarning, match="particles to float32.*float64 tensor"):
        FilterState.from_particles(5e6 + np.random.default_rng(0).normal(size=50))


def test_replacing_keeps_the_angles_and_the_exact_weights():
    pf = ParticleFilter(variant(transition=lambda x, step: AngleNormal(x, 0.1)), 2)
    state = pf([0.0, 0.1], seed=0).state
    assert_same(pf.step(0.2, dataclasses.replace(state), seed=0), pf.step(0.2, state, seed=0))
    west = dataclasses.replace(state, particles=torch.tensor([[3.1], [-3.1]]))
    assert west.mean.abs() >= 3.1 and west.resample(5).mean.abs() >= 3.0999


def test_resampling_is_systematic_and_unbiased():
    weights = torch.tensor([0.5, 0.0, 0.35, 0.15])
    x = torch.arange(4).view(4, 1, 1).expand(4, 3000, 1)
    state = FilterState.from_particles(x, weights.log()[:, None].expand(4, 3000), t=3)
    before, fewer = torch.get_rng_state(), state.resample(3, seed=0)
    assert torch.equal(before, torch.get_rng_state())
    assert_same(fewer, state.resample(3, seed=0))
    counts = (fewer.particles == torch.arange(4)).sum(0)
    assert_mean(counts, 3 * weights)
    assert ((counts - 3 * weights).abs() < 1).all()
    assert torch.equal(fewer.distinct, (counts > 0).sum(-1)) and fewer.t == 3
    torch.testing.assert_close(fewer.log_weights.exp(), torch.full((3, 3000), 1 / 3))


def test_the_gradient_passes_through_the_weights(engine):
    """Of the likelihood of y = 1 after x = 0 or 2, whose weights have the log-odds `odds`."""
    odds = torch.full((2000,), 0.3, requires_grad=True)
    x = torch.tensor([0.0, 2.0]).view(2, 1, 1).expand(2, 2000, 1)
    state = FilterState.from_particles(x, torch.stack([0 * odds, odds])).resample(5)
    ParticleFilter(ModelM(), 5).step(
        torch.zeros(2000, 1), state
    ).log_likelihood.exp().sum().backward()
    near, far = Normal(torch.tensor([0.0, 2.0]), 2**0.5).log_prob(torch.zeros(())).exp()
    share = torch.tensor(0.3).sigmoid()
    assert_mean(odds.grad, share * (1 - share) * (far - near))


STATE = FilterState.from_particles([1.0, 2.0])
MISTAKES = {
    r"state\.resample\(5\)": lambda: ParticleFilter(ModelM(), 5).step(0.0, STATE),
    r"2 particles.*state\.resample\(7\)": lambda: ParticleFilter(ModelM(), 7).forecast(STATE, 1),
    "num_particles must be at least 1": lambda: STATE.resample(0),
    "t must be at least 0": lambda: FilterState.from_particles([1.0], t=-1),
    r"particles has shape \[0\]": lambda: FilterState.from_particles([]),
    "needs one or more, all names": lambda: FilterState.from_particles({}),
    r"particles\['a'\] is not finite at index \[1, 0\]": lambda: FilterState.from_particles(
        {"a": [1, None]}
    ),
    r"not \[3, 1\] and \[2\]": lambda: FilterState.from_particles({"a": [1, 2], "b": [1, 2, 3]}),
    r"not \[2, 1\] and \[2, 1\]": lambda: FilterState.from_particles([1, 2], [[0], [0]]),
    "needs a finite log-weight": lambda: FilterState.from_particles([1, 2], [-math.inf] * 2),
    "none that is NaN": lambda: dataclasses.replace(STATE, log_weights=torch.tensor([0, math.nan])),
    "Use FilterState.from_particles": lambda: dataclasses.replace(
        STATE, particles=torch.zeros(2, 3, 1), log_weights=torch.zeros(2, 3)
    ),
    "half precision": lambda: FilterState.from_particles(torch.zeros(2).half()),
}


@pytest.mark.parametrize(("message", "mistake"), MISTAKES.items(), ids=range(len(MISTAKES)))
def test_mistakes_are_named(message, mistake):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
