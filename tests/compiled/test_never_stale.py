"""A number is put into any kind of thing, behind any chain of others, and then changed.

After each change, the compiled filter must give what the eager one does.
"""

import abc
import array
import builtins
import collections
import contextvars
import dataclasses
import enum
import functools
import operator
import pathlib
import tempfile
import threading
import types
import warnings
import weakref

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from test_replay import GAPS, assert_as_eagerly, compiled, traces  # noqa: F401
from test_staleness import Holder
from torch import nn
from torch.distributions import Normal
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode

# ruff: noqa: F811


def written(source, **variables):
    """The globals of a user's file. Each has its own, and its classes claim to be builtins."""
    exec(source, variables)
    return variables


# A holder takes a value. It gives a function that reads it, and one that puts another in its place.
def item(container, key):
    def hold(value):
        items = container()
        items[key] = value
        return lambda: items[key], lambda new: operator.setitem(items, key, new)

    return hold


def attribute(make):
    def hold(value):
        owner = make()
        owner.level = value
        return lambda: owner.level, lambda new: setattr(owner, "level", new)

    return hold


def a_global(source):
    def hold(value):
        file = written(source, LEVEL=value, **globals())
        return file["read"], lambda new: file.update(LEVEL=new)

    return hold


def closure(value):
    def change(new):
        nonlocal value
        value = new

    return lambda: value, change


def default(value):
    def read(level=value):
        return level

    return read, lambda new: setattr(read, "__defaults__", (new,))


def keyword(value):
    read = functools.partial(lambda level: level, level=value)
    return read, lambda new: read.keywords.update(level=new)


def shadowed(make):
    """The first change adds a name that was not there."""

    def hold(value):
        owner = make()
        return lambda: getattr(owner, "level", value), lambda new: setattr(owner, "level", new)

    return hold


def asked_for(value):
    module = types.ModuleType("config")

    def read():
        return module.level if hasattr(module, "level") else value

    return read, lambda new: setattr(module, "level", new)


def on_class(make):
    def hold(value):
        kind, instance = make()
        kind.level = value
        return lambda: instance.level, lambda new: setattr(kind, "level", new)

    return hold


def base_class():
    base = type("Base", (), {})
    return base, type("Child", (base,), {})()


def metaclass():
    meta = type("Meta", (type,), {})
    return meta, meta("Made", (), {})


def abstract_class():
    kind = type("Made", (abc.ABC,), {})
    return kind, kind()


def parametrized(is_injected):
    layer = type("Layer", (nn.Linear,), {})(1, 1)
    own = type(layer)
    parametrize.register_parametrization(layer, "weight", nn.Tanh())
    return type(layer) if is_injected else own, layer


def enumeration():
    kind = enum.Enum("Kind", "ONE")
    return kind, kind.ONE


@dataclasses.dataclass(slots=True)
class Slotted:
    level: object = None


def weakly(value):
    owner = type("Owner", (), {})()
    owner.level, reference = value, weakref.ref(owner)
    return lambda: reference().level, lambda new: setattr(owner, "level", new)


def context_variable(value):
    variable = contextvars.ContextVar("level", default=value)
    return variable.get, variable.set


def cleared_cache(value):
    read, change = closure(value)
    cached = functools.cache(read)
    return cached, lambda new: (change(new), cached.cache_clear())


def in_a_slice(value):
    items = [value]
    bounds = slice(items, None)
    return lambda: bounds.start[0], lambda new: operator.setitem(items, 0, new)


