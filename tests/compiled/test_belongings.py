"""Tracing leaves no dummy in the user's things, and undoes what a refused step has done."""

import collections
import functools
import math
import threading
import types
import warnings

import numpy as np
import pytest
import torch
from support import variant
from test_replay import traces  # noqa: F401
from test_staleness import Holder
from torch import nn
from torch.distributions import ExpTransform, Normal

import torchsr

# ruff: noqa: F811
Y, INPUTS = torch.full((6, 1), math.nan), torch.arange(1.0, 7.0)
LAST = None


def moving(transition):
    return variant(initial=lambda step: torch.ones(1), transition=transition)


def path(model, compiled=False, strict=False, y=Y):
    pf = torchsr.ParticleFilter(model, 4)
    if compiled:
        pf.compile(strict=strict)
    return pf(y, INPUTS if y is Y else None).mean


def remembered(function):
    memory = {}

    def remembering(key):
        if key not in memory:
            memory[key] = function(key)
        return memory[key]

    return remembering


@pytest.mark.parametrize("cache", [functools.cache, functools.lru_cache(3), remembered])
@pytest.mark.parametrize("key", [lambda t: t, lambda t: t % 3, lambda t: t > 2])
@pytest.mark.parametrize("result", [lambda k: k >= 1, lambda k: torch.ones(1) * k, math.cos])
def test_a_cache_is_given_the_time_itself(cache, key, result):
    arguments = []
    cached = cache(lambda k: arguments.append(type(k)) or result(k))
    model = moving(lambda x, step: x + cached(key(step.t)) * step.t)
    expected = path(moving(lambda x, step: x + result(key(step.t)) * step.t))
    torch.testing.assert_close(path(model, compiled=True, strict=True), expected)
    torch.testing.assert_close(path(model), expected)
    assert arguments and set(arguments) <= {int, bool}


def test_a_cache_by_season_takes_a_trace_for_each_season(traces):
    effect = functools.cache(lambda season: torch.tensor([2.0]) ** season)
    model, y = moving(lambda x, step: x + effect(step.t % 3)), torch.full((200, 1), math.nan)
    torch.testing.assert_close(path(model, True, True, y), path(model, y=y))
    assert len(traces) == 4 and effect.cache_info().misses == 3


class Slotted:
    __slots__ = ("last",)


def in_attribute(owner):
    return lambda v: setattr(owner, "last", v), lambda: getattr(owner, "last", None)


def in_sequence(items):
    return items.append, lambda: items[-1] if items else None


def in_dict(items):
    return lambda v: items.update(last=v), lambda: items.get("last")


def in_closure():
    last = None

    def keep(value):
        nonlocal last
        last = value

    return keep, lambda: last


def in_global():
    def keep(value):
        global LAST
        LAST = value

    keep(None)
    return keep, lambda: LAST


def in_a_law():
    keep, kept = in_closure()
    return lambda v: keep(Normal(v, 1.0)), lambda: kept() and kept().loc


def behind_a_lock():
    keep, kept = in_dict({})
    lock = threading.Lock()
    return lambda v: lock.locked() or keep(v), kept


def in_objects():
    array = np.full(1, None)
    return array.fill, lambda: array[0]


