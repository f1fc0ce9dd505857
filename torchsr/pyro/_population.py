"""Takes a dict of tensors, with a row for each particle, through one step of a resampling layer.

The log-weights `[N, *batch]` may have axes of independent series, which every tensor then shares.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import torch
from pyro.infer.smcfilter import SMCFailed
from torch import Tensor, nn

from torchsr._core import _checks
from torchsr._core._weights import with_axes
from torchsr.resampling import (
    Resampled,
    ResampleMove,
    Resampler,
    TransportResampler,
)
from torchsr.resampling._transport import refuse_to_blend

Fields = dict[Hashable, Tensor]
Extend = Callable[[Fields, int], tuple[Fields, Tensor | None]]
"""`(the parent of each of M candidates, M) -> (the candidates, their log-increments or None)`."""


class Population(NamedTuple):
    """Weighted particles, and how the step that made them went.

    Attributes:
        fields: tensors `[N, *batch, ...]`.
        log_weights: `[N, *batch]`, normalised, in the model's dtype.
        log_increment, ess, distinct, draws: `[*batch]`.
    """

    fields: Fields
    log_weights: Tensor
    log_increment: Tensor
    ess: Tensor
    distinct: Tensor
    draws: Tensor


def check_layer(layer: nn.Module, num_particles: int) -> None:
    _checks.instance("resampler", layer, nn.Module)
    if isinstance(layer, ResampleMove) and layer.k:
        raise _second_propagation(layer)
    if isinstance(layer, Resampler):
        layer._check_size((num_particles,))


def first_log_weights(size: int, model: Any, given: Iterable[Any]) -> Tensor:
    """Equal log-weights `[N]`, on the device of the model or of what it is `given`."""
    if isinstance(model, nn.Module):
        given = [*given, *model.parameters(), *model.buffers()]
    device = next((item.device for item in given if isinstance(item, Tensor)), None)
    # The model's dtype is not known until it has run.
    return torch.zeros(size, dtype=torch.float64, device=device).log_softmax(0)


def advance(
    layer: nn.Module, fields: Fields, log_weights: Tensor, extend: Extend, t: int
) -> Population:
    """Step `t`. `extend` runs once, on all candidates, or under `k="auto"` once for each round."""
    in_rounds = getattr(layer, "_draws_in_rounds", False)
    candidates = _Candidates(layer, fields, log_weights, extend, t, in_rounds)
    return candidates.population(
        layer(_parents(layer, fields, log_weights), log_weights, candidates)
    )


def advance_in_one_call(
    layer: nn.Module, fields: Fields, log_weights: Tensor, extend: Extend, t: int, copies: int
) -> tuple[Population, int]:
    """As `advance`, for an `extend` that can run only once.

    `k="auto"` then draws these `copies` of each parent. Also returns the next step's `copies`.
    """
    candidates = _Candidates(layer, fields, log_weights, extend, t, in_rounds=False)
    arguments = _parents(layer, fields, log_weights), log_weights, candidates
    if not isinstance(layer, Resampler):
        return candidates.population(layer(*arguments)), copies
    out, worthwhile = layer._in_one_call(*arguments, copies)
    return candidates.population(out), worthwhile if candidates.are_weighed else copies


class _Candidates:
    """A layer's `propagate`. It hands out row numbers as particles, so all fields stay aligned."""

    def __init__(
        self,
        layer: nn.Module,
        fields: Fields,
        log_weights: Tensor,
        extend: Extend,
        t: int,
        in_rounds: bool,
    ) -> None:
        self._layer, self._fields, self._log_weights = layer, fields, log_weights
        self._extend, self._t, self._in_rounds = extend, t, in_rounds
        self._made: list[Fields] = []
        self._numbers, self._drawn, self.are_weighed = torch.empty(0), 0, False
        self._dtypes = [log_weights.dtype] if t else []

    def __call__(self, parents: Tensor, copies: int) -> tuple[Tensor, Tensor]:
        if self._made and not self._in_rounds:
            raise _second_propagation(self._layer)
        count, blends = copies * len(parents), isinstance(self._layer, TransportResampler)
        parents = torch.cat([parents] * copies) if copies > 1 else parents
        fields = self._fields
        given = _unpack(parents, fields) if blends else rows(fields, parents.squeeze(-1))
        candidates, log_increments = self._extend(given, count)
        self.are_weighed = log_increments is not None
        if log_increments is None:
            log_increments = self._log_weights.new_zeros(())
        else:
            self._dtypes.append(log_increments.dtype)
        if self._in_rounds:  # What a candidate merely inherits need not be kept for all of them.
            candidates = {key: x for key, x in candidates.items() if x is not given.get(key)}
        self._made.append(dict(candidates))
        first, self._drawn = self._drawn, self._drawn + count
        self._numbers = _row_numbers(first, self._drawn, self._log_weights)
        log_increments = log_increments.expand(self._numbers.shape[:-1])
        return self._numbers.unflatten(0, (copies, -1)), log_increments.unflatten(0, (copies, -1))

    def population(self, out: Resampled) -> Population:
        if not out.log_likelihood.sum().item() > -math.inf:
            lost = (~(out.log_likelihood > -math.inf)).nonzero()[0].tolist()
            series = f", in series {lost}" if lost else ""
            raise SMCFailed(f"Failed to find feasible hypothesis at step {self._t}{series}.")
        fields = self._made[0]
        if len(self._made) > 1:
            fields = {key: torch.cat([part[key] for part in self._made]) for key in fields}
        are_all_kept = out.particles.data_ptr() == self._numbers.data_ptr()
        if not are_all_kept or self._drawn != len(self._log_weights):
            fields = rows(fields, out.particles.squeeze(-1))
        if self._in_rounds:
            fields = rows(self._fields, out.ancestors) | fields
        dtypes = [*self._dtypes, *(value.dtype for value in fields.values())]
        dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        return Population(
            fields,
            out.log_weights.to(dtype),
            out.log_likelihood.double(),
            out.ess.to(dtype),
            out.distinct,
            torch.full_like(out.distinct, self._drawn),
        )


