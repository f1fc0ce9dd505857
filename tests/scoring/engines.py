"""Draws from and scores many laws at once through a filter, each as a series of its own."""

import math

import pytest
import torch
from support import variant

import torchsr

PRECISIONS = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def _filtered(law, parameters, y, size, scored):
    # Tied to the state, the parameters are worked on by the compiled code, and not beforehand.
    def made(x):
        return law(parameters + x["zero"])

    model = variant(
        initial=lambda step: {"zero": y.new_zeros(1), "draw": torch.zeros_like(y)},
        transition=lambda x, step: x if scored else {**x, "draw": made(x)},
        observation=lambda x, step: made(x),
    )
    pf = torchsr.ParticleFilter(model, size).to(parameters.dtype)
    return pf(torch.stack([torch.full_like(y, math.nan), y], -2), seed=0)


def scored(law, parameters, y):
    """The log-density `[B]` of `y` `[B, D]` under `law(parameters)`, for parameters `[B, P]`."""
    return _filtered(law, parameters, y, 1, True).log_likelihood


def drawn(law, parameters, size, width=1):
    """`[size, B, width]`."""
    y = parameters.new_full((len(parameters), width), math.nan)
    return _filtered(law, parameters, y, size, False).state.particles["draw"]
