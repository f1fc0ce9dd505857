"""Decides which program runs at each step.

A call may need several: the first step differs from the others, y may be complete, partly missing
or absent (its *case*), and a model may branch on `step.t`.
"""

import functools
import math
import threading
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsr._compiled._unsupported import NeedsGradients, Unsupported
from torchsr._compiled._user_loop import LoopTask
from torchsr._compiled.loop._memory import COMPLETE, EMPTY, NUM_CASES, PARTIAL, address
from torchsr._compiled.plan._program import Program, trace
from torchsr._compiled.record._dummy_step import Care, Moment, StepKind
from torchsr._compiled.record._format import Wanted
from torchsr._compiled.reuse._replay import Replayer
from torchsr._core import _states
from torchsr._core._states import UNNAMED, Layout
from torchsr._step._task import Task

# The most kernels for one kind of step, since each takes a noticeable time to compile.
_MOST_KERNELS = 32
# Some programs are valid only at some times. This many of the latest are tried at a new time.
_MOST_TRIED = 64
_MOST_KEPT = 50_000
_MOST_PLANS = 64
# Graphs and machine code are shared by all filters, and are built by one thread at a time.
planning = threading.RLock()


class Plan(NamedTuple):
    """The programs of one call, as the tables that a `Job` points to.

    Attributes:
        programs, table: the programs, and a row of addresses for each.
        layouts: the state's after each step. The last one holds for all later steps.
        has_integers: whether the state has integers, for which each coordinate needs a second row.
        alive: the arrays and the machine code that the tables point to.
    """

    programs: list[Program]
    table: Tensor
    choices: Tensor
    layouts: list[Layout]
    angles: tuple[int, ...]
    angle_flags: Tensor
    has_integers: bool
    cost: float
    alive: list[Any]

    @property
    def has_factor(self) -> bool:
        return any(program.has_factor for program in self.programs)


class _PlanKey(NamedTuple):
    """What a cached plan depends on.

    `cases` is None if nothing is missing, and `start` is None if no program reads the time. `last`
    is where a mapped step ends, if that is early. `variants` is set for a `LoopTask`.
    """

    is_first: bool
    layout: Layout
    previous_size: int
    length: int
    cases: bytes | None
    last: int | None
    variants: Hashable
    start: int | None = None


