"""A run's figures for each time step, as NumPy arrays for the logger and the plots."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsr._core import _data, _weights
from torchsr.kalman import KalmanResult
from torchsr.results import FilterResult, FilterState


def fetch(tensors: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    """Copy tensors to the host as float64, in one transfer and without their graph."""
    remote = {name: tensor.detach() for name, tensor in tensors.items() if not tensor.is_cpu}
    if remote:
        joined = torch.cat([tensor.flatten().double() for tensor in remote.values()]).cpu()
        parts = joined.split([tensor.numel() for tensor in remote.values()])
        remote = {
            name: part.view(remote[name].shape) for name, part in zip(remote, parts, strict=True)
        }
    return {name: x.detach().double().numpy() for name, x in {**tensors, **remote}.items()}


@dataclass
class Curves:
    """Arrays `[series, T, ...]`, with the batch flattened, and `extras` as they were given."""

    steps: np.ndarray
    arrays: dict[str, np.ndarray]
    extras: dict[str, np.ndarray]

    def rmse(
        self, coordinates: Sequence[int] | None, angles: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The steps at which some series' truth is known, and the RMSE over those series."""
        mean, truth = self.arrays["mean"], self.arrays["truth"]
        size = mean.shape[-1]
        chosen = (
            list(range(size)) if coordinates is None else indices("coordinates", coordinates, size)
        )
        known = ~np.isnan(truth[..., chosen]).any(-1)
        with np.errstate(all="ignore"):
            error, turning = mean - truth, indices("angles", angles, size)
            error[..., turning] = (error[..., turning] + math.pi) % math.tau - math.pi
            squared = np.where(known, np.square(error[..., chosen]).sum(-1), 0).sum(0)
            shown = known.any(0)
            return self.steps[shown], np.sqrt(squared[shown] / known.sum(0)[shown])


def indices(name: str, values: Sequence[int], size: int) -> list[int]:
    valid = range(-size, size)
    if np.ndim(values) != 1 or any(isinstance(i, bool) or i not in valid for i in values):
        raise ValueError(f"{name} must be indices below {size}, as a list, not {values}.")
    return list(values)


def read(run: Any, truth: Any = None, extras: Mapping[str, Tensor] | None = None) -> Curves:
    """Read a `FilterResult`, `KalmanResult`, `FilterState` or `torchsr.pyro.SMCFilter`."""
    tensors: dict[str, Tensor] = {}
    if isinstance(run, FilterResult | KalmanResult):
        *batch, length, _ = run.mean.shape
        start = run.state.t + 1 - length if isinstance(run, FilterResult) else 0
    elif isinstance(run, FilterState):
        batch, length, start = list(run.log_likelihood.shape), 1, run.t
    elif hasattr(run, "get_empirical") and hasattr(run, "log_likelihood"):
        batch, length, start = [], 1, run.t
        if truth is not None:
            tensors["mean"], truth = _pyro_estimate(run.state, truth)
    else:
        raise TypeError(
            "Expected a FilterResult, a FilterState, or a torchsr.pyro.SMCFilter after its `init`, "
            f"not {type(run).__name__}."
        )
    for name in ("mean", "variance", "ess", "distinct"):
        if hasattr(run, name):
            tensors[name] = getattr(run, name)
    if not isinstance(run, KalmanResult):
        tensors["log_likelihood"] = getattr(run, "running_log_likelihood", run.log_likelihood)
    if truth is not None:
        tensors["truth"] = _checked_truth(truth, tensors["mean"].shape, unbatched=not batch)
    arrays = fetch({**tensors, **(extras or {})})
    series = {name: arrays.pop(name).reshape(math.prod(batch), length, -1) for name in tensors}
    return Curves(np.arange(start, start + length), series, arrays)


def _checked_truth(truth: Any, shape: torch.Size, unbatched: bool) -> Tensor:
    tensor = _data.as_tensor("truth", truth)
    # As with y, one scalar series may come without its feature axis.
    if tensor.shape != shape and not (unbatched and (*tensor.shape, 1) == shape):
        raise ValueError(
            f"truth has shape {list(tensor.shape)}, but the estimate has {list(shape)}. They must "
            "be equal: fill what is not known with NaN."
        )
    return tensor


def _pyro_estimate(state: Any, truth: Any) -> tuple[Tensor, Tensor]:
    """The means of the fields named in `truth`, and their true values, each end to end."""
    if not isinstance(truth, Mapping) or not truth or not set(truth) <= set(state):
        raise ValueError(f"truth must be a dict with keys from the state's: {list(state)}.")
    means, values = [], []
    for key, value in truth.items():
        mean = _weights.expectation(state[key].detach(), state._log_weights.detach())
        value = _data.as_tensor("truth", value)
        # Pyro pads a field with axes of size 1 up to max_plate_nesting.
        while mean.dim() > value.dim() and len(mean) == 1:
            mean = mean[0]
        means.append(mean.flatten())
        values.append(_checked_truth(value, mean.shape, unbatched=False).flatten())
    return torch.cat(means), torch.cat(values)
