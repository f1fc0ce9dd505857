"""Samples of whole paths given all observations."""

import math

import torch
from torch import Tensor

from torchsr._core import _checks, _runtime, _seeds
from torchsr._core._weights import take
from torchsr._scoring import _densities
from torchsr._step._context import Step
from torchsr._step._laws import Laws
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
) -> Tensor:
    """Draw equally weighted paths `[num_paths, *batch, T, Dx]` by backward sampling.

    Args:
        model: the model that was filtered.
        result: a run with `history=True`.
        num_paths: how many paths to draw.
        method: "exact" weighs all N particles for each path (Godsill, Doucet and West, 2004).
            "metropolis" starts from the ancestor and tries `num_moves` others, at a cost linear
            in N (Bunch and Godsill, 2013). "ancestors" follows the genealogy: it needs no
            transition density, but the paths merge as they go back.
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
    particles, log_weights = history.particles.unbind(-2), history.log_weights.unbind(-1)
    dtype, device = _runtime.placement(model)
    _checks.resumable(particles[-1], log_weights[-1], log_weights[-1].shape, (dtype, device))
    laws = Laws(model, dtype, device, result.log_likelihood.dim())
    start = result.state.t + 1 - len(particles)

    with _seeds.RandomStream(seed, device), _runtime.unvalidated:
        index = draw_multinomial(log_weights[-1].exp(), num_paths)
        path = [take(particles[-1], index)]
        sound = torch.ones((), dtype=torch.bool, device=device)
        for t in range(len(particles) - 1, 0, -1):
            index = history.ancestors[..., t].gather(0, index)
            if method != "ancestors":
                kernel = _BackwardKernel(
                    laws,
                    laws.step(start + t, history.inputs, t),
                    particles[t - 1],
                    log_weights[t - 1],
                )
                index, log_density = (
                    kernel.exact(path[-1])
                    if method == "exact"
                    else kernel.metropolis(path[-1], index, num_moves)
                )
                sound &= (log_density.isfinite() | result.log_likelihood.isinf()).all()
            path.append(take(particles[t - 1], index))
    if not sound:
        raise _no_density()
    return torch.stack(path[::-1], -2)


class _BackwardKernel:
    """Picks a parent for each later state. Each method also returns a log-density to check."""

    def __init__(self, laws: Laws, step: Step, parents: Tensor, log_weights: Tensor) -> None:
        self.laws, self.step, self.parents, self.log_weights = laws, step, parents, log_weights

    def exact(self, later: Tensor) -> tuple[Tensor, Tensor]:
        prior = self.laws.prior(self.parents, self.step).parts[""]
        index = later.new_empty(later.shape[:-1], dtype=torch.long)
        log_total = self.log_weights.new_empty(index.shape)
        rows = max(_PIECE // self.parents.numel(), 1)
        for start in range(0, len(later), rows):
            piece = slice(start, start + rows)
            table = self.log_weights + _score(prior, later[piece].unsqueeze(1))
            drawn = draw_from_rows(table.reshape(*table.shape[:2], -1))
            index[piece], log_total[piece] = (part.view(index[piece].shape) for part in drawn)
        return index, log_total

    def metropolis(self, later: Tensor, index: Tensor, num_moves: int) -> tuple[Tensor, Tensor]:
        current, weights = self._fit(index, later), self.log_weights.exp()
        for _ in range(num_moves):
            proposed = draw_multinomial(weights, len(later))
            fit = self._fit(proposed, later)
            accepted = (current < fit - _seeds.uniform_like(fit).log()) | ~(fit < math.inf)
            index, current = proposed.where(accepted, index), fit.where(accepted, current)
        return index, current

    def _fit(self, index: Tensor, later: Tensor) -> Tensor:
        return _score(self.laws.prior(take(self.parents, index), self.step).parts[""], later)


def _score(prior: torch.distributions.Distribution, later: Tensor) -> Tensor:
    try:
        return _densities.log_density(prior, later)
    except NotImplementedError as error:
        raise _no_density() from error


def _no_density() -> ValueError:
    return ValueError(
        "`transition` has no finite density at the filter's own particles, as happens when part "
        'of the state moves without noise. Use method="ancestors", which needs none.'
    )
