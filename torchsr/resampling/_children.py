"""Draws each parent's children in rounds for `k="auto"`, without storing them all.

Each support keeps one running winner, which every new child may replace in proportion to its
weight.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsr._core._weights import exp, own_indices, rows_per_piece, take
from torchsr._survivors import _second_pass
from torchsr._survivors._second_pass import Survivors
from torchsr.resampling import _effort
from torchsr.resampling._base import Propagate
from torchsr.resampling._selection import draw_from_rows

# Off the CPU, one call of `propagate` makes about this many numbers.
_PIECE_ON_A_DEVICE = 1 << 26


class _Tally:
    """For each slot, the sums of its children's weights and of their squares."""

    def __init__(self) -> None:
        self._sums: tuple[Tensor, Tensor, Tensor] | None = None

    def add(self, log_weights: Tensor) -> None:
        """Take in `[copies, slots, *batch]`."""
        log_weights = log_weights.detach()
        peak = log_weights.amax((0, 1))
        peak = peak if self._sums is None else peak.maximum(self._sums[0])
        shift = peak.nan_to_num(neginf=0.0)
        weights = exp(log_weights - shift, overwrite=True)
        sums, squares = weights.sum(0), (weights * weights).sum((0, 1))
        if self._sums is not None:
            scale = (self._sums[0] - shift).exp()
            sums, squares = sums + self._sums[1] * scale, squares + self._sums[2] * scale * scale
        self._sums = peak, sums, squares

    def spreads(self, copies: list[int]) -> list[float]:
        """Of each series, which has had that many `copies`. This waits for the device."""
        assert self._sums is not None
        _, sums, squares = self._sums
        rows = torch.stack([sums.sum(0), squares, (sums * sums).sum(0)], -1).reshape(-1, 3).tolist()
        return [
            _effort.spread(len(sums), count, *row) for count, row in zip(copies, rows, strict=True)
        ]


class _Winners(NamedTuple):
    """For each support so far: the winner, its log-weight and its number, and the log total.

    Child c of slot i has the number cN + i.
    """

    particles: Tensor
    log_weights: Tensor
    numbers: Tensor
    log_totals: Tensor

    @property
    def slots(self) -> Tensor:
        return self.numbers % len(self.numbers)

    def challenged(self, candidates: Tensor, log_weights: Tensor, first: int) -> "_Winners":
        """Deal out `candidates` `[copies, N, *batch, Dx]`, from copy number `first` on."""
        copies, size = log_weights.shape[:2]
        numbers: Any = torch.arange(copies, device=log_weights.device)
        slots = torch.arange(size, device=log_weights.device).unsqueeze(1)
        members = (slots + _effort.turn(first + numbers, size)) % size + numbers * size
        columns = log_weights.reshape(copies * size, -1)
        table = columns.index_select(0, members.flatten()).view(size, copies, -1)
        place, log_totals = draw_from_rows(
            torch.cat([self.log_totals.reshape(size, 1, -1), table], 1)
        )
        chosen = members.gather(1, (place - 1).clamp(min=0)).view(self.numbers.shape)
        stays = (place == 0).view(chosen.shape)
        return _Winners(
            self.particles.where(stays.unsqueeze(-1), take(candidates.flatten(0, 1), chosen)),
            self.log_weights.where(stays, log_weights.flatten(0, 1).gather(0, chosen)),
            self.numbers.where(stays, chosen + first * size),
            log_totals.view(chosen.shape),
        )


class Children:
    """Draws the children of some weighted parents, in rounds.

    Attributes:
        copies: for each series, how many children of each parent count. The whole batch is drawn
            together, so a series ignores the copies that it did not ask for.
        winners: None if nothing is to be kept.
        survivors: if set before the first round, no child has a graph until `redo`.
    """

    def __init__(
        self, parents: Tensor, log_weights: Tensor, propagate: Propagate, keep: bool
    ) -> None:
        self._parents, self._log_weights, self._propagate = parents, log_weights, propagate
        self._keep, self._made, self._tally = keep, 0, _Tally()
        self.copies = [0] * log_weights[0].numel()
        self.winners: _Winners | None = None
        self.survivors: Survivors | None = None

    def draw(self, goals: list[int], at_once: int = 0, measure: bool = True) -> None:
        """Bring each series' copies up to its goal, `at_once` in a call or as many as fit."""
        more = [goal - done for goal, done in zip(goals, self.copies, strict=True)]
        begin, most, fewest = 0, max(more), min(more)
        while begin < most:
            count = min(at_once or self._fitting(), most - begin)
            with _second_pass.sketching(self.survivors, self._parents, self._log_weights) as given:
                candidates, log_increments = self._propagate(given[0], count)
            log_weights = given[1] + log_increments
            if begin + count > fewest:
                numbers = torch.arange(begin, begin + count, device=log_weights.device)
                spare = numbers.view(-1, 1, 1) >= numbers.new_tensor(more)
                shape = (count, 1, *log_weights.shape[2:])
                log_weights = log_weights.masked_fill(spare.view(shape), -math.inf)
            if measure:
                self._tally.add(log_weights)
            if self._keep:
                self._compete(candidates, log_weights)
            begin, self._made = begin + count, self._made + count
        self.copies = goals

    def redo(self) -> None:
        """Give the winners their graphs."""
        if self.survivors and (winners := self.winners):
            particles, own = self.survivors.redo(
                self._propagate, winners.slots, winners.particles, winners.log_weights
            )
            self.winners = winners._replace(particles=particles, log_weights=own)

    def spreads(self) -> list[float]:
        return self._tally.spreads(self.copies)

    def _fitting(self) -> int:
        like = self._parents if self.winners is None else self.winners.particles
        numbers = self._log_weights.numel() * max(like.shape[-1], 4)
        return (
            rows_per_piece(like, numbers) if like.is_cpu else max(_PIECE_ON_A_DEVICE // numbers, 1)
        )

    def _compete(self, candidates: Tensor, log_weights: Tensor) -> None:
        first = self._made
        if self.winners is None:
            own = log_weights[0]
            self.winners = _Winners(candidates[0], own, own_indices(own), own)
            candidates, log_weights, first = candidates[1:], log_weights[1:], 1
        if len(candidates):
            self.winners = self.winners.challenged(candidates, log_weights, first)
        if self.survivors:
            in_this_call = self.winners.numbers - self._made * len(self._parents)
            self.survivors.keep(in_this_call, replaces=in_this_call >= 0)