PLACES = {
    "dict": lambda: in_dict({}),
    "list": lambda: in_sequence([]),
    "deque": lambda: in_sequence(collections.deque(maxlen=2)),
    "namespace": lambda: in_attribute(types.SimpleNamespace()),
    "layer": lambda: in_attribute(nn.Identity()),
    "slots": lambda: in_attribute(Slotted()),
    "class": lambda: in_attribute(type("Store", (), {})),
    "function": lambda: in_attribute(lambda: None),
    "closure": in_closure,
    "global": in_global,
    "within a law": in_a_law,
    "behind a lock": behind_a_lock,
    "array of objects": in_objects,
    "a cached dict": lambda: (
        (store := functools.cache(dict))(),
        lambda v: store().update(last=v),
        lambda: store().get("last"),
    )[1:],
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("what", [lambda x, step: 2 * x, lambda x, step: step.t + 1.0])
def test_what_a_step_keeps_is_taken_back_and_the_filter_runs_eagerly(place, what):
    def make():
        keep, kept = PLACES[place]()

        def transition(x, step):
            last = kept()
            keep(what(x, step))
            return x + (1 if last is None else last)

        return moving(transition), kept

    expected = path(make()[0])
    model, kept = make()
    with pytest.raises(RuntimeError, match="cannot be compiled"):
        path(model, compiled=True, strict=True)
    assert kept() is None
    with pytest.warns(UserWarning, match="runs eagerly"):
        torch.testing.assert_close(path(model, compiled=True), expected)


class Cached(Holder):
    @functools.cached_property
    def noise(self):
        return torch.rand(1) * 0 + 1

    @functools.cached_property
    def constant(self):
        return torch.ones(1)

    def transition(self, x, step):
        return x + getattr(self, self.value) * (step.t > 2)


def test_a_cached_property_keeps_a_constant_and_no_draw():
    model = Cached("constant")
    torch.testing.assert_close(path(model, True, True), path(Cached("constant")))
    model = Cached("noise")
    with pytest.raises(RuntimeError, match="keeps something on the model"):
        path(model, True, True)
    assert "noise" not in vars(model)


def test_a_cache_of_tensors_is_emptied():
    double = functools.cache(lambda x: 2 * x)
    with pytest.raises(RuntimeError, match=r"keeps something.*the closure variable `double`"):
        path(moving(lambda x, step: double(x)), True, True)
    assert double.cache_info().currsize == 0


def test_a_list_that_initial_makes_gets_no_dummy():
    class Model(Holder):
        def initial(self, step):
            self.value = []
            return torch.ones(1)

        def transition(self, x, step):
            self.value.append(x)
            return x + 1

    model = Model(None)
    with pytest.raises(RuntimeError, match=r"keeps something.*`model.value`"):
        path(model, True, True)
    assert model.value is None


def test_a_transform_that_caches_compiles_and_keeps_nothing():
    transform = ExpTransform(cache_size=1)
    model = moving(lambda x, step: transform(-x))
    found = path(model, True, True)
    assert transform._cached_x_y == (None, None)
    torch.testing.assert_close(found, path(model))


def test_a_stand_in_that_is_kept_out_of_sight_is_just_its_number():
    hidden = threading.local()
    path(moving(lambda x, step: setattr(hidden, "t", 2 * step.t) or x), True, True)
    t = int(hidden.t)
    assert (hidden.t + 1, {hidden.t: 5}[t], (torch.ones(()) * hidden.t).item()) == (t + 1, 5, t)


def counter_in_a_tensor():
    count = torch.zeros(1)
    return lambda: count.add_(1)


def counter_in_an_array():
    count = np.zeros(1, np.float32)
    return lambda: float(np.add(count, 1, out=count)[0])


def counter_in_a_shared_array():
    count = np.zeros(1, np.float32)
    return lambda: torch.from_numpy(count).add_(1)


def counter_in_a_list():
    calls = []
    return lambda: calls.append(0) or len(calls)


class Counting(Holder):
    def observation(self, x, step):
        self.value += 1
        return Normal(x, 1.0)


@pytest.mark.parametrize(
    "make",
    [
        *[
            lambda make=make: Holder(make(), lambda count: count())
            for make in (
                counter_in_a_tensor,
                counter_in_an_array,
                counter_in_a_shared_array,
                counter_in_a_list,
            )
        ],
        lambda: Counting(0.0),
    ],
)
def test_a_counter_counts_no_trace(make):
    y = torch.zeros(4, 1)
    # The second model's class and kernel are known already.
    for _ in range(2):
        with pytest.warns(UserWarning, match="runs eagerly"):
            torch.testing.assert_close(path(make(), compiled=True, y=y), path(make(), y=y))


SHARING = {
    "as_tensor": torch.as_tensor,
    "from_numpy": torch.from_numpy,
    "view": lambda array: torch.from_numpy(array.T).T,
    "frombuffer": lambda array: torch.frombuffer(array, dtype=torch.float32).view(2, 2),
    "dlpack": torch.from_dlpack,
    "legacy": torch.Tensor,
}


def with_template(template):
    def transition(x, step):
        matrix = template()
        matrix[0, 1] = step.inputs[0]
        return x @ matrix.T

    return variant(initial=lambda step: torch.tensor([0.0, 1.0]), transition=transition)


@pytest.mark.parametrize("name", [*SHARING, "a tensor's array"])
def test_no_array_of_the_users_is_written_to(name):
    array, tensor = np.eye(2, dtype=np.float32), torch.eye(2)
    share = SHARING.get(name)
    model = with_template(lambda: share(array) if share else torch.from_numpy(tensor.numpy()))
    with pytest.raises(RuntimeError, match=r"outlives the step, at .*test_belongings.*a copy"):
        path(model, True, True)
    assert array.tolist() == tensor.tolist() == [[1, 0], [0, 1]]
    with pytest.warns(UserWarning, match="runs eagerly"):
        assert path(model, compiled=True)[-1].tolist() == [20, 1]


def test_a_copy_or_a_new_array_may_be_written_to():
    array = np.eye(2, dtype=np.float32)
    for template in (lambda: torch.tensor(array), lambda: torch.from_numpy(array.copy())):
        assert path(with_template(template), True, True)[-1].tolist() == [20, 1]
    assert array.tolist() == [[1, 0], [0, 1]]


def test_a_cached_template_is_not_spoilt():
    template = functools.cache(lambda: torch.eye(2))
    with pytest.warns(UserWarning, match="runs eagerly"):
        assert path(with_template(template), compiled=True)[-1].tolist() == [20, 1]


def test_a_tensor_keeps_its_memory():
    last = torch.ones(4, 1)

    def transition(x, step):
        before, last.data = last.sum(), x.detach()
        return x + before

    with pytest.raises(RuntimeError, match="cannot be compiled"):
        path(moving(transition), True, True)
    assert last.tolist() == [[1]] * 4


@pytest.mark.parametrize("make", [lambda: nn.LazyLinear(1), lambda: nn.BatchNorm1d(1)])
def test_a_layer_ends_as_after_an_eager_run(make):
    def run(compiled):
        torch.manual_seed(0)
        layer = make()
        with warnings.catch_warnings(action="ignore"):
            return path(moving(lambda x, step: layer(x)), compiled), layer.state_dict()

    torch.testing.assert_close(run(compiled=True), run(compiled=False))


def test_what_another_thread_adds_meanwhile_stays():
    levels, asked, answered = [1.0], threading.Semaphore(0), threading.Semaphore(0)

    def feed():
        asked.acquire()
        levels.append(2.0)
        answered.release(100)

    def transition(x, step):
        asked.release(), answered.acquire()
        return x.mode(-1, True).values + levels[-1]

    threading.Thread(target=feed, daemon=True).start()
    with pytest.raises(RuntimeError, match="the operation `mode`"):
        path(moving(transition), True, True)
    assert levels == [1.0, 2.0]