class Programs:
    """A cache of programs and plans, for one unchanged model and one kind of call.

    With a `replayer`, an earlier model's traces may be replayed in place of new ones. With
    `wanted`, the programs have a backward pass.
    """

    def __init__(
        self,
        strict: bool = False,
        replayer: Replayer | None = None,
        wanted: Wanted | None = None,
    ) -> None:
        self._replayer, self._wanted = replayer, wanted
        self._strict, self._care = strict, Care.QUICK
        self._by_kind: dict[StepKind, list[Program]] = {}
        self._by_moment: dict[Moment, Program] = {}
        self._refusals: dict[StepKind, BaseException] = {}
        self._plans: dict[_PlanKey, Plan] = {}

    def plan(self, task: Task) -> Plan:
        y, first = task.y, task.start == 0
        layout = task.points or (
            _nothing(y) if task.particles is None else Layout.of(task.particles)
        )
        cases = _cases(y) if task.may_have_gaps else None
        key = _PlanKey(
            first,
            layout,
            _previous_size(task),
            y.shape[-2],
            cases if cases is None else cases.tobytes(),
            int(task.lengths.max()) if task.points and task.lengths is not None else None,
            (*task.variants, task.numbers.tobytes()) if isinstance(task, LoopTask) else None,
        )
        plan = self._plans.get(key) or self._plans.get(key._replace(start=task.start))
        if plan is None:
            make = self._make_map if task.propagation.is_mapped else self._make_plan
            plan = make(task, layout, _or_complete(cases, y.shape[-2]))
            if len(self._plans) > _MOST_PLANS:
                self._plans.clear()
            is_timed = any(program.columns or program.conditions for program in plan.programs)
            self._plans[key._replace(start=task.start) if is_timed else key] = plan
        return plan

    def _make_plan(self, task: Task, layout: Layout, cases: np.ndarray) -> Plan:
        length = task.y.shape[-2]
        choices, numbers = np.zeros((length, NUM_CASES), np.int64), dict[int, int]()
        programs: list[Program] = []
        layouts, index = [layout], 0
        old = () if task.particles is None else _states.entries(task.particles).values()
        carries = bool(self._wanted) and any(part.requires_grad for part in old)
        while index < length:
            # Plan step by step until the state's layout stops changing, and then the rest at once.
            previous_size = task.y.shape[-1] if index else _previous_size(task)
            case = int(cases[index].argmax())
            ((variant, _),) = _by_variant(task, np.array([index]))
            moment = Moment(task.start + index, case, layouts[-1], previous_size, carries, variant)
            # Ask an earlier model whether the state needs a gradient, which saves a trace. A wrong
            # yes only adds a gradient of zero.
            if index and not carries and self._wanted and self._replayer:
                carries = self._replayer.is_known_to_carry(moment)
                moment = moment._replace(carries=carries)
            probe = self._program(task, moment) if index else None
            is_settled = probe is not None and probe.layout == layouts[-1]
            if probe and probe.carries:
                moment = moment._replace(carries=(carries := True))
            end, covered = length if is_settled else index + 1, []
            for case in (COMPLETE, PARTIAL, EMPTY):
                of_this_case = index + cases[index:end, case].nonzero()[0]
                for variant, steps in _by_variant(task, of_this_case):
                    covered += self._cover(task, steps, moment._replace(case=case, variant=variant))
            if not carries and any(program.carries for _, program in covered):
                carries = True
                if is_settled:  # They feed each other, so plan them again with `carries`.
                    continue
            for place, program in covered:
                if id(program) not in numbers:
                    numbers[id(program)] = len(programs)
                    programs.append(program)
                choices[place] = numbers[id(program)]
            found = {program.layout for _, program in covered}
            if len({each.names for each in (*found, *layouts[1:])}) > 1:
                raise Unsupported("its observations change their kind from step to step")
            if len(found) > 1 or (is_settled and found != {layouts[-1]}):
                raise Unsupported("the dtypes of its state change from step to step")
            layouts.append(found.pop())
            index = end
        if task.start and sum(layout.sizes) != sum(layouts[1].sizes):
            raise Unsupported("its observations change their number of coordinates")
        return self._assemble(
            task, programs, choices, layouts, self._angles(task, programs, choices, layouts[1])
        )

    def _make_map(self, task: Task, points: Layout, cases: np.ndarray) -> Plan:
        """Plan a mapped step, which is applied to given `points` and has one layout of results."""
        kind, length = task.propagation, task.y.shape[-2]
        last = length if task.lengths is None else int(task.lengths.max())
        first, later = (
            np.arange(0 if kind.skips_start and task.start == 0 else 1),
            np.arange(1, last),
        )
        choices, programs = np.zeros((length, NUM_CASES), np.int64), list[Program]()
        applied = [COMPLETE, PARTIAL] * kind.reads_y
        applied += [EMPTY] * (kind.is_everywhere or not kind.reads_y)
        for steps, previous_size in ((first, _previous_size(task)), (later, task.y.shape[-1])):
            has_points = steps is later or task.start > 0 or kind.is_everywhere
            layout = points if has_points else _nothing(task.y)
            for case in applied:
                own = steps[cases[steps, case]] if kind.reads_y else steps
                like = Moment(task.start, case, layout, previous_size, False)
                for (indices, _), program in self._cover(task, own, like):
                    if not any(program is each for each in programs):
                        programs.append(program)
                    number = next(i for i, each in enumerate(programs) if each is program)
                    choices[indices, case if kind.reads_y else slice(None)] = number
        if len({program.layout[:2] for program in programs}) > 1:
            raise Unsupported("its observations change their kind or size from step to step")
        results = _states.holding_all([program.layout for program in programs] or [points])
        angles = programs[-1].angles if programs else ()
        return self._assemble(task, programs, choices, [points, results], angles)

    def _cover(self, task: Task, steps: np.ndarray, like: Moment) -> list[tuple[Any, Program]]:
        """Programs for these steps, each paired with its index into the plan's `choices`."""
        covered: list[tuple[Any, Program]] = []
        for place, index in enumerate(map(int, steps)):
            program = self._program(task, like._replace(t=task.start + index))
            if not program.conditions:
                return [*covered, ((steps[place:], like.case), program)]
            covered.append(((index, like.case), program))
        return covered

    def _program(self, task: Task, moment: Moment) -> Program:
        """A cached program that is valid at this moment, or else a new one."""
        kind = moment.kind
        if kind in self._refusals:
            raise self._refusals[kind].with_traceback(None)
        if moment in self._by_moment:
            return self._by_moment[moment]
        known = self._by_kind.setdefault(kind, [])
        program = next((each for each in reversed(known) if each.holds_at(moment.t)), None)
        if program is None:
            try:
                program = self._new_program(task, moment)
            except (Unsupported, NeedsGradients) as refusal:
                if not known:
                    self._refusals[kind] = refusal
                raise
            self._care = max(self._care, program.way.care)
            known[:] = [*known[-_MOST_TRIED:], program]
            if len(known) > _MOST_TRIED and (
                _is_light(task) or len({id(each.lowered) for each in known}) > _MOST_KERNELS
            ):
                reason = "it needs `step.t` as a Python number at each step, and is faster eagerly"
                self._refusals[kind] = Unsupported(reason, program.reads_time_at)
                raise self._refusals[kind]
            if program.conditions and len(self._by_moment) < _MOST_KEPT:
                self._by_moment[moment] = program
        return program

    def _new_program(self, task: Task, moment: Moment) -> Program:
        care = self._care if moment.t else Care.QUICK
        traced = functools.partial(trace, task, moment, self._strict, care, self._wanted)
        return self._replayer.program(task, moment, traced) if self._replayer else traced()

    def _assemble(
        self,
        task: Task,
        programs: list[Program],
        choices: np.ndarray,
        layouts: list[Layout],
        angles: tuple[int, ...],
    ) -> Plan:
        has_integers = not all(kind.is_floating_point for each in layouts for kind in each.dtypes)
        rows, alive = [], []
        for number, program in enumerate(programs):
            clock = np.zeros((len(choices) if program.columns else 0, len(program.columns)))
            if program.columns:
                # An unused choice is 0 too, so the first program may be asked about any step.
                for index in np.flatnonzero((choices == number).any(1)).tolist():
                    if program.holds_at(t := task.start + index):
                        clock[index] = [column(t) for column in program.columns]
            kernel = program.lowered.kernel(has_integers)
            rows.append([kernel.address, program.address, address(clock), 8 * clock.shape[1]])
            alive += [clock, kernel]
        flags = np.zeros(sum(layouts[1].sizes), np.int64)
        flags[list(angles)] = 1
        table, picks, turning = map(torch.from_numpy, (np.array(rows, np.int64), choices, flags))
        cost = max((program.cost for program in programs), default=0)
        return Plan(programs, table, picks, layouts[1:], angles, turning, has_integers, cost, alive)

    def _angles(
        self, task: Task, programs: list[Program], choices: np.ndarray, layout: Layout
    ) -> tuple[int, ...]:
        """Which coordinates are angles. All steps after the first must agree."""
        of_initial = choices[0].max() + 1 if task.start == 0 else 0
        found = {program.angles for program in programs[of_initial:]}
        if not found:
            shape = (1, *task.y.shape[:-2], sum(layout.sizes))
            ones = layout.unpack(torch.ones(shape, dtype=layout.packed_dtype, device="cpu"))
            return task.angles_to_come(ones) or programs[0].angles
        if len(found) > 1 or (programs[0].angles and not max(found)):
            raise Unsupported("a coordinate is an angle at some steps only")
        return found.pop()


