"""Draws one candidate from each of N overlapping supports.

Every function takes candidates' log-weights `[C, B]`, and returns the chosen numbers and the
supports' log total weights, each `[N, B]`. Log-weights may differ by millions, so each support is
scaled by its own maximum, and a weight that may dominate is never subtracted from a total.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchsr._core import _seeds
from torchsr._core._weights import exp, rows_per_piece
from torchsr.resampling._scans import running_log_sums

# Stands in for -inf in running sums, where that would make the gradient NaN.
FLOOR = -1e300


def draw_from_rows(table: Tensor) -> tuple[Tensor, Tensor]:
    """Draw along axis 1 of log-weights `[S, M, B]`: the positions and log totals, `[S, B]`."""
    peak = table.detach().amax(1, keepdim=True)
    weights = exp(table - peak.nan_to_num(neginf=0.0), overwrite=True)
    # A possible row sums to 1 or more. The clamp spares the others a NaN gradient.
    return draw_by_weight(weights.detach()), weights.sum(1).clamp(min=0.5).log() + peak[:, 0]


def draw_by_weight(weights: Tensor) -> Tensor:
    """Draw positions `[S, B]` along axis 1 of `weights` `[S, M, B]`."""
    size = weights.shape[1]
    if size < 32 or weights.numel() < 1 << 15:
        cumulative = weights.cumsum(1)
        total = cumulative[:, -1:]
        # A target in (0, total] is never first reached at a weight of zero.
        return (cumulative < (1 - _seeds.uniform_like(total)) * total).sum(1)
    # Sums vectorise and running sums do not, so draw a block first, and then within it.
    width = math.isqrt(size)
    whole = size // width * width
    sums = weights[:, :whole].unflatten(1, (-1, width)).sum(2)
    start = draw_by_weight(torch.cat([sums, weights[:, whole:].sum(1, keepdim=True)], 1)) * width
    index = start.unsqueeze(1) + torch.arange(width, device=weights.device).unsqueeze(1)
    return start + draw_by_weight(weights.gather(1, index.clamp(max=size - 1)) * (index < size))


def from_table(log_weights: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
    """Supports listed in full as `members` `[N, N]`."""
    size, batch = members.shape[1], log_weights.shape[1]
    pieces = members.split(rows_per_piece(members, size * batch))
    tables = (log_weights.index_select(0, rows.flatten()).view(-1, size, batch) for rows in pieces)
    positions, log_totals = _draw_from_pieces(tables)
    return members.gather(1, positions), log_totals


def from_window_table(log_weights: Tensor, size: int, k: int) -> tuple[Tensor, Tensor]:
    """Sliding windows of N, k apart, whose table is a view that costs nothing to build."""
    table = log_weights.unfold(0, size, k)[:size].mT
    positions, log_totals = _draw_from_pieces(table.split(rows_per_piece(table, table[0].numel())))
    starts = torch.arange(0, size * k, k, device=table.device)
    return starts.unsqueeze(1) + positions, log_totals


def _draw_from_pieces(tables: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    positions, log_totals = zip(*map(draw_from_rows, tables), strict=True)
    return torch.cat(positions), torch.cat(log_totals)


def from_windows(log_weights: Tensor, size: int, k: int) -> tuple[Tensor, Tensor]:
    """Sliding windows over tiles of N: each is a suffix of one tile plus a prefix of the next."""
    batch = log_weights.shape[1]
    tiles = log_weights.double().clamp(min=FLOOR).view(-1, size, batch)
    # Entry j of a tile's scan holds its last j + 1 candidates, or the next tile's first j + 1.
    scans = running_log_sums(torch.stack([tiles[:-1].flip(1), tiles[1:]], 1), 2).view(-1, batch)
    starts = torch.arange(size, device=log_weights.device) * k
    tile, offset = starts // size, starts % size
    firsts = torch.stack([2 * tile * size, (2 * tile + 1) * size], 1)
    lengths = torch.stack([size - offset, offset], 1)
    parts = scans[firsts + lengths - 1].masked_fill((lengths == 0).unsqueeze(-1), -math.inf)
    side, log_totals = draw_from_rows(parts)
    first = firsts.gather(1, side)
    steps = draw_from_scan(scans, first, first + lengths.gather(1, side) - 1, size) - first
    boundary = ((tile + 1) * size).unsqueeze(1)
    chosen = torch.where(side == 0, boundary - 1 - steps, boundary + steps)
    return chosen, unfloored(log_totals, log_weights.dtype)


def from_first_with_swaps(log_weights: Tensor, slots: Tensor) -> tuple[Tensor, Tensor]:
    """The first support with `slots` `[N - 1, k]` swapped for fresh candidates.

    In ascending order of weight, the swapped slots cut the first support into k + 1 runs. A run
    outweighs each single candidate before it, so its total can safely be had by subtraction.
    """
    size, k, batch = len(slots) + 1, slots.shape[1], log_weights.shape[1]
    floored = log_weights.double().clamp(min=FLOOR)
    ascending, order = floored[:size].sort(0)
    below = _pad(running_log_sums(ascending, 0), 0, -math.inf)  # The total before each rank.
    # The first support swaps nothing: its cuts all lie before rank 0.
    cuts = _pad(order.argsort(0)[slots].sort(1).values, 0, -1)
    starts = _pad(cuts + 1, 1, 0)
    ends = torch.cat([cuts, cuts.new_full((size, 1, batch), size)], 1).maximum(starts)
    low, high = (below.gather(0, at.flatten(0, 1)).view(at.shape) for at in (starts, ends))
    share = -torch.where(low < high, low - high, -math.inf).expm1()
    runs = torch.where(starts < ends, high + share.log(), -math.inf)
    fresh = _pad(floored[size:].view(-1, k, batch), 0, -math.inf)
    part, log_totals = draw_from_rows(torch.cat([runs, fresh], 1))

    run = part.clamp(max=k).unsqueeze(1)
    start, end, top, width = (
        of.detach().gather(1, run)[:, 0] for of in (starts, ends, high, share)
    )
    target = top + torch.log1p(-width * _seeds.uniform_like(width))
    rank = first_reaching(below[1:], target, start, end - 1, size).clamp(0, size - 1)
    born = torch.arange(size, device=slots.device).unsqueeze(1) * k + (size - k)
    chosen = torch.where(part > k, born + (part - k - 1), order.gather(0, rank))
    return chosen, unfloored(log_totals, log_weights.dtype)


def _pad(tensor: Tensor, axis: int, value: float) -> Tensor:
    """Put one slice of `value` in front along `axis`."""
    return torch.cat([torch.full_like(tensor.narrow(axis, 0, 1), value), tensor], axis)


def unfloored(log_totals: Tensor, dtype: torch.dtype) -> Tensor:
    return log_totals.masked_fill(log_totals <= FLOOR, -math.inf).to(dtype)


def draw_from_scan(scans: Tensor, first: Tensor, last: Tensor, longest: int) -> Tensor:
    """Draw a position from `first` to `last`, where a running log-sum starts at `first`."""
    total = scans.detach().gather(0, last)
    return first_reaching(
        scans, total + torch.log1p(-_seeds.uniform_like(total)), first, last, longest
    )


def first_reaching(scans: Tensor, target: Tensor, low: Tensor, high: Tensor, span: int) -> Tensor:
    """Bisect for the first position from `low` to `high` at which `scans` reaches `target`."""
    scans, high = scans.detach(), high.clamp(min=0)
    for power in reversed(range((span - 1).bit_length())):
        probe = (low + ((1 << power) - 1)).minimum(high)
        low = torch.add(low, scans.gather(0, probe) < target, alpha=1 << power)
    return low.minimum(high)
