"""What filters return."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchsr._core import _states, _weights
from torchsr._core._states import Layout
from torchsr._core._torch_internals import pytree

__all__ = ["FilterResult", "FilterState", "Forecast", "History"]

_FORMAT = 2


class _Record:
    """A frozen bundle of tensors that can be moved, detached, saved and seen into by torch."""

    def detach(self) -> Self:
        """The same values, cut from the autograd graph."""
        return pytree.tree_map(Tensor.detach, self)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As `Tensor.to`, except that integer tensors keep their dtype."""

        def move(tensor: Tensor) -> Tensor:
            if tensor.is_floating_point():
                return tensor.to(*args, **kwargs)
            return tensor.to(tensor.new_empty(0).float().to(*args, **kwargs).device)

        return pytree.tree_map(move, self)

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        """From all the fields, in their order. A frozen class's constructor shows in one step."""
        record = object.__new__(cls)
        vars(record).update(fields)
        return record

    def __getstate__(self) -> dict[str, Any]:
        # A view would drag all of its storage into the file.
        return {"format": _FORMAT, **vars(pytree.tree_map(_compact, self))}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        # Format 2 only added fields, and a record without them reads their defaults.
        if stored.get("format") not in range(1, _FORMAT + 1):
            raise ValueError(
                f"This {type(self).__name__} was saved in format {stored.get('format')}, and this "
                f"torchsr reads formats up to {_FORMAT}. Upgrade torchsr."
            )
        vars(self).update({name: value for name, value in stored.items() if name != "format"})


def _compact(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()


_R = TypeVar("_R", bound=_Record)


def _registered(cls: type[_R]) -> type[_R]:
    """Open a record to `weights_only` loading, and to pytrees, which DDP searches for outputs."""

    def flatten(record: _R) -> tuple[list[Any], Any]:
        fields = vars(record)
        nested = {name: v for name, v in fields.items() if isinstance(v, Tensor | _Record | dict)}
        plain = tuple((name, value) for name, value in fields.items() if name not in nested)
        return list(nested.values()), (tuple(nested), plain)

    def unflatten(values: Any, context: Any) -> _R:
        names, plain = context
        return cls(**dict(zip(names, values, strict=True)), **dict(plain))

    pytree.register_pytree_node(cls, flatten, unflatten)
    torch.serialization.add_safe_globals([cls])
    return cls


_Levels = float | Sequence[float] | Tensor


def _quantile(values: Any, log_weights: Tensor, q: _Levels, angles: Sequence[int] = ()) -> Any:
    levels = torch.as_tensor(q, dtype=torch.float64, device=log_weights.device)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"Quantile levels must be from 0 to 1, not {q}.")
    packed = _weights.around_the_mean(_states.pack(values), log_weights, angles)
    return Layout.of(values).unpack(_weights.quantile(packed, log_weights, levels))


class _Cloud(_Record):
    """Summaries of weighted particles. In a `History`, `*batch` ends with the time axis."""

    particles: Any
    log_weights: Tensor
    _angles: tuple[int, ...]

    def quantile(self, q: _Levels) -> Any:
        """Weighted quantiles of each coordinate: `[*batch, Dx]`, or `[len(q), *batch, Dx]`.

        `q` is a level from 0 to 1, or several. An angle's quantiles lie within half a turn of its
        circular mean, and so may pass ±π.
        """
        return _quantile(self.particles, self.log_weights, q, self._angles)

    def covariance(self) -> Tensor:
        """The weighted covariance `[*batch, Dx, Dx]`, of a named state's entries end to end."""
        packed = _states.pack(self.particles).to(self.log_weights.dtype)
        packed = _weights.around_the_mean(packed, self.log_weights, self._angles)
        return _weights.covariance(packed, self.log_weights)

    def expectation(self, function: Callable[[Any], Tensor]) -> Tensor:
        """The weighted mean `[*batch, ...]` of `function(particles)` `[N, *batch, ...]`."""
        return _weights.expect(function, self.particles, self.log_weights)


