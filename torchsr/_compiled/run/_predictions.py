"""One-step-ahead predictions from a filter's history, as `loop/_predicting.py` draws them."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchsr._compiled.loop._memory import FAULT, UNSOUND
from torchsr._compiled.plan._faults import explained, strict_plan
from torchsr._compiled.plan._plan import Plan
from torchsr._compiled.run._arguments import from_rows, random_keys
from torchsr._compiled.run._blueprint import empty
from torchsr._compiled.run._mapping import as_points, history_rows, map_over
from torchsr._core._errors import ModelFault
from torchsr._core._states import State
from torchsr._step._task import Task


def predictions(
    plan: Plan, task: Task, history: Any
) -> tuple[State, Tensor | None, tuple[int, ...]]:
    """Propagate each step's resampled particles, to predict the step after it.

    Returns the draws `[N, *batch, T, D]`, their log-weights from `step.factor` or None, and the
    coordinates that are angles.
    """
    keys, (layout,) = random_keys(task), plan.layouts
    given = {"particles": history_rows(history.particles, task, plan.has_integers)}
    given["log_weights"] = history.log_weights.detach().movedim(0, -1).contiguous()
    if history._before is not None:
        given["before_log_weights"] = (
            history._before["log_weights"].detach().movedim(0, -1).contiguous()
        )
        given["before"] = history_rows(history._before["particles"], task, plan.has_integers)
    steps, size, width = task.y.shape[:-1], task.num_particles, sum(layout.sizes)
    forms = {"results": (*steps, width * (1 + plan.has_integers), size)}
    forms |= {"increments": (*steps, size)} if plan.has_factor else {}
    real = np.dtype(f"f{task.y.element_size()}")
    made = empty((name, (shape, real)) for name, shape in forms.items())
    for tensor in made.values() if task.lengths is not None else ():
        tensor.zero_()

    def sweep(plan: Plan) -> Any:
        work = math.prod(steps), math.prod(steps) * size
        return map_over(
            "_predicting", task, plan, keys, as_points(given | made, plan), width, size, *work
        )

    if sweep(plan)[UNSOUND]:
        strict = strict_plan(task)
        cause = strict and explained(sweep(strict)[FAULT], strict, task.start)
        raise cause or ModelFault("The model gave a NaN or infinite value in a prediction.")
    rows = made["results"].movedim(-1, 0)
    drawn = layout.unpack(from_rows(rows, layout) if plan.has_integers else rows)
    return drawn, made["increments"].movedim(-1, 0) if plan.has_factor else None, plan.angles
