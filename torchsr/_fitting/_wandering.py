"""The model that iterated filtering runs: each particle's parameters take a random walk."""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal, Uniform

from torchsr._core import _torch_internals
from torchsr._core._states import PARAMETERS, beside, users
from torchsr._step._context import Proposal, Step
from torchsr.model import StateSpaceModel


class Wandering(StateSpaceModel):
    """The state is the user's, and one more entry for the raw parameters `[..., *batch, P]`.

    It runs on the compiled engine alone. There a step is code for one candidate, so the user's
    parameters can be that candidate's own without changing their shapes.

    Attributes:
        swarm: `[*batch, N, P]`, from which the first step draws the parameters.
        first_walk, walk: `[P]`, the sizes of their moves at the first step and at the others.
    """

    swarm: Tensor
    first_walk: Tensor
    walk: Tensor
    _offsets: Tensor

    def __init__(self, model: StateSpaceModel, names: list[str], swarm: Tensor) -> None:
        super().__init__()
        self.model, self._names = model, tuple(names)
        *batch, size, width = swarm.shape
        offsets = torch.arange(0, swarm.numel() // width, size, device=swarm.device)
        self.register_buffer("_offsets", offsets.view(batch))
        self.register_buffer("swarm", swarm.contiguous())
        self.register_buffer("first_walk", swarm.new_zeros(width))
        self.register_buffer("walk", swarm.new_zeros(width))

    def initial(self, step: Step) -> dict[str, Any]:
        *_, size, width = self.swarm.shape
        chosen = step.sample(Uniform(0.0, float(size))).long().clamp(0, size - 1)
        own = self.swarm.view(-1, width)[chosen[..., 0] + self._offsets]
        own = self._moved(own, self.first_walk, step)
        return beside(self.model.initial(_inner(step)), {PARAMETERS: own})

    def transition(self, x: dict[str, Tensor], step: Step) -> dict[str, Any]:
        own = self._moved(x[PARAMETERS], self.walk, step)
        return beside(self.model.transition(users(x), _inner(step)), {PARAMETERS: own})

    def observation(self, x: dict[str, Tensor], step: Step) -> Any:
        return self.model.observation(users(x), _inner(step))

    def _moved(self, own: Tensor, walk: Tensor, step: Step) -> Tensor:
        """From here to the end of the step, the user's model reads the result."""
        own = own + walk * step.sample(Normal(torch.zeros_like(walk), 1.0))
        (recorder,) = (mode for mode in _torch_internals.dispatch_modes() if hasattr(mode, "bind"))
        named = dict(self.model.named_parameters())
        recorder.bind([named[name] for name in self._names], own)
        return own


def adapted(proposal: Proposal) -> Proposal:
    """The user's proposal as one for a `Wandering` model."""
    return functools.partial(_propose, proposal)


def _propose(proposal: Proposal, prior: Any, x: Any, y: Tensor, step: Step) -> dict[str, Any]:
    return beside(proposal(users(prior), users(x), y, _inner(step)), {})


def _inner(step: Step) -> Step:
    return dataclasses.replace(step, model=step.model.model)
