"""Series of one batch that end at different steps. `lengths` is int64 `[*batch]`, from 1 to T."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsr._core import _states, _values
from torchsr._core._weights import with_axes


def ended(lengths: Tensor, num_steps: int) -> Tensor:
    """`[*batch, T]`, true past each series' end."""
    return torch.arange(num_steps, device=lengths.device) >= lengths.unsqueeze(-1)


def held_steps(lengths: Tensor, num_steps: int) -> Tensor:
    """`[*batch, T]`: each step's own index, and past a series' end that of its last step."""
    return torch.arange(num_steps, device=lengths.device).minimum(lengths.unsqueeze(-1) - 1)


def held(series: Tensor, lengths: Tensor) -> Tensor:
    """`series` `[..., T, D]`, with the padding after each end replaced by the last real row.

    The shape is kept, so rows that several series share count as real up to the longest of them.
    """
    while lengths.dim() > series.dim() - 2:
        lengths = lengths.amax(0)
    for axis, size in enumerate(series.shape[:-2]):
        lengths = lengths.amax(axis, keepdim=True) if size == 1 else lengths
    rows = held_steps(lengths, series.shape[-2])
    return series.gather(-2, rows.unsqueeze(-1).expand(series.shape))


def as_previous(y: Tensor, lengths: Tensor) -> Tensor:
    """`y` as a source of `previous_y`, with no NaN for the steps past an end.

    A model need not allow for gaps that its series do not have.
    """
    y = held(y, lengths)
    return y.masked_fill(y.isnan() & ended(lengths - 1, y.shape[-2]).unsqueeze(-1), 1.0)


def last(series: Tensor, lengths: Tensor) -> Tensor:
    """Each one's last real row `[*batch, ...]`, of `series` `[*batch, T, ...]`."""
    axis = lengths.dim()
    index = with_axes(lengths - 1, series.dim() - axis)
    return series.take_along_dim(index, axis).squeeze(axis)


def clock(
    t: int, behind: Tensor | None, num_steps: int, lengths: Tensor | None
) -> tuple[int, Tensor | None]:
    """The time `(t, behind)` after a run of `num_steps`, given the time before it.

    `t` is the step of the series that has got furthest. `behind` `[*batch]` is how many steps each
    series is short of that, or None if none is.
    """
    if lengths is None:
        return t + num_steps, behind
    gained = lengths if behind is None else lengths - behind
    found = _values.read(gained)
    most = int(found.max())
    return t + most, None if (found == most).all() else most - gained


def groups(behind: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each distinct value of `behind`, and which series `[*batch]` have it.

    `step.t` is one number for the whole batch, and a model's parameters may be tied to the series'
    places in it. So each group takes a run of the whole batch, of which only its own part counts.
    """
    for steps in sorted(set(_values.read(behind).flat)):
        yield int(steps), behind == steps


def only(group: Tensor, y: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
    """The `y` and the lengths of a run for `group`. The other series take one unobserved step."""
    own = torch.where(group, y.shape[-2] if lengths is None else lengths, 1)
    return y.masked_fill(~with_axes(group, 2), torch.nan), own


def merged(group: Tensor, own: Any, others: Any, particle_axes: int = 0) -> Any:
    """`own` for the series of `group`, and `others` for the rest. Both may be dicts, or None."""
    if own is None:
        return None
    rest, parts = _states.entries(others), {}
    for name, part in _states.entries(own).items():
        chosen = with_axes(group, part.dim() - group.dim() - particle_axes)
        parts[name] = torch.where(chosen, part, rest[name])
    return _states.from_entries(parts)
