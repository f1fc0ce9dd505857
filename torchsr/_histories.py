"""What `smooth` and `predict` share: going over the steps of a stored `History`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsr._core import _lengths
from torchsr._core._states import Layout
from torchsr._step._laws import Laws
from torchsr._step._propagation import Propagation
from torchsr._step._task import Task
from torchsr.results import FilterResult, History


def by_start_time(result: FilterResult, work: Callable[[int, Tensor | None], Any]) -> Any:
    """`work(start, lengths)`, which gives tensors `[*, *batch, ...]`, for each time at which some
    of a run's series started."""
    state, size, lengths = result.state, result.ess.shape[-1], result._lengths
    if lengths is None and state._behind is None:
        return work(state.t + 1 - size, None)
    lengths = torch.full_like(state.distinct, size) if lengths is None else lengths
    since, whole = lengths if state._behind is None else lengths + state._behind, None
    for steps, group in _lengths.groups(since):
        own = work(state.t + 1 - steps, lengths.where(group, 1))
        whole = own if whole is None else _lengths.merged(group, own, whole, 1)
    return whole


def task_over(
    laws: Laws,
    history: History,
    start: int,
    lengths: Tensor | None,
    seed: int | None,
    propagation: type[Propagation],
    points: Layout,
) -> Task:
    """For a mapped `propagation` at each step of a history."""
    size, *batch, length = history.log_weights.shape
    # A history of format 1 has no observations.
    y = (
        history.log_weights.new_full((*batch, length, 1), torch.nan)
        if history._y is None
        else history._y
    )
    y = y.detach() if lengths is None else _lengths.as_previous(y.detach(), lengths)
    before = (history._before or {}).get("y", torch.full_like(y[..., 0, :], torch.nan))
    return Task.unobserved(
        laws,
        y,
        None if history.inputs is None else history.inputs.detach(),
        num_particles=size,
        seed=seed,
        start=start,
        previous_y=before.detach() if start else None,
        lengths=lengths,
        propagation=propagation,
        points=points,
    )
