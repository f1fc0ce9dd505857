"""Differentiates only the survivors of a step.

A survivor whose weight is its support's total W gets the score term of its selection, log(w / W).
All derivatives of W then cancel, and those of its own weight w remain. So the candidates need no
graph. Once they are chosen, the survivors are propagated again with one, on their own noise.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchsr._core import _derivatives, _seeds, _torch_internals, _values
from torchsr._core._weights import take
from torchsr._survivors._noise_log import Noise, NoiseLog, Unreplayable

_Propagate = Callable[[Tensor, int], tuple[Tensor, Tensor]]

# With fewer candidates than both of these, in all and for each survivor, a step's time goes on
# calling torch. A second propagation would add a third to it, and save little memory.
_FEW, _FEW_EACH = 4096, 16


@dataclass
class Findings:
    """What the steps of a run tell the engine.

    Attributes:
        verdicts: an accelerator's checks of the replays, which must not be waited for.
        has_overheard: whether a user's function drew with torch's own.
    """

    verdicts: list[Tensor] = field(default_factory=list)
    has_overheard: bool = False


class Survivors:
    """What an engine offers a layer for one step, as `propagate.survivors`.

    The layer calls `propagate` within `sketching`, and then `keep`. It may do both many times,
    for the same parents. Last it calls `redo`. `Unreplayable` is for the engine to catch.

    Args:
        overhears: whether to listen for users' functions that draw with torch's own.
    """

    def __init__(self, overhears: bool, findings: Findings) -> None:
        self._overhears, self._findings = overhears, findings
        self.is_replaying = self._is_sketching = False
        # Whether there is anything to differentiate; None until the first candidates tell.
        self._is_needed: bool | None = None
        self._pieces: list[NoiseLog] = []
        self._kept: list[Noise] | None = None

    @contextlib.contextmanager
    def _sketching(self, parents: Tensor, log_weights: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        self._parents, self._log_weights = parents, log_weights
        if parents.requires_grad or log_weights.requires_grad:
            self._is_needed = True
        self._is_sketching, self._pieces = True, []
        try:
            # Gradients stay on, or what a model caches for later calls would have no graph.
            with _derivatives.discarded(), _unseen_by_hooks():
                yield parents.detach(), log_weights.detach()
        finally:
            self._is_sketching = False

    def piece(self, propagate: _Propagate, parents: Tensor, copies: int) -> tuple[Tensor, Tensor]:
        """`propagate(parents, copies)`, for one of the runs of parents that make up a call."""
        if not self._is_sketching:
            return propagate(parents, copies)
        with NoiseLog(parents, copies, self._overhears) as log:
            x, log_increments = propagate(parents, copies)
        self._findings.has_overheard |= log.has_overheard
        is_needed = x.requires_grad or log_increments.requires_grad or log.is_weighed
        if self._is_needed is None:
            self._is_needed = is_needed
        if self._is_needed and log.is_complete:
            self._pieces.append(log)
        elif self._is_needed or is_needed:
            raise Unreplayable
        return x.detach(), log_increments.detach()

    def keep(self, chosen: Tensor, replaces: Tensor | None = None) -> None:
        """Keep the noise of the last call's `chosen` `[N, *batch]`, and let go of the rest.

        Candidates are numbered as `[copies, M]` flattens. After the first call, `replaces`
        `[N, *batch]` says which of them take the place of those kept so far.
        """
        if not self._is_needed:
            return
        pieces, self._pieces = [log.noises for log in self._pieces], []
        _require_alike(pieces if self._kept is None else [self._kept, *pieces])
        kept = [_chosen(parts, chosen) for parts in zip(*pieces, strict=True)]
        if self._kept is not None and replaces is not None:
            mask = replaces.reshape(len(replaces), -1, 1)
            kept = [
                new._replace(values=torch.where(mask, new.values, old.values))
                for new, old in zip(kept, self._kept, strict=True)
            ]
        self._kept = kept

    def redo(
        self, propagate: _Propagate, slots: Tensor, particles: Tensor, log_weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The kept `particles` `[N, *batch, Dx]` and their own `log_weights`, with their graphs.

        `slots` `[N, *batch]` are their parents' indices.
        """
        if not self._is_needed:
            return particles, log_weights
        assert self._kept is not None
        origins, device = take(self._parents, slots), particles.device
        start, self.is_replaying = _seeds.position(device), True
        # Torch's functions draw before they are overwritten, which must leave no trace.
        aside = _seeds.replaying(start, device) if self._overhears else contextlib.nullcontext()
        with aside, NoiseLog(origins, 1, self._overhears, self._kept) as log:
            x, log_increments = propagate(origins, 1)
        self.is_replaying = False
        drew_anew = not self._overhears and _seeds.position(device) != start
        if drew_anew or not log.is_complete or len(log.noises) != len(self._kept):
            raise Unreplayable
        x, again = x.squeeze(0), self._log_weights.gather(0, slots) + log_increments.squeeze(0)
        # A sharp density magnifies the rounding of a state, so the weights get more room.
        self._require(_agree(x, particles, 1) & _agree(again, log_weights, 30))
        return _with_values(x, particles), _with_values(again, log_weights)

    def _require(self, verdict: Tensor) -> None:
        if not verdict.is_cpu:
            self._findings.verdicts.append(verdict)
        elif not _values.read(verdict):
            raise Unreplayable


