"""What no step uses causes no trace, and a filter that keeps tracing says why."""

import argparse
import collections
import copy
import dataclasses
import logging
import math
import operator
import sys
import threading
import types
import typing

import pytest
import torch
from test_replay import GAPS, assert_as_eagerly, compiled, traces  # noqa: F401
from test_staleness import Holder, with_transition
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchsr
from torchsr._compiled.reuse._retraces import Retraces
from torchsr._compiled.reuse._watch import Watch

# ruff: noqa: F811
RATE, t = 1.0, 0


@dataclasses.dataclass
class Config:
    rate: float = 1.0
    extra: typing.Any = None


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    rate: float = 1.0


class Pair(typing.NamedTuple):
    rate: float = 1.0


class Settings:
    def __init__(self):
        self.rate, self.logger = 1.0, logging.getLogger("settings")

    def save(self, path):
        with open(path, "w") as file:
            file.write(str(vars(self)))


CONFIGS = {
    "namespace": lambda: types.SimpleNamespace(rate=1.0),
    "argparse": lambda: argparse.Namespace(rate=1.0, out=sys.stdout),
    "dataclass": lambda: Config(extra=threading.Lock()),
    "slots": Frozen,
    "named tuple": Pair,
    "object": Settings,
}


@pytest.mark.parametrize("name", CONFIGS)
def test_a_configuration_is_watched(name, traces):
    model = Holder(CONFIGS[name](), lambda config: config.rate)
    pf, model.logger = compiled(model), logging.getLogger("model")
    for _ in range(3):
        pf(GAPS)
    assert len(traces) == 2
    if name == "named tuple":
        model.value = Pair(2.0)
    else:
        object.__setattr__(model.value, "rate", 2.0)
    assert pf(GAPS).mean[-1] == 4


class Trained(Holder):
    def __init__(self):
        super().__init__(nn.Parameter(torch.ones(1)), lambda p: p.exp())
        self.loader = DataLoader([float(i) for i in range(6000)], generator=torch.Generator())
        self.batches, self.logger = iter(self.loader), logging.getLogger("model")
        self.optimizer = torch.optim.Adam(self.parameters())
        self.schedule = torch.optim.lr_scheduler.ExponentialLR(self.optimizer, 0.9)
        self.losses, self.epoch = [], 0

    def transition(self, x, step):
        return super().transition(x, step) * getattr(self, "gain", 1.0) + 0 * step.t

    def fit(self, pf):
        global t
        self.optimizer.zero_grad()
        loss = pf(GAPS).mean.sum()
        loss.backward()
        self.optimizer.step()
        self.schedule.step()
        self.losses.append(loss.item())
        self.logger.debug("%s %s", next(self.batches), vars(self))
        self.epoch = t = self.epoch + 1


def test_the_tools_of_training_cause_no_trace_and_no_warning(traces):
    model = Trained()
    pf = compiled(model)
    with torch.enable_grad():
        for _ in range(5):
            model.fit(pf)
        before = len(traces)
        for _ in range(20):
            model.fit(pf)
    assert len(traces) == before
    model.gain = 3.0
    assert_as_eagerly(model, pf)


def test_a_ready_model_may_hold_a_writer(traces, tmp_path):
    from torch.utils.tensorboard import SummaryWriter

    model = torchsr.models.StochasticVolatility()
    pf = compiled(model)
    with SummaryWriter(tmp_path) as model.writer:
        for model.epoch in range(3):
            model.writer.add_scalar("fit", pf(GAPS).log_likelihood, model.epoch)
    assert len(traces) == 2


class Box:
    def __init__(self):
        self.secret = 1.0

    def reveal(self):
        return self.secret


class Reader:
    def __init__(self, box):
        self.found = box.secret


class Layer(nn.Module):
    def __init__(self, box):
        super().__init__()
        self.found = box.secret


def matched(box):
    match box:
        case Box(secret=found):
            return found


