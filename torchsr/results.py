"""What filters return."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree

from torchsr._core import _weights

__all__ = ["FilterResult", "FilterState", "Forecast", "History"]

_FORMAT = 1


class _Record:
    """A frozen bundle of tensors that can be moved, detached, saved and seen into by torch."""

    def detach(self) -> Self:
        """The same values, cut from the autograd graph."""
        return _pytree.tree_map(Tensor.detach, self)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As `Tensor.to`, except that integer tensors keep their dtype."""

        def move(tensor: Tensor) -> Tensor:
            if tensor.is_floating_point():
                return tensor.to(*args, **kwargs)
            return tensor.to(tensor.new_empty(0).float().to(*args, **kwargs).device)

        return _pytree.tree_map(move, self)

    def __getstate__(self) -> dict[str, Any]:
        # A view would drag all of its storage into the file.
        return {"format": _FORMAT, **vars(_pytree.tree_map(_compact, self))}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if stored.get("format") != _FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {stored.get('format')}, and this "
                f"torchsr reads format {_FORMAT}. Upgrade torchsr."
            )
        vars(self).update({name: value for name, value in stored.items() if name != "format"})


def _compact(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()


_R = TypeVar("_R", bound=_Record)


def _registered(cls: type[_R]) -> type[_R]:
    """Open a record to `weights_only` loading, and to pytrees, which DDP searches for outputs."""

    def flatten(record: _R) -> tuple[list[Any], Any]:
        fields = vars(record)
        nested = {name: v for name, v in fields.items() if isinstance(v, Tensor | _Record)}
        plain = tuple((name, value) for name, value in fields.items() if name not in nested)
        return list(nested.values()), (tuple(nested), plain)

    def unflatten(values: Any, context: Any) -> _R:
        names, plain = context
        return cls(**dict(zip(names, values, strict=True)), **dict(plain))

    _pytree.register_pytree_node(cls, flatten, unflatten)
    torch.serialization.add_safe_globals([cls])
    return cls


def _quantile(values: Tensor, log_weights: Tensor, q: float | Sequence[float] | Tensor) -> Tensor:
    levels = torch.as_tensor(q, dtype=torch.float64, device=values.device)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"Quantile levels must be from 0 to 1, not {q}.")
    return _weights.quantile(values, log_weights, levels)


class _Cloud(_Record):
    """Summaries of weighted particles. In a `History`, `*batch` ends with the time axis."""

    particles: Tensor
    log_weights: Tensor

    def quantile(self, q: float | Sequence[float] | Tensor) -> Tensor:
        """Weighted quantiles of each coordinate: `[*batch, Dx]`, or `[len(q), *batch, Dx]`."""
        return _quantile(self.particles, self.log_weights, q)

    def covariance(self) -> Tensor:
        """The weighted covariance `[*batch, Dx, Dx]`."""
        return _weights.covariance(self.particles, self.log_weights)

    def expectation(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """The weighted mean `[*batch, ...]` of `function(particles)` `[N, *batch, ...]`."""
        return _weights.expect(function, self.particles, self.log_weights)


@_registered
@dataclass(frozen=True, eq=False)
class FilterState(_Cloud):
    """A filter after one step. Pass it as `state` to resume the run.

    Attributes:
        t: the index of that step, so 0 after the first observation.
        particles: `[N, *batch, Dx]`.
        log_weights: `[N, *batch]`, normalised over axis 0.
        log_likelihood: `[*batch]`, of all observations so far.
        mean, variance: `[*batch, Dx]`, of the weighted particles.
        ess: `[*batch]`, the effective sample size of the step's first N weighted candidates.
        distinct: `[*batch]`, how many different particles the step's resampling kept.
    """

    t: int
    particles: Tensor
    log_weights: Tensor
    log_likelihood: Tensor
    mean: Tensor
    variance: Tensor
    ess: Tensor
    distinct: Tensor
    # What rounding took from `log_likelihood`, so that small increments still add up in float32.
    _remainder: Tensor = dataclasses.field(repr=False)


@_registered
@dataclass(frozen=True, eq=False)
class History(_Cloud):
    """Every step's particles, kept with `history=True`.

    Attributes:
        particles: `[N, *batch, T, Dx]`.
        log_weights: `[N, *batch, T]`.
        ancestors: `[N, *batch, T]`, each particle's parent among those of the step before.
        inputs: the run's inputs `[*batch, T, Du]`, or None.
    """

    particles: Tensor
    log_weights: Tensor
    ancestors: Tensor
    inputs: Tensor | None


@_registered
@dataclass(frozen=True, eq=False)
class FilterResult(_Record):
    """A filter's run over T steps.

    Attributes:
        mean, variance: `[*batch, T, Dx]`.
        ess, distinct: `[*batch, T]`, as in `FilterState`.
        log_likelihood_increments: `[*batch, T]`, the estimates of log p(y_t | y before t).
        running_log_likelihood: `[*batch, T]`, their running sum, from the very first step even
            in a resumed run.
        log_likelihood: `[*batch]`, the last of those.
        state: the last `FilterState`.
        history: a `History`, with `history=True`.
        expectation: `[*batch, T, ...]`, with `expect=function`.
    """

    mean: Tensor
    variance: Tensor
    ess: Tensor
    distinct: Tensor
    log_likelihood_increments: Tensor
    running_log_likelihood: Tensor
    log_likelihood: Tensor
    state: FilterState
    history: History | None = None
    expectation: Tensor | None = None


@_registered
@dataclass(frozen=True, eq=False)
class Forecast(_Record):
    """Weighted samples of the next H steps.

    Attributes:
        states: `[N, *batch, H, Dx]`.
        observations: `[N, *batch, H, Dy]`.
        log_weights: `[N, *batch]`, normalised; one weight for each whole path.
    """

    states: Tensor
    observations: Tensor
    log_weights: Tensor

    def state_quantile(self, q: float | Sequence[float] | Tensor) -> Tensor:
        """Weighted quantiles of the states: `[*batch, H, Dx]`, or `[len(q), *batch, H, Dx]`."""
        return _quantile(self.states, self.log_weights.unsqueeze(-1), q)

    def observation_quantile(self, q: float | Sequence[float] | Tensor) -> Tensor:
        """Weighted quantiles of the observations, shaped as in `state_quantile` with Dy."""
        return _quantile(self.observations, self.log_weights.unsqueeze(-1), q)
