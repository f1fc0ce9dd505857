"""Tries to differentiate only the survivors of each step, and falls back if that fails.

`_survivors` explains the method, which saves the memory and time of the other candidates' graphs.
"""

import contextlib
import functools
from collections.abc import Callable

import torch
from torch import nn

from torchsr._core import _seeds, _torch_internals
from torchsr._eager._ledger import Advanced
from torchsr._step._generators import Bookmark
from torchsr._step._propagation import Propagation
from torchsr._step._task import Task
from torchsr._survivors._second_pass import Findings, Survivors
from torchsr.resampling import Resampler

Offer = Callable[[], Survivors]


def are_worthwhile(task: Task) -> bool:
    """Whether the resampler would gain by `Attempts`, and nothing is known to rule them out."""
    if torch.compiler.is_compiling() or not torch.is_grad_enabled():
        return False
    if _torch_internals.transformed() or _torch_internals.forward_mode():
        return False
    layer, shape = task.resampler, (task.num_particles, *task.y.shape[:-2])
    if not (isinstance(layer, Resampler) and layer._needs_only_survivors(shape)):
        return False
    # Batch statistics tie each candidate to all others.
    parts = (part for owner in _owners(task) for part in owner.modules())
    return not any(isinstance(part, _torch_internals.BatchNorm) and part.training for part in parts)


def _owners(task: Task) -> list[nn.Module]:
    parts = task.laws.model, task.proposal, task.look_ahead
    return [each for each in parts if isinstance(each, nn.Module)]


class Attempts:
    """Finds the cheapest way in which a run's steps can be differentiated.

    In order, the ways are: draw the survivors again from the library's recorded noise; also record
    the noise of torch's random functions, which is slower; or keep the graphs of all candidates. A
    step that fails in one way is repeated in the next with the same random numbers, and later steps
    start from that way. The first calls of `initial` and of `transition` show whether the first way
    can work.
    """

    def __init__(self, task: Task) -> None:
        self._owners, self._findings = _owners(task), Findings()
        # For each of the two methods, the values of `overhears` that are left to try.
        self._ways: dict[bool, list[bool]] = {}

    def take(self, step: Callable[..., Advanced], propagation: Propagation) -> Advanced:
        """`step(offer, propagation)`, where the offer is None to keep all graphs."""
        is_initial = propagation.step.t == 0
        if is_initial in self._ways:
            moved = self._first_to_work(self._ways[is_initial], step, propagation)
        else:
            # NumPy's and Python's generators are too slow to read at every step.
            others, ways = Bookmark(self._owners), self._ways.setdefault(is_initial, [True])
            moved = self._first_to_work(ways, step, propagation, others)
            if ways and not self._findings.has_overheard:
                ways.insert(0, False)
        return step(None, propagation) if moved is None else moved

    def _first_to_work(
        self,
        ways: list[bool],
        step: Callable[..., Advanced],
        propagation: Propagation,
        others: Bookmark | None = None,
    ) -> Advanced | None:
        laws = propagation.laws
        while ways:
            start, known, moved = _seeds.position(laws.device), set(laws._drawing_directly), None
            # A fault of the model's own is raised again, by the last way.
            with contextlib.suppress(Exception):
                moved = step(functools.partial(Survivors, ways[0], self._findings), propagation)
            if others is not None and others.is_passed():
                others.go_back()
            elif moved is not None:
                return moved
            del ways[0]
            _seeds.take_back(start, laws.device)
            laws._drawing_directly = known
        return None

    def were_right(self) -> bool:
        """Whether all replays on an accelerator reproduced their survivors. This waits for it."""
        verdicts = self._findings.verdicts
        return not verdicts or bool(torch.stack(verdicts).all())
