"""Semi-independent resampling with the same k at every step, as in the paper."""

import math
from typing import Any

from torch import Tensor

from torchsr._core._weights import count_distinct, normalize, take
from torchsr._survivors import _second_pass
from torchsr.resampling._base import Propagate, Resampled, merge, unresampled
from torchsr.resampling._schedules import SCHEDULES


class FixedK:
    """The steps of `layer` for `size` particles and a fixed `k`. `AutoK` has the same methods."""

    draws_in_rounds = False

    def __init__(self, layer: Any, size: int, k: int) -> None:
        self._layer, self._size, self.k = layer, size, k
        # With no redraws, or all, the schedules coincide, and cyclic is the cheapest.
        self.schedule = layer.schedule if 0 < k < size else "cyclic"
        self.resamples_parents = layer.reweight

    def num_candidates(self) -> int:
        if self.k > self._size:
            raise ValueError(
                f"k must be from 0 to the number of particles, {self._size}, not {self.k}."
            )
        return self._size + (self._size - 1) * self.k

    def may_outnumber(self, shape: tuple[int, ...]) -> bool:
        """Whether there may be far more candidates than survivors `[N, *batch]`."""
        return _second_pass.are_outnumbered(self.num_candidates(), shape)

    def step(self, particles: Tensor, log_weights: Tensor, propagate: Propagate) -> Resampled:
        if not self.resamples_parents:
            return self._choose_survivors(particles, log_weights, propagate)
        return self._layer._with_resampled_parents(
            particles, log_weights, self._choose_survivors, propagate
        )

    def _choose_survivors(
        self, parents: Tensor, log_weights: Tensor, propagate: Propagate
    ) -> Resampled:
        layer, size = self._layer, self._size
        schedule = SCHEDULES[self.schedule](size, self.k, parents.device)
        survivors = _second_pass.offered_by(propagate)
        with _second_pass.sketching(survivors, parents, log_weights) as given:
            candidates, candidate_weights = schedule.propagate(*given, propagate)
        chosen, log_totals = schedule.select(candidate_weights)
        particles, ancestors = take(candidates, chosen), schedule.parent_of(chosen)
        own_weights = candidate_weights.gather(0, chosen)
        if survivors:
            survivors.keep(chosen)
            particles, own_weights = survivors.redo(propagate, ancestors, particles, own_weights)

        survivor_weights = log_totals - math.log(size)
        if not layer.reweight:
            survivor_weights = _equalized(survivor_weights)
        survivor_weights = layer._selected(survivor_weights, lambda: own_weights - log_totals)
        new, first = normalize(survivor_weights), normalize(candidate_weights[:size])
        out = Resampled(
            particles,
            new.log,
            ancestors,
            new.log_total,
            first.ess(),
            count_distinct(chosen, len(candidates)),
        )
        if layer.ess_threshold == 1:
            return out
        kept = unresampled(candidates[:size], first)
        kept = kept._replace(ancestors=schedule.parent_of(kept.ancestors))
        return merge(layer._triggered(out.ess, size), out, kept)


def _equalized(log_weights: Tensor) -> Tensor:
    """Share the total weight equally among the survivors of supports that were possible."""
    possible = log_weights > -math.inf
    count = possible.sum(0, dtype=log_weights.dtype).clamp(min=1)
    return normalize(log_weights).log_total - count.log() + possible.to(count.dtype).log()
