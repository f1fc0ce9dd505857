"""A run's figures for each time step, as NumPy arrays for the logger and the plots."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsr._core import _data, _states, _weights
from torchsr._monitoring._coordinates import Choice, Coordinates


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
    """A run on the host.

    Attributes:
        steps: `[T]`, the times of the series that started last.
        earlier: `[series]`, how many steps before that one each started.
        running: `[series, T]`, false past a series' end. The arrays hold NaN there, but for the
            log-likelihood so far.
        arrays: `[series, T, ...]`, with the batch flattened and a state's entries end to end.
        extras: as they were given.
        angles: the coordinates that the model says are angles.
        compared: those of the entries that the truth has; all, if there is no truth.
    """

    steps: np.ndarray
    earlier: np.ndarray
    running: np.ndarray
    arrays: dict[str, np.ndarray]
    extras: dict[str, np.ndarray]
    coordinates: Coordinates
    angles: list[int]
    compared: list[int]

    def chosen(self, coordinates: Choice | None) -> list[int]:
        if coordinates is None:
            return self.compared
        return self.coordinates.find("coordinates", coordinates)

    def across(self, name: str, worst: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The steps that some series has, and the mean or the least of a figure over the batch."""
        shown = self.running.any(0)
        values = self.arrays[name][:, shown, 0]
        # The total of a series that has ended still counts, or the curve would jump there.
        counted = self.running[:, shown] | (name == "log_likelihood")
        with np.errstate(all="ignore"):
            if worst:
                return self.steps[shown], values.min(0, initial=np.inf, where=counted)
            return self.steps[shown], values.mean(0, where=counted)

    def rmse(
        self, coordinates: Choice | None, angles: Choice | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The steps at which some series' truth is known, and the RMSE over those series."""
        mean, truth, chosen = self.arrays["mean"], self.arrays["truth"], self.chosen(coordinates)
        if absent := [self.coordinates.labels[i] for i in chosen if i not in self.compared]:
            raise ValueError(f"coordinates picks {absent}, which truth does not have.")
        turning = self.angles if angles is None else self.coordinates.find("angles", angles)
        known = ~np.isnan(truth[..., chosen]).any(-1)
        with np.errstate(all="ignore"):
            error = mean - truth
            error[..., turning] = shorter_arc(error[..., turning])
            squared = np.where(known, np.square(error[..., chosen]).sum(-1), 0).sum(0)
            shown = known.any(0)
            return self.steps[shown], np.sqrt(squared[shown] / known.sum(0)[shown])


def shorter_arc(angles: np.ndarray) -> np.ndarray:
    return (angles + math.pi) % math.tau - math.pi


def read(run: Any, truth: Any = None, extras: Mapping[str, Tensor] | None = None) -> Curves:
    """Read a `FilterResult`, `TwistedResult`, `KalmanResult` or `FilterState`, or Pyro's filters.

    Those classes lie above this folder, so they are told apart by their attributes.
    """
    if not isinstance(getattr(run, "log_likelihood", None), Tensor):
        raise TypeError(
            "Expected a FilterResult, a FilterState, a torchsr.pyro.SMCFilter after its `init`, or "
            f"a torchsr.pyro.SMC after its `run`, not {type(run).__name__}."
        )
    batch, last = run.log_likelihood.shape, getattr(run, "state", run)
    tensors = {name: getattr(run, name, None) for name in ("ess", "distinct", "draws")}
    if tensors["ess"] is None:
        length = run.log_likelihood_increments.shape[-1]
    else:
        length = run.ess.numel() // batch.numel()
        if not hasattr(run, "is_twisted"):
            tensors["log_likelihood"] = getattr(run, "running_log_likelihood", run.log_likelihood)
    t = getattr(run, "t", getattr(last, "t", getattr(run, "_t", None)))
    tensors.update(lengths=getattr(run, "_lengths", None), behind=getattr(last, "_behind", None))

    means = {} if getattr(run, "mean", None) is None else _states.entries(run.mean)
    if means:
        tensors["variance"] = _states.pack(run.variance)
    elif truth is not None and hasattr(run, "is_twisted"):
        raise ValueError("A run with history=False has no means to compare with the truth.")
    elif truth is not None:
        means, truth = _pyro_estimate(run, truth)
    coordinates = Coordinates.of({name: mean.shape[-1] for name, mean in means.items()})
    if means:
        tensors["mean"] = _states.pack(_states.from_entries(means))
    truths = {} if truth is None else _truths(truth, means, unbatched=not batch)

    given = {name: tensor for name, tensor in tensors.items() if tensor is not None}
    given.update({f"truth {name!r}": tensor for name, tensor in truths.items()})
    arrays = fetch({**given, **(extras or {})})
    lengths, behind = (
        arrays.pop(name, np.full(batch, default)).reshape(-1).astype(np.int64)
        for name, default in (("lengths", length), ("behind", 0))
    )
    starts = (length if t is None else t + 1) - behind - lengths
    running = np.arange(length) < lengths[:, None]
    series = {n: arrays.pop(n).reshape(batch.numel(), length, -1) for n in given if n in arrays}
    if truths:
        series["truth"] = np.full_like(series["mean"], np.nan)
        for name in truths:
            columns = [entry == name for entry in coordinates.entries]
            series["truth"][..., columns] = series.pop(f"truth {name!r}")
    for name in series.keys() - {"log_likelihood"}:
        series[name] = np.where(running[..., None], series[name], np.nan)
    compared = [i for i, name in enumerate(coordinates.entries) if name in (truths or means)]
    angles = list(getattr(last, "_angles", ()))
    steps, earlier = starts.max() + np.arange(length), starts.max() - starts
    return Curves(steps, earlier, running, series, arrays, coordinates, angles, compared)


def _truths(truth: Any, means: dict[Any, Tensor], unbatched: bool) -> dict[Any, Tensor]:
    """The true values of some of the entries of `means`."""
    if _states.UNNAMED in means:
        if isinstance(truth, Mapping):
            raise ValueError("truth is a dict, but the state has no names. Pass one array.")
    else:
        _check_keys(truth, means)
    return {
        name: _checked_truth(name, values, means[name].shape, unbatched)
        for name, values in _states.entries(truth).items()
    }


def _check_keys(truth: Any, state: Any) -> None:
    if not isinstance(truth, Mapping) or not truth or not set(truth) <= set(state):
        raise ValueError(f"truth must be a dict with keys from the state's: {list(state)}.")


def _checked_truth(name: Any, truth: Any, shape: torch.Size, unbatched: bool) -> Tensor:
    source = "truth" if name == _states.UNNAMED else f"truth[{name!r}]"
    tensor = _data.as_tensor(source, truth)
    # As with y, one scalar series may come without its feature axis.
    if tensor.shape != shape and not (unbatched and (*tensor.shape, 1) == shape):
        raise ValueError(
            f"{source} has shape {list(tensor.shape)}, but the estimate has {list(shape)}. They "
            "must be equal: fill what is not known with NaN."
        )
    return tensor


def _pyro_estimate(smc: Any, truth: Any) -> tuple[dict[Any, Tensor], dict[Any, Tensor]]:
    """The means of the fields named in `truth`, and their true values, each flattened."""
    if not hasattr(smc, "get_empirical"):
        raise ValueError("An SMC keeps no estimate for each step, so it takes no truth.")
    state, means, values = smc.state, {}, {}
    _check_keys(truth, state)
    for key, value in truth.items():
        mean = _weights.expectation(state[key].detach(), state._log_weights.detach())
        value = _data.as_tensor("truth", value)
        # Pyro pads a field with axes of size 1 up to max_plate_nesting.
        while mean.dim() > value.dim() and len(mean) == 1:
            mean = mean[0]
        means[key] = mean.flatten()
        values[key] = _checked_truth(key, value, mean.shape, unbatched=False).flatten()
    return means, values
