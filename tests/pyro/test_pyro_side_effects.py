"""Counters, the names made from them, and whatever else a compiled Pyro step may change."""

import itertools
import math
import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from support import assert_mean
from test_pyro_filter import subsampled, walk
from test_pyro_run import Steps, Y, afresh, assert_filters, make, traces  # noqa: F401

import torchsr
from torchsr._compiled.plan import _plan
from torchsr.pyro import SMCFilter


class Oscillator:
    def __init__(self):
        self.turn, self.spread = torch.tensor([[0.6, 0.7], [-0.7, 0.6]]), torch.tensor([1.0, 0.5])

    def init(self, state, start):
        self.t = 0
        state["z"] = pyro.sample("z_init", dist.Delta(start, event_dim=1))

    def step(self, state, y=None):
        self.t += 1
        law = dist.Normal(state["z"].matmul(self.turn), self.spread).to_event(1)
        state["z"] = pyro.sample("z_{}".format(self.t), law)  # noqa: UP032
        return pyro.sample(f"y_{self.t}", dist.Normal(state["z"][..., 0], 1.0), obs=y)


class OscillatorGuide:
    def __init__(self, model):
        self.model = model

    def init(self, state, start):
        self.done = 0
        pyro.sample("z_init", dist.Delta(start, event_dim=1))

    def step(self, state, y=None):
        law = dist.Normal(state["z"].matmul(self.model.turn), torch.tensor([1.2, 0.7]))
        pyro.sample("z_" + str(self.done + 1), law.to_event(1))
        self.done += 1


def test_a_model_that_names_its_sites_by_a_counter(traces):  # noqa: F811
    model, start, state = Oscillator(), torch.tensor([1.0, 0.0]), {}
    model.init(state, start)
    ys = [model.step(state) for _ in range(90)]
    smc, totals = SMCFilter(model, OscillatorGuide(model), 5000, 0), []
    smc.compile(strict=True)
    for _ in range(20):
        smc.init(start=start)
        smc.run(ys[:20])
        smc.step(ys[20])
        totals.append(smc.run(ys[21:]).log_likelihood)
    assert model.t == smc.guide.done == 90 and len(traces) <= 4
    # A StateSpaceModel starts at the first observation, one transition after `init`.
    noise = model.spread.square().diag()
    linear = torchsr.models.LinearGaussian(
        transition_matrix=model.turn.T,
        transition_cov=noise,
        observation_matrix=[[1.0, 0.0]],
        observation_cov=[[1.0]],
        initial_mean=start @ model.turn,
        initial_cov=noise,
    )
    right = torchsr.KalmanFilter(linear)(torch.stack(ys)).log_likelihood
    assert_mean((torch.stack(totals) - right).exp(), 1.0)


class Counting(Steps):
    """Its body gets the model itself in place of the arguments, and returns the state's move."""

    def step(self, state, y):
        self.t += 1
        state["x"] = state["x"] + self.body(self, state)

    def name(self, stem):
        return f"{stem}_{self.t:03d}"


def nothing(name="nothing"):
    return pyro.sample(name, dist.Delta(torch.zeros(())))


def in_a_variable(model, state):
    name = "x_%d" % model.t  # noqa: UP031
    return nothing(name) + pyro.deterministic(name + "_again", torch.zeros(()))


def in_plates(model, state):
    for i in pyro.plate(f"units_{model.t}", 2):
        with poutine.mask(mask=False), poutine.scale(scale=2.0):
            pyro.factor(f"toll_{model.t - 1}_{i}", state["x"] if i else state["x"] ** 2)
    return 0.0


@pytest.mark.parametrize(
    "body", [in_a_variable, in_plates, lambda model, state: nothing(model.name("x"))]
)
def test_ways_to_make_a_name(body, traces):  # noqa: F811
    afresh(make(Counting(body)), torch.zeros(100))
    assert len(traces) <= 4


JUMPS = {"x_7": 1.0}


def also_a_key(model, state):
    name = f"x_{model.t}"
    return nothing(name) + JUMPS.get(name, 0.0)


def by_a_helper(model, state):
    def jump(name):
        return nothing(name) + (name in JUMPS)

    return jump(f"x_{model.t}")


def conditioned(model, state):
    with poutine.condition(data={"x_7": torch.tensor(1.0)}):
        return pyro.sample(f"x_{model.t}", dist.Bernoulli(1e-9))


def by_its_digits(model, state):
    return nothing(f"x_{model.t}") + str(model.t).startswith("7")


@pytest.mark.parametrize(
    "body",
    [
        also_a_key,
        by_a_helper,
        conditioned,
        by_its_digits,
        lambda model, state: JUMPS.get(f"x_{model.t}", 0.0),
        lambda model, state: float(model.name("x") == "x_007"),
        lambda model, state: 1.0 if model.t == 7 else 0.0,
        lambda model, state: torch.eye(9)[7][model.t],
    ],
)
def test_a_counter_that_matters(body):
    result = afresh(make(Counting(body), size=5), torch.zeros(8))
    assert result.mean["x"][:, 0].tolist() == pytest.approx([0] * 6 + [1, 1])


def test_names_that_agree_at_one_step_only():
    class Guide(Counting):
        def step(self, state, y):
            self.t += 1
            nothing(f"x_{2 * self.t - 1}")

    guide = Guide(None)
    guide.init = lambda state: setattr(guide, "t", 0)
    smc = make(Counting(lambda model, state: nothing(f"x_{model.t}")), guide)
    with pytest.raises(ValueError, match="site 'x_3' at step 2"):
        afresh(smc, Y)


class Seasonal(Steps):
    def step(self, state, y):
        self.t += 1
        state["x"] = state["x"] + math.sin(self.t / 2) / 2
        walk(state, y)


