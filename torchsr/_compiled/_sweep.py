"""Maps a step's kernel over given points: for predictions, for smoothing and to fit a twist."""

import ctypes
import math
from typing import Any

import numpy as np
from torch import Tensor

from torchsr._compiled._blueprint import Layer, blueprint, empty
from torchsr._compiled._engine import CompiledEngine, explained, random_keys, strict_plan
from torchsr._compiled._plan import Plan
from torchsr._compiled._run import as_rows, from_rows, laid_out
from torchsr._compiled.code._kernel import NO_FAULT
from torchsr._compiled.loop import _cores, _launch, _memory
from torchsr._compiled.loop._memory import FAULT, PATHS_IN_A_BLOCK, UNSOUND, Job, Points, Probes
from torchsr._compiled.reuse._kept import KeptPrograms
from torchsr._compiled.twist._fits import Fits
from torchsr._core import _states
from torchsr._core._errors import ModelFault
from torchsr._core._states import Layout, State
from torchsr._step._task import Task
from torchsr.resampling._indices import draw_multinomial

# Its working memory has the tables that multinomial draws need.
_LAYER = Layer(_memory.MULTINOMIAL, 0, 0.0, False)


class Sweep(CompiledEngine):
    """With no `kept` programs it has no kernel, and can only follow ancestors."""

    def __init__(self, task: Task, kept: KeptPrograms | None) -> None:
        if kept is not None:
            super().__init__(task, kept, None)

    def predictions(self, task: Task, history: Any) -> tuple[State, Tensor | None, tuple[int, ...]]:
        """Children of the resampled particles of the step before, `[N, *batch, T, D]`; what
        `step.factor` gave them, if it was called; and the angles."""
        plan, keys, (layout,) = self._plan, random_keys(task), self._plan.layouts
        given = {"particles": _rows(history.particles, task, plan.has_integers)}
        given["log_weights"] = history.log_weights.detach().movedim(0, -1).contiguous()
        if history._before is not None:
            given["before_log_weights"] = (
                history._before["log_weights"].detach().movedim(0, -1).contiguous()
            )
            given["before"] = _rows(history._before["particles"], task, plan.has_integers)
        steps, size, width = task.y.shape[:-1], task.num_particles, sum(layout.sizes)
        forms = {"results": (*steps, width * (1 + plan.has_integers), size)}
        forms |= {"increments": (*steps, size)} if self.has_factor else {}
        real = np.dtype(f"f{task.y.element_size()}")
        made = empty((name, (shape, real)) for name, shape in forms.items())
        for tensor in made.values() if task.lengths is not None else ():
            tensor.zero_()

        def sweep(plan: Plan) -> Any:
            work = math.prod(steps), math.prod(steps) * size
            return _sweep(
                "predict", task, plan, keys, _points(given | made, plan), width, size, *work
            )

        if sweep(plan)[UNSOUND]:
            strict = strict_plan(task)
            cause = strict and explained(sweep(strict)[FAULT], strict, task.start)
            raise cause or ModelFault("The model gave a NaN or infinite value in a prediction.")
        rows = made["results"].movedim(-1, 0)
        drawn = layout.unpack(from_rows(rows, layout) if plan.has_integers else rows)
        return drawn, made["increments"].movedim(-1, 0) if self.has_factor else None, plan.angles

    def paths(self, task: Task, history: Any, count: int, moves: int | None) -> State | None:
        """`count` paths, by so many Metropolis `moves`: with 0 exactly, and with None by ancestors.

        None if the transition draws, or has no finite density where it is needed.
        """
        plan = None if moves is None else self._plan
        if plan and any(program.lowered.draws for program in plan.programs):
            return None
        if (
            not history.log_weights.shape
            == history.ancestors.shape
            == _states.first(history.particles).shape[:-1]
        ):
            return None
        layout, size = Layout.of(history.particles), task.num_particles
        has_integers = not all(dtype.is_floating_point for dtype in layout.dtypes)
        log_weights, ancestors = (
            each.movedim(0, -1).contiguous()
            for each in (history.log_weights, history.ancestors.long())
        )
        rows = _rows(history.particles, task, has_integers)
        ends = draw_multinomial(history.log_weights[..., -1].exp(), count)
        given = {"particles": rows, "log_weights": log_weights, "ancestors": ancestors}
        given["ends"] = ends.movedim(0, -1).contiguous()
        given["results"] = results = rows.new_empty((*rows.shape[:-1], count))
        # A thread takes a series, or a part of its paths if there are few series. Each part reads
        # all particles, so for the cheap methods that pays only with many paths.
        series = math.prod(task.y.shape[:-2])
        parts = math.ceil(_cores.num_threads() / series) if moves == 0 or count > 2 * size else 1
        each = PATHS_IN_A_BLOCK * math.ceil(count / parts / PATHS_IN_A_BLOCK)
        work = math.prod(task.y.shape[:-1]) * count * (size if moves == 0 else 4 + 4 * (moves or 0))
        sizes = 3 * sum(layout.sizes), max(size, each), series * math.ceil(count / each), work
        settings = {
            "num_paths": count,
            "paths_in_a_part": each,
            "moves": -1 if moves is None else moves,
        }
        points = _points(given, plan, **settings)
        if _sweep("smooth", task, plan, random_keys(task), points, *sizes)[UNSOUND]:
            return None
        results = results.movedim(-1, 0)
        return layout.unpack(from_rows(results, layout) if has_integers else results)

    def twists(self, task: Task) -> Fits:
        """Fit a Gaussian twist to each series, with the kernels of `Probing`."""
        series = math.prod(task.y.shape[:-2])
        fits = Fits(task, min(series, _cores.num_threads()))
        probes = fits.probes()
        size, count = probes.num_coordinates, probes.size
        # Some six requests a step, each with the model at all points and a few matrix products.
        work = 6 * math.prod(task.y.shape[:-1]) * (count + 20 + 10 * size**3)
        sizes = size + task.y.shape[-1] + size**2, count, series, work
        _sweep("run", task, self._plan, random_keys(task), probes, *sizes)
        return fits


