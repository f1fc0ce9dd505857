"""Which candidates make up each support.

Candidates are numbered in order of birth: the N of the first support, then k for each further
one. The slots to redraw do not depend on the draws, so a schedule is fixed beforehand, and one
serves the whole batch.
"""

import torch
from torch import Tensor

from torchsr._core import _seeds, _torch_internals
from torchsr._core._weights import normalize
from torchsr.resampling import _intervals, _selection
from torchsr.resampling._base import Propagate
from torchsr.resampling._indices import draw_multinomial


class Schedule:
    """A plan of redraws for `size` supports.

    Attributes:
        slots: the parent of each candidate.
    """

    def __init__(self, size: int, k: int, device: torch.device) -> None:
        self.size, self.k, self.device = size, k, device
        self.slots = self._draw_slots()

    def _draw_slots(self) -> Tensor:
        redraws = uniform_subsets(self.size - 1, self.k, self.size, self.device)
        return torch.cat([self._range(self.size), redraws.flatten()])

    def propagate(
        self, parents: Tensor, log_weights: Tensor, propagate: Propagate
    ) -> tuple[Tensor, Tensor]:
        """All candidates `[C, *batch, Dx]` and their log-weights `[C, *batch]`."""
        candidates, log_increments = propagate(parents.index_select(0, self.slots), 1)
        return candidates[0], log_weights.index_select(0, self.slots) + log_increments[0]

    def parent_of(self, candidates: Tensor) -> Tensor:
        return self.slots.take(candidates)

    def select(self, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        """Draw a candidate from each support: its number and the support's log total weight."""
        shape = (self.size, *log_weights.shape[1:])
        columns = log_weights.reshape(len(log_weights), -1)
        if self.k == 0:
            weights = normalize(columns)
            chosen = draw_multinomial(weights.linear.detach())
            log_totals = weights.log_total.expand(chosen.shape)
        elif self._suits_table():
            chosen, log_totals = self._select_with_table(columns)
        else:
            chosen, log_totals = self._select_without_table(columns)
        return chosen.reshape(shape), log_totals.reshape(shape)

    def members(self) -> Tensor:
        """The table `[support, N]` of candidate numbers."""
        raise NotImplementedError

    def _suits_table(self) -> bool:
        # The table's N² entries are far cheaper, one for one, than the other way's Nk.
        return self.size <= 256 + 16 * self.k

    def _select_with_table(self, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        return _selection.from_table(log_weights, self.members())

    def _select_without_table(self, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _range(self, *limits: int) -> Tensor:
        return torch.arange(*limits, device=self.device)

    def _redraws(self) -> tuple[Tensor, Tensor]:
        """The redrawn slots and their new candidates, each `[N - 1, k]`."""
        slots = self.slots[self.size :].view(-1, self.k)
        return slots, self._range(self.size, len(self.slots)).view(slots.shape)

    def _first_with_redraws(self) -> Tensor:
        table = self._range(self.size).repeat(self.size, 1)
        table[1:].scatter_(1, *self._redraws())
        return table


class Sequential(Schedule):
    """Each support replaces a uniform subset of the one before."""

    def members(self) -> Tensor:
        # Later candidates have higher numbers, so a slot's newest is its running maximum.
        return self._first_with_redraws().cummax(0).values

    def _select_without_table(self, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        return _intervals.select(log_weights, self.size, *self._redraws())


class Parallel(Schedule):
    """Each support replaces a uniform subset of the first."""

    def members(self) -> Tensor:
        return self._first_with_redraws()

    def _select_without_table(self, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        return _selection.from_first_with_swaps(log_weights, self._redraws()[0])


class Cyclic(Schedule):
    """The slots take turns in a random order, so support i is candidates ik to ik + N - 1."""

    def _draw_slots(self) -> Tensor:
        copies = min(self.k + 1, self.size)
        return _seeds.permutation(self.size, self.device).repeat(copies)

    def propagate(
        self, parents: Tensor, log_weights: Tensor, propagate: Propagate
    ) -> tuple[Tensor, Tensor]:
        order, copies = self.slots[: self.size], len(self.slots) // self.size
        candidates, log_increments = propagate(parents.index_select(0, order), copies)
        log_weights = log_increments + log_weights.index_select(0, order)
        return candidates.flatten(0, 1), log_weights.flatten(0, 1)

    def members(self) -> Tensor:
        return self._range(0, self.size * self.k, self.k).unsqueeze(1) + self._range(self.size)

    def _suits_table(self) -> bool:
        return self.size <= 64 + 32 * self.k

    def _select_with_table(self, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        # `jacrev` and `hessian` have no rule for the gradient of a sliding view.
        if not torch.compiler.is_compiling() and _torch_internals.transformed():
            return super()._select_with_table(log_weights)
        return _selection.from_window_table(log_weights, self.size, self.k)

    def _select_without_table(self, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        return _selection.from_windows(log_weights, self.size, self.k)


SCHEDULES: dict[str, type[Schedule]] = {
    "sequential": Sequential,
    "parallel": Parallel,
    "cyclic": Cyclic,
}


def uniform_subsets(count: int, k: int, size: int, device: torch.device) -> Tensor:
    """`[count, k]` uniform k-subsets of `range(size)`, by Floyd's algorithm with no loop over k.

    Pick j is uniform up to `size - k + j`, and falls back on that bound if its value is taken.
    """
    bounds = torch.arange(size - k, size, device=device)
    picks = (_seeds.uniform((count, k), torch.float64, device) * (bounds + 1)).long()
    picks = picks.minimum(bounds)
    # A value is taken if an earlier pick drew it too ...
    ordered, order = picks.sort(stable=True)
    taken = torch.zeros_like(picks, dtype=torch.bool)
    taken.scatter_(1, order[:, 1:], ordered[:, 1:] == ordered[:, :-1])
    # ... or if an earlier pick fell back on it. Those chains are followed by pointer doubling.
    earlier = torch.where(picks >= size - k, picks, bounds) - (size - k)
    for _ in range((k - 1).bit_length()):
        taken = taken | taken.gather(1, earlier)
        earlier = earlier.gather(1, earlier)
    return torch.where(taken, bounds, picks)
