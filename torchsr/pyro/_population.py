"""Takes a dict of tensors, with a row for each particle, through one step of a resampling layer."""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import torch
from pyro.infer.smcfilter import SMCFailed
from torch import Tensor, nn

from torchsr._core import _checks
from torchsr.resampling import ResampleMove, Resampler, TransportResampler
from torchsr.resampling._transport import refuse_to_blend

Fields = dict[Hashable, Tensor]
Extend = Callable[[Fields, int], tuple[Fields, Tensor | None]]
"""`(the parent of each of M candidates, M) -> (the candidates, their log-increments or None)`."""


class Population(NamedTuple):
    """Weighted particles, and how the step that made them went.

    Attributes:
        fields: tensors `[N, ...]`.
        log_weights: `[N]`, normalised, in the model's dtype.
        log_increment, ess, distinct, draws: scalars.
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
    """Step `t`, in which `extend` runs once, on as many candidates as the layer asks for."""
    blends, size = isinstance(layer, TransportResampler), len(log_weights)
    made: list[tuple[Fields, Tensor]] = []
    dtypes = [log_weights.dtype] if t else []

    # The layer handles row numbers in the particles' place, so all fields stay aligned.
    def propagate(parents: Tensor, copies: int) -> tuple[Tensor, Tensor]:
        if made:
            raise _second_propagation(layer)
        count = copies * len(parents)
        parents = parents.repeat(copies, 1) if copies > 1 else parents
        candidates, log_increments = extend(
            _unpack(parents, fields) if blends else _rows(fields, parents), count
        )
        if log_increments is None:
            log_increments = log_weights.new_zeros(())
        else:
            dtypes.append(log_increments.dtype)
        numbers = torch.arange(count, device=log_weights.device).view(copies, -1, 1)
        made.append((candidates, numbers))
        return numbers, log_increments.expand(count).reshape(copies, -1)

    out = layer(_parents(layer, fields, log_weights), log_weights, propagate)
    if not out.log_likelihood.item() > -math.inf:
        raise SMCFailed(f"Failed to find feasible hypothesis at step {t}.")
    ((survivors, numbers),) = made
    if out.particles.data_ptr() != numbers.data_ptr() or numbers.numel() != size:
        survivors = _rows(survivors, out.particles)
    dtypes += [value.dtype for value in survivors.values()]
    dtype = torch.float64 if torch.float64 in dtypes else torch.float32
    return Population(
        survivors,
        out.log_weights.to(dtype),
        out.log_likelihood.double(),
        out.ess.to(dtype),
        out.distinct,
        torch.full_like(out.distinct, numbers.numel()),
    )


def _parents(layer: nn.Module, fields: Fields, log_weights: Tensor) -> Tensor:
    """What the layer sees: row numbers, or the values themselves if it blends them."""
    size = len(log_weights)
    if not fields:
        return log_weights.new_empty((size, 0))
    if not isinstance(layer, TransportResampler):
        return torch.arange(size, device=log_weights.device).unsqueeze(1)
    for value in fields.values():
        refuse_to_blend(layer, not value.is_floating_point())
    return torch.cat([x.reshape(size, -1) for x in fields.values()], 1).to(log_weights.dtype)


def _rows(fields: Fields, numbers: Tensor) -> Fields:
    rows = numbers.flatten()
    return {key: value.index_select(0, rows) for key, value in fields.items()}


def _unpack(packed: Tensor, like: Fields) -> Fields:
    sizes = [value[0].numel() for value in like.values()]
    parts = zip(like.items(), packed.split(sizes, 1), strict=False)
    return {key: part.reshape(-1, *x.shape[1:]).to(x.dtype, copy=True) for (key, x), part in parts}


def _second_propagation(layer: nn.Module) -> ValueError:
    return ValueError(
        f"{type(layer).__name__} needs a second propagation in each step, but a Pyro model's "
        "step can run only once. Use SemiIndependentResampler, or torchsr.ParticleFilter."
    )
