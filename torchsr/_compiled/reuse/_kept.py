"""A filter's cache of programs, which is emptied when anything that the model reads has changed."""

import operator
from typing import Any, NamedTuple

from torchsr._compiled.plan._plan import Plan, Programs
from torchsr._compiled.record._belongings import Belongings
from torchsr._compiled.record._format import Wanted
from torchsr._compiled.reuse._replay import CallKind, Replayer, TraceLog
from torchsr._compiled.reuse._retraces import Retraces
from torchsr._compiled.reuse._trusted_code import is_a_librarys
from torchsr._compiled.reuse._watch import Watch
from torchsr._core import _torch_internals
from torchsr._step._task import Task

_MOST_KINDS_OF_CALL = 64


class _Kept(NamedTuple):
    model: Any
    proposal: Any
    modes: list[Any]
    watch: Watch
    programs: dict[CallKind, Programs]


class KeptPrograms:
    """The cache. Each call asks it for a `watch`, and then for a `plan`."""

    def __init__(self) -> None:
        self._kept: _Kept | None = None
        self.traces, self.retraces = TraceLog(), Retraces()
        # The user's things as they were before each trace of the plan that is being made.
        self._belongings: list[Belongings] = []

    def watch(self, task: Task) -> Watch:
        """Check the model for changes, drop the programs if there are any, and return its watch."""
        kept, model, proposal, watch = self._kept, task.laws.model, task.guides, None
        if modes := _torch_internals.active_modes():
            modes = [mode for mode in modes if not is_a_librarys(type(mode))]
        if (
            kept
            and kept.model is model
            and _are_the_same(kept.proposal, proposal)
            and kept.modes == modes
        ):
            watch = kept.watch.brought_up_to_date()
            if watch is kept.watch and len(kept.programs) <= _MOST_KINDS_OF_CALL:
                return watch
        self._kept = _Kept(model, proposal, modes, watch or Watch(model, proposal, modes), {})
        return self._kept.watch

    def plan(self, task: Task, wanted: Wanted | None) -> Plan:
        assert self._kept is not None
        kind, known = CallKind.of(task, wanted), self._kept.programs
        if (programs := known.get(kind)) is None:
            replayer = Replayer(self._kept.watch, kind, self.traces, self._belongings)
            programs = Programs(replayer=replayer, wanted=wanted)
            # A backward pass uses up the graph behind a program's constants.
            if not wanted:
                known[kind] = programs
        try:
            return programs.plan(task)
        except BaseException:
            # The eager engine is to start from what the user gave, not from what steps left.
            for belongings in reversed(self._belongings):
                if belongings.were_written_to:
                    known.pop(kind, None)
                belongings.restore()
            raise
        finally:
            self._belongings.clear()


def _are_the_same(old: Any, new: Any) -> bool:
    return old is new or (type(old) is type(new) is tuple and all(map(operator.is_, old, new)))
