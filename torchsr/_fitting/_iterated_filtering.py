"""IF2, the iterated filtering of Ionides and colleagues (2015), for a batch of starts."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsr._core import _seeds, _states
from torchsr._fitting._coordinates import flattened
from torchsr._fitting._estimates import COLLAPSE, totals
from torchsr._fitting._likelihood import INVALID, Particles
from torchsr._fitting._runners import NotCompiled, Runner
from torchsr._fitting._wandering import Wandering, adapted
from torchsr.resampling import systematic
from torchsr.results import FilterResult, FilterState

# The parameters' own spread keeps a search alive with fewer particles than a likelihood needs.
_MOST_PARTICLES = 2000
# The search is never twisted, and so takes this many times the particles of a twisted run.
_UNTWISTED = 16


class Pass(NamedTuple):
    """The results of one pass through the data, for each of S starts.

    Attributes:
        points: `[S, P]`, the parameters' mean over particles and time.
        values: `[S]`, the log-likelihood of the model with perturbed parameters.
        ess: `[S]`, the mean effective sample size.
    """

    points: Tensor
    values: Tensor
    ess: Tensor


class Swarms:
    """A swarm of parameters for each start, which each pass through the data moves uphill.

    The series of a batch have swarms of their own, which are brought to a common mean after each
    pass. Making it raises `NotCompiled` if the model cannot take a value for each particle.
    """

    def __init__(self, likelihood: Particles, points: Tensor) -> None:
        self._likelihood, given, y = likelihood, likelihood.plain, likelihood.data.y
        layer, size = given.resampler, likelihood.given_size
        if not hasattr(layer, "schedule"):
            size = min(size if likelihood.filter is given else _UNTWISTED * size, _MOST_PARTICLES)
        swarm = points.view(len(points), *[1] * (y.dim() - 1), -1).to(y)
        self._wander(swarm.expand(-1, *y.shape[:-2], size, -1))
        proposal = given.proposal and adapted(given.proposal)
        self._filter = Runner(self._model, size, layer, proposal)
        try:
            self._run()
        except NotCompiled:
            if proposal is None:
                raise
            self._filter = Runner(self._model, size, layer)
            self._run()

    def keep(self, chosen: list[int]) -> None:
        """Go on with these starts only."""
        self._wander(self._model.swarm[chosen])
        self._filter.model = self._model

    @torch.no_grad()
    def advance(self, reach: Tensor, is_initial: Tensor) -> Pass:
        """Make one pass, over which the parameters' random walks have deviations `reach` `[P]`.

        Parameters that only `initial` reads move all at once, at the first step, since later moves
        would not affect the weights.
        """
        model, steps = self._model, self._likelihood.data.y.shape[-2]
        model.walk.copy_(reach.where(~is_initial, 0) / math.sqrt(steps))
        model.first_walk.copy_(reach.where(is_initial, reach / math.sqrt(steps)))
        result = self._run()
        count, *_, size, width = model.swarm.shape
        with _seeds.RandomStream(self._likelihood.new_seed(), model.swarm.device) as stream:
            stream.begin_step(0)
            chosen = systematic(result.state.log_weights).unsqueeze(-1)
        swarm = result.state.particles[_states.PARAMETERS].take_along_dim(chosen, 0).movedim(0, -2)
        swarm = swarm.reshape(count, -1, size, width)
        swarm = swarm - swarm.mean(2, keepdim=True) + swarm.mean((1, 2), keepdim=True)
        model.swarm.copy_(swarm.view_as(model.swarm))
        # The swarm at the end favours the last observations. Its mean over time favours none.
        points = result.mean[_states.PARAMETERS].double().reshape(count, -1, width).nanmean(1)
        values = totals(result.log_likelihood_increments).reshape(count, -1).sum(1)
        values = values.where(values > COLLAPSE / 2, -math.inf)
        return Pass(points, values, result.ess.reshape(count, -1).nanmean(1))

    def _wander(self, swarm: Tensor) -> None:
        names = [part.stored_as for part in self._likelihood.coordinates.parts]
        self._model = Wandering(self._likelihood.filter.model, names, swarm.clone())

    @torch.no_grad()
    def _run(self) -> FilterResult:
        y, inputs, lengths = self._likelihood.data.copies(len(self._model.swarm))
        return self._filter(y, inputs, seed=self._likelihood.new_seed(), lengths=lengths)


@torch.no_grad()
def read_only_at_first(likelihood: Particles, point: Tensor, steps: Tensor) -> Tensor:
    """Which coordinates `[P]` change nothing after the first step, if they move by `steps`."""
    (y, inputs, lengths), pf = likelihood.data, likelihood.plain
    length = y.shape[-2] if lengths is None else int(lengths.min())
    if length == 1:
        return torch.ones_like(point, dtype=torch.bool)

    def run(part: slice, state: FilterState | None) -> FilterResult:
        return pf(y[..., part, :], None if inputs is None else inputs[..., part, :], state, seed=0)

    likelihood.coordinates.move_to(point)
    start = run(slice(1), None).state

    def later(moved: Tensor) -> Tensor:
        likelihood.coordinates.move_to(moved)
        try:
            result = run(slice(1, length), start)
        except INVALID:
            return point
        return flattened([result.log_likelihood_increments, *_states.entries(result.mean).values()])

    usual = later(point).nan_to_num()
    return torch.tensor([usual.equal(later(point + step).nan_to_num()) for step in steps.diag()])
