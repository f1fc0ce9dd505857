"""Particle smoothing: samples of whole state paths, given all the observations."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsr import _histories
from torchsr._core import _checks, _lengths, _runtime, _seeds, _states
from torchsr._core._states import Layout, State
from torchsr._core._weights import take
from torchsr._step._backward_weights import Pairing, Transition, no_density
from torchsr._step._context import Step
from torchsr._step._laws import Laws
from torchsr._step._task import Task
from torchsr.model import StateSpaceModel
from torchsr.resampling._indices import draw_multinomial
from torchsr.resampling._selection import draw_from_rows
from torchsr.results import FilterResult

__all__ = ["smooth"]

# The exact method scores at most about this many numbers at a time.
_PIECE = 1 << 21


@torch.no_grad()
def smooth(
    model: StateSpaceModel,
    result: FilterResult,
    num_paths: int,
    method: str = "exact",
    *,
    num_moves: int = 2,
    seed: int | None = None,
) -> Any:
    """Draw state paths `[num_paths, *batch, T, Dx]` given all observations, by backward sampling.

    The paths have equal weights and no gradient. A named state gives a dict of paths. After
    `model.compile()`, this runs as machine code.

    Part of the state may move without noise, as a tensor or as a `Normal` of scale zero. A path
    then steps back only to particles that lead exactly to its next state. With `lengths`, the paths
    of a series that has ended repeat their last state.

    Args:
        model: the model that was filtered.
        result: a run with `history=True`.
        num_paths: how many paths to draw.
        method: how a path picks its previous state. "exact" weighs all N particles (Godsill, Doucet
            and West, 2004), at a cost of N × `num_paths` a step. "metropolis" starts from the
            particle's own ancestor and makes a few Metropolis-Hastings moves (Bunch and Godsill,
            2013), at a cost linear in N. "ancestors" just follows the ancestors: it needs no
            transition density, but the paths coalesce as they go back in time.
        num_moves: the number of moves at each step, for "metropolis".
        seed: makes the draw repeatable, and leaves the global random state as it was.
    """
    _checks.instance("model", model, StateSpaceModel)
    _checks.instance("result", result, FilterResult)
    _checks.integer("num_paths", num_paths, minimum=1)
    _checks.integer("num_moves", num_moves, minimum=1)
    _checks.choice("method", method, ("exact", "metropolis", "ancestors"))
    history = result.history
    if history is None:
        raise ValueError("Smoothing needs every step's particles. Filter with history=True.")
    dtype, device = _runtime.placement(model)
    last = history.log_weights[..., -1]
    for entry in _states.entries(_states.at(history.particles, -1)).values():
        _checks.resumable(entry, last, last.shape, (dtype, device))
    laws = Laws(model, dtype, device, result.log_likelihood.dim())
    compiler = model._methods_compiler if device.type == "cpu" and history._y is not None else None

    def draw(start: int, lengths: Tensor | None) -> Any:
        def run(task: Task, sweep: Any) -> Any:
            moves = {"exact": 0, "metropolis": num_moves, "ancestors": None}[method]
            # The compiled smoother gives None if a density is not finite. The eager one says why.
            paths = sweep and sweep.paths(task, history, num_paths, moves)
            return (
                _paths(laws, result, num_paths, method, num_moves, start, lengths)
                if paths is None
                else paths
            )

        points = Pairing.points(Layout.of(history.particles))
        task = _histories.task_over(laws, history, start, lengths, seed, Pairing, points)
        if compiler is None or task.y.shape[-2] == 1:
            return run(task, None)
        return compiler.sweep(task, run, is_traced=method != "ancestors")

    with _seeds.RandomStream(seed, device), _runtime.unvalidated:
        return _histories.by_start_time(result, draw)


def _paths(
    laws: Laws,
    result: FilterResult,
    num_paths: int,
    method: str,
    num_moves: int,
    start: int,
    lengths: Tensor | None,
) -> Any:
    """Go back through a history whose first step is `start`, from each series' own end."""
    history = result.history
    assert history is not None
    log_weights, y = history.log_weights.unbind(-1), history._y
    particles = [_states.at(history.particles, t) for t in range(len(log_weights))]
    longest = len(particles) if lengths is None else int(lengths.max())
    if y is not None and lengths is not None:
        y = _lengths.as_previous(y, lengths)
    index = draw_multinomial(log_weights[-1].exp(), num_paths)
    path = [_states.take(particles[-1], index)]
    sound = torch.ones((), dtype=torch.bool, device=laws.device)
    for t in range(len(particles) - 1, 0, -1):
        index = history.ancestors[..., t].gather(0, index)
        if method != "ancestors" and t < longest:
            step = laws.step(start + t, history.inputs, t, None if y is None else y[..., t - 1, :])
            kernel = _BackwardKernel(laws, step, particles[t - 1], log_weights[t - 1])
            possible = kernel.leads_to(path[-1], index)
            drawn, log_density = (
                kernel.exact(path[-1], index)
                if method == "exact"
                else kernel.metropolis(path[-1], index, num_moves)
            )
            fine = (log_density.isfinite() & possible) | result.log_likelihood.isinf()
            if lengths is not None:
                # A series that has ended made no transition here.
                drawn, fine = drawn.where(t < lengths, index), fine | (t >= lengths)
            index, sound = drawn, sound & fine.all()
        path.append(_states.take(particles[t - 1], index))
    if not sound:
        raise no_density(
            "has no finite density at the filter's own particles, as happens under a singular "
            "covariance"
        )
    steps = [_states.entries(x) for x in reversed(path)]
    return _states.from_entries({n: torch.stack([x[n] for x in steps], -2) for n in steps[0]})


