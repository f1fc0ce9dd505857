"""The lighter task and outcome of `ParticleFilter.step`, where overhead dominates the time."""

from typing import NamedTuple

from torch import Tensor

from torchsr._core._states import Layout
from torchsr._step._task import Task


class StepTask(Task):
    """A task of one step, of which only the state is wanted."""

    __slots__ = ()


class StepOutcome(NamedTuple):
    """An `Outcome` of one step, known to be finite, and without the time axis.

    Removing that axis afterwards would take as long as a small compiled step.

    Attributes:
        total: the log-likelihood so far.
        y: a copy of the observation.
    """

    particles: Tensor
    log_weights: Tensor
    total: Tensor
    remainder: Tensor
    mean: Tensor
    variance: Tensor
    ess: Tensor
    distinct: Tensor
    draws: Tensor
    y: Tensor
    layout: Layout
    angles: tuple[int, ...]
