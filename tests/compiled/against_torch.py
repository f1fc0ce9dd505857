"""Compares one compiled step of any function with torch, in its values and its gradients."""

import dataclasses
import itertools
import math

import torch
from support import variant

import torchsr


def joined(found, x):
    """A tensor or several, each with the leading axes of `x` `[N, *batch, D]`, as one like it."""
    parts = found if isinstance(found, tuple | list) else [found]
    return torch.cat([part.to(x.dtype).reshape(*x.shape[:-1], -1) for part in parts], -1)


def as_a_step(function, x, inputs=None):
    """A function of `x` that calls `function(x, inputs)` within one compiled filter."""
    size = x.shape[-1]
    with torch.no_grad():
        extra = joined(function(x, inputs), x).shape[-1]

    def transition(state, step):
        x = state[..., :size]
        return torch.cat([x.nan_to_num(0, 0, 0), joined(function(x, step.inputs), x)], -1)

    y = torch.full((*x.shape[1:-1], size + extra), math.nan, dtype=x.dtype)
    start = torchsr.ParticleFilter(variant(torch.zeros(size + extra)), len(x)).to(x.dtype).step(y)
    never = torchsr.SystematicResampler(0.0)
    pf = torchsr.ParticleFilter(variant(transition=transition), len(x), never).to(x.dtype)
    pf.compile(strict=True)

    def run(x):
        state = dataclasses.replace(start, particles=torch.nn.functional.pad(x, (0, extra)))
        return pf.step(y, state, inputs=inputs, seed=0).particles[..., size:]

    return run


def assert_as_torch(function, x, inputs=None, parameters=(), run=None):
    """The gradients are by those of `x`, `inputs` and `parameters` that need one."""
    found, expected = (run or as_a_step(function, x, inputs))(x), joined(function(x, inputs), x)
    tolerance = 100 * torch.finfo(x.dtype).eps
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
    if expected.requires_grad:
        weights = torch.randn_like(expected)
        given = [
            each for each in (x, inputs, *parameters) if each is not None and each.requires_grad
        ]
        ours, torchs = (
            torch.autograd.grad(each, given, weights, retain_graph=True, materialize_grads=True)
            for each in (found, expected)
        )
        for one, other in zip(ours, torchs, strict=True):
            # A parameter's gradient is a sum, whose rounding goes by its largest terms.
            scale = max(1, other.abs().max().item())
            torch.testing.assert_close(one, other, rtol=tolerance, atol=tolerance * scale)


def assert_with_gradients(function, batch, dtype, size=9):
    """For `function(x, u, p)` of random particles, inputs and parameters, each of `size`."""
    x, inputs, p = (
        torch.randn(*shape, size, dtype=dtype, requires_grad=True)
        for shape in ((20, *batch), batch, ())
    )
    assert_as_torch(lambda x, u: function(x, u, p), x, inputs, [p])


def in_turns(names):
    """Each name with a batch and a dtype. All pairings of every name would take too long."""
    settings = [
        ((3,), torch.float32),
        ((), torch.float64),
        ((), torch.float32),
        ((3,), torch.float64),
    ]
    return [(name, *setting) for name, setting in zip(names, itertools.cycle(settings))]
