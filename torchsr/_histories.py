"""What `smooth` and `predict` share: going over the steps of a stored `History`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsr._core import _lengths
from torchsr._core._states import UNNAMED, Layout
from torchsr._step._laws import Laws
from torchsr._step._propagation import Propagation
from torchsr._step._task import Task
from torchsr.results import FilterResult, History


def by_start_time(result: FilterResult, work: Callable[[int, Tensor | None], Any]) -> Any:
    """Call `work(start, lengths)` for each time at which some of a run's series started.

    Each call gives tensors `[N, *batch, ...]`, from which every series takes its own part.
    """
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
    """The task of applying `propagation` to given `points` at each step of a history."""
    size, *batch, length = history.log_weights.shape
    # A history of format 1 has no observations.
    y = (
        history.log_weights.new_full((*batch, length, 1), torch.nan)
        if history._y is None
        else history._y
    )
    y = y.detach() if lengths is None else _lengths.as_previous(y.detach(), lengths)
    before = (history._before or {}).get("y", torch.full_like(y[..., 0, :], torch.nan))
    task = Task.unobserved(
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
    # A resumed run may have begun from the user's own particles, which `initial` need not match.
    if start == 0:
        _check_entries(task, Layout.of(history.particles))
    return task


def _check_entries(task: Task, layout: Layout) -> None:
    """Refuse the history of a model with another state, which broadcasting could hide."""
    try:
        wanted = task.peek_at_initial().sizes
    except Exception:  # Smoothing needs no `initial`, and predicting will raise the error itself.
        return
    if (found := dict(zip(layout.names, layout.sizes, strict=True))) != wanted:
        raise ValueError(
            f"The history's states have {_described(found)}, but this model's have "
            f"{_described(wanted)}. Use the model that was filtered."
        )


def _described(sizes: dict[str, int]) -> str:
    return f"Dx = {sizes[UNNAMED]}" if UNNAMED in sizes else f"entries of sizes {sizes}"
