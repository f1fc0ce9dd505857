"""Avoids tracing a model that differs from an earlier one only in its floating-point tensors.

The first such model is traced. The second is traced too, and a recipe is written. From then on the
recipe is replayed. It is checked against a trace the first time, and whenever a tensor changes that
had not changed before.
"""

import collections
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch

from torchsr._compiled._unsupported import NeedsGradients, Unsupported
from torchsr._compiled.plan._program import Program
from torchsr._compiled.record._belongings import Belongings
from torchsr._compiled.record._dummy_step import Moment, StepKind, record_step
from torchsr._compiled.record._format import Wanted
from torchsr._compiled.reuse._recipe import Recipe
from torchsr._compiled.reuse._recipe_writer import RecipeWriter
from torchsr._compiled.reuse._survey import survey
from torchsr._compiled.reuse._watch import Fingerprint, Watch
from torchsr._core import _interrupts, _runtime, _torch_internals
from torchsr._step._task import Task

_MOST_STEPS = 256
# A leaf's first change is looked for in this many of its bytes.
_HEAD = 1024


class CallKind(NamedTuple):
    """All that a trace depends on, apart from the model, the proposal and the kind of step."""

    dtype: torch.dtype
    batch: tuple[int, ...]
    y_size: int
    inputs_dtype: torch.dtype | None
    inputs_shape: tuple[int, ...]  # without the time
    forgiving: bool
    grad_enabled: bool
    default_dtype: torch.dtype
    products_are_rounded: bool
    wanted: Wanted | None
    propagation: type
    table_size: int

    @classmethod
    def of(cls, task: Task, wanted: Wanted | None) -> "CallKind":
        y, inputs = task.y, task.inputs
        return cls(
            y.dtype,
            y.shape[:-2],
            y.shape[-1],
            None if inputs is None else inputs.dtype,
            () if inputs is None else (*inputs.shape[:-2], inputs.shape[-1]),
            task.forgiving,
            torch.is_grad_enabled(),
            torch.get_default_dtype(),
            _runtime.products_are_rounded(y),
            wanted,
            task.propagation,
            0 if task.table is None else task.table.shape[-1],
        )


class _HistoryKey(NamedTuple):
    """`t` is None for a program that holds at any time."""

    fingerprint: Fingerprint
    call: CallKind
    step: StepKind
    t: int | None


@dataclasses.dataclass
class _Replayable:
    """A program without its constants, and the recipe that computes them.

    Attributes:
        unchecked: by index, the first bytes of each leaf that no check has yet seen change.
    """

    program: Program
    numbers: list[float]
    recipe: Recipe
    unchecked: dict[int, bytes]
    was_checked: bool = False

    def replayed(self, watch: Watch) -> Program | None:
        played = self.recipe.play(watch.leaves, with_gradients=self.program.way.wanted is not None)
        try:
            return played and self.program.bound(self.numbers, *played)
        except Unsupported:
            return None


@dataclasses.dataclass
class _History:
    """The replay state of one kind of step and model. `misses` counts traces since a replay."""

    replayable: _Replayable | None = None
    misses: int = 0
    has_erred: bool = False
    carries: bool = False


# Shared by all filters, under the lock that planning holds.
_histories: collections.OrderedDict[_HistoryKey, _History] = collections.OrderedDict()


class _TraceKey(NamedTuple):
    call: CallKind
    step: StepKind
    answers: str  # the values of the program's conditions on the time


class TraceLog:
    """The steps that one filter has had to trace.

    Attributes:
        repeats: how often it has traced one again, for a cause that the user might remove.
    """

    def __init__(self) -> None:
        self.repeats, self._models = 0, dict[_TraceKey, int]()

    def note(self, key: _TraceKey, watch: Watch, is_excused: bool) -> None:
        """Log a trace. One that `is_excused` is no repeat if the fingerprint is as last time."""
        model = hash(watch.fingerprint)
        if key in self._models:
            self.repeats += not (is_excused and self._models[key] == model)
        elif len(self._models) >= _MOST_STEPS:
            self._models.clear()
        self._models[key] = model


