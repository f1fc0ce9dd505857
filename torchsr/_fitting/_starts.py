"""Keeps the best point and the trace of each starting point's search."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsr._fitting._coordinates import Coordinates
from torchsr._fitting._estimates import Estimate


class Start:
    """The search from one starting point.

    Attributes:
        number: its place among all ranks' starts.
        point, estimate: the best that has been evaluated.
        latest: where a stage that is under way has got to, or None.
        trace: for each iteration, the log-likelihood and then the entries of `Coordinates`.
    """

    def __init__(self, number: int, point: Tensor, trace: list[Tensor] | None = None) -> None:
        self.number, self.point, self.trace = number, point, trace or []
        self.estimate, self.was_run = Estimate(-math.inf), False
        self.latest: Tensor | None = None

    def offer(self, point: Tensor, estimate: Estimate) -> None:
        """Move to `point` if its `estimate` is the best so far."""
        self.latest, self.was_run = None, True
        if estimate.value > self.estimate.value:
            self.point, self.estimate = point, estimate


def ranked(starts: list[Start]) -> list[Start]:
    return sorted(starts, key=lambda start: -start.estimate.value)


class Tracer:
    """Notes each iteration of each start, and hands it to a `TensorBoardLogger` if there is one."""

    def __init__(self, coordinates: Coordinates, logger: Any) -> None:
        self._coordinates, self._logger = coordinates, logger

    @torch.no_grad()
    def __call__(self, start: Start, point: Tensor, value: float, ess: float) -> None:
        start.latest, entries = point, self._coordinates.entries(point)
        value = math.nan if Estimate(value).has_collapsed else value
        start.trace.append(torch.cat([entries.new_tensor([value]), entries]))
        if self._logger is not None:
            named = zip(self._coordinates.labels, entries.tolist(), strict=True)
            values = {f"parameters/{label}": entry for label, entry in named}
            values |= {"log_likelihood": value, "ess": ess}
            self._logger._log_start(start.number, len(start.trace) - 1, values)
