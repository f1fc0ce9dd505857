"""Finds the series whose twist does harm, by trial runs with it and without it.

The trials have draws of their own, and so leave the real run's likelihood unbiased.

An unbiased estimate exceeds the truth by x nats with a chance of at most exp(-x), and so does a
product of several (Ville's inequality). So once the untwisted trials lead by enough in all, it is
the twisted ones that are too low.
"""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsr._core import _lengths
from torchsr._step._task import Outcome, Task
from torchsr._twisting._approximation import other_seed
from torchsr.resampling import SystematicResampler

# The total lead, in nats, that condemns a twist.
_DAMNING = 12.0
# A twist is cleared once the lead has grown by less than this for each pair of trials.
_HARMLESS = 0.25
_MOST_PAIRS = 24
# One whose weights often spread may have won by luck, and so takes at least this many.
_PAIRS_IF_UNEVEN = 4
# A good twist needs so few particles that its first trial can be cheap.
_FEW = 16

_LAYER = SystematicResampler()


@torch.no_grad()
def harmful(task: Task, run: Callable[[Task], Outcome]) -> Tensor:
    """Which series `[*batch]` are better off untwisted. `run` must not check its results."""
    assert task.table is not None
    plain, size = torch.zeros_like(task.table), task.num_particles
    lengths = task.lengths

    def trial(name: str, table: Tensor | None, size: int, lengths: Tensor | None) -> Outcome:
        seed = None if task.seed is None else other_seed(task.seed, name)
        changes = {"table": table, "num_particles": size, "lengths": lengths, "seed": seed}
        return run(dataclasses.replace(task, resampler=_LAYER, history=False, **changes))  # type: ignore[arg-type]

    untwisted = trial("untwisted 0", plain, size, lengths)
    twisted = trial("few", task.table, min(size, _FEW), lengths)
    is_even = _is_even(twisted, min(size, _FEW), lengths)
    is_open = ~(is_even & (_lead(untwisted, twisted) <= 0))
    is_harmful, lead = torch.zeros_like(is_open), torch.zeros_like(is_open, dtype=torch.float64)
    for pair in range(_MOST_PAIRS):
        if not is_open.any():
            break
        # A series that is decided runs for one step only.
        own = torch.where(is_open, task.y.shape[-2] if lengths is None else lengths, 1)
        if pair:
            untwisted = trial(f"untwisted {pair}", plain, size, own)
        lead += _lead(untwisted, trial(f"twisted {pair}", task.table, size, own))
        is_harmful |= is_open & (lead >= _DAMNING)
        is_cleared = (lead <= _HARMLESS * pair) & (is_even | (pair + 1 >= _PAIRS_IF_UNEVEN))
        is_open &= ~(is_harmful | is_cleared)
    return is_harmful


def _lead(untwisted: Outcome, twisted: Outcome) -> Tensor:
    """By how much the first run's log-likelihood is higher. A NaN in the second counts as ∞."""
    plain, other = untwisted.running[..., -1].double(), twisted.running[..., -1].double()
    # One run that has lost the track must not clear a twist for good.
    lead = (plain - other).nan_to_num(0.0).clamp(min=-_DAMNING)
    return lead.masked_fill(other.isnan(), math.inf)


def _is_even(run: Outcome, size: int, lengths: Tensor | None) -> Tensor:
    """Whether at most one step in ten left weights that call for resampling."""
    is_uneven, length = ~(run.ess >= size / 2), run.ess.shape[-1]
    if lengths is not None:
        is_uneven &= ~_lengths.ended(lengths, length)
    return is_uneven.sum(-1) <= 0.1 * (length if lengths is None else lengths)
