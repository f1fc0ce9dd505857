"""Keeps a filter's programs from call to call, while nothing that they came from changes."""

from typing import Any, NamedTuple

from torchsr._compiled._plan import Programs
from torchsr._compiled.record._format import Wanted
from torchsr._compiled.reuse._replay import CallKind
from torchsr._compiled.reuse._watch import Watch
from torchsr._step._task import Task

_MOST_KINDS_OF_CALL = 64


class _Kept(NamedTuple):
    model: Any
    proposal: Any
    watch: Watch
    programs: dict[CallKind, Programs]

    def serves(self, task: Task) -> bool:
        is_same = self.model is task.laws.model and self.proposal is task.proposal
        return is_same and len(self.programs) <= _MOST_KINDS_OF_CALL and self.watch.unchanged()


class KeptPrograms:
    def __init__(self) -> None:
        self._kept: _Kept | None = None

    def watch(self, task: Task) -> Watch:
        """An up-to-date one. It must be asked for before `programs` are."""
        if not (self._kept and self._kept.serves(task)):
            model, proposal = task.laws.model, task.proposal
            self._kept = _Kept(model, proposal, Watch(model, proposal), {})
        return self._kept.watch

    def programs(self, task: Task, wanted: Wanted | None) -> Programs:
        assert self._kept is not None
        kind, watch, known = CallKind.of(task, wanted), self._kept.watch, self._kept.programs
        # A backward pass uses up the graph behind a program's constants.
        if wanted:
            return Programs(origin=(watch, kind), wanted=wanted)
        return known.get(kind) or known.setdefault(kind, Programs(origin=(watch, kind)))