HALF = "sec"
WAYS = {
    "method": lambda box: box.reveal(),
    "fixed name": lambda box: getattr(box, "secret", 0.0),
    "computed name": lambda box: getattr(box, HALF + "ret"),
    "alias": lambda box, get=getattr: get(box, HALF + "ret"),
    "vars": lambda box: sum(vars(box).values()),
    "dict": lambda box: sum(box.__dict__.values()),
    "getter": lambda box: operator.attrgetter(HALF + "ret")(box),
    "bound getter": lambda box, get=object.__getattribute__: get(box, HALF + "ret"),
    "format": lambda box: float("{0.secret}".format(box)),  # noqa: UP030, UP032
    "copy": lambda box: copy.copy(box).reveal(),
    "match": matched,
    "constructor": lambda box: Reader(box).found,
    "module's constructor": lambda box: Layer(box).found,
}


@pytest.mark.parametrize("name", WAYS)
def test_an_attribute_takes_effect_however_it_is_read(name):
    model = Holder(Box(), WAYS[name])
    pf = compiled(model)
    for model.value.secret in (1.0, 1.0, 2.0):
        assert pf(GAPS).mean[-1] == 2 * model.value.secret


@pytest.mark.parametrize("values", [(1.0, 2.0), (None, Box())])
def test_a_namespace_may_be_compared_as_a_whole(values):
    mine, usual = (types.SimpleNamespace(unnamed=values[0]) for _ in range(2))
    pf = compiled(Holder(mine, lambda config: 1.0 if config == usual else 2.0))
    for _ in range(2):
        assert pf(GAPS).mean[-1] == 2
    mine.unnamed = values[1]
    assert pf(GAPS).mean[-1] == 4


def test_a_librarys_layer_reads_a_users_attributes():
    class Projection(nn.Module):
        weight, bias = torch.ones(1, 1), torch.zeros(1)

    attention, one = nn.MultiheadAttention(1, 1), torch.ones(1, 1)
    attention.out_proj = Projection()
    model = Holder(attention, lambda layer: layer(one, one, one)[0][0])
    pf = compiled(model)
    for Projection.bias in (torch.zeros(1), torch.ones(1)):
        assert_as_eagerly(model, pf)


