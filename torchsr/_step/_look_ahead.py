"""The look-ahead of the auxiliary particle filter (Pitt and Shephard, 1999), for both engines.

A parent's "tilt" is the log of the factor by which the look-ahead multiplies its weight.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsr._core import _checks, _states
from torchsr._core._states import TILT, Layout, State
from torchsr._scoring import _densities
from torchsr._step._context import Step
from torchsr._step._inspection import Inspector, Scrutiny
from torchsr._step._laws import call
from torchsr._step._propagation import Propagation
from torchsr._step._task import Outcome

LookAhead = Callable[[Any, Tensor, Step], Tensor]


def foresight(look_ahead: LookAhead | None, x: State, propagation: Propagation) -> Tensor:
    """The look-ahead `[N, *batch]`: an approximation of log p(y | parent) for each of `x`.

    By default that is the observation's density at the transition's mean, which the engine then
    mixes with a constant.
    """
    step, dtype, leading = propagation.step, propagation.laws.dtype, _states.first(x).shape[:-1]
    if look_ahead is not None:
        tilt = call("look_ahead", step.t, look_ahead, x, propagation.y_without_empty_series(), step)
        _checks.per_particle("look_ahead", tilt, _states.first(x)[..., 0], exactly=True)
        return Inspector(dtype, propagation.scrutiny).density("look_ahead", tilt)
    prior = propagation.laws.prior(x, step)
    expected = {
        name: _mean_of(part).expand(*leading, prior.sizes[name])
        for name, part in prior.parts.items()
    }
    # The mean may be no state that the model can take, which is no fault of the model's.
    inspector = Inspector(dtype, Scrutiny())
    fit = inspector.marked(propagation.log_likelihood(_states.from_entries(expected), inspector)[0])
    return fit.nan_to_num(-math.inf, -math.inf, -math.inf).expand(leading)


class Looking(Propagation):
    """Gives each parent's `foresight` as its log-increment."""

    is_mapped = skips_start = reads_y = True

    def __call__(self, parents: State, copies: int) -> tuple[State, Tensor, tuple[int, ...]]:
        fit = foresight(self.look_ahead, _states.users(parents), self).unsqueeze(0)
        return fit.new_zeros((*fit.shape, 1)), fit, ()


class Untilting(Propagation):
    """A step from parents whose last entry is their tilt, which it divides out again."""

    def __call__(self, parents: State, copies: int) -> tuple[State, Tensor, tuple[int, ...]]:
        x, log_increments, angles = Propagation.__call__(self, _states.users(parents), copies)
        if (earlier := _states.entries(parents).get(TILT)) is not None:
            log_increments = log_increments - earlier[..., 0].nan_to_num(neginf=0.0)
        if (own := self.tilt(x, angles)) is None:
            own = torch.zeros_like(log_increments)
        else:
            # A candidate that is ruled out has no weight, but its entries must stay finite.
            log_increments, own = log_increments + own, own.masked_fill(own == -math.inf, 0)
        return _states.beside(x, {TILT: own.unsqueeze(-1)}), log_increments, angles

    def tilt(self, x: State, angles: tuple[int, ...]) -> Tensor | None:
        """What is added to the log-weights of candidates `x`. None leaves that to the engine."""
        return None


def without_tilts(run: Outcome) -> Outcome:
    """A run of `Untilting` steps, with the user's entries alone."""

    def shorn(layout: Layout) -> Layout:
        names = _states.entries(_states.users(dict.fromkeys(layout.names, ())))
        return Layout(tuple(names), layout.sizes[:-1], layout.dtypes[:-1])

    history = run.history
    if history is not None:
        layout = shorn(history[3])
        history = history[0][..., :-1].to(layout.packed_dtype), history[1], history[2], layout
    layout = shorn(run.layout)
    return run._replace(
        mean=run.mean[..., :-1].contiguous(),
        variance=run.variance[..., :-1].contiguous(),
        particles=run.particles[..., :-1].to(layout.packed_dtype),
        layout=layout,
        history=history,
    )


def _mean_of(part: Any) -> Tensor:
    """A law's mean, or a simulator's draw as it is. Any choice is valid for a look-ahead."""
    if isinstance(part, Tensor):
        return part
    with contextlib.suppress(NotImplementedError):
        if not _densities.is_discrete(part):
            return part.mean
    raise TypeError(
        f"The default look-ahead needs a continuous transition with a mean, which "
        f"{type(part).__name__} is not. Pass look_ahead=function."
    )
