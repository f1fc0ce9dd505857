"""Fills a run's results past the end that `lengths` gave each series."""

import torch
from torch import Tensor

from torchsr._core import _lengths
from torchsr._core._weights import own_indices, with_axes
from torchsr._step._task import Outcome


def held(run: Outcome, lengths: Tensor) -> Outcome:
    """`run`, in which an ended series repeats its last step, with increments and draws of 0."""
    num_steps = run.ess.shape[-1]
    is_over, source = _lengths.ended(lengths, num_steps), _lengths.held_steps(lengths, num_steps)

    def repeated(series: Tensor, particle_axes: int = 0) -> Tensor:
        axis = particle_axes + lengths.dim()
        return series.gather(axis, with_axes(source, series.dim() - axis - 1).expand(series.shape))

    history = run.history
    if history is not None:
        particles, log_weights, ancestors, layout = history
        ancestors = torch.where(is_over, own_indices(log_weights), ancestors)
        history = repeated(particles, 1), repeated(log_weights, 1), ancestors, layout
    return run._replace(
        mean=repeated(run.mean),
        variance=repeated(run.variance),
        ess=repeated(run.ess),
        distinct=repeated(run.distinct),
        draws=run.draws.masked_fill(is_over, 0),
        increments=run.increments.masked_fill(is_over, 0),
        running=repeated(run.running),
        history=history,
        expectation=None if run.expectation is None else repeated(run.expectation),
    )