def test_a_counter_in_arithmetic(traces):  # noqa: F811
    shifts = (torch.arange(1, 81) / 2).sin() / 2
    assert_filters(
        make(Seasonal(None), size=2000), [shifts.cumsum(0)], shifts.cumsum(0), shifts, 20
    )
    assert len(traces) < 10


def test_a_change_at_one_step_is_made_in_python():
    def body(model, state):
        if model.t == 20:
            model.speed = 2
        return model.speed

    model = Counting(body)
    smc = make(model, size=5)
    for _ in range(2):
        model.speed = 1
        means = afresh(smc, torch.zeros(30)).mean["x"][:, 0]
        assert means.diff().tolist() == pytest.approx([1] * 18 + [2] * 11, abs=1e-4)
        assert (model.t, model.speed) == (30, 2)


def test_a_state_that_grows(traces):  # noqa: F811
    def once(state, y):
        state["before"] = state["x"]
        walk(state, y)

    smc = make(once)
    afresh(smc, Y)
    traces.clear()
    assert afresh(smc, Y).mean["before"].shape == (4, 1) and not traces

    def always(model, state):
        state[model.name("x")] = state["x"]
        return 1.0

    smc = make(Counting(always), compiled=False)
    smc.compile()
    with pytest.warns(UserWarning, match="changes the keys"):
        means = afresh(smc, torch.zeros(8)).mean["x_003"][:, 0]
    assert means[:2].isnan().all() and means[2:].tolist() == pytest.approx([2] * 6)


def keeps_a_list(model, state):
    model.seen.append(1.0)
    return len(model.seen)


def keeps_the_time(model, state):
    model.time += 1.0
    return model.time


def doubles(model, state):
    model.count *= 2
    return math.log2(model.count)


def counts_in_a_tensor(model, state):
    model.total += 1
    return model.total


def keeps_particles(model, state):
    model.last = state["x"]
    return model.t


def reads_the_filter(model, state):
    return model.smc.t + 1


SIDE_EFFECTS = {
    "changes `model.seen`": keeps_a_list,
    "changes `model.time`": keeps_the_time,
    "changes `model.count`, and not by the same": doubles,
    "changes a tensor or an array in place": counts_in_a_tensor,
    "keeps something on the model": keeps_particles,
    "`model.ticks` is a `count`": lambda model, state: next(model.ticks),
    "reads the filter itself, as `model.smc`": reads_the_filter,
    "needs its count of the steps as a Python number": lambda model, state: len(range(model.t)),
    "number of particles": lambda model, state: model.t + len(state["x"]) - 5,
}


@pytest.mark.parametrize("reason", SIDE_EFFECTS)
def test_other_side_effects_run_eagerly(reason, monkeypatch):
    monkeypatch.setattr(_plan, "_MOST_TRIED", 4)

    def new_filter():
        model = Counting(SIDE_EFFECTS[reason])
        model.seen, model.time, model.count, model.total = [], 0.0, 1, torch.zeros(())
        model.ticks, model.smc = itertools.count(1), make(model, size=5)
        return model.smc

    with pytest.raises(RuntimeError, match=reason):
        afresh(new_filter(), torch.zeros(20))
    smc = new_filter()
    smc.compile()
    with pytest.warns(UserWarning, match=reason) as warned:
        means = afresh(smc, torch.zeros(20)).mean["x"][:, 0]
        smc.run(torch.zeros(20))
    assert len(warned) == 1 and smc.model.t == 40
    torch.testing.assert_close(means, torch.arange(1.0, 21).cumsum(0))


class HoldsTheState(Steps):
    def init(self, state):
        super().init(state)
        self.state = state

    def step(self, state, y):
        walk(state, y + self.state["x"].max())


class OwnStep(SMCFilter):
    def step(self, y):
        super().step(y)


def own_step():
    smc = OwnStep(Steps(walk), None, 5, 0)
    smc.compile(strict=True)
    return smc


REFUSALS = {
    "one draw for all particles": (lambda: make(lambda s, y: walk(s, y + torch.randn(()))), Y),
    "`random.random`": (lambda: make(lambda state, y: walk(state, y + random.random())), Y),
    "'copies' subsamples": (lambda: make(subsampled, nesting=1), Y),
    "_log_weights": (lambda: make(lambda state, y: walk(state, state._log_weights.max())), Y),
    "writes to one of its arguments": (lambda: make(lambda s, y: walk(s, y.neg_())), Y.clone()),
    "to one of its arguments": (lambda: make(lambda state, seen: seen.append(1)), [[]] * 3),
    "the filter itself, as `model.state`": (lambda: make(HoldsTheState(None)), Y),
    "argument as a Python number": (
        lambda: make(lambda state, y: walk(state, math.sqrt(y))),
        [0.1, 0.2, 0.3, 0.4, 0.5],
    ),
    "Convert it with torch.as_tensor": (lambda: make(walk), np.zeros(3)),
    "is an iterator": (lambda: make(walk), iter(Y)),
    "over 2⁵³": (lambda: make(lambda state, y: walk(state, y % 2)), torch.tensor([2**53 + 1])),
    "over 16 shapes": (lambda: make(walk), [torch.zeros(n) for n in range(17)]),
    "a SoftResampler": (lambda: make(walk, resampler=torchsr.SoftResampler()), Y),
    "OwnStep has a `step` of its own": (own_step, Y),
}


@pytest.mark.parametrize("reason", REFUSALS)
def test_what_else_is_refused(reason):
    new_filter, series = REFUSALS[reason]
    with pytest.raises(RuntimeError, match=f"cannot be compiled: .*{reason}"):
        afresh(new_filter(), series)
