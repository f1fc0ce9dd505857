"""A model that differs only in its tensors' values is not traced again, and is never stale."""

import concurrent.futures
import enum
import gc
import math
import weakref

import numpy as np
import pytest
import torch
from support import ModelM, assert_same
from test_staleness import Holder
from torch import nn
from torch.distributions import MultivariateNormal

import torchsr
from torchsr._compiled.plan import _plan
from torchsr._compiled.reuse import _replay
from torchsr.models import LinearGaussian, RangeBearing, StochasticVolatility

GAPS = torch.full((3, 1), math.nan)
TABLE = torch.tensor([3.0, 5.0, 7.0])


@pytest.fixture(autouse=True)
def traces(monkeypatch):
    """Grows by one at each trace. Every test starts with no recipes."""
    found, trace = [], _plan.trace
    monkeypatch.setattr(_plan, "trace", lambda *arguments: found.append(0) or trace(*arguments))
    _replay._histories.clear()
    with torch.no_grad():
        yield found


@pytest.fixture
def unchecked(monkeypatch):
    """Without the comparison of a replay with a trace, which would hide a missing guard."""
    monkeypatch.setattr(_replay, "_agree", lambda *arguments: True)
    monkeypatch.setattr(_replay, "_HEAD", 0)


def compiled(model, proposal=None):
    pf = torchsr.ParticleFilter(model, 4, proposal=proposal)
    pf.compile(strict=True)
    return pf


def assert_as_eagerly(model, pf=None):
    """For a model that draws nothing."""
    found = (pf or compiled(model))(GAPS).mean
    torch.testing.assert_close(found, torchsr.ParticleFilter(model, 4)(GAPS).mean)


class Stock(ModelM):
    def __init__(self, value):
        super().__init__(torch.tensor([value, 0.0]))
        self.net = nn.Sequential(nn.Linear(2, 3), nn.LayerNorm(3), nn.Tanh(), nn.Linear(3, 2))
        self.cov = torch.tensor([[1.0, value], [value, 2.0]])

    def transition(self, x, step):
        return MultivariateNormal(self.net(x) + self.mu * math.cos(step.t), self.cov)


