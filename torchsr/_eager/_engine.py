"""The eager engine's time loop."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchsr._core import (
    _data,
    _progress,
    _runtime,
    _seeds,
    _states,
    _torch_internals,
)
from torchsr._core._errors import ModelFault
from torchsr._core._states import Layout
from torchsr._core._weights import moments, normalize
from torchsr._eager import _attempts, _checkpoint
from torchsr._eager._attempts import Attempts, Offer
from torchsr._eager._candidates import Candidates
from torchsr._eager._ledger import Advanced, Ledger
from torchsr._step import _endings
from torchsr._step._inspection import Scrutiny, raising
from torchsr._step._propagation import Propagation
from torchsr._step._task import Outcome, Task
from torchsr.resampling import Resampled
from torchsr.resampling._base import merge, without_resampling
from torchsr.resampling._transport import TransportResampler, with_angles

Update = Callable[[nn.Module, Tensor, Tensor, Candidates], Resampled]


def plain_update(
    layer: nn.Module, particles: Tensor, log_weights: Tensor, propagate: Candidates
) -> Resampled:
    return layer(particles, log_weights, propagate)


def advance(
    update: Update,
    particles: Tensor,
    log_weights: Tensor,
    layout: Layout,
    offer: Offer | None,
    propagation: Propagation,
) -> Advanced:
    """One step. Series with nothing observed move by their transition, unresampled."""
    gaps, layer = propagation.gaps, propagation.resampler
    assert layer is not None
    if not gaps.everything:
        propagate = Candidates(propagation, layout, None if offer is None else offer())
        out = update(layer, particles, log_weights, propagate)
        draws: Tensor | int = getattr(out, "draws", propagate.count)
    if gaps.series:
        propagate = Candidates(propagation.unobserved(), layout)
        moved = without_resampling(particles, log_weights, propagate)
        # Nothing was observed, so remove the rounding error to make the increment exactly 0.
        rounding = normalize(log_weights.detach()).log_total
        moved = moved._replace(log_likelihood=moved.log_likelihood - rounding)
        if gaps.everything:
            out, draws = moved, propagate.count
        else:
            empty = propagation.empty_series()
            out = merge(empty, moved, out)
            draws = (torch.zeros_like(out.distinct) + draws).masked_fill_(empty, propagate.count)
    mean, variance = moments(out.particles, out.log_weights, propagate.angles)
    return Advanced(out, mean, variance, draws, propagate.layout, propagate.angles)


def _unless_over(
    is_over: Tensor,
    body: Callable[..., Advanced],
    update: Update,
    particles: Tensor,
    log_weights: Tensor,
    *others: Any,
) -> Advanced:
    """Take the step `body`, but leave unchanged the series for which `is_over` `[*batch]`."""
    # They move with the others, to be discarded. Whatever they meet must not reach the gradient.
    parents = torch.where(is_over[..., None], particles.detach(), particles)
    moved = body(update, parents, torch.where(is_over, log_weights.detach(), log_weights), *others)
    out = moved.out._replace(
        particles=torch.where(is_over[..., None], particles, moved.out.particles),
        log_weights=torch.where(is_over, log_weights, moved.out.log_weights),
        log_likelihood=moved.out.log_likelihood.masked_fill(is_over, 0),
    )
    return moved._replace(out=out)


@dataclass
class EagerEngine:
    """Runs a `Task` on any device, with any derivative.

    Attributes:
        update: hands a step's particles to the resampler.
        checkpoint: recompute each step in the backward pass.
        fused: `advance` as `torch.compile` made it.
    """

    update: Update = plain_update
    checkpoint: bool = False
    fused: Callable[..., Advanced] | None = None

    def run(self, task: Task) -> Outcome:
        self._start = _seeds.position(task.laws.device) if task.seed is None else None
        if self.fused is None and _attempts.are_worthwhile(task):
            attempts = Attempts(task)
            outcome = self._loop(task, strict=False, attempts=attempts)
            if attempts.were_right():
                return outcome
            del outcome
            if self._start is not None:
                _seeds.take_back(self._start, task.laws.device)
        return self._loop(task, strict=False)

    def diagnose(self, task: Task) -> Exception | None:
        """Repeat the last run with the same draws, and name the first invalid value."""
        device, start = task.laws.device, self._start
        try:
            with contextlib.nullcontext() if start is None else _seeds.replaying(start, device):
                self._loop(task, strict=True)
        except ModelFault as fault:
            return fault
        except (ValueError, RuntimeError, IndexError):
            pass  # The same failure again, which the caller is about to raise.
        return None

    def _loop(self, task: Task, strict: bool, attempts: Attempts | None = None) -> Outcome:
        # `torch.func` cannot checkpoint, and gives the same derivative without.
        checkpoint = (
            self.checkpoint and torch.is_grad_enabled() and not _torch_internals.transformed()
        )
        task = _checkpoint.frozen(task) if checkpoint else task
        laws, size, y = task.laws, task.num_particles, task.y
        if task.particles is None or task.log_weights is None:
            # The first step's parents are placeholders with no coordinates.
            particles = y.new_empty((size, *y.shape[:-2], 0))
            layout, log_weights = (
                Layout.of(particles),
                y.new_full(particles.shape[:-1], -math.log(size)),
            )
        else:
            layout, log_weights = Layout.of(task.particles), task.log_weights
            particles = _states.pack(task.particles)
        # `torch.compile` cannot take k="auto", whose shapes depend on the values at each step.
        in_rounds = getattr(task.resampler, "_draws_in_rounds", False)
        is_fusable = not (strict or task.forgiving or in_rounds)
        fused = self.fused if is_fusable else None
        ledger, update = Ledger(task), self._seeded_update(task.resampler)
        stream = _seeds.RandomStream(task.seed, laws.device, borrow=self.fused is not None)
        shortest = y.shape[-2] if task.lengths is None else int(task.lengths.min())
        angles: tuple[int, ...] = ()
        with stream, _runtime.unvalidated, _progress.bar(y.shape[-2], task.progress) as tick:
            for index, gaps in enumerate(_data.gaps(y)):
                t = task.start + index
                stream.begin_step(t)
                scrutiny = Scrutiny(raising(t)) if strict else Scrutiny(None, task.forgiving)
                propagation = task.propagation_at(index, scrutiny, gaps)
                if t and isinstance(task.resampler, TransportResampler):
                    if t == 1 or index == 0:  # No transition has shown the angles yet.
                        angles = task.angles_at(layout.unpack(particles[:1]), propagation.step)
                    propagation.resampler = with_angles(task.resampler, angles)
                body = fused if fused and t else advance
                if checkpoint:
                    body = functools.partial(_checkpoint.recomputed, body, laws.device)
                if task.lengths is not None and index >= shortest:
                    body = functools.partial(_unless_over, task.lengths <= index, body)
                body = functools.partial(body, update, particles, log_weights, layout)
                moved = attempts.take(body, propagation) if attempts else body(None, propagation)
                ledger.add(moved)
                particles, log_weights = moved.out.particles, moved.out.log_weights
                layout, angles = moved.layout, moved.angles
                tick(1)
            run = ledger.outcome()
        return run if task.lengths is None else _endings.held(run, task.lengths)

    def _seeded_update(self, layer: nn.Module) -> Update:
        """A layer of the user's own draws with torch's functions, which know nothing of a seed."""
        if all(type(part).__module__.startswith("torchsr.") for part in layer.modules()):
            return self.update

        def update(*arguments: Any) -> Resampled:
            with _seeds.redirected():
                return self.update(*arguments)

        return update