HOLDERS = {
    "list": item(lambda: [None], 0),
    "deque": item(lambda: collections.deque([None]), 0),
    "dict": item(dict, "level"),
    "defaultdict": item(lambda: collections.defaultdict(float), (1, 2)),
    "UserDict": item(collections.UserDict, 0),
    "array of objects": item(lambda: np.empty(1, object), 0),
    "object": attribute(type("Plain", (), {})),
    "namespace": attribute(types.SimpleNamespace),
    "slots": attribute(Slotted),
    "layer": attribute(nn.Identity),
    "law": attribute(lambda: Normal(0.0, 1.0)),
    "tensor's attribute": attribute(lambda: torch.zeros(1)),
    "function's attribute": attribute(lambda: lambda: None),
    "partial's attribute": attribute(lambda: functools.partial(max)),
    "number's attribute": attribute(type("Number", (float,), {})),
    "string's attribute": attribute(type("Text", (str,), {})),
    "module": attribute(lambda: types.ModuleType("config")),
    "thread's": attribute(threading.local),
    "new in an object": shadowed(type("Plain", (), {})),
    "new in a class": shadowed(lambda: type("Plain", (), {})),
    "new in a module": shadowed(lambda: types.ModuleType("config")),
    "asked of a module": asked_for,
    "base class": on_class(base_class),
    "metaclass": on_class(metaclass),
    "abstract class": on_class(abstract_class),
    "parametrized class": on_class(lambda: parametrized(False)),
    "injected class": on_class(lambda: parametrized(True)),
    "enum": on_class(enumeration),
    "closure": closure,
    "default": default,
    "keyword": keyword,
    "weak reference": weakly,
    "context variable": context_variable,
    "cache": cleared_cache,
    "slice": in_a_slice,
    "global": a_global("def read(): return LEVEL"),
    "decorated": a_global("@torch.no_grad()\ndef read(): return LEVEL"),
    "comprehension": a_global("def read(): return [LEVEL for _ in 'a'][0]"),
    "property": a_global(
        "class A:\n level = property(lambda self: LEVEL)\na = A()\ndef read(): return a.level"
    ),
    "constructor": a_global(
        "class A:\n def __init__(self): self.level = LEVEL\ndef read(): return A().level"
    ),
    "layer's constructor": a_global(
        "class A(nn.Module):\n def __init__(self): super().__init__(); self.level = LEVEL\n"
        "class B(A): pass\ndef read(): return B().level"
    ),
    "constructor by type": a_global(
        "class A(nn.Module):\n def __init__(self): super().__init__(); self.level = LEVEL\n"
        "a = A()\ndef read(): return type(a)().level"
    ),
    "enum's static method": a_global(
        "class A(enum.Enum):\n ONE = 1\n get = staticmethod(lambda: LEVEL)\n"
        "a = A.ONE\ndef read(): return a.get()"
    ),
    "module's property": a_global(
        "class A(types.ModuleType):\n level = property(lambda self: LEVEL)\n"
        "a = A('config')\ndef read(): return a.level"
    ),
    "partial's subclass": a_global(
        "class A(functools.partial):\n def __call__(self): return LEVEL\nread = A(max)"
    ),
    "ufunc": a_global("f = np.frompyfunc(lambda _: [LEVEL], 1, 1)\ndef read(): return f(0)[0]"),
}


# A store is a holder for numbers alone.
def memory(make, read=lambda items: float(items[0]), key=0):
    def store(number):
        items = make()
        items[key] = number
        return lambda: read(items), lambda new: operator.setitem(items, key, new)

    return store


def parameter(change):
    def store(number):
        tensor = nn.Parameter(torch.tensor([number]))
        return lambda: tensor, torch.no_grad()(lambda new: change(tensor, new))

    return store


def gradient(number):
    tensor = torch.zeros(1, requires_grad=True)
    return (
        lambda: number if tensor.grad is None else tensor.grad,
        lambda new: setattr(tensor, "grad", torch.tensor([new])),
    )


def base_of_a_view(number):
    whole = np.array([number, 0])
    view = whole[1:]
    return lambda: float(view.base[0]), lambda new: operator.setitem(whole, 0, new)


def two_lists(number):
    first, second = [], [None] * 9

    def change(new):
        both = first + second
        first[:], second[:] = both[: int(new)], both[int(new) :]

    change(number)
    return lambda: len(first) + 0 * len(second), change


def code(number):
    def read():
        return number

    def change(new):
        read.__code__ = written(f"def f(number): return lambda: 0 * number + {new}")["f"](
            0
        ).__code__

    return read, change


def file(number):
    folder = tempfile.TemporaryDirectory()
    path = pathlib.Path(folder.name, "level")
    path.write_text(str(number))
    return lambda: float(path.read_text()), lambda new: (folder, path.write_text(str(new)))


STORES = {
    "number": closure,
    "tensor": memory(lambda: torch.zeros(1), lambda tensor: tensor),
    "tensor read in Python": memory(lambda: torch.zeros(1)),
    "integers": memory(lambda: torch.zeros(1, dtype=torch.long), lambda tensor: tensor),
    "parameter": parameter(lambda p, new: p.fill_(new)),
    "through NumPy": parameter(lambda p, new: p.detach().numpy().fill(new)),
    "new data": parameter(lambda p, new: setattr(p, "data", torch.tensor([new]))),
    "gradient": gradient,
    "array": memory(lambda: np.zeros(4)[::2]),
    "shared array": memory(lambda: np.zeros(1, np.float32), torch.from_numpy),
    "masked array": memory(lambda: np.ma.zeros(1)),
    "record": memory(lambda: np.zeros(1, [("c", "f8")])[0], lambda row: float(row["c"]), "c"),
    "base": base_of_a_view,
    "Python's array": memory(lambda: array.array("d", [0])),
    "series": memory(lambda: pd.Series([0.0])),
    "lists": two_lists,
    "code": code,
    "file": file,
}


