"""Fits a Gaussian twist to each series, with either engine to evaluate the model."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsr._core import _data, _runtime, _seeds, _states, _values
from torchsr._core._states import Layout
from torchsr._step._inspection import Scrutiny
from torchsr._step._task import Task
from torchsr._step._twisting import Probing, require_gaussian

# How a model refuses a state that it was not written for.
REFUSALS = ValueError, RuntimeError, IndexError


def fitted(task: Task, compiler: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The table `[*batch, T, K]` of `Quadratics`, and the series `[*batch]` whose fit has failed,
    or is doubtful.

    It is a function of the model and the data alone, unless `observation` draws.
    """
    from torchsr._compiled.twist._fits import Fits

    probing = dataclasses.replace(task, propagation=Probing, points=Probing.points(_layout(task)))
    # Only its width counts, which tells `Probing` that of y.
    probing.table = task.y.new_zeros(task.y.shape, dtype=torch.float64)

    def run(probing: Task, sweep: Any) -> Fits:
        return _eagerly(probing) if sweep is None else sweep.twists(probing)

    with torch.no_grad():
        fits = run(probing, None) if compiler is None else compiler.sweep(probing, run)
    return fits.results(task.y.device)


def _layout(task: Task) -> Layout:
    """The state's. A model that is not Gaussian is refused here, before any work is done."""
    prior = task.peek_at_initial()
    require_gaussian(prior, 0)
    sizes = tuple(prior.sizes.values())
    layout = Layout(tuple(prior.sizes), sizes, (task.laws.dtype,) * len(sizes))
    if task.y.shape[-2] > 1:
        leading = 1, *task.y.shape[:-2]
        means = {
            name: (part if isinstance(part, Tensor) else part.mean).to(task.laws.dtype)
            for name, part in prior.parts.items()
        }
        parent = {name: mean.expand(*leading, prior.sizes[name]) for name, mean in means.items()}
        require_gaussian(task.peek(_states.from_entries(parent), task.step(1)), 1)
    return layout


def _eagerly(task: Task) -> Any:
    """A model takes all series at one step. So the earliest request is served, and others wait."""
    from torchsr._compiled.twist._fits import Fits

    assert task.points is not None
    laws, batch, gaps = task.laws, task.y.shape[:-2], _data.gaps(task.y)
    fits = Fits(task, math.prod(batch))
    # Not the run's own seed, whose draws the twist must know nothing of.
    seed = None if task.seed is None else other_seed(task.seed, "fit")
    with _seeds.RandomStream(seed, laws.device), _runtime.unvalidated:
        for index, needs_observation, points in fits.requests():
            probe = task.propagation_at(index, Scrutiny(None, forgiving=True), gaps[index])
            if gaps[index].everything or not needs_observation:
                probe = probe.unobserved()
            given = torch.from_numpy(points).to(task.y).reshape(len(points), *batch, -1)
            try:
                found, log_densities, _ = probe(task.points.split(given), 1)
            except REFUSALS:
                # The fit may have strayed. If the fault is the model's, the run will meet it too.
                fits.answer()
                continue
            found = _states.entries(found)
            means, residuals = found["mean"][0], found["residual"][0]
            if probe.y is not None and gaps[index].series:
                log_densities = log_densities.masked_fill(probe.empty_series(), 0)
            values = means, residuals, log_densities[0], found["factor"][0, :1]
            fits.answer(*(np.asarray(_values.read(value)) for value in values))
    return fits


def other_seed(seed: int, purpose: str) -> int:
    """A seed whose draws have nothing to do with those of `seed`."""
    return int.from_bytes(_seeds.digest(seed, 8, purpose))
