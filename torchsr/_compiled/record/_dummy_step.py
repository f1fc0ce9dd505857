"""Records one step: makes its dummy inputs, and calls its `Propagation` under the recorder."""

import contextlib
import enum
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsr._compiled._unsupported import SideEffect, Unsupported
from torchsr._compiled._user_loop import LoopStep, LoopTask
from torchsr._compiled.backward._record_backward import record_backward
from torchsr._compiled.code._kernel import Frame
from torchsr._compiled.loop._memory import EMPTY, PARTIAL
from torchsr._compiled.record._belongings import Belongings
from torchsr._compiled.record._clock import Dial
from torchsr._compiled.record._format import Record, Wanted
from torchsr._compiled.record._loops import LoopRecorder
from torchsr._compiled.record._recorder import Recorder
from torchsr._compiled.record._scalar_calls import ScalarCalls, with_following_math
from torchsr._core import _interrupts, _runtime, _states
from torchsr._core._data import Gaps
from torchsr._core._states import Layout
from torchsr._step._context import Step
from torchsr._step._inspection import Scrutiny
from torchsr._step._laws import Laws
from torchsr._step._task import Task


class StepKind(NamedTuple):
    """A `Moment` without its time. Such steps share a program, unless the model reads `step.t`."""

    is_first: bool
    case: int
    layout: Layout
    previous_size: int
    carries: bool
    variant: Hashable


class Moment(NamedTuple):
    """A step to be traced.

    `case` says how much of y is observed, and `layout` is the parents'. `previous_size` is that of
    `previous_y`, or 0. `carries` says that the parents need a gradient. `variant` is as in a
    `LoopTask`.
    """

    t: int
    case: int
    layout: Layout
    previous_size: int
    carries: bool
    variant: Hashable = None

    @property
    def kind(self) -> StepKind:
        return StepKind(self.t == 0, *self[1:])


class Care(enum.IntEnum):
    """How closely a trace follows `step.t`. Each level is tried if the one before has failed."""

    QUICK = 0
    THOROUGH = 1  # Also through `math`, and through the calls that `ScalarCalls` sees.
    PLAIN = 2  # As an `int`, so that the record holds for one step only.


class Way(NamedTuple):
    """The options of one trace.

    `strict` records each check by name, and `locate` the user's line for each operation. `dummies`
    is the number of particles. With `wanted`, the backward pass is recorded too. `singular` allows
    for singular covariances. `unrolled` has the code objects of the `step.repeat` bodies to unroll.
    `plain` is as in `Dial`.
    """

    strict: bool
    care: Care
    dummies: int
    locate: bool
    wanted: Wanted | None
    singular: bool = False
    unrolled: frozenset[Any] = frozenset()
    plain: tuple[tuple[int, str | None], ...] = ()


class Recording(NamedTuple):
    """A record, with its constants in `recorder` and its uses of the time in `dial`."""

    record: Record
    recorder: Recorder
    dial: Dial
    layout: Layout
    angles: tuple[int, ...]
    carries: bool
    has_factor: bool
    notes: dict[Any, Any]


class _Attributes:
    """Notices when a trace assigns to the attributes of a model or of its guides."""

    def __init__(self, model: nn.Module, task: Task) -> None:
        self._dicts = _dicts_of(model, task.proposal, task.look_ahead)
        self._before = [dict(each) for each in self._dicts]

    def assigned(self) -> list[tuple[int, str, Any]]:
        """Each dict's number, with the name and the value."""
        return [
            (number, name, value)
            for number, (now, before) in enumerate(zip(self._dicts, self._before, strict=True))
            for name, value in now.items()
            if before.get(name, self) is not value
        ]


def _dicts_of(*owners: Any) -> list[dict[str, Any]]:
    # A module that is held twice counts twice, as it does in a snapshot.
    return [
        each
        for owner in owners
        if isinstance(owner, nn.Module)
        for _, module in owner.named_modules(remove_duplicate=False)
        for each in (vars(module), module._buffers)
    ]


def record_step(
    task: Task,
    moment: Moment,
    way: Way,
    belongings: Belongings,
    recorder: Recorder | None = None,
    short_loops: list[Any] | None = None,
) -> Recording:
    """Record the step at `moment`. If that raises, the user's `belongings` are restored.

    The loop bodies that could have been unrolled are appended to `short_loops`, even on failure.
    """
    recorder = recorder or Recorder(torch.is_grad_enabled() and not way.wanted, way.locate)
    recorder.dummies, recorder.belongings = way.dummies, belongings
    dial = Dial(moment.t, recorder, dict(way.plain))
    try:
        try:
            recording = _record(task, moment, way, dial, [] if short_loops is None else short_loops)
        finally:
            recorder.release()
        belongings.inspect(recorder.is_traced)
        if belongings.were_written_to and isinstance(task, LoopTask):
            raise SideEffect(moment.t, f"it changes {belongings.first_change()}")
    except BaseException:
        belongings.restore()
        raise
    finally:
        dial.is_stopped = True
    return recording


