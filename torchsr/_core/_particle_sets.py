"""Checks and normalises weighted particles that a user has made."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsr._core import _checks, _data, _states, _values, _weights
from torchsr._core._states import UNNAMED, State


def converted(particles: Any, log_weights: Any) -> tuple[State, Tensor]:
    """Tensors `[N, *batch, D]` and `[N, *batch]`, from whatever the user holds.

    All follow the dtype and the device of the first tensor among them, or else torch's defaults.
    """
    given = _states.entries(particles)
    if isinstance(particles, Mapping) and not (given and all(n and type(n) is str for n in given)):
        raise TypeError(f"particles has the keys {list(given)}. It needs one or more, all names.")
    tensors = [each for each in (*given.values(), log_weights) if isinstance(each, Tensor)]
    device = tensors[0].device if tensors else torch.get_default_device()
    dtype = next((t.dtype for t in tensors if t.is_floating_point()), torch.get_default_dtype())
    _checks.full_precision("particles", dtype)
    parts = {}
    for name, values in given.items():
        source = "particles" if name == UNNAMED else f"particles[{name!r}]"
        part = _data.as_tensor(source, values).to(device)
        if not (part.dim() and part.numel()):
            raise ValueError(f"{source} has shape {list(part.shape)}, but needs [N, *batch, Dx].")
        part = part.unsqueeze(-1) if part.dim() == 1 else part
        if part.is_floating_point():
            advice = "Pass a float64 tensor to a filter in float64"
            part = _data.narrowed(source, part.movedim(0, -2), dtype, advice).movedim(-2, 0)
        if not (finite := _values.read(part.isfinite())).all():
            raise ValueError(f"{source} is not finite at index {np.argwhere(~finite)[0].tolist()}.")
        # A copy, since the caller may well go on to change their own.
        parts[name] = part.clone()
    x = _states.from_entries(parts)
    if log_weights is None:
        return x, torch.zeros(_states.first(x).shape[:-1], dtype=dtype, device=device)
    log_weights = _data.as_tensor("log_weights", log_weights).to(device, torch.float64)
    # Normalised first, so that a large common term costs no digits.
    return x, normalised(x, log_weights).to(dtype)


def normalised(particles: State, log_weights: Tensor) -> Tensor:
    """`log_weights`, checked against the particles. Normalised ones keep their exact values."""
    _checks.instance("log_weights", log_weights, Tensor)
    for entry in _states.entries(particles).values():
        _checks.instance("particles", entry, Tensor)
        _checks.weighted_particles(entry, log_weights)
    weights = _weights.normalize(log_weights)
    total = weights.log_total
    if not _values.read(total.isfinite()).all():
        raise ValueError("Each series needs a finite log-weight, and none that is NaN or +inf.")
    return torch.where(total.abs() < 1e-5, log_weights - _weights.score_term(total), weights.log)
