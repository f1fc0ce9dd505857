"""Resampling followed by Metropolis-Hastings moves, which restore the particles' diversity."""

import torch
from torch import Tensor

from torchsr._core import _checks, _seeds
from torchsr._core._weights import count_distinct, normalize, own_indices, take
from torchsr.resampling._base import Propagate, Resampled, Resampler, equal_log_weights
from torchsr.resampling._indices import draw_multinomial


class ResampleMove(Resampler):
    """Resample-move (Gilks and Berzuini, 2001), in the form used by Lamberti et al. (2018).

    After multinomial resampling, each particle makes k independent Metropolis-Hastings moves. A
    move proposes a fresh draw from the particle's own parent. A step takes N(k + 1) draws, in two
    calls of `propagate`. Shapes and `gradient` are those of `Resampler`.

    Args:
        k: the number of moves for each particle and step.
    """

    unbiased = True

    def __init__(self, k: int, gradient: str | float = "score") -> None:
        super().__init__(1.0, gradient)
        self.k = _checks.integer("k", k, minimum=0)

    def _num_candidates(self, num_particles: int) -> int:
        return num_particles * (self.k + 1)

    def _parents_first(
        self, particles: Tensor, log_weights: Tensor, propagate: Propagate
    ) -> Resampled:
        return self._with_resampled_parents(particles, log_weights, self, propagate)

    def _step(self, particles: Tensor, log_weights: Tensor, propagate: Propagate) -> Resampled:
        candidates, log_increments = propagate(particles, 1)
        first = normalize(log_weights + log_increments[0])
        ancestors = draw_multinomial(first.linear.detach())
        candidates, log_increments = candidates[0], log_increments[0]
        chosen = ancestors
        if self.k:
            moves, move_increments = propagate(take(particles, ancestors), self.k)
            chosen = _last_accepted(ancestors, log_increments.detach(), move_increments.detach())
            candidates = torch.cat([candidates, moves.flatten(0, 1)])
            log_increments = torch.cat([log_increments, move_increments.flatten(0, 1)])

        def log_target() -> Tensor:
            # The moves keep the target's law, so its density stands in for their probability.
            return log_weights.gather(0, ancestors) + log_increments.gather(0, chosen) - total

        # A NaN weight would look like a rejected move. Adding 0 × the maximum exposes it.
        total = first.log_total + 0 * log_increments.detach().amax(0).clamp(min=0)
        new = normalize(self._selected(equal_log_weights(first.log), log_target))
        return Resampled(
            take(candidates, chosen),
            new.log,
            ancestors,
            total + new.log_total,
            first.ess(),
            count_distinct(chosen, len(candidates)),
        )


def _last_accepted(start: Tensor, first: Tensor, moves: Tensor) -> Tensor:
    """Where each chain ends, as an index into the N first candidates followed by the moves."""
    current, last = first.gather(0, start), torch.zeros_like(start)
    # A move is accepted when u < exp(proposed - current), that is when current < bar.
    bars = moves - _seeds.uniform_like(moves).log()
    for number, (proposed, bar) in enumerate(zip(moves, bars, strict=True), start=1):
        accepted = current < bar
        current = torch.where(accepted, proposed, current)
        last.masked_fill_(accepted, number)
    return torch.where(last > 0, last * len(start) + own_indices(start), start)