@_interrupts.restoring_modes
def _record(task: Task, moment: Moment, way: Way, dial: Dial, short_loops: list[Any]) -> Recording:
    strict, care, dummies, _, wanted, singular, unrolled, _ = way
    t, case, layout, previous_size, carries, variant = moment
    dtype, batch, recorder = task.laws.dtype, task.y.shape[:-2], dial.recorder
    row, parents = 0, {}
    for name, size, kind in zip(*layout, strict=True):
        origin = Frame.PARTICLES, row, sum(layout.sizes)
        parents[name] = recorder.source(origin, (dummies, *batch, size), kind)
        row += size
    shape = (*batch, task.y.shape[-1])
    y = None if case == EMPTY else recorder.source((Frame.Y, 0), shape, dtype)
    shape = (*batch, previous_size)
    previous_y = recorder.source((Frame.PREVIOUS_Y, 0), shape, dtype) if previous_size else None
    inputs = task.inputs
    if inputs is not None:
        axes = inputs.shape[:-2] if math.prod(inputs.shape[:-2]) == 1 else batch
        inputs = recorder.source((Frame.INPUTS, 0), (*axes, inputs.shape[-1]), inputs.dtype)
    table = task.table
    if table is not None:
        table = recorder.source((Frame.TABLE, 0), (*batch, table.shape[-1]), table.dtype)
    given: list[Any] = [(part.shape[-1], part, carries) for part in parents.values()]
    given += zip(wanted, (y, inputs, previous_y), map(bool, wanted), strict=True) if wanted else ()
    for _, tensor, is_needed in given:
        if is_needed and tensor is not None and tensor.is_floating_point():
            tensor.requires_grad_()
    if care == Care.PLAIN:
        dial.conditions.append((int, t))

    def require(valid: Tensor, *message: str) -> None:
        recorder.note("require", "check", (recorder.ref(valid), *message), (), ())

    model = with_following_math(task.laws.model) if care == Care.THOROUGH else task.laws.model
    laws = Laws(model, dtype, task.laws.device, len(batch))
    laws.is_traced, laws.traced_time, laws.expects_singular = True, t, singular
    laws.looping = LoopRecorder(recorder, dial, unrolled, short_loops)
    clock = t if t == 0 or care == Care.PLAIN else dial.clock()
    step = Step(clock, inputs, laws.model, previous_y)
    scrutiny = Scrutiny(require) if strict else Scrutiny(None, task.forgiving)
    gaps = Gaps(case == PARTIAL, False, False)
    propagation = task.propagation(
        laws, task.proposal, None, scrutiny, step, y, gaps, task.look_ahead, table
    )
    attributes = _Attributes(model, task)
    nothing = contextlib.nullcontext()
    notes: dict[Any, Any] = {}
    if isinstance(propagation, LoopStep):
        propagation.variant, propagation.dial, propagation.notes = variant, dial, notes
    with (
        torch.inference_mode(False) if torch.is_inference_mode_enabled() else nothing,
        ScalarCalls(recorder) if care >= Care.THOROUGH else nothing,
        torch.set_grad_enabled(bool(wanted)),
        _runtime.unvalidated,
        recorder,
    ):
        x, increments, angles = propagation(_states.from_entries(parents), 1)
    if assigned := attributes.assigned():
        if dial.conditions:
            raise Unsupported("a method keeps something on the model at some steps only")
        # The step may have run on a copy of the model, and the next record must see what it left.
        dicts = _dicts_of(task.laws.model, task.proposal, task.look_ahead)
        for number, name, value in assigned if model is not task.laws.model else ():
            dicts[number][name] = value
    children = list(_states.entries(x).values())
    state, increment = tuple(map(recorder.ref, children)), recorder.ref(increments)
    backward = None
    if wanted:
        sources = [(size, tensor) for size, tensor, _ in given]
        backward = record_backward(recorder, children, increments, sources, len(parents))
    sizes = (8 * len(recorder.numbers), *map(len, recorder.constants))
    entries, carries = tuple(recorder.entries), any(part.requires_grad for part in children)
    record = Record(dtype, dummies, batch, entries, state, increment, strict, sizes, backward)
    return Recording(record, recorder, dial, Layout.of(x), angles, carries, laws.has_factor, notes)
