"""The engine for a *mapped* step, which is applied to given points and not run as a filter.

It serves predictions, smoothing and the fit of a twist, each of which has a file in `run`.
"""

from typing import Any

from torch import Tensor

from torchsr._compiled._engine import CompiledEngine
from torchsr._compiled.reuse._kept import KeptPrograms
from torchsr._compiled.run import _paths, _predictions, _twists
from torchsr._compiled.twist._fits import Fits
from torchsr._core._states import State
from torchsr._step._task import Task


class Sweep(CompiledEngine):
    """With `kept=None` nothing is traced, which is enough for paths that follow ancestors."""

    def __init__(self, task: Task, kept: KeptPrograms | None) -> None:
        if kept is not None:
            super().__init__(task, kept, None)

    def predictions(self, task: Task, history: Any) -> tuple[State, Tensor | None, tuple[int, ...]]:
        return _predictions.predictions(self._plan, task, history)

    def paths(self, task: Task, history: Any, count: int, moves: int | None) -> State | None:
        return _paths.paths(None if moves is None else self._plan, task, history, count, moves)

    def twists(self, task: Task) -> Fits:
        return _twists.twists(self._plan, task)
