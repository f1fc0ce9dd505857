"""Semi-independent resampling that chooses k for each series and step.

The parents are resampled as in a bootstrap step, and each gets k + 1 children. These are dealt into
N disjoint supports, each with one child of k + 1 different slots. A support's survivor is drawn by
weight, and carries the support's mean weight. With k = 0 that is the bootstrap step itself.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchsr._core import _values
from torchsr._core._weights import (
    count_distinct,
    effective_size,
    exp,
    normalize,
    own_indices,
    renormalize,
    take,
)
from torchsr._survivors import _second_pass
from torchsr.resampling import _effort
from torchsr.resampling._base import Counted, Propagate, Resampled, Resampler
from torchsr.resampling._children import Children

# The compiled engine numbers a series' candidates of one step in 31 bits, pilots' padding included.
_MOST_DRAWS = 2**28


class AutoK:
    """The steps of `layer` for `size` particles under `k="auto"`. `k` is its upper limit."""

    schedule = "disjoint"
    resamples_parents = True

    def __init__(self, layer: Any, size: int) -> None:
        self._layer, self._size = layer, size
        self.k = max(min(layer.max_k, _MOST_DRAWS // size - 1), 0)
        self.draws_in_rounds = layer.ess_threshold > 0

    def num_candidates(self) -> int:
        """How many must fit in memory at once. Further copies are drawn in pieces."""
        return self._size

    def may_outnumber(self, shape: tuple[int, ...]) -> bool:
        return True

    def step(self, particles: Tensor, log_weights: Tensor, propagate: Propagate) -> Resampled:
        step = _Step(self._layer, particles, log_weights, propagate, self.k + 1)
        return step.after_a_pilot() if self._layer.reweight else step.until_enough()

    def in_one_call(
        self, particles: Tensor, log_weights: Tensor, propagate: Propagate, copies: int
    ) -> tuple[Resampled, int]:
        step = _Step(self._layer, particles, renormalize(log_weights), propagate, self.k + 1)
        return step.in_one_call(copies, temper=not self._layer.reweight)


class _Step:
    """One step of `layer`, in which a series may take `most` × N draws."""

    def __init__(
        self,
        layer: Resampler,
        particles: Tensor,
        log_weights: Tensor,
        propagate: Propagate,
        most: int,
    ) -> None:
        self._layer, self._propagate, self._most = layer, propagate, most
        self._size, self._num_series = len(particles), log_weights[0].numel()
        if particles.shape[-1] == 0:  # Before the first step there is nothing to choose.
            self._ancestors, self._parents = own_indices(log_weights), particles
        else:
            self._ancestors, log_weights = layer._choose_if_triggered(log_weights)
            self._parents = take(particles, self._ancestors)
        self._log_weights = log_weights
        self._children = Children(self._parents, log_weights, propagate, keep=True)

    def until_enough(self) -> Counted:
        """Draw in rounds, until the weights so far show that more draws would gain little."""
        children, goals = self._children, [1] * self._num_series
        while goals != children.copies:
            children.draw(goals)
            wanted = [_effort.worthwhile(spread, self._most) for spread in children.spreads()]
            goals = list(map(_effort.next_round, goals, wanted))
        return self._outcome([0] * self._num_series, temper=True)

    def after_a_pilot(self) -> Counted:
        """Choose the number of draws from a discarded pilot sample, which avoids any bias."""
        size, most, slots = self._size, self._most, _effort.pilot_slots(self._size)
        chosen = torch.arange(slots, device=self._parents.device) * size // slots
        parents = (of.detach().index_select(0, chosen) for of in (self._parents, self._log_weights))
        pilot = Children(next(parents), next(parents), self._propagate, keep=False)
        goals, spreads = [int(most > 2)] * self._num_series, [0.0] * self._num_series
        while goals != pilot.copies:
            with torch.no_grad():
                pilot.draw(goals)
            spreads = [spread**_effort.PILOT_POWER for spread in pilot.spreads()]
            wanted = [
                _effort.pilot_copies(spread, _effort.worthwhile(spread, most), slots, size)
                for spread in spreads
            ]
            goals = list(map(_effort.next_round, goals, wanted))
        spent = [done * slots for done in goals]
        goals = [
            _effort.worthwhile(spread, most - math.ceil(draws / size))
            for spread, draws in zip(spreads, spent, strict=True)
        ]
        if _second_pass.are_outnumbered(max(goals) * size, self._log_weights.shape):
            self._children.survivors = _second_pass.offered_by(self._propagate)
        self._children.draw(goals, measure=False)
        self._children.redo()
        return self._outcome(spent, temper=False)

    def in_one_call(self, copies: int, temper: bool) -> tuple[Counted, int]:
        """Draw `copies` for one series. Also returns how many they would have been worth."""
        copies = min(copies, self._most)
        self._children.draw([copies], at_once=copies)
        (spread,) = self._children.spreads()
        return self._outcome([0], temper), _effort.worthwhile(spread, self._most)

    def _outcome(self, spent: list[int], temper: bool) -> Counted:
        winners, size, copies = self._children.winners, self._size, self._children.copies
        assert winners is not None
        draws = [size * count + more for count, more in zip(copies, spent, strict=True)]
        distinct = count_distinct(self._ancestors, size)
        counts = _by_series(copies, distinct), _by_series(draws, distinct)
        if max(copies) == 1:
            new = normalize(winners.log_totals)
            fields = new.log, self._ancestors, new.log_total, new.ess(), distinct
            return Counted.of(Resampled(winners.particles, *fields), counts[1])

        def selected(log_weights: Tensor) -> Tensor:
            return self._layer._selected(
                log_weights, lambda: winners.log_weights - winners.log_totals
            )

        new, redrawn = normalize(selected(winners.log_totals)), counts[0] > 1
        log_weights = new.log
        if temper:
            power = _tempering(new.log.detach()).where(redrawn, 1.0)
            log_weights = normalize(selected(winners.log_totals * power)).log
        out = Resampled(
            winners.particles,
            log_weights,
            self._ancestors.gather(0, winners.slots),
            new.log_total - counts[0].to(new.log.dtype).log(),
            new.ess(),
            distinct.masked_fill(redrawn, size),
        )
        return Counted.of(out, counts[1])


def _by_series(numbers: list[int], like: Tensor) -> Tensor:
    """Equal numbers need no copy to the device, for which the host would wait."""
    if min(numbers) == max(numbers):
        return torch.full_like(like, numbers[0])
    return like.new_tensor(numbers).view(like.shape)


def _tempering(log_weights: Tensor) -> Tensor:
    """The largest power `[*batch]` of 1, 1/2, 1/4, ... at which the weights reach `fair_ess`."""
    if log_weights.is_cpu and _has_fair_ess(log_weights):  # Elsewhere, looking would mean waiting.
        return torch.ones_like(log_weights[0])
    halvings = torch.arange(_effort.MOST_HALVINGS, device=log_weights.device)
    powers = 0.5 ** halvings.to(log_weights.dtype)
    weights = exp((log_weights - log_weights.amax(0)).unsqueeze(-1) * powers, overwrite=True)
    ess = weights.sum(0).square() / (weights * weights).sum(0)
    return 0.5 ** (ess < _effort.fair_ess(len(log_weights))).sum(-1).to(log_weights.dtype)


def _has_fair_ess(log_weights: Tensor) -> bool:
    """Whether the normalised weights of every series reach `fair_ess`."""
    return _values.read(effective_size(exp(log_weights))).min() >= _effort.fair_ess(
        len(log_weights)
    )