MODELS = {
    "local level": lambda v: (LinearGaussian(1, v, 1, 2 * v, v, 3), None),
    "learned": lambda v: (LinearGaussian(v, v, 1, 2 * v, v, 3, learn=True), None),
    "volatility": lambda v: (StochasticVolatility(v, v, v), None),
    "tracking": lambda v: (RangeBearing(v, v), None),
    "linearised": lambda v: (RangeBearing(v, v), torchsr.proposals.LinearizedProposal()),
    "a user's": lambda v: (Stock(v), None),
    "a closure": lambda v: (
        ModelM(),
        lambda prior, x, y, step, scale=torch.tensor(v): torch.distributions.Normal(y, scale),  # noqa: B008
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_new_model_is_replayed_with_the_results_of_a_trace(name, traces):
    y = MODELS[name](0.5)[0].simulate(4, seed=0)[1]
    for value in (0.2, 0.3, 0.4):
        compiled(*MODELS[name](value))(y)
    parts, before = MODELS[name](0.6), len(traces)
    replayed = compiled(*parts)(y, seed=0)
    assert len(traces) == before
    _replay._histories.clear()
    assert_same(replayed, compiled(*parts)(y, seed=0))
    assert len(traces) > before


def test_an_optimisers_step_and_a_loaded_state_are_replayed(traces):
    model = Holder(nn.Linear(1, 1), lambda net: net(torch.ones(1)).exp())
    pf, optimizer = compiled(model), torch.optim.SGD(model.parameters(), 0.1)
    for step in range(6):
        before = len(traces)
        assert_as_eagerly(model, pf)
        assert step < 3 or len(traces) == before
        for parameter in model.parameters():
            parameter.grad = torch.ones_like(parameter)
        optimizer.step()
    model.value.load_state_dict(nn.Linear(1, 1).state_dict())
    assert_as_eagerly(model, pf)
    assert len(traces) == before


def written(p):
    matrix = torch.zeros(2, 2)
    first = matrix + 1
    matrix[0].add_(p)
    return (matrix * first).sum()


def caught(p):
    try:
        return torch.linalg.cholesky(-p[:1, None])[0]
    except torch.linalg.LinAlgError:
        return p.sum()


def through_an_array(p):
    array = np.zeros(2, np.float32)
    torch.from_numpy(array).copy_(p)
    return float(array[0])


def through_an_earlier_array(p):
    array = (tensor := torch.zeros(2)).numpy()
    tensor.copy_(p)
    return float(array[0])


# From `p` `[2]`, which is positive at first and then negative.
REPLAYED = {
    "operations": lambda p: (p.exp() @ p.flip(0)).detach() + torch.tensor([2.0]),
    "data": lambda p: p.data[0] * 2,
    "written": written,
    "where": lambda p: torch.where(p[0] > 0, p[1], 3.0),
    "array": lambda p: p @ torch.from_numpy(np.array([1, 2], np.float32)),
    "bool": lambda p: 1.0 if p[0] > 0 else p[1],
    "equal": lambda p: p[0] + torch.equal(p, p.abs()),
    "index": lambda p: TABLE[p.argmax()],
    "mask": lambda p: float(len(p[p > 0])),
    "nonzero": lambda p: float(len(p.relu().nonzero())),
    "sizes": lambda p: float(len(TABLE.tensor_split((p[:1] > 0).long())[0])),
}
TRACED = {
    "item": lambda p: p[0].item(),
    "float": lambda p: math.sin(p[0]),
    "scalar": lambda p: torch.full((1,), p[0]),
    "tolist": lambda p: p.tolist()[0],
    "numpy": lambda p: float((2 * p).numpy()[0]),
    "asarray": lambda p: float(np.asarray(p)[0]),
    "dlpack": lambda p: float(np.from_dlpack(p)[0]),
    "storage": lambda p: float(p.untyped_storage()[3]),
    "text": lambda p: float("-" in repr(p)),
    "list": lambda p: torch.tensor([[p[0], 1.0]]).sum(),
    "legacy list": lambda p: torch.Tensor([p[0]]),
    "apply": lambda p: p.clone().apply_(lambda value: 2 * value)[0],
    "caught": caught,
    "an array": through_an_array,
    "an earlier array": through_an_earlier_array,
}


@pytest.mark.parametrize("name", [*REPLAYED, *TRACED])
def test_whatever_python_reads_of_a_value_takes_effect(name, traces, unchecked):
    for step, value in enumerate([1.0, 2.0, 3.0, 4.0, -5.0, -6.0, 7.0]):
        before = len(traces)
        assert_as_eagerly(Holder(torch.tensor([value, 2 * value]), (REPLAYED | TRACED)[name]))
        assert step != 3 or (len(traces) == before) == (name in REPLAYED)


class Indexing(Holder):
    def transition(self, x, step):
        row = torch.zeros(*x.shape[:-1], 2)
        row += self.value
        row[..., 0] += x[..., 0]
        return row[..., self.value > self.value.mean()] + x


def test_a_mask_that_is_part_of_the_kernel_takes_effect(traces, unchecked):
    for step, value in enumerate([1.0, 2.0, 3.0, 4.0, -5.0]):
        before = len(traces)
        assert_as_eagerly(Indexing(torch.tensor([value, 2 * value])))
        assert step != 3 or len(traces) == before


def test_a_replay_raises_what_a_trace_would():
    def run(value):
        compiled(Holder(torch.tensor([[value]]), lambda p: torch.linalg.cholesky(p)[0]))(GAPS)

    for value in (1.0, 2.0, 3.0, 4.0):
        run(value)
    with pytest.raises(torch.linalg.LinAlgError, match="`transition` failed at step 1"):
        run(-1.0)


def warmed(make, read):
    for value in (1.0, 2.0, 3.0, 4.0):
        assert_as_eagerly(Holder(make(torch.tensor([value])), read))


class Sign(enum.IntEnum):
    UP, DOWN = 1, -1

    def scaled(self):
        return self.value * SCALES[0]


SCALES = [1.0]


def test_what_an_enums_method_reads_takes_effect(traces, unchecked):
    def make(p):
        return p, Sign.UP

    def read(v):
        return v[0] * v[1].scaled()

    warmed(make, read)
    before, SCALES[0] = len(traces), 2 * SCALES[0]
    assert before < 8
    warmed(make, read)


STRUCTURES = {
    "enum": (lambda p: (p, Sign.UP), lambda p: (p, Sign.DOWN), lambda v: v[0] * v[1].value),
    "ufunc": (
        lambda p: (p, np.frompyfunc(lambda a: a, 1, 1)),
        lambda p: (p, np.frompyfunc(lambda a: -a, 1, 1)),
        lambda v: v[0] * v[1](1.0),
    ),
    "number": (lambda p: (p, 1.0), lambda p: (p, 2.0), lambda v: v[0] * v[1]),
    "zero": (lambda p: (p, 0.0), lambda p: (p, -0.0), lambda v: v[0] * math.copysign(1, v[1])),
    "type": (lambda p: (p, 1), lambda p: (p, True), lambda v: v[0] * (v[1] is True)),
    "array": (lambda p: (p, np.ones(1)), lambda p: (p, np.zeros(1)), lambda v: v[0] * v[1][0]),
    "integers": (
        lambda p: (p, torch.tensor([0])),
        lambda p: (p, torch.tensor([1])),
        lambda v: v[0] * v[1].tolist()[0],
    ),
    "shape": (lambda p: p, lambda p: p.repeat(2), lambda p: p[0] * len(p)),
    "alias": (lambda p: (p, p), lambda p: (p, 2 * p), lambda v: v[0] + v[1]),
    "no alias": (lambda p: (p, p + 0), lambda p: (p, p), lambda v: v[0] * (v[0] is v[1])),
    "key": (lambda p: {"a": p}, lambda p: {"b": p}, lambda d: d.get("a", 9.0)),
    "function": (lambda p: (p, torch.sin), lambda p: (p, torch.cos), lambda v: v[1](v[0])),
    "code": (lambda p: lambda: p + 1, lambda p: lambda: p + 2, lambda f: f()),
    "class": (lambda p: (p, nn.Tanh()), lambda p: (p, nn.Sigmoid()), lambda v: v[1](v[0])),
    "attribute": (lambda p: p, lambda p: vars(p).update(a=2) or p, lambda p: getattr(p, "a", p)),
    "gradient": (
        lambda p: p,
        lambda p: setattr(p, "grad", -p) or p,
        lambda p: p if p.grad is None else p.grad,
    ),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_another_structure_is_not_mistaken_for_the_last(name, unchecked):
    first, second, read = STRUCTURES[name]
    warmed(first, read)
    assert_as_eagerly(Holder(second(torch.tensor([5.0])), read))


def test_an_array_that_changes_after_a_recipe_saw_it_spoils_nothing(unchecked):
    arrays = []

    def make(p):
        arrays.append(np.ones(1, np.float32))
        return p, arrays[-1]

    def read(v):
        return v[0] * torch.from_numpy(v[1])

    warmed(make, read)
    for array in arrays:
        array.fill(9)
    warmed(make, read)


@pytest.mark.parametrize("key", [lambda p: p._version, lambda p: p.data_ptr(), lambda p: id(p)])
def test_a_cache_is_not_taken_for_a_constant(key, unchecked):
    def read(state):
        p, cache, other = state
        if cache.get("key") != key(p):
            cache.update(key=key(p), value=2 * p)
        return cache["value"] + other

    # The cache is current while the recipe is made, so nothing is written then.
    p, cache = torch.ones(1), {}
    for value in (1.0, 2.0, 3.0, 4.0, 5.0):
        assert_as_eagerly(Holder((p, cache, torch.tensor([value])), read))
    assert_as_eagerly(Holder((p.clone().mul_(2), cache, torch.ones(1)), read))


def test_a_step_that_writes_to_a_leaf_is_traced(traces, unchecked):
    for value in (1.0, 2.0, 3.0, 4.0, 5.0):
        p, before = torch.tensor([0.0, value]), len(traces)
        assert_as_eagerly(Holder((p, p[:1]), lambda v: v[0].clamp_(max=9)[1] + v[1]))
    assert len(traces) > before


def test_an_unseen_reading_is_caught_when_its_leaf_first_changes():
    def read(v):
        with torch._C.DisableTorchFunction():
            return v[0] + v[1].tolist()[0]

    for first, second in [(1, 1), (2, 1), (3, 1), (4, 1), (5, 2), (6, 3), (7, 4), (8, 5), (9, 6)]:
        assert_as_eagerly(Holder((torch.tensor([1.0 * first]), torch.tensor([1.0 * second])), read))


class Timed(Holder):
    def transition(self, x, step):
        return x + (self.value if step.t > 1 else -2 * self.value) * step.t


def test_each_time_gets_its_own_replay(traces, unchecked):
    for value in (1.0, 2.0, 3.0, 4.0):
        before = len(traces)
        assert_as_eagerly(Timed(torch.tensor([value])))
    assert len(traces) == before


def test_recipes_keep_no_model_alive_and_are_few(monkeypatch):
    monkeypatch.setattr(_replay, "_MOST_STEPS", 6)
    references = []
    for number in range(20):
        model = Holder((nn.Linear(1, 1), number // 4), lambda v: v[0](torch.ones(1)) + v[1])
        nn.utils.parametrize.register_parametrization(model.value[0], "weight", nn.Tanh())
        compiled(model)(GAPS)
        references += map(weakref.ref, [model, model.value[0], *model.value[0].parameters()])
    del model
    gc.collect()
    assert not any(reference() is not None for reference in references)
    assert len(_replay._histories) == 6


def test_threads_share_recipes():
    def run(value):
        return compiled(Holder(torch.tensor([value]), torch.neg))(GAPS).mean[-1].item()

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, map(float, range(40)))) == [-2.0 * value for value in range(40)]