def _rows(x: State, task: Task, has_integers: bool) -> Tensor:
    """`[..., R, N]`, which is how a compiled filter's history lies already."""
    return as_rows(_states.pack(x).detach(), task.y.dtype, has_integers).movedim(0, -1).contiguous()


def _points(tensors: dict[str, Tensor], plan: Plan | None, **settings: int) -> Points:
    rows, count = tensors["particles"].shape[-2:]
    addresses = {name: tensor.data_ptr() for name, tensor in tensors.items()}
    coordinates = rows // 2 if plan and plan.has_integers else rows
    return Points(count, rows, coordinates, **addresses, **settings)


def _sweep(
    name: str,
    task: Task,
    plan: Plan | None,
    keys: Tensor,
    points: Points | Probes,
    width: int,
    length: int,
    num_parts: int,
    num_candidates: int,
) -> Any:
    """Run the loop of this `name`, and return its signals.

    A thread has rows of this `length` for `width` coordinates. The threads share `num_parts`.
    """
    has_integers = bool(plan and plan.has_integers)
    arguments, sizes = laid_out(task, keys, width, has_integers, _LAYER)
    fields = blueprint(sizes._replace(num_particles=length)).fields.copy()
    signals = _memory.Signals()
    signals[FAULT] = NO_FAULT
    fields |= {name: tensor.data_ptr() for name, tensor in arguments.items()}
    fields |= {"start": task.start, "signals": ctypes.addressof(signals), "num_series": num_parts}
    if plan is not None:
        fields |= {"programs": plan.table.data_ptr(), "choices": plan.choices.data_ptr()}
    seconds = num_candidates * (2e-9 + 2e-11 * (plan.cost if plan else 0))
    _launch.run_over(name, Job(**fields), points, signals, task.y.element_size(), seconds)
    return signals
