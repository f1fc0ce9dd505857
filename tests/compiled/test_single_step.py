"""`step` takes a shorter way than `forward`, and must not differ from it."""

import concurrent.futures
import math

import pytest
import torch
from support import ModelM, variant
from test_replay import compiled, traces  # noqa: F401
from torch.distributions import Normal, Poisson, Uniform

import torchsr
from torchsr._compiled.reuse import _recipe

# ruff: noqa: F811


def assert_same(state, expected):
    torch.testing.assert_close(vars(state), vars(expected), rtol=0, atol=0, equal_nan=True)


def counting():
    return variant(
        initial=lambda step: {"n": torch.zeros(1, dtype=torch.int64), "x": Normal(0.0, 1.0)},
        transition=lambda x, step: {
            "n": x["n"] + step.sample(Poisson(x["x"].exp())).long(),
            "x": Normal(x["x"] + step.inputs + step.previous_y.nan_to_num(), 0.1),
        },
        observation=lambda x, step: Normal(x["x"], 1.0),
    )


@pytest.mark.parametrize("batch", [(), (2, 3)])
@pytest.mark.parametrize("make", [torchsr.models.RangeBearing, counting])
def test_its_states_are_those_of_forward(make, batch):
    pf, inputs = compiled(make()), torch.rand(4, 1)
    y, state = pf.model.simulate(4, batch, inputs, seed=0)[1], None
    y[..., 2, 0] = math.nan
    for t in range(4):
        expected = pf(y[..., t : t + 1, :], inputs[t : t + 1], state, seed=1).state
        y_t = y[..., t, :].clone()
        state = pf.step(y_t, state, inputs[t], seed=1)
        y_t.zero_()
        assert list(vars(state)) == list(torchsr.FilterState.__dataclass_fields__)
        assert_same(state, expected)


def test_a_state_that_lies_otherwise_in_memory_is_read_rightly():
    pf = compiled(torchsr.models.RangeBearing())
    y = pf.model.simulate(2, 4, seed=0)[1]
    state = pf.step(y[:, 0])
    other = torchsr.FilterState(**vars(state) | {"particles": state.particles.contiguous()})
    assert_same(pf.step(y[:, 1], other, seed=0), pf.step(y[:, 1], state, seed=0))


def test_hooks_and_subclasses_see_it():
    class Counting(torchsr.ParticleFilter):
        def forward(self, *arguments):
            seen.append("subclass")
            return super().forward(*arguments)

    seen, pf = [], compiled(ModelM())
    with pf.register_forward_hook(lambda *_: seen.append("hook")):
        pf.step(0.0)
    with torch.nn.modules.module.register_module_forward_pre_hook(lambda *_: seen.append("all")):
        pf.step(0.0)
    Counting(ModelM(), 4).step(0.0)
    assert seen == ["hook", "all", "subclass"]


def test_a_collapse_is_found():
    pf = compiled(variant(observation=lambda x, step: Uniform(x - 50, x + 50)))
    state = pf.step(0.0)
    with pytest.raises(torchsr.FilterCollapse, match="step 1"):
        pf.step(1e3, state)
    pf.on_collapse = "continue"
    assert pf.step(0.0, pf.step(1e3, state)).log_likelihood == -math.inf


def test_threads_do_not_share_working_memory():
    pf = torchsr.ParticleFilter(ModelM(), 1000)
    pf.compile(strict=True)

    def run(seed, state=None):
        for _ in range(50):
            state = pf.step(0.5, state, seed=seed)
        return state.mean.item()

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(8))) == list(map(run, range(8)))


def test_a_training_call_replays_only_the_programs_that_it_runs(monkeypatch, traces):
    model = torchsr.models.RangeBearing(learn="acceleration_std")
    pf, y = compiled(model), model.simulate(3, seed=0)[1]
    plays, play = [], _recipe.Recipe.play
    monkeypatch.setattr(_recipe.Recipe, "play", lambda *a, **k: plays.append(0) or play(*a, **k))
    for _ in range(5):
        model.raw_acceleration_std.add_(0.01)
        del plays[:], traces[:]
        with torch.enable_grad():
            pf(y).log_likelihood.backward()
    assert (len(plays), len(traces)) == (2, 0)


@torch.enable_grad()
def test_the_running_total_has_the_gradient_of_its_increments():
    model = torchsr.models.StochasticVolatility(learn=True)
    result = compiled(model)(torch.randn(2, 5, 1))
    weights, increments = torch.randn(2, 5), result.log_likelihood_increments
    found, expected = (
        torch.autograd.grad((weights * sums + increments).sum(), model.parameters(), None, True)
        for sums in (result.running_log_likelihood, increments.cumsum(-1))
    )
    torch.testing.assert_close(found, expected)