class _BackwardKernel:
    """Draws a parent for each path's later state, whose `ancestor` `[paths, *batch]` is known."""

    def __init__(self, laws: Laws, step: Step, parents: State, log_weights: Tensor) -> None:
        self.laws, self.step, self.parents, self.log_weights = laws, step, parents, log_weights
        self.transition = Transition(laws, step, parents)

    def exact(self, later: State, ancestor: Tensor) -> tuple[Tensor, Tensor]:
        """The parents' indices, and a log-density that is finite unless the draw was invalid."""
        index, log_total = torch.empty_like(ancestor), self.log_weights.new_empty(ancestor.shape)
        rows = max(_PIECE // sum(map(Tensor.numel, _states.entries(self.parents).values())), 1)
        for start in range(0, len(ancestor), rows):
            piece = slice(start, start + rows)
            ends = {name: x[piece].unsqueeze(1) for name, x in _states.entries(later).items()}
            masses = {name: x.unsqueeze(1) for name, x in self._masses(ancestor[piece]).items()}
            table = self.log_weights + self.transition.score(ends, masses)
            drawn = draw_from_rows(table.reshape(*table.shape[:2], -1))
            index[piece], log_total[piece] = (part.view(index[piece].shape) for part in drawn)
        return index, log_total

    def metropolis(self, later: State, ancestor: Tensor, num_moves: int) -> tuple[Tensor, Tensor]:
        """As `exact`."""
        masses = self._masses(ancestor)

        def fit_of(index: Tensor) -> Tensor:
            transition = Transition(self.laws, self.step, _states.take(self.parents, index))
            # These few parents alone may not show all the point masses.
            transition.masses = self._masses(index)
            return transition.score(_states.entries(later), masses).expand(index.shape)

        index, current, weights = ancestor, fit_of(ancestor), self.log_weights.exp()
        for _ in range(num_moves):
            proposed = draw_multinomial(weights, len(ancestor))
            fit = fit_of(proposed)
            accepted = (current < fit - _seeds.uniform_like(fit).log()) | ~(fit < math.inf)
            index, current = proposed.where(accepted, index), fit.where(accepted, current)
        return index, current

    def leads_to(self, later: State, ancestor: Tensor) -> Tensor:
        """Whether each state lies on its ancestor's point masses, but for rounding."""
        close = torch.ones_like(ancestor, dtype=torch.bool)
        for name, mass in self._masses(ancestor).items():
            found = _states.entries(later)[name]
            close &= self.transition.leads_to(name, found, mass, found.double().abs().amax(0))
        return close

    def _masses(self, index: Tensor) -> dict[str, Tensor]:
        return {name: take(mass, index) for name, mass in self.transition.masses.items()}
