"""Traces a step: records it, lowers the record, and pairs the kernel with the model's constants.

The quickest way of recording is tried first. If that fails, the step is traced again with more
`Care`, with another number of dummies, or with its short loops unrolled.
"""

import ctypes
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsr._compiled._unsupported import IN_THE_GRADIENT, Ambiguous, Unsupported
from torchsr._compiled._user_loop import LoopTask
from torchsr._compiled.lower._elements import TOO_LARGE
from torchsr._compiled.lower._lowering import Failed, Lowered, lower
from torchsr._compiled.plan._vetting import vet
from torchsr._compiled.record._belongings import Belongings
from torchsr._compiled.record._clock import OfTime, UsedAsKey
from torchsr._compiled.record._dummy_step import Care, Moment, Way, record_step
from torchsr._compiled.record._format import Wanted
from torchsr._compiled.reuse._survey import survey
from torchsr._core import _interrupts
from torchsr._core._states import Layout
from torchsr._step._task import Task


class Program(NamedTuple):
    """A kernel with its constants, for the steps at which `conditions` hold.

    Attributes:
        pool, address: the constants' bytes as the kernel reads them, and their address.
        layout, angles: those of the new state.
        carries: whether the new state needs a gradient.
        boundary: the constants that need one, in the order of the adjoint's gradients.
        alarms: the library's own gradient hooks, which a backward pass must call.
        has_factor: whether the model called `step.factor`.
        notes: those of a `LoopStep`.
    """

    lowered: Lowered
    pool: bytes
    address: int
    columns: list[OfTime]
    conditions: list[tuple[OfTime, object]]
    layout: Layout
    angles: tuple[int, ...]
    way: Way
    places: list[tuple[str, str | None]]
    reads_time_at: str | None
    carries: bool
    alarms: list[Any]
    has_factor: bool
    notes: dict[Any, Any]
    boundary: Sequence[Tensor] = ()
    cost: float = 0

    def holds_at(self, t: int) -> bool:
        return all(function(t) == value for function, value in self.conditions)

    def bound(
        self, numbers: list[float], constants: list[bytes], tensors: list[Tensor]
    ) -> "Program":
        """The same kernel with other constants. Raises `Unsupported` if they vary by particle."""
        pool = self.lowered.pool(numbers, constants)
        address = ctypes.c_void_p.from_buffer(ctypes.c_char_p(pool)).value or 0
        backward = self.lowered.record.backward
        boundary = [tensors[number] for number, _ in backward.boundary] if backward else ()
        return self._replace(
            pool=pool, address=address, boundary=boundary, cost=self.lowered.cost(numbers)
        )


# How many dummy particles to trace with. If one count is confused with another axis, try the next.
_DUMMIES = (3, 7, 11)
# Each function of `step.t` that is hashed costs another trace. After this many, `step.t` itself
# becomes a plain `int`.
_MOST_KEYS = 8
# For each kernel, the model classes and proposals that have passed `vet`.
_vetted: "weakref.WeakKeyDictionary[Lowered, set[Any]]" = weakref.WeakKeyDictionary()


def trace(
    task: Task,
    moment: Moment,
    strict: bool,
    least: Care,
    wanted: Wanted | None,
    belongings: Belongings | None = None,
) -> Program:
    """Trace the step at `moment`, with at `least` that much care.

    Raises `Unsupported`, `NeedsGradients`, or whatever the model raises.
    """
    belongings = belongings or Belongings(survey(task.laws.model, task.guides))
    if isinstance(task, LoopTask):
        task.refuse_the_unseen(belongings.found)
    most = Care.PLAIN if moment.t else Care.THOROUGH
    for care in list(Care)[least:most]:
        try:
            way = Way(strict, care, _DUMMIES[0], strict, wanted)
            if program := _unrolling(task, moment, way, belongings):
                return program
        except Failed:
            raise
        except (Unsupported, Exception):
            continue
    program = _unrolling(task, moment, Way(strict, most, _DUMMIES[0], strict, wanted), belongings)
    assert program is not None
    return program


