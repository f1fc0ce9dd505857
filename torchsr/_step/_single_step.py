"""What `ParticleFilter.step` asks an engine, and a shorter answer that the engine may give."""

from typing import NamedTuple

from torch import Tensor

from torchsr._core._states import Layout
from torchsr._step._task import Task


class StepTask(Task):
    """A task of one step, of which only the state is wanted."""

    __slots__ = ()


class StepOutcome(NamedTuple):
    """As a sound `Outcome`, with no axis for the time. Taking that off would cost as much again.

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