def behind(holder, read):
    outer, replace = HOLDERS[holder](read)
    # The holder may bind a function as a method, so it gets one in a tuple.
    replace((read,))
    return lambda: outer()[0](), replace


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This filter spends most of its time")
        yield


@pytest.mark.parametrize("name", [*STORES, *HOLDERS])
def test_a_change_of_each_kind_takes_effect(name):
    read, change = (STORES | HOLDERS)[name](1.0)
    pf = compiled(Holder(read, operator.call))
    assert pf(GAPS).mean[-1] == 2
    for number in (2.0, 3.0):
        change(number)
        assert pf(GAPS).mean[-1] == 2 * number


numbers = st.integers(1, 9).map(float)


@settings(
    max_examples=100,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
@given(
    st.sampled_from([*STORES, *HOLDERS]),
    st.lists(st.sampled_from([*HOLDERS]), max_size=3),
    st.lists(st.tuples(st.sampled_from([None, 0, 0, 0, 1, 2, 3]), numbers), min_size=2, max_size=6),
    st.booleans(),
)
def test_any_changes_behind_any_chain_take_effect(store, chain, changes, has_new_filters):
    read, change = (STORES | HOLDERS)[store](1.0)
    ways = [change]
    for holder in chain:
        read, replace = behind(holder, read)
        ways.append(lambda number, replace=replace: replace((lambda: number,)))
    model = Holder(read, operator.call)
    pf = compiled(model)
    assert_as_eagerly(model, pf)
    for depth, number in changes:
        if depth is not None:
            ways[depth % len(ways)](number)
        # A new filter has a new watch, and finds the earlier traces by their fingerprint.
        assert_as_eagerly(model, None if has_new_filters else pf)


def test_a_name_among_the_builtins_takes_effect(monkeypatch):
    pf = compiled(Holder(written("def read(): return LEVEL")["read"], operator.call))
    for number in (1.0, 2.0):
        monkeypatch.setattr(builtins, "LEVEL", number, raising=False)
        assert pf(GAPS).mean[-1] == 2 * number


def test_a_patch_of_torchs_class_takes_effect(monkeypatch):
    pf = compiled(Holder(nn.Identity(), lambda layer: layer(torch.ones(1))))
    assert pf(GAPS).mean[-1] == 2
    read, change = closure(2.0)
    monkeypatch.setattr(nn.Identity, "forward", lambda self, x: read() * x)
    assert pf(GAPS).mean[-1] == 4
    change(3.0)
    assert pf(GAPS).mean[-1] == 6


def test_a_users_mode_takes_effect():
    class Scaling(TorchFunctionMode):
        gain = 2.0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            return result * self.gain if func is torch.hypot else result

    pf = compiled(Holder(torch.ones(1), lambda one: torch.hypot(one, 0 * one)))
    assert pf(GAPS).mean[-1] == 2
    with Scaling() as mode:
        for mode.gain in (2.0, 3.0):
            assert pf(GAPS).mean[-1] == 2 * mode.gain
    assert pf(GAPS).mean[-1] == 2


class Loaded(Holder):
    """Its constructor cannot be watched, and no step calls it."""

    rate = 1.0

    def __init__(self, read):
        super().__init__(nn.Parameter(torch.tensor(np.random.rand(1), dtype=torch.float32)), read)
        self.folder = pathlib.Path("results")

    def transition(self, x, step):
        return super(Loaded, self).transition(x, step) * self.read(self)  # noqa: UP008


def slope(_):
    with torch.enable_grad():
        point = torch.ones(1, requires_grad=True)
        return torch.autograd.grad(point.square().sum(), point)[0]


@pytest.mark.parametrize(
    "read",
    [
        lambda _: Loaded.rate,
        lambda owner: type(owner).__name__ != "",
        lambda owner: getattr(owner, "folder", None) != 0,
        slope,
    ],
)
def test_what_is_only_consulted_causes_no_trace(read, traces):
    model = Loaded(read)
    pf = compiled(model)
    for _ in range(3):
        pf(GAPS)
        model.value.grad = torch.ones(1)
    assert len(traces) == 2
