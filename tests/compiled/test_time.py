"""`step.t` and `step.inputs`, however a model uses them."""

import math
from math import sqrt

import numpy as np
import pytest
import torch
from support import variant
from torch.distributions import Normal

import torchsr
from torchsr._compiled.plan import _plan

TABLE, ROWS = torch.arange(20.0).square(), torch.arange(40.0).view(2, 20)
SLOPES = torch.tensor([[1.0], [-2.0]])


def wave(t):
    return math.cos(1.2 * t)


# These are traced once for all steps.
SYMBOLIC = {
    "arithmetic": lambda x, step: x + 0.5 * step.t - step.t // 3 + (-1) ** step.t / step.t,
    "first": lambda x, step: step.t % 4 * x.sign(),
    "comparison": lambda x, step: x + (step.t >= 3),
    "by series": lambda x, step: x + SLOPES * step.t,
    "index": lambda x, step: x + TABLE[step.t - 1] + TABLE[-step.t],
    "later index": lambda x, step: x + ROWS[:, step.t, None] + ROWS.view(5, 8)[..., step.t % 2][1],
    "tensor": lambda x, step: x + torch.tensor(1.2 * step.t).cos(),
    "list": lambda x, step: x + torch.as_tensor([step.t, 2.0]).prod(),
    "math": lambda x, step: x + 8 * math.cos(1.2 * step.t) + sqrt(step.t) * math.pi,
    "numpy": lambda x, step: x + 8 * np.cos(1.2 * step.t),
    "parameter": lambda x, step: Normal(step.t, 0.0).mean + Normal(x, step.t / 2).stddev,
    "input": lambda x, step: x + TABLE[step.inputs[0]] + TABLE[step.inputs],
    "input by series": lambda x, step: x + SLOPES * step.inputs,
    "is an int": lambda x, step: x + isinstance(step.t, int),
}
# These need its value in Python.
CONCRETE = {
    "if": lambda x, step: x + 1 if step.t > 4 else 2 * x,
    "float": lambda x, step: x + 8 * wave(step.t),
    "turns real": lambda x, step: x + 2 ** -(step.t // 3),
    "python list": lambda x, step: x + [3, 1, 4][step.t % 3],
    "dict": lambda x, step: x + {2: 5.0}.get(step.t, 1.0),
    "array": lambda x, step: x + float(TABLE.numpy()[step.t]),
    "slice": lambda x, step: x + TABLE[: step.t].sum(),
    "min": lambda x, step: x + min(step.t, 3),
    "range": lambda x, step: x + sum(range(step.t)),
    "full": lambda x, step: torch.full_like(x, step.t) + torch.full((1,), step.t),
    "guarded": lambda x, step: x + 1 / (step.t - 3) if step.t != 3 else x,
}


@pytest.mark.parametrize("name", [*SYMBOLIC, *CONCRETE])
def test_the_path_is_the_eager_engines(name, monkeypatch):
    model = variant(initial=lambda step: torch.ones(1), transition=(SYMBOLIC | CONCRETE)[name])
    y, inputs = torch.zeros(2, 9, 1), torch.tensor([3, 1, 4, 1, 5, 9, 2, 6, 5])
    y[1, 4] = math.nan
    pf = torchsr.ParticleFilter(model, 3)
    expected = pf(y, inputs)
    traces, trace = [], _plan.trace
    monkeypatch.setattr(_plan, "trace", lambda *arguments: traces.append(0) or trace(*arguments))
    pf.compile(strict=True)
    found = pf(y, inputs)
    torch.testing.assert_close(
        (found.mean, found.log_likelihood), (expected.mean, expected.log_likelihood)
    )
    assert name in CONCRETE or len(traces) == 3
    state = None
    for t in range(9):
        state = pf.step(y[:, t], state, inputs[t])
        torch.testing.assert_close(state.mean, expected.mean[:, t])


def test_an_index_out_of_range_is_an_error_at_its_step():
    pf = torchsr.ParticleFilter(variant(transition=lambda x, step: x + TABLE[step.t]), 3)
    pf.compile(strict=True)
    with pytest.raises(IndexError, match=r"step 20: an index is out of bounds.*test_time\.py"):
        pf(torch.zeros(25))


def test_a_trace_at_every_step_is_refused_where_it_would_be_slower():
    pf = torchsr.ParticleFilter(variant(transition=CONCRETE["float"]), 100)
    pf.compile()
    with pytest.warns(UserWarning, match=r"as a Python number.*test_time\.py:\d+, in wave"):
        pf(torch.zeros(100))
