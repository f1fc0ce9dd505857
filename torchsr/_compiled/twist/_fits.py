"""The fits of a batch of series, as Python holds them."""

import ctypes
import math
from collections.abc import Iterator

import numpy as np
import torch
from numba.core import config
from torch import Tensor

from torchsr._compiled.loop._building import entry_point
from torchsr._compiled.loop._memory import Probes
from torchsr._compiled.twist import _workspace
from torchsr._compiled.twist._workspace import (
    DOUBTFUL,
    EPSILON,
    FAILED,
    HEADER,
    LENGTH,
    SIZE,
    Y_SIZE,
)
from torchsr._core import _values
from torchsr._step._task import Task


class Fits:
    """For a task of `Probing`, with so many workspaces: one for each series, or for each thread."""

    def __init__(self, task: Task, num_workspaces: int) -> None:
        if config.DISABLE_JIT:  # type: ignore[attr-defined]
            raise RuntimeError("Fitting a twist needs Numba, and NUMBA_DISABLE_JIT is set.")
        assert task.points is not None
        *self._batch, length, y_size = task.y.shape
        self._size = size = sum(task.points.sizes) // 2
        self._count, self._offsets = _workspace.num_points(size), _workspace.offsets(size, y_size)
        self._lengths = length if task.lengths is None else _values.read(task.lengths).ravel()
        self._table = np.zeros((math.prod(self._batch), length, _workspace.row_size(size)))
        # A cache line for each series' request, since threads write to them all the time.
        self._requests = np.zeros((len(self._table), 8), np.int64)
        self._memory = np.empty(
            (num_workspaces, self._offsets[-1] + length * _workspace.step_size(size))
        )
        self._memory[:, : self._offsets[-1]] = 0
        self._memory[:, SIZE], self._memory[:, EPSILON] = size, torch.finfo(task.y.dtype).eps
        self._memory[:, Y_SIZE] = y_size
        self._advance = entry_point("twist._passes", "advance", 8).address

    def probes(self) -> Probes:
        """For the compiled driver, which then does all the rest."""
        memory, table, requests = self._memory, self._table, self._requests
        places = memory.ctypes.data, memory.shape[1], table.ctypes.data, table.shape[2]
        return Probes(self._advance, self._count, self._size, *places, requests.ctypes.data)

    def requests(self) -> Iterator[tuple[int, bool, np.ndarray]]:
        """A step, whether its observation is needed, and the points `[K, B, 2D]`.

        Each must get an `answer` before the next is asked for.
        """
        advance = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(self._advance)
        arrays = self._memory, self._table, self._requests
        arguments = [[row.ctypes.data for row in rows] for rows in zip(*arrays, strict=True)]
        self._memory[:, LENGTH], requests = self._lengths, self._requests[:, 0]
        points = self._memory[:, HEADER : self._offsets[0]].reshape(len(requests), -1, self._count)
        served = np.arange(len(requests))
        while True:
            for series in served.tolist():
                advance(*arguments[series])
            if not (waiting := requests[requests >= 0]).size:
                return
            (served,) = (requests == (first := int(waiting.min()))).nonzero()
            # A fit that has failed may hold points at which the model would raise.
            points[requests == FAILED] = points[served[0]]
            yield _workspace.step_of(first), bool(first & 1), points.transpose(2, 0, 1).copy()

    def answer(self, *values: np.ndarray) -> None:
        """The means `[K, *batch, D]`, the residuals `[K, *batch, Dy]`, the log-densities
        `[K, *batch]` and the first point's factor `[1, *batch, D²]`. With none, all are NaN."""
        rows = [np.moveaxis(each, 0, -1).reshape(len(self._memory), -1) for each in values]
        self._memory[:, slice(*self._offsets[:2])] = np.concatenate(rows, 1) if rows else np.nan

    def results(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """The table `[*batch, T, K]`; the series `[*batch]` that failed, whose rows are zeros; and
        those that are doubtful."""
        verdicts = self._requests[:, 0].reshape(self._batch)
        self._table[self._requests[:, 0] == FAILED] = 0
        rows = self._table.reshape(*self._batch, *self._table.shape[1:])
        found = rows, np.asarray(verdicts == FAILED), np.asarray(verdicts == DOUBTFUL)
        table, failed, doubtful = (torch.from_numpy(each).to(device) for each in found)
        return table, failed, doubtful
