"""Smoothed paths from a filter's history, as `loop/_smoothing.py` draws them."""

import math
from typing import Any

from torchsr._compiled.loop import _cores
from torchsr._compiled.loop._memory import PATHS_IN_A_BLOCK, UNSOUND
from torchsr._compiled.plan._plan import Plan
from torchsr._compiled.run._arguments import from_rows, random_keys
from torchsr._compiled.run._mapping import as_points, history_rows, map_over
from torchsr._core import _states
from torchsr._core._states import Layout, State
from torchsr._step._task import Task
from torchsr.resampling._indices import draw_multinomial


def paths(
    plan: Plan | None, task: Task, history: Any, count: int, moves: int | None
) -> State | None:
    """Draw `count` smoothed paths, with this many Metropolis `moves` at each step.

    `moves=0` is exact backward sampling, and None follows the ancestors. Returns None, for the
    eager code to take over, if the transition draws or has no finite density where one is needed.
    """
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
        each.movedim(0, -1).contiguous() for each in (history.log_weights, history.ancestors.long())
    )
    rows = history_rows(history.particles, task, has_integers)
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
    points = as_points(given, plan, **settings)
    if map_over("_smoothing", task, plan, random_keys(task), points, *sizes)[UNSOUND]:
        return None
    results = results.movedim(-1, 0)
    return layout.unpack(from_rows(results, layout) if has_integers else results)
