"""The compiled resamplers against the paper's algorithms, loop by loop."""

import math

import literal
import pytest
import torch
from support import CLASSICAL, SCHEDULES, SR, assert_mean, variant
from test_semi_independent import PARENTS, WEIGHTS, assert_same_law, slow
from torch.distributions import Normal

import torchsr


def one_step(resampler, parents, log_weights, runs, **methods):
    """The history and the result of one compiled step from these weighted parents."""
    pf = torchsr.ParticleFilter(variant(**methods), len(parents), resampler, None, "continue")
    pf.compile(strict=True)
    state = pf.step(torch.full((runs, 1), math.nan))
    state.particles.copy_(torch.as_tensor(parents)[:, None, None])
    state.log_weights.copy_(log_weights[:, None])
    return pf(torch.ones(runs, 1, 1), state=state, history=True)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("k", [0, 1, 4, 6])
def test_agrees_in_distribution_with_the_literal_algorithm(schedule, k):
    observation = {"observation": lambda x, step: Normal(x, 0.4)}
    run = one_step(SR(k, schedule), PARENTS, torch.tensor(WEIGHTS).log(), 20_000, **observation)
    fast = run.history.particles[..., 0, 0].T[:, None], run.history.ancestors[..., 0].T[:, None]
    assert_same_law(fast, slow(literal.semi_independent, k, schedule))
    ordered = fast[0][:, 0].sort().values
    assert torch.equal(run.distinct[:, 0], 1 + (ordered.diff() > 0).sum(-1))


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(("size", "k"), [(17, 16), (40, 3), (300, 7), (300, 40)])
def test_supports_whose_weights_differ_by_millions(schedule, size, k):
    """Each candidate is good with a small chance, and else hopeless. A support that has a good one
    must yield it, and one that has none must still choose among its own by their weights."""
    chance, weights = 1 / size, torch.linspace(0, 2, size).softmax(0)
    methods = {
        "transition": lambda x, step: (torch.rand_like(x) < chance).float(),
        "observation": lambda x, step: lambda y: 2.0**17 * (x[..., 0] - 1),
    }
    run = one_step(SR(k, schedule), torch.zeros(size), weights.log(), 3000, **methods)
    good, parents = run.history.particles[..., 0, 0].T, run.history.ancestors[..., 0].T
    assert_mean(good[:, [0, 1, size // 2, -1]], 1 - (1 - chance) ** size)
    expected = weights @ torch.arange(size, dtype=torch.float32)
    assert_mean(((1 - good) * (parents - expected)).mean(1), 0.0)
    # Neighbouring supports share N - k candidates, or more at random under the parallel schedule.
    if schedule != "parallel":
        assert_mean(((1 - good[:, 1:]) * (1 - good[:, :-1])).mean(1), (1 - chance) ** (size + k))


@pytest.mark.parametrize("name", CLASSICAL)
@pytest.mark.parametrize("padding", [0, 2100])
def test_classical_schemes_have_their_own_means_and_variances(name, padding):
    weights = torch.tensor([0.125, 0.25, 0.625, 0.0, *[0.0] * padding])
    size, runs = len(weights), 500 if padding else 20_000
    weights = weights.roll(padding and 2046)
    run = one_step(CLASSICAL[name](1.0), torch.zeros(size), weights.log(), runs)
    ancestors = run.history.ancestors[..., 0].T
    offspring = torch.zeros(runs, size).scatter_add_(1, ancestors, torch.ones(runs, size))
    assert_mean(offspring, size * weights)
    assert not offspring[:, weights == 0].any()
    assert torch.equal(run.distinct[:, 0], (offspring > 0).sum(1))
    if not padding:
        exact = {"multinomial": 0.75, "stratified": 0.5, "systematic": 0.0, "residual": 0.0}
        assert_mean((offspring[:, 1] - 1) ** 2, exact[name])


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_trigger_that_does_not_fire_saves_the_redraws(schedule):
    scale = torch.tensor([[100.0], [0.01]])
    model = variant(observation=lambda x, step: Normal(x, scale))
    pf = torchsr.ParticleFilter(model, 50, SR(10, schedule, ess_threshold=0.5))
    pf.compile(strict=True)
    redraws = 10 * (50 if schedule == "cyclic" else 49)
    assert pf(torch.zeros(2, 3, 1)).draws.tolist() == [[50] * 3, [50 + redraws] * 3]
