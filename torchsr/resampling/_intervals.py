"""Selection for the sequential schedule in O(Nk + N log N), with no N × N table.

Count time in supports. A candidate lives from its birth until its slot is redrawn, and a support
is the set of candidates alive at its time. Halve the time axis again and again, and file each
lifetime under the one midpoint that it straddles first; its level is the depth of that halving,
counted from the finest. Of the lifetimes around a midpoint, a time in the left half sees those
born up to then, and a time in the right half those that last at least until then. So a support
is one running sum on each level, taken inwards from the edge of its half.

A draw picks a level, then a time within that running sum, then one of the k candidates that
were born, or were last alive, at that time.
"""

import math

import torch
from torch import Tensor

from torchsr._core._weights import exp
from torchsr.resampling._scans import running_log_sums
from torchsr.resampling._selection import FLOOR, draw_from_rows, draw_from_scan, unfloored


def select(log_weights: Tensor, size: int, slots: Tensor, fresh: Tensor) -> tuple[Tensor, Tensor]:
    """Select as in `_selection`, where the candidates `fresh` `[N - 1, k]` go into `slots`."""
    k, batch, device = slots.shape[1], log_weights.shape[1], slots.device
    born, dying = _timetable(size, slots, fresh)
    num_rows, lead = len(born), math.ceil(size / k) - 1
    # One more candidate, which is impossible, fills the timetable's empty places.
    floored = torch.cat([log_weights, log_weights.new_full((1, batch), -math.inf)])
    floored = floored.double().clamp(min=FLOOR)

    rows = torch.cat([born, dying])
    times = torch.arange(num_rows, device=device)
    times = torch.cat([times, times + lead]).unsqueeze(1).expand(-1, k)
    birth, death = (
        rows.new_zeros(len(floored)).scatter_(0, rows[part].flatten(), times[part].flatten())
        for part in (slice(num_rows), slice(num_rows, None))
    )
    levels = torch.frexp((birth ^ death).double()).exponent.long()[rows]

    depth = (num_rows + lead - 1).bit_length()
    cells = levels << depth | _from_edge(times, levels)
    # A lifetime of one support is listed as born and as dying. Count it once.
    listed = floored[rows.flatten()]
    twice = (levels == 0) & (torch.arange(len(rows), device=device) >= num_rows).unsqueeze(1)
    listed = listed.masked_fill(twice.view(-1, 1), FLOOR)
    sums = _log_sums(listed, cells.flatten(), (depth + 1) << depth).view(depth + 1, -1, batch)
    scans = torch.cat(
        [
            running_log_sums(level_sums.view(-1, 1 << max(level - 1, 0), batch), 1).view(-1, batch)
            for level, level_sums in enumerate(sums)
        ]
    )

    now = torch.arange(lead, lead + size, device=device).unsqueeze(1)
    every_level = torch.arange(depth + 1, device=device)
    lasts = every_level << depth | _from_edge(now, every_level)
    level, log_totals = draw_from_rows(scans[lasts])
    last, half = lasts.gather(1, level), _half(level)
    cell = draw_from_scan(scans, last & -half, last, 1 << depth)
    time = _from_edge(cell & ((1 << depth) - 1), level)
    row = torch.where(_in_right_half(now, level), num_rows + time - lead, time)
    row = row.clamp(0, len(rows) - 1)  # Only an impossible support can stray.
    entries = row.unsqueeze(1) * k + torch.arange(k, device=device).unsqueeze(1)
    table = listed.detach().gather(0, entries.flatten(0, 1)).view(entries.shape)
    table = table.masked_fill(levels.take(entries) != level.unsqueeze(1), -math.inf)
    chosen = rows.take(row * k + draw_from_rows(table)[0]).clamp(max=len(log_weights) - 1)
    return chosen, unfloored(log_totals, log_weights.dtype)


def _timetable(size: int, slots: Tensor, fresh: Tensor) -> tuple[Tensor, Tensor]:
    """The candidates in rows of k, by time of birth and by the last time that they are alive.

    To keep to k a row, the first support is born over the ⌈N/k⌉ times up to its own, and the
    last one dies over as many from its own on.
    """
    k, count = slots.shape[1], size + slots.numel()
    first = torch.arange(size, device=slots.device)
    # Sorted by slot, each candidate is followed by the one that replaces it.
    by_slot, order = torch.cat([first, slots.flatten()]).int().sort(stable=True)
    replaced = torch.empty_like(order).scatter_(0, order, order.roll(1))[size:]
    final = order[torch.searchsorted(by_slot, first.int(), right=True) - 1]
    filler = first.new_full((-size % k,), count)
    born = torch.cat([filler, first, fresh.flatten()])
    return born.view(-1, k), torch.cat([replaced, final, filler]).view(-1, k)


def _half(level: Tensor) -> Tensor:
    return 1 << (level - 1).clamp(min=0)


def _in_right_half(time: Tensor, level: Tensor) -> Tensor:
    return (time << 1 >> level & 1).bool()


def _from_edge(time: Tensor, level: Tensor) -> Tensor:
    """Mirror the times in right halves, so that every running sum runs forwards."""
    return time ^ (_half(level) - 1) * _in_right_half(time, level)


def _log_sums(log_weights: Tensor, cells: Tensor, num_cells: int) -> Tensor:
    """The log total of the rows of `log_weights` that fall into each cell."""
    index = cells.unsqueeze(1).expand(log_weights.shape)
    peak = log_weights.new_full((num_cells, log_weights.shape[1]), FLOOR)
    peak.scatter_reduce_(0, index, log_weights.detach(), "amax")
    total = torch.zeros_like(peak).scatter_add(0, index, exp(log_weights - peak[cells]))
    return total.clamp(min=0.5).log() + peak
