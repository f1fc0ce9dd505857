"""The compiled auxiliary particle filter.

Each particle carries its look-ahead's log-weight, the *tilt*, as an extra entry of the state, so
that the next step can divide it out. `loop/_looking.py` has the step itself.
"""

import dataclasses
from typing import Any

import torch

from torchsr._compiled._engine import CompiledEngine
from torchsr._compiled._unsupported import NeedsGradients, Unsupported
from torchsr._compiled.code._kernel import read_fault
from torchsr._compiled.plan._faults import explained, strict_plan
from torchsr._compiled.plan._plan import Plan
from torchsr._compiled.reuse._kept import KeptPrograms
from torchsr._compiled.reuse._watch import Watch
from torchsr._compiled.run._arguments import random_keys
from torchsr._compiled.run._filtering import Run
from torchsr._core import _states
from torchsr._core._states import TILT
from torchsr._step._look_ahead import Looking, Untilting, without_tilts
from torchsr._step._task import Outcome, Task


class LookingEngine(CompiledEngine):
    """Runs two plans side by side: the look-ahead's and the step's. It has no gradient."""

    def __init__(self, task: Task, kept: KeptPrograms) -> None:
        super().__init__(_with_tilts(task), kept, None)

    def _planned(self, task: Task, kept: KeptPrograms, watch: Watch, postponed: Any) -> Plan:
        try:
            if self._needs_gradients(task, watch):
                raise NeedsGradients
            plan = kept.plan(task, None)
            self._looking = kept.plan(_looking(task, plan), None)
        except NeedsGradients:
            raise Unsupported("it looks ahead, and a gradient is wanted") from None
        return plan

    def run(self, task: Task) -> Outcome:
        if expect := task.expect:
            task = dataclasses.replace(task, expect=lambda x: expect(_states.users(x)))
        task = _with_tilts(task)
        self._keys = random_keys(task)
        return without_tilts(
            Run(task, self._plan, self._layer, self._keys, None, self._looking).outcome()
        )

    def diagnose(self, task: Task) -> Exception | None:
        """Rerun with each plan strict in turn. Within a step, the look-ahead comes first."""
        task = _with_tilts(task)
        plan, looking = strict_plan(task), strict_plan(_looking(task, self._plan))
        found = []
        for order, (strict, plans) in enumerate(
            [(looking, (self._plan, looking)), (plan, (plan, self._looking))]
        ):
            if strict is not None and plans[0] is not None:
                (run := Run(task, plans[0], self._layer, self._keys, None, plans[1])).outcome()
                found.append(
                    (read_fault(run.fault)[0], order, explained(run.fault, strict, task.start))
                )
        return min(found)[-1] if found else None


def _with_tilts(task: Task) -> Task:
    particles = task.particles
    if particles is not None and task.log_weights is not None:
        particles = _states.beside(particles, {TILT: torch.zeros_like(task.log_weights)[..., None]})
    return dataclasses.replace(task, particles=particles, propagation=Untilting)


def _looking(task: Task, plan: Plan) -> Task:
    points = _states.holding_all(plan.layouts)
    return dataclasses.replace(task, propagation=Looking, points=points, lengths=None)