def _nothing(y: Tensor) -> Layout:
    """The empty layout of the first step's parents."""
    return Layout((UNNAMED,), (0,), (y.dtype,))


def _by_variant(task: Task, steps: np.ndarray) -> list[tuple[Hashable, np.ndarray]]:
    """Group these steps by their variant. Only a `LoopTask` has more than one."""
    if not isinstance(task, LoopTask):
        return [(None, steps)] if len(steps) else []
    numbers = task.numbers[steps]
    groups = ((variant, steps[numbers == n]) for n, variant in enumerate(task.variants))
    return [(variant, own) for variant, own in groups if len(own)]


def _or_complete(cases: np.ndarray | None, length: int) -> np.ndarray:
    return np.tile(np.arange(NUM_CASES) == COMPLETE, (length, 1)) if cases is None else cases


def _previous_size(task: Task) -> int:
    """The size of `previous_y`, which may differ from y's if the observation is a function."""
    return 0 if task.previous_y is None else task.previous_y.shape[-1]


def _is_light(task: Task) -> bool:
    """Whether an eager step takes less time than a trace."""
    if isinstance(task, LoopTask):  # Each of its traces takes three records.
        return True
    layer: Any = task.resampler
    return layer._num_candidates(task.num_particles) * math.prod(task.y.shape[:-2]) < 20_000


def _cases(y: Tensor) -> np.ndarray | None:
    """For each step, whether any series is in each case, `[T, 3]`; None if nothing is missing."""
    missing = np.isnan(y.numpy(force=True))
    if not missing.any():
        return None
    counts = missing.sum(-1).reshape(-1, y.shape[-2])
    whole, none = counts == 0, counts == y.shape[-1]
    return np.stack([whole.any(0), (~whole & ~none).any(0), none.any(0)], 1)