class Replayer:
    """Makes programs for one kind of call, by replay if it can, while `watch` is up to date.

    Before each trace it adds the user's things, as they are then, to `belongings`.
    """

    def __init__(
        self, watch: Watch, call: CallKind, log: TraceLog, belongings: list[Belongings]
    ) -> None:
        self._watch, self._call, self._log, self._belongings = watch, call, log, belongings

    def is_known_to_carry(self, moment: Moment) -> bool:
        """Whether this step's children needed a gradient when a like model was last traced."""
        key = self._key(moment)
        return key is not None and key in _histories and _histories[key].carries

    @_interrupts.restoring_modes
    def program(
        self, task: Task, moment: Moment, trace: Callable[[Belongings], Program]
    ) -> Program:
        """The program that `trace` would give, which is called only if no replay will do."""
        watch, key = self._watch, self._key(moment)
        if key is None:
            program = trace(self._take_stock(task))
            # The user's mode is no fault of the model's, and nothing there would cure it.
            if watch.obstacle:
                self._note(moment, program, is_excused=False)
            return program
        history = _histories.pop(key, None) or _History()
        _histories[key] = history
        if len(_histories) > _MOST_STEPS:
            _histories.popitem(last=False)

        known = history.replayable
        if known and known.program.holds_at(moment.t) and (replayed := known.replayed(watch)):
            history.misses = 0
            contents = watch.contents
            changed = [i for i, old in known.unchecked.items() if not contents[i].startswith(old)]
            if known.was_checked and not changed:
                return replayed
            program = trace(self._take_stock(task))
            if _agree(program, replayed, moment.t) and watch.unchanged():
                known.was_checked = True
                for place in changed:
                    del known.unchecked[place]
            else:
                history.replayable, history.has_erred = None, True
            return program

        program = trace(self._take_stock(task))
        # The first two traces are needed for a recipe. And `LinearizedProposal` differentiates a
        # constant at the first step, which has no recipe with gradients, whatever the user does.
        is_ours = known and not known.recipe.is_differentiable and _is_ready_made(task.proposal)
        self._note(moment, program, is_excused=history.misses < 2 or bool(is_ours))
        history.misses, history.carries = history.misses + 1, program.carries
        # Back off exponentially, since a model that reads its values in Python will keep missing.
        if history.misses > 1 and history.misses.bit_count() == 1 and not history.has_erred:
            history.replayable = _with_recipe(task, moment, watch, program, self._take_stock(task))
        if _histories.pop(key, None):
            _histories[key._replace(t=moment.t if program.conditions else None)] = history
        return program

    def _take_stock(self, task: Task) -> Belongings:
        """Snapshot the user's objects before a trace."""
        # An earlier step may have made new things, as `initial` does with `self.history = []`.
        is_dated = any(each.were_written_to for each in self._belongings)
        found = survey(task.laws.model, task.guides) if is_dated else self._watch.found
        self._belongings.append(Belongings(found))
        return self._belongings[-1]

    def _note(self, moment: Moment, program: Program, is_excused: bool) -> None:
        answers = repr([value for _, value in program.conditions])
        self._log.note(_TraceKey(self._call, moment.kind, answers), self._watch, is_excused)

    def _key(self, moment: Moment) -> _HistoryKey | None:
        # A mode of the user's is state that no fingerprint holds.
        if (fingerprint := self._watch.fingerprint) is None or _torch_internals.has_function_mode():
            return None
        at_any_time = _HistoryKey(fingerprint, self._call, moment.kind, None)
        return at_any_time if at_any_time in _histories else at_any_time._replace(t=moment.t)


def _is_ready_made(proposal: object) -> bool:
    return any(kind.__module__ == "torchsr.proposals" for kind in type(proposal).__mro__)


def _with_recipe(
    task: Task, moment: Moment, watch: Watch, program: Program, belongings: Belongings
) -> _Replayable | None:
    """Write a recipe in a separate trace, so that writing it cannot affect any result."""
    recorder = RecipeWriter(watch.leaves, torch.is_grad_enabled() and not program.way.wanted)
    try:
        with recorder.lookout():
            recording = record_step(task, moment, program.way, belongings, recorder)
    except (Unsupported, NeedsGradients, Exception):
        return None
    # A step that leaves a mark, as in a cache, would leave none when it is played.
    if belongings.were_written_to or program.alarms or not watch.unchanged():
        return None
    if recording.record != program.lowered.record or not (recipe := recorder.recipe()):
        return None
    heads = {place: data[:_HEAD] for place, data in enumerate(watch.contents)}
    return _Replayable(
        program._replace(pool=b"", address=0, boundary=()), recorder.numbers, recipe, heads
    )


def _agree(traced: Program, replayed: Program, t: int) -> bool:
    def summary(program: Program) -> tuple:
        timing = [column(t) for column in program.columns], [v for _, v in program.conditions]
        return program.lowered.record, program.pool, program.layout, program.angles, repr(timing)

    return summary(traced) == summary(replayed)