@_registered
@dataclass(frozen=True, eq=False)
class FilterState(_Cloud):
    """A filter after one step. Pass it as `state` to resume the run.

    Attributes:
        t: the index of that step, so 0 after the first observation.
        particles: `[N, *batch, Dx]`. For a named state a dict, as are `mean` and `variance`.
        log_weights: `[N, *batch]`, normalised over axis 0.
        log_likelihood: `[*batch]`, of all observations so far.
        mean, variance: `[*batch, Dx]`, of the weighted particles.
        ess: `[*batch]`, the effective sample size of the step's first N weighted candidates, or
            under `k="auto"` of its survivors.
        distinct: `[*batch]`, how many different particles the step's resampling kept.
        draws: `[*batch]`, how many candidates the step drew; None in a file of format 1.
    """

    t: int
    particles: Any
    log_weights: Tensor
    log_likelihood: Tensor
    mean: Any
    variance: Any
    ess: Tensor
    distinct: Tensor
    # What rounding took from `log_likelihood`, so that small increments still add up in float32.
    _remainder: Tensor = dataclasses.field(repr=False)
    draws: Tensor | None = None
    # The step's observation, which is the next one's `previous_y`.
    _y: Tensor | None = dataclasses.field(default=None, repr=False)
    # The coordinates that are angles, counted through a named state's entries end to end.
    _angles: tuple[int, ...] = dataclasses.field(default=(), repr=False)


@_registered
@dataclass(frozen=True, eq=False)
class History(_Cloud):
    """Every step's particles, kept with `history=True`.

    Its methods summarise every step, so their results have the axis T after `*batch`.

    Attributes:
        particles: `[N, *batch, T, Dx]`, or a dict of such.
        log_weights: `[N, *batch, T]`.
        ancestors: `[N, *batch, T]`, each particle's parent among those of the step before.
        inputs: the run's inputs `[*batch, T, Du]`, or None.
    """

    particles: Any
    log_weights: Tensor
    ancestors: Tensor
    inputs: Tensor | None
    # The run's observations, for a transition that reads `previous_y`.
    _y: Tensor | None = dataclasses.field(default=None, repr=False)
    _angles: tuple[int, ...] = dataclasses.field(default=(), repr=False)


@_registered
@dataclass(frozen=True, eq=False)
class FilterResult(_Record):
    """A filter's run over T steps.

    Attributes:
        mean, variance: `[*batch, T, Dx]`, or for a named state dicts of such.
        ess, distinct, draws: `[*batch, T]`, as in `FilterState`.
        log_likelihood_increments: `[*batch, T]`, the estimates of log p(y_t | y before t).
        running_log_likelihood: `[*batch, T]`, their running sum, from the very first step even
            in a resumed run.
        log_likelihood: `[*batch]`, the last of those.
        state: the last `FilterState`.
        history: a `History`, with `history=True`.
        expectation: `[*batch, T, ...]`, with `expect=function`.
    """

    mean: Any
    variance: Any
    ess: Tensor
    distinct: Tensor
    log_likelihood_increments: Tensor
    running_log_likelihood: Tensor
    log_likelihood: Tensor
    state: FilterState
    history: History | None = None
    expectation: Tensor | None = None
    draws: Tensor | None = None


@_registered
@dataclass(frozen=True, eq=False)
class Forecast(_Record):
    """Weighted samples of the next H steps.

    Attributes:
        states: `[N, *batch, H, Dx]`, or a dict of such.
        observations: `[N, *batch, H, Dy]`; None if `observation` returns a function.
        log_weights: `[N, *batch]`, normalised; one weight for each whole path.
    """

    states: Any
    observations: Any
    log_weights: Tensor
    _angles: tuple[int, ...] = dataclasses.field(default=(), repr=False)

    def state_quantile(self, q: _Levels) -> Any:
        """Weighted quantiles of the states: `[*batch, H, Dx]`, or `[len(q), *batch, H, Dx]`."""
        return _quantile(self.states, self.log_weights.unsqueeze(-1), q, self._angles)

    def observation_quantile(self, q: _Levels) -> Tensor:
        """Weighted quantiles of the observations, shaped as in `state_quantile` with Dy."""
        if self.observations is None:
            raise TypeError("`observation` returned a function, so no observations were drawn.")
        return _quantile(self.observations, self.log_weights.unsqueeze(-1), q)
