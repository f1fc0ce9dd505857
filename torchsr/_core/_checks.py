"""Checks of arguments and shapes. None of them reads a tensor's values, so none waits for a GPU."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor


def integer(name: str, value: Any, minimum: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if minimum is not None and int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def fraction(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def choice(name: str, value: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, options))}.")
    return value


def instance(name: str, value: Any, kind: type) -> None:
    if type(value) is kind:
        return
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"{name} is the class {value.__name__}. Pass an instance of it.")
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}.")


def function(name: str, value: Any) -> None:
    if isinstance(value, type):
        instance(name, value, value)
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function or a module, not {type(value).__name__}.")


def full_precision(name: str, dtype: torch.dtype) -> None:
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"{name} must be float32 or float64, not {dtype}: half precision cannot tell "
            "log-weights apart. Convert with .float() or .double()."
        )


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def weighted_particles(particles: Tensor, log_weights: Tensor) -> None:
    full_precision("log_weights", log_weights.dtype)
    if particles.shape[:-1] != log_weights.shape or not log_weights.dim() or not len(log_weights):
        raise ValueError(
            "particles must have shape [N, *batch, Dx] and log_weights [N, *batch], with N > 0, "
            f"not {list(particles.shape)} and {list(log_weights.shape)}."
        )


def per_particle(name: str, values: Any, log_weights: Tensor, exactly: bool = False) -> None:
    """Check that a user's function gave `[N, *batch]`, or `[N, *batch, ...]` unless `exactly`."""
    axes = None if exactly else log_weights.dim()
    if isinstance(values, Tensor) and values.shape[:axes] == log_weights.shape:
        return
    found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
    raise ValueError(
        f"{name} must return a value for each particle, of shape {list(log_weights.shape)}"
        f"{'' if exactly else ' or with more axes after those'}, not {found}."
    )


def resumable(
    particles: Tensor, log_weights: Tensor, shape: tuple[int, ...], like: tuple[Any, Any]
) -> None:
    """Check a state's tensors against the filter's `[N, *batch]`, dtype and device."""
    if not particles.shape[:-1] == log_weights.shape == shape:
        weighted_particles(particles, log_weights)
        advice = "Resume with the same batch shape; one step's y is [*batch, Dy]."
        if log_weights.shape[1:] == shape[1:]:
            advice = f"Change their number with state.resample({shape[0]})."
        raise ValueError(
            f"The state has {len(log_weights)} particles and batch shape "
            f"{list(log_weights.shape[1:])}, but the filter has {shape[0]} and y has batch shape "
            f"{list(shape[1:])}. {advice}"
        )
    if (log_weights.dtype, log_weights.device) != like:
        full_precision("log_weights", log_weights.dtype)
        raise ValueError(
            f"The state is {log_weights.dtype} on {log_weights.device}, and the filter {like[0]} "
            f"on {like[1]}. Convert it with state.to(device, dtype)."
        )
