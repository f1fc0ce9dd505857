"""Keeps a filter's programs from call to call, while nothing that they came from changes."""

from typing import Any, NamedTuple

from torchsr._compiled._plan import Plan, Programs
from torchsr._compiled.record._format import Wanted
from torchsr._compiled.reuse._replay import CallKind, Replayer, TraceLog
from torchsr._compiled.reuse._retraces import Retraces
from torchsr._compiled.reuse._watch import Watch
from torchsr._step._task import Task

_MOST_KINDS_OF_CALL = 64


class _Kept(NamedTuple):
    model: Any
    proposal: Any
    watch: Watch
    programs: dict[CallKind, Programs]


class KeptPrograms:
    def __init__(self) -> None:
        self._kept: _Kept | None = None
        self.traces, self.retraces = TraceLog(), Retraces()

    def watch(self, task: Task) -> Watch:
        """An up-to-date one. It must be asked for before a `plan` is."""
        kept, model, proposal, watch = self._kept, task.laws.model, task.proposal, None
        if kept and kept.model is model and kept.proposal is proposal:
            watch = kept.watch.brought_up_to_date()
            if watch is kept.watch and len(kept.programs) <= _MOST_KINDS_OF_CALL:
                return watch
        self._kept = _Kept(model, proposal, watch or Watch(model, proposal), {})
        return self._kept.watch

    def plan(self, task: Task, wanted: Wanted | None) -> Plan:
        assert self._kept is not None
        kind, known = CallKind.of(task, wanted), self._kept.programs
        if (programs := known.get(kind)) is None:
            replayer = Replayer(self._kept.watch, kind, self.traces)
            programs = Programs(replayer=replayer, wanted=wanted)
            # A backward pass uses up the graph behind a program's constants.
            if not wanted:
                known[kind] = programs
        return programs.plan(task)