def are_outnumbered(count: int, shape: Sequence[int]) -> bool:
    """Whether survivors `[N, *batch]` are worth a second propagation, with `count` candidates."""
    size, series = shape[0], math.prod(shape[1:])
    return count > size and (count >= _FEW_EACH * size or count * series >= _FEW)


def sketching(
    survivors: Survivors | None, parents: Tensor, log_weights: Tensor
) -> AbstractContextManager[tuple[Tensor, Tensor]]:
    """Gives the parents and weights to use. With `survivors`, no candidate has a graph within."""
    if survivors is None:
        return contextlib.nullcontext((parents, log_weights))
    return survivors._sketching(parents, log_weights)


def offered_by(propagate: Any) -> Survivors | None:
    return None if torch.compiler.is_compiling() else getattr(propagate, "survivors", None)


def pass_on(propagate: Any, wrapper: Any) -> None:
    """Let a `wrapper` of `propagate`, which treats each candidate alone, make the same offer."""
    if survivors := offered_by(propagate):
        wrapper.survivors = survivors


def _unseen_by_hooks() -> AbstractContextManager:
    """Keeps a graph that is about to be dropped from a checkpoint, or from `save_on_cpu`."""
    # Hooks are not set where there were none, since they rule out `torch.func` in a model.
    if not _torch_internals.has_saved_tensor_hooks():
        return contextlib.nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)


def _require_alike(logs: Sequence[list[Noise]]) -> None:
    """Raise unless all `logs` made the same draws for each candidate, as one replay needs."""
    if len(logs) == 1:
        return
    if any(noise.shared for log in logs for noise in log):
        raise Unreplayable
    forms = {tuple((n.source, n.values.shape[::4], n.values.dtype) for n in log) for log in logs}
    if len(forms) > 1:
        raise Unreplayable


def _chosen(parts: Sequence[Noise], chosen: Tensor) -> Noise:
    """One draw's numbers `[before, 1, N, series, after]`, from its `parts` for runs of parents."""
    if parts[0].shared:
        return parts[0]
    values = torch.cat([part.values for part in parts], 2) if len(parts) > 1 else parts[0].values
    before, copies, size, series, after = values.shape
    rows = chosen.reshape(1, -1, series, 1) % (copies * size)
    taken = values.flatten(1, 2).gather(1, rows.expand(before, -1, -1, after))
    return parts[0]._replace(values=taken.unsqueeze(1))


def _agree(again: Tensor, first: Tensor, room: float) -> Tensor:
    if (again.shape, again.dtype) != (first.shape, first.dtype):
        raise Unreplayable
    if not first.is_floating_point():
        return (again == first).all()
    tolerance = room * torch.finfo(first.dtype).eps ** 0.5
    return torch.isclose(again.detach(), first, tolerance, tolerance, equal_nan=True).all()


def _with_values(again: Tensor, first: Tensor) -> Tensor:
    """`first` to the last digit, with the derivatives of `again`."""
    if not again.requires_grad:
        return first
    joined = torch.empty_like(first).copy_(again)
    joined.detach().copy_(first)
    return joined