def test_a_parametrized_models_own_class_is_watched(monkeypatch):
    class Model(Holder):
        def transition(self, x, step):
            return x + self.value * RATE

    model = Model(nn.Parameter(torch.ones(1)))
    nn.utils.parametrize.register_parametrization(model, "value", nn.Tanh())
    pf = compiled(model)
    for rate in (1.0, 2.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        assert_as_eagerly(model, pf)


def test_a_loader_that_a_step_calls_takes_effect():
    class Rows:
        shift = 1.0

        def __len__(self):
            return 1

        def __getitem__(self, index):
            return torch.tensor(self.shift)

    data, rows = TensorDataset(torch.ones(1)), Rows()
    loaders = [DataLoader(data, generator=torch.Generator()), DataLoader(rows)]
    # Starting one draws a seed, which no kernel can, so these use the loader's parts.
    reads = [lambda it: it.dataset[0][0], lambda it: it.collate_fn([it.dataset[0]])]
    filters = [compiled(Holder(*pair)) for pair in zip(loaders, reads, strict=True)]
    for rows.shift in (1.0, 1.0, 2.0):
        data.tensors[0].fill_(rows.shift)
        assert [pf(GAPS).mean[-1] for pf in filters] == [2 * rows.shift] * 2


def test_an_iterator_that_a_step_calls_takes_effect():
    level = [1.0]
    pf = compiled(Holder(iter(lambda: level[0], None), next))
    for level[0] in (1.0, 1.0, 2.0):
        assert pf(GAPS).mean[-1] == 2 * level[0]


def attribute():
    model = Holder(types.SimpleNamespace(config=Config()), lambda value: value.config.rate)
    return model, lambda number: setattr(model.value.config, "rate", number)


def item():
    model = Holder({"rates": collections.deque([0.0, 0.0])}, lambda value: value["rates"][1])
    return model, lambda number: model.value["rates"].__setitem__(1, number)


def closure():
    def change(number):
        nonlocal shift
        shift = number

    shift = 0.0
    return with_transition(lambda: shift), change


def read_in_python():
    model = Holder(nn.Linear(1, 1), lambda layer: layer.bias.item())
    return model, lambda number: model.value.bias.fill_(number)


def prying():
    model = Holder(Settings(), lambda settings: vars(settings)["rate"])
    return model, lambda number: setattr(model.value, "rate", number)


CAUSES = {
    r"`model.value.config.rate` keeps changing. Hold": attribute,
    r"`model.value\['rates'\]\[1\]` keeps changing": item,
    r"the closure variable `shift` keeps changing": closure,
    r"the global `RATE` keeps changing": lambda: (
        with_transition(lambda: RATE),
        lambda number: globals().update(RATE=number),
    ),
    r"the values of `model.value.bias` keep changing.*\.item": read_in_python,
    r"`model.value` is a `lock`, which cannot be watched": lambda: (
        Holder(threading.Lock(), lambda lock: float(lock.locked())),
        float,
    ),
    r"`Settings.save`, to which `model.value` leads, uses `open`.*since .* uses `vars`": prying,
}


@pytest.mark.parametrize("cause", CAUSES)
def test_constant_retracing_is_reported_once(cause, monkeypatch):
    # With no time spent on anything else, however busy the machine is.
    monkeypatch.setattr(Retraces, "seconds", property(lambda _: 0.0, lambda *_: None), False)
    model, change = CAUSES[cause]()
    pf = compiled(model)
    for number in range(10):
        change(float(number))
        pf(GAPS)
    with pytest.warns(UserWarning, match=cause) as caught:
        for number in range(10, 15):
            change(float(number))
            pf(GAPS)
    assert len(caught) == 1


def test_new_shapes_and_times_are_no_retraces():
    pf, state = compiled(Holder(1.0)), None
    for size in range(1, 14):
        pf(torch.full((size, 1, 1), math.nan))
    pf.model.transition = lambda x, step: x + sum(range(step.t))
    for _ in range(14):
        state = pf.step(GAPS[0], state)


def test_the_traces_that_lead_to_recipes_are_no_retraces():
    model = Holder(torch.ones(1))
    pf = compiled(model)
    for _ in range(3):
        for size in range(1, 13):
            model.value += 1
            pf(torch.full((size, 1, 1), math.nan))


def test_retraces_that_take_little_of_the_time_are_not_reported():
    retraces, watch = Retraces(), Watch(Holder(1.0), None)
    for _ in range(50):
        assert retraces.complaint(watch, 1.0) is None
        retraces.seconds += 2.5
    for _ in range(10):
        if retraces.complaint(watch, 1.0):
            return
        retraces.seconds += 1.1
    pytest.fail("Earlier calls must not hide it for ever.")


@torch.enable_grad()
def test_a_drawn_start_and_an_attribute_named_like_torchs_are_not_traced_again(traces):
    class Cohort(torchsr.StateSpaceModel):
        def __init__(self):
            super().__init__()
            self.share, self.wait = torch.nn.Parameter(torch.tensor(0.25)), 0.7

        def initial(self, step):
            return torch.distributions.Binomial(100, self.share)

        def transition(self, n, step):
            return torch.distributions.Binomial(n, self.wait)

        def observation(self, n, step):
            return torch.distributions.Poisson(n + 0.1)

    pf, counts = torchsr.ParticleFilter(Cohort(), 50), []
    pf.compile(strict=True)
    for _ in range(8):
        pf.model.share.data += 0.01
        pf([31.0, 20.0]).log_likelihood.backward()
        counts.append(len(traces))
    assert counts[-1] == counts[3]
