"""Runs `Propagation` under the recorder, and binds the kernel for that record to its constants."""

import contextlib
import ctypes
import enum
import math
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsr._compiled.code._kernel import Frame
from torchsr._compiled.loop._memory import EMPTY, PARTIAL
from torchsr._compiled.tracing._clock import Clock, Dial, OfTime, Scalars, with_following_math
from torchsr._compiled.tracing._lowering import Failed, Lowered, Record, lower
from torchsr._compiled.tracing._recorder import Recorder, Traced
from torchsr._compiled.tracing._unsupported import Unsupported
from torchsr._core import _runtime, _states
from torchsr._core._data import Gaps
from torchsr._core._states import Layout
from torchsr._step._context import Step
from torchsr._step._inspection import Scrutiny
from torchsr._step._laws import Laws
from torchsr._step._propagation import Propagation
from torchsr._step._task import Task


class Moment(NamedTuple):
    """A step to be recorded: its time, how much of y it has, and its parents' layout."""

    t: int
    case: int
    layout: Layout
    has_previous_y: bool


class Care(enum.IntEnum):
    """How `step.t` is followed. Each way is tried where the one before has failed."""

    QUICK = 0
    THOROUGH = 1  # Under a mode that sees every call of torch's.
    PLAIN = 2  # As an `int`, so that the record holds for one step only.


class Program(NamedTuple):
    """A kernel with its constants, for the steps at which `conditions` hold.

    Attributes:
        address: that of `pool`.
        layout, angles: the children's.
    """

    lowered: Lowered
    pool: bytes
    address: int
    columns: list[OfTime]
    conditions: list[tuple[OfTime, object]]
    layout: Layout
    angles: tuple[int, ...]
    care: Care
    places: list[tuple[str, str | None]]
    reads_time_at: str | None

    def holds_at(self, t: int) -> bool:
        return all(function(t) == value for function, value in self.conditions)


class _Recording(NamedTuple):
    record: Record
    recorder: Recorder
    dial: Dial
    layout: Layout
    angles: tuple[int, ...]
    has_written: bool


class _Way(NamedTuple):
    """How to record. `dummies` is the number of particles."""

    strict: bool
    care: Care
    dummies: int
    locate: bool
    singular: bool = False


# The dummies' number must not be mistaken for another axis. If it is, the next is tried.
_DUMMIES = (3, 7, 11)
# For each kernel, the classes of models and the proposals that were seen to repeat themselves.
_vetted: "weakref.WeakKeyDictionary[Lowered, set[Any]]" = weakref.WeakKeyDictionary()


def trace(task: Task, moment: Moment, strict: bool, least: Care) -> Program:
    """Raises `Unsupported`, `NeedsGradients`, or whatever the model does."""
    most = Care.PLAIN if moment.t else Care.THOROUGH
    for care in list(Care)[least:most]:
        try:
            if program := _trace(task, moment, _Way(strict, care, _DUMMIES[0], locate=strict)):
                return program
        except Failed:
            raise
        except (Unsupported, Exception):
            continue
    program = _trace(task, moment, _Way(strict, most, _DUMMIES[0], locate=strict))
    assert program is not None
    return program


def _trace(task: Task, moment: Moment, way: _Way) -> Program | None:
    """None if more care might give a program that holds for more steps."""
    recording = _record(task, moment, way)
    record, recorder, dial, layout, angles, has_written = recording
    if dial.converted and way.care == Care.QUICK:
        return None
    # No error can tell the kernel to try again, as one does the eager engine.
    if not way.singular and any(entry[0] == "_linalg_check_errors" for entry in record.entries):
        return _trace(task, moment, way._replace(singular=True))
    try:
        lowered = lower(record)
    except Failed as failure:
        if failure.may_be_misread and way.dummies != _DUMMIES[-1]:
            more = _DUMMIES[_DUMMIES.index(way.dummies) + 1]
            return _trace(task, moment, way._replace(dummies=more))
        places = _record(task, moment, way._replace(locate=True)).recorder.places
        failure.place = places[failure.entry][1] if failure.entry >= 0 else None
        raise
    if lowered.has_lone_draws and task.proposal is not None:
        # Not `Unsupported`, so that the eager engine gets to say what is wrong with it.
        raise TypeError("A proposal does not go with one draw for all candidates.")
    pool = lowered.pool(recorder.numbers, recorder.constants)
    authors = type(task.laws.model), getattr(task.proposal, "__code__", type(task.proposal))
    if has_written or authors not in _vetted.setdefault(lowered, set()):
        _vet(task, moment, way._replace(locate=False), recording)
        _vetted.setdefault(lowered, set()).add(authors)
    address = ctypes.c_void_p.from_buffer(ctypes.c_char_p(pool)).value or 0
    timing = dial.columns, dial.conditions
    return Program(
        lowered, pool, address, *timing, layout, angles, way.care, recorder.places, dial.place
    )


