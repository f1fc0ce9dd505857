"""Whatever changes between two calls takes effect, though the trace of the first is kept."""

import collections
import dataclasses
import functools
import math
import os
import sys
import types

import numpy as np
import pyro
import pytest
import torch
from support import ModelM, variant
from torch import nn

import torchsr
from torchsr._compiled.plan import _plan

SHIFT = 1.0
settings = types.ModuleType("settings")


def with_transition(function):
    return variant(initial=lambda step: torch.zeros(1), transition=lambda x, step: x + function())


class Holder(ModelM):
    """Moves by whatever `read` makes of `value`."""

    def __init__(self, value, read=lambda value: value):
        super().__init__()
        self.value, self.read = value, read

    def initial(self, step):
        return torch.zeros(1)

    def transition(self, x, step):
        return x + self.read(self.value)


def held(make, change, read=lambda value: value):
    model = Holder(make(), read)
    return model, lambda: change(model.value)


def replaced(first, second, read=lambda value: value):
    model = Holder(first, read)
    return model, lambda: setattr(model, "value", second)


def closure():
    shift = 1.0

    def change():
        nonlocal shift
        shift = 2.0

    return with_transition(lambda: shift), change


def read_global():
    return SHIFT


def set_in(owner, name, read):
    setattr(owner, name, 1.0)
    return with_transition(read), lambda: setattr(owner, name, 2.0)


def class_attribute():
    kind = type("Child", (Holder,), {"transition": lambda self, x, step: x + self.shift})
    kind.shift = 1.0
    return kind(None), lambda: setattr(kind, "shift", 2.0)


def overridden_method():
    model = Holder(1.0)
    return model, lambda: setattr(model, "transition", lambda x, step: x + 2)


def mode():
    model = Holder(nn.Identity(), lambda module: 1 if module.training else 2)
    return model, model.eval


def hook():
    model = Holder(nn.Identity(), lambda module: module(torch.ones(1)))
    return model, lambda: model.value.register_forward_hook(lambda _, x, out: 2 * out)


def environment():
    os.environ["TORCHSR_TEST"] = "1"
    model = with_transition(lambda: float(os.environ["TORCHSR_TEST"]))
    return model, lambda: os.environ.update(TORCHSR_TEST="2")


def parameter_store():
    pyro.param("shift", torch.ones(1))
    model = with_transition(lambda: pyro.param("shift"))
    return model, lambda: pyro.get_param_store().__setitem__("shift", torch.full((1,), 2.0))


def imported():
    def read():
        import test_staleness

        return test_staleness.SHIFT

    return set_in(sys.modules[__name__], "SHIFT", read)


@dataclasses.dataclass(slots=True)
class Slotted:
    shift: float = 1.0


def parameter():
    return nn.Parameter(torch.ones(1))


CHANGES = {
    "float": lambda: replaced(1.0, 2.0),
    "int": lambda: replaced(1, 2),
    "flag": lambda: replaced(False, True, lambda flag: 2 if flag else 1),
    "exponent": lambda: replaced(0, 1, lambda power: torch.tensor(2.0) ** power),
    "index": lambda: replaced(0, 1, lambda index: torch.tensor([1.0, 2.0])[index]),
    "new tensor": lambda: replaced(torch.ones(1), torch.full((1,), 2.0)),
    "in place": lambda: held(parameter, lambda p: p.mul_(2)),
    "through data": lambda: held(parameter, lambda p: p.data.mul_(2)),
    "new data": lambda: held(parameter, lambda p: setattr(p, "data", 2 * p.data)),
    "through numpy": lambda: held(parameter, lambda p: p.detach().numpy().fill(2)),
    "derived": lambda: held(parameter, lambda p: p.fill_(4), lambda p: p.sqrt().item()),
    "array": lambda: held(lambda: np.ones(1), lambda a: a.fill(2), lambda a: float(a[0])),
    "list": lambda: held(lambda: [1.0], lambda values: values.append(1.0), sum),
    "dict": lambda: held(lambda: {"a": [1]}, lambda d: d["a"].insert(0, 2), lambda d: d["a"][0]),
    "deque": lambda: held(lambda: collections.deque([1]), lambda d: d.append(1), len),
    "chain": lambda: held(
        lambda: collections.ChainMap({"a": 1}), lambda d: d.update(a=2), lambda d: d["a"]
    ),
    "slots": lambda: held(Slotted, lambda s: setattr(s, "shift", 2.0), lambda s: s.shift),
    "partial": lambda: held(
        lambda: functools.partial(max, 1, key=abs, *[-0.5]),  # noqa: B026
        lambda f: f.keywords.update(key=lambda value: -value),
        lambda f: 1 / abs(f()),
    ),
    "closure": closure,
    "global": lambda: set_in(sys.modules[__name__], "SHIFT", lambda: read_global()),
    "module": lambda: set_in(settings, "shift", lambda: settings.shift),
    "module by name": lambda: set_in(settings, "shift", lambda: vars(settings)["shift"]),
    "function attribute": lambda: set_in(read_global, "shift", lambda: read_global.shift),
    "class attribute": class_attribute,
    "method": overridden_method,
    "mode": mode,
    "hook": hook,
    "environment": environment,
    "parameter store": parameter_store,
    "import": imported,
}


@pytest.mark.parametrize("name", CHANGES)
@torch.no_grad()
def test_a_change_takes_effect(name):
    model, change = CHANGES[name]()
    pf = torchsr.ParticleFilter(model, 4)
    pf.compile(strict=True)
    for _ in range(4):
        assert pf([math.nan] * 3).mean[-1] == 2
    change()
    assert pf([math.nan] * 3).mean[-1] == 4


def test_the_filters_own_settings_take_effect():
    pf = torchsr.ParticleFilter(ModelM(), 8)
    pf.compile(strict=True)
    for _ in range(3):
        pf([1.0, 2.0])
    pf.num_particles, pf.resampler = 5, torchsr.SemiIndependentResampler(2)
    assert pf([1.0, 2.0]).draws.tolist() == [13, 13]
    pf.resampler.k = 3
    assert pf([1.0, 2.0]).draws.tolist() == [17, 17]
    pf.proposal = lambda prior, x, y, step: torch.distributions.Normal(y, 1e-4)
    assert pf.double()([1.0, 2.0]).mean[:, 0].tolist() == pytest.approx([1, 2], abs=1e-3)


@pytest.mark.parametrize(
    "model",
    [torchsr.models.RangeBearing(), torchsr.models.StochasticVolatility(), ModelM(torch.zeros(1))],
)
def test_an_unchanged_model_is_not_traced_again(model, monkeypatch):
    y, pf = model.simulate(6)[1], torchsr.ParticleFilter(model, 8)
    pf.compile(strict=True)
    state = pf.step(y[1], pf.step(y[0]))
    monkeypatch.setattr(_plan, "trace", None)
    assert pf.step(y[3], pf.step(y[2], state)).t == 3


def test_new_numbers_need_no_new_machine_code():
    from torchsr._compiled.code._machine_code import compiled

    def run(mu, batch):
        pf = torchsr.ParticleFilter(ModelM(mu), 8)
        pf.compile(strict=True)
        pf(torch.zeros(batch, 3, 1))
        return compiled.cache_info().misses

    assert run(0.5, 2) == run(-3.0, 2) == run(7.0, 5)
