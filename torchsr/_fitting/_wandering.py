"""A model in which each particle has parameters of its own, which take a random walk."""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal, Uniform

from torchsr._core import _torch_internals
from torchsr._step._context import Proposal, Step
from torchsr.model import StateSpaceModel

# Names for the state's entries that no user would choose.
PARAMETERS, _WHOLE_STATE = "(parameters)", "(state)"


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
        return {**_named(self.model.initial(_users(step))), PARAMETERS: own}

    def transition(self, x: dict[str, Tensor], step: Step) -> dict[str, Any]:
        own = self._moved(x[PARAMETERS], self.walk, step)
        return {**_named(self.model.transition(_plain(x), _users(step))), PARAMETERS: own}

    def observation(self, x: dict[str, Tensor], step: Step) -> Any:
        return self.model.observation(_plain(x), _users(step))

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
    return _named(proposal(_plain(prior), None if x is None else _plain(x), y, _users(step)))


def _users(step: Step) -> Step:
    return dataclasses.replace(step, model=step.model.model)


def _named(state: Any) -> dict[str, Any]:
    return state if isinstance(state, dict) else {_WHOLE_STATE: state}


def _plain(state: dict[str, Any]) -> Any:
    if _WHOLE_STATE in state:
        return state[_WHOLE_STATE]
    return {name: entry for name, entry in state.items() if name != PARAMETERS}