def _vet(task: Task, moment: Moment, way: _Way, first: _Recording) -> None:
    """Check that the constants are constants: the same again, and for other dummies."""
    numbers, constants = first.recorder.numbers, first.recorder.constants
    again = _record(task, moment, way)
    same = repr(again.recorder.numbers) == repr(numbers) and again.recorder.constants == constants
    if not (same and again.record == first.record):
        raise Unsupported(
            "a method gives another result when it is called again, as with a counter or with "
            "random numbers that are not torch's"
        )
    other = _record(task, moment, way._replace(dummies=way.dummies + 2)).recorder
    if [entry[0] for entry in other.entries] == [entry[0] for entry in first.record.entries]:
        pairs = zip(constants, other.constants, strict=False)
        if repr(other.numbers) != repr(numbers) or any(
            len(a) == len(b) and a != b for a, b in pairs
        ):
            raise Unsupported("it computes with the number of particles that a method is given")


class _Attributes:
    """Notices when a trace assigns to the attributes of a model or a proposal."""

    def __init__(self, *owners: Any) -> None:
        modules = [m for owner in owners if isinstance(owner, nn.Module) for m in owner.modules()]
        self._dicts = [each for module in modules for each in (vars(module), module._buffers)]
        self._before = [dict(each) for each in self._dicts]

    def assigned(self) -> list[Any]:
        return [
            value
            for now, before in zip(self._dicts, self._before, strict=True)
            for name, value in now.items()
            if before.get(name, self) is not value
        ]

    def restore(self) -> None:
        for now, before in zip(self._dicts, self._before, strict=True):
            now.update(before)
            for name in now.keys() - before.keys():
                del now[name]


def _record(task: Task, moment: Moment, way: _Way) -> _Recording:
    strict, care, dummies, locate, singular = way
    t, case, layout, has_previous_y = moment
    dtype, batch, recorder = (
        task.laws.dtype,
        task.y.shape[:-2],
        Recorder(torch.is_grad_enabled(), locate),
    )
    dial, row, parents = Dial(t, recorder), 0, {}
    for name, size, kind in zip(*layout, strict=True):
        origin = Frame.PARTICLES, row, sum(layout.sizes)
        parents[name] = recorder.source(origin, (dummies, *batch, size), kind)
        row += size
    shape = (*batch, task.y.shape[-1])
    y = None if case == EMPTY else recorder.source((Frame.Y, 0), shape, dtype)
    previous_y = recorder.source((Frame.PREVIOUS_Y, 0), shape, dtype) if has_previous_y else None
    inputs = task.inputs
    if inputs is not None:
        axes = inputs.shape[:-2] if math.prod(inputs.shape[:-2]) == 1 else batch
        inputs = recorder.source((Frame.INPUTS, 0), (*axes, inputs.shape[-1]), inputs.dtype)
    if care == Care.PLAIN:
        dial.conditions.append((int, t))

    def require(valid: Tensor, *message: str) -> None:
        recorder.note("require", "check", (recorder.ref(valid), *message), (), ())

    model = with_following_math(task.laws.model) if care == Care.THOROUGH else task.laws.model
    laws = Laws(model, dtype, task.laws.device, len(batch))
    laws.expects_singular = singular
    clock = t if t == 0 or care == Care.PLAIN else Clock(dial)
    step = Step(clock, inputs, laws.model, previous_y)  # type: ignore[arg-type]
    scrutiny = Scrutiny(require) if strict else Scrutiny(None, task.forgiving)
    gaps = Gaps(case == PARTIAL, False, False)
    propagation = Propagation(laws, task.proposal, None, scrutiny, step, y, gaps)
    attributes = _Attributes(model, task.proposal)
    with contextlib.ExitStack() as modes, contextlib.ExitStack() as on_failure:
        on_failure.callback(attributes.restore)
        if torch.is_inference_mode_enabled():
            modes.enter_context(torch.inference_mode(False))
        if care == Care.THOROUGH:
            modes.enter_context(Scalars(recorder))
        with torch.no_grad(), _runtime.unvalidated, recorder:
            x, increments, angles = propagation(_states.from_entries(parents), 1)
        assigned = attributes.assigned()
        if assigned and (dial.conditions or any(type(v) in (Traced, Clock) for v in assigned)):
            raise Unsupported("a method keeps something on the model, where the state would do")
        on_failure.pop_all()
    state = tuple(map(recorder.ref, _states.entries(x).values()))
    increment = recorder.ref(increments)
    sizes = (8 * len(recorder.numbers), *map(len, recorder.constants))
    record = Record(dtype, dummies, batch, tuple(recorder.entries), state, increment, strict, sizes)
    return _Recording(record, recorder, dial, Layout.of(x), angles, bool(assigned))
