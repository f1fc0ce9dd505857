"""Finds the series whose twist does harm, by trial runs with it and without it.

The trials have draws of their own, and so leave the real run's likelihood unbiased. They come in
pairs, and a pair's *lead* is the untwisted log-likelihood less the twisted one.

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
from torchsr._core._weights import wrapped
from torchsr._step._propagation import Propagation
from torchsr._step._task import Outcome, Task
from torchsr._twisting._approximation import other_seed
from torchsr.resampling import SystematicResampler

# The total lead, in nats, that condemns a twist.
_DAMNING = 12.0
# A lead of this much for each pair of trials does not count as harm.
_HARMLESS = 0.25
# A noisy twist is judged by the leads' standard error, which takes a few pairs to measure.
_FEWEST_PAIRS, _MOST_PAIRS = 4, 24
# A good twist needs so few particles that its first trial can be cheap.
_FEW = 16
# Another mode lies at least this many standard deviations away.
_FAR = 15

_LAYER = SystematicResampler()


@dataclasses.dataclass
class Audit:
    """Lets a caller that makes many runs, as a chain does, judge their twists together.

    Attributes:
        runs, failures: how many there were, and in how many a twist failed. Those do not warn.
        is_over: make no more trials.
    """

    runs: int = 0
    failures: int = 0
    is_over: bool = False


@torch.no_grad()
def harmful(task: Task, run: Callable[[Task], Outcome], is_doubtful: Tensor) -> Tensor:
    """Which series `[*batch]` are better off untwisted. `run` must not check its results.

    A twist that `is_doubtful` is not cleared by one good pair of trials.
    """
    size, lengths = task.num_particles, task.lengths
    task = dataclasses.replace(task, resampler=_LAYER, history=False)
    plain = dataclasses.replace(task, propagation=Propagation, table=None)

    def trial(name: str, task: Task, size: int, lengths: Tensor | None) -> Outcome:
        seed = None if task.seed is None else other_seed(task.seed, name)
        return run(dataclasses.replace(task, num_particles=size, lengths=lengths, seed=seed))

    untwisted = trial("untwisted 0", plain, size, lengths)
    twisted = trial("few", task, min(size, _FEW), lengths)
    is_even = _is_even(twisted, min(size, _FEW), lengths) & ~is_doubtful
    is_harmful, leads = _misses_a_mode(untwisted, twisted), list[Tensor]()
    is_open = ~(is_harmful | (is_even & (_lead(untwisted, twisted) <= 0)))
    while is_open.any() and len(leads) < _MOST_PAIRS:
        # A series that is decided runs for one step only.
        own = torch.where(is_open, task.y.shape[-2] if lengths is None else lengths, 1)
        if leads:
            untwisted = trial(f"untwisted {len(leads)}", plain, size, own)
        leads.append(_lead(untwisted, trial(f"twisted {len(leads)}", task, size, own)))
        is_condemned, is_cleared = _verdict(torch.stack(leads), is_even, task.look_ahead is None)
        is_harmful |= is_open & is_condemned
        is_open &= ~(is_condemned | is_cleared)
    return is_harmful


def _verdict(leads: Tensor, is_even: Tensor, is_fitted: bool) -> tuple[Tensor, Tensor]:
    """Which series' twists are condemned, and which cleared, by the `leads` `[pairs, *batch]`.

    Where noise leaves it open, a fitted twist is dropped, and one that the user chose is kept.
    """
    count, total, mean = len(leads), leads.sum(0), leads.mean(0)
    error = leads.std(0) / math.sqrt(count) if count >= _FEWEST_PAIRS else math.inf
    is_cleared = is_even & (total <= _HARMLESS * (count - 1))
    if is_fitted:
        worst = mean + 2 * error
        is_undecided = (worst > 4 * _HARMLESS) & (count == _MOST_PAIRS)
        # Untwisted runs that lose the track must not outweigh one that keeps it.
        is_outdone = (total >= _DAMNING) | (leads[-1] >= _DAMNING)
        return is_outdone | is_undecided, is_cleared | (worst <= _HARMLESS)
    is_condemned = total.isinf() | ((total >= _DAMNING) & (mean > 4 * error))
    return is_condemned, is_cleared | ((mean <= _HARMLESS) & (count >= _FEWEST_PAIRS))


def _lead(untwisted: Outcome, twisted: Outcome) -> Tensor:
    """By how much the first run's log-likelihood is higher. A NaN in the second counts as ∞."""
    plain, other = untwisted.running[..., -1].double(), twisted.running[..., -1].double()
    # A run that has lost the track is low by any amount, which would swamp the other trials.
    lead = (plain - other).nan_to_num(0.0).clamp(min=-_DAMNING)
    return lead.masked_fill(other.isnan(), math.inf)


def _misses_a_mode(untwisted: Outcome, twisted: Outcome) -> Tensor:
    """Whether the first run, with a likelihood about as high, has ended far outside the second.

    To miss one of two equal modes costs under a nat, which the likelihoods alone seldom show.
    """
    width = untwisted.mean.shape[-1]
    (mean, variance), (centre, spread) = (
        (run.mean[..., -1, :width], run.variance[..., -1, :width]) for run in (untwisted, twisted)
    )
    gap = mean - centre
    gap[..., untwisted.angles] = wrapped(gap[..., untwisted.angles])
    # A coordinate with no noise differs by rounding alone.
    is_far = gap.square() + variance > _FAR**2 * (spread + (1e-4 * centre).square())
    # A few particles show the spread only if they have kept their variety.
    is_varied = (twisted.ess[..., -1] > _FEW / 2) & ((twisted.distinct < _FEW).sum(-1) <= 2)
    return is_far.any(-1) & is_varied & (_lead(untwisted, twisted) > -3)


def _is_even(run: Outcome, size: int, lengths: Tensor | None) -> Tensor:
    """Whether at most one step in ten left weights that call for resampling."""
    is_uneven, length = ~(run.ess >= size / 2), run.ess.shape[-1]
    if lengths is not None:
        is_uneven &= ~_lengths.ended(lengths, length)
    return is_uneven.sum(-1) <= 0.1 * (length if lengths is None else lengths)