def _parents(layer: nn.Module, fields: Fields, log_weights: Tensor) -> Tensor:
    """What the layer sees: row numbers, or the values themselves if it blends them."""
    if not fields:
        return log_weights.new_empty((*log_weights.shape, 0))
    if not isinstance(layer, TransportResampler):
        return _row_numbers(0, len(log_weights), log_weights)
    for value in fields.values():
        refuse_to_blend(layer, not value.is_floating_point())
    flat = [x.reshape(*log_weights.shape, -1) for x in fields.values()]
    return torch.cat(flat, -1).to(log_weights.dtype)


def _row_numbers(first: int, end: int, log_weights: Tensor) -> Tensor:
    """`[end - first, *batch, 1]`, the same for every series."""
    numbers = with_axes(torch.arange(first, end, device=log_weights.device), log_weights.dim())
    return numbers.expand(-1, *log_weights.shape[1:], 1).contiguous()


def rows(fields: Fields, numbers: Tensor) -> Fields:
    """Each series' own rows of the fields, by their `numbers` `[M, *batch]`."""
    if numbers.dim() == 1:
        return {key: x.index_select(0, numbers) for key, x in fields.items()}
    return {
        key: x.gather(0, with_axes(numbers, x.dim() - numbers.dim()).expand(-1, *x.shape[1:]))
        for key, x in fields.items()
    }


def _unpack(packed: Tensor, like: Fields) -> Fields:
    sizes = [value.shape[packed.dim() - 1 :].numel() for value in like.values()]
    parts = zip(like.items(), packed.split(sizes, -1), strict=False)
    return {key: part.reshape(-1, *x.shape[1:]).to(x.dtype, copy=True) for (key, x), part in parts}


def _second_propagation(layer: nn.Module) -> ValueError:
    return ValueError(
        f"{type(layer).__name__} needs a second propagation in each step, but a Pyro model's "
        "step can run only once. Use SemiIndependentResampler, or torchsr.ParticleFilter."
    )