def _unrolling(task: Task, moment: Moment, way: Way, belongings: Belongings) -> Program | None:
    """Call `_trace`. While it fails, unroll one more short loop, the latest first, and retry."""
    first_failure = None
    while True:
        short_loops: list[Any] = []
        try:
            return _trace(task, moment, way, belongings, short_loops)
        except (Unsupported, Exception) as failure:
            belongings.restore()
            # A more careful trace may manage to follow `i`, which is better than unrolling.
            if not short_loops or (way.care == Care.QUICK and not isinstance(failure, Failed)):
                is_too_large = TOO_LARGE in getattr(failure, "reason", "")
                raise first_failure if first_failure and is_too_large else failure from None
            first_failure = first_failure or failure
            way = way._replace(unrolled=way.unrolled | {short_loops[-1]})


@_interrupts.restoring_modes
def _trace(
    task: Task, moment: Moment, way: Way, belongings: Belongings, short_loops: list[Any]
) -> Program | None:
    """Trace in one `way`. None if more care might give a program that is valid for more steps."""

    def again(**changes: Any) -> Program | None:
        belongings.restore()
        return _trace(task, moment, way._replace(**changes), belongings, short_loops)

    try:
        recording = record_step(task, moment, way, belongings, short_loops=short_loops)
    except UsedAsKey as key:
        number = key.number if len(way.plain) < _MOST_KEYS else 0
        return again(plain=(*way.plain, (number, key.place)))
    except torch.linalg.LinAlgError:
        if way.singular:
            raise
        return again(singular=True)
    except Ambiguous:
        if way.dummies == _DUMMIES[-1]:
            raise
        return again(dummies=_more_than(way.dummies))
    except Unsupported as refusal:
        if refusal.reason.startswith(IN_THE_GRADIENT) and not way.locate:
            # It raises again, with the line.
            record_step(task, moment, way._replace(locate=True), belongings)
        raise
    record, recorder, dial, layout, angles, carries, has_factor, notes = recording
    if dial.converted and way.care == Care.QUICK:
        belongings.restore()
        return None
    # The eager engine retries when a factorisation raises. A kernel cannot, so it must expect
    # singular matrices from the start.
    if not way.singular and any(entry.name == "_linalg_check_errors" for entry in record.entries):
        return again(singular=True)
    try:
        lowered = lower(record)
    except Failed as failure:
        if failure.may_be_misread and way.dummies != _DUMMIES[-1]:
            return again(dummies=_more_than(way.dummies))
        places = record_step(task, moment, way._replace(locate=True), belongings).recorder.places
        failure.place = places[failure.entry][1] if failure.entry >= 0 else None
        raise
    if lowered.has_lone_draws and task.proposal is not None:
        # Not `Unsupported`, so that the eager engine gets to say what is wrong with it.
        raise TypeError("A proposal does not go with one draw for all candidates.")
    rest = recorder.places, dial.place, carries, recorder.alarms, has_factor, notes
    program = Program(lowered, b"", 0, dial.columns, dial.conditions, layout, angles, way, *rest)
    program = program.bound(recorder.numbers, recorder.constants, recorder.tensors)
    guides = (getattr(each, "__code__", type(each)) for each in (task.proposal, task.look_ahead))
    authors = type(task.laws.model), *guides
    if belongings.were_written_to or authors not in _vetted.setdefault(lowered, set()):
        vet(task, moment, way._replace(locate=False), belongings, recording)
        # All users' loops share one wrapper class, so it cannot identify the code that passed.
        if not isinstance(task, LoopTask):
            _vetted.setdefault(lowered, set()).add(authors)
    return program


def _more_than(dummies: int) -> int:
    return _DUMMIES[_DUMMIES.index(dummies) + 1]
