"""A cache of what all runs of the same sizes share, which keeps a single step's overhead low."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsr._compiled.loop import _launch, _memory
from torchsr._compiled.loop._memory import Job

_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}


class Layer(NamedTuple):
    """A resampler, as the fields of a `Job` describe it."""

    scheme: int
    k: int
    threshold: float
    reweight: bool


class Sizes(NamedTuple):
    """All that determines a `Job`, apart from its start time and its addresses."""

    y_shape: tuple[int, ...]
    dtype: torch.dtype
    num_particles: int
    width: int
    has_integers: bool
    layer: Layer
    forgiving: bool
    previous_size: int
    inputs_per_step: int
    inputs_are_shared: bool
    table_size: int


class Blueprint:
    """A template of the `Job` and of the results, for all runs of the same `Sizes`.

    Attributes:
        fields: those of a `Job`, in order, with 0 where the sizes do not determine one.
        particle_strides: the strides of particles `[N, *batch, R]` in the loop's own layout.
        spares: working memory that no run is using.
    """

    def __init__(self, sizes: Sizes) -> None:
        *batch, length, y_size = sizes.y_shape
        size, width, real = sizes.num_particles, sizes.width, _NUMPY[sizes.dtype]
        rows, itemsize = width * (1 + sizes.has_integers), sizes.dtype.itemsize
        classical_step, selecting_step = _launch.step_addresses(sizes.layer.scheme, itemsize)
        self.batch, self.real, self.itemsize = tuple(batch), real, itemsize
        self.spares: list[Any] = []
        self.fields: dict[str, Any] = dict.fromkeys(Job._fields, 0) | Job._field_defaults
        self.fields.update(
            sizes.layer._asdict(),
            num_series=math.prod(batch),
            length=length,
            last=length,
            size=size,
            stride=_memory.padded(size),
            num_coordinates=width,
            num_rows=rows,
            classical_step=classical_step,
            selecting_step=selecting_step,
            forgiving=sizes.forgiving,
            y_size=y_size,
            previous_size=sizes.previous_size,
            inputs_per_step=sizes.inputs_per_step,
            inputs_per_series=0 if sizes.inputs_are_shared else sizes.inputs_per_step * length,
            table_size=sizes.table_size,
            pause=_launch.pause_address(),
        )
        self._by_rows, self._rows_last = (rows, size, *batch), (*range(1, len(batch) + 2), 0)
        strides = [math.prod(self._by_rows[axis + 1 :]) for axis in self._rows_last]
        self.particle_strides = tuple(strides)

        def forms(*steps: int) -> dict[str, tuple[tuple[int, ...], Any]]:
            return {
                "log_weights": ((size, *batch), real),
                "total": (self.batch, real),
                "remainder": (self.batch, real),
                **dict.fromkeys(["mean", "variance"], ((*batch, *steps, width), real)),
                "ess": ((*batch, *steps), real),
                **dict.fromkeys(["distinct", "draws"], ((*batch, *steps), np.int64)),
            }

        self._of_a_run = forms(length) | dict.fromkeys(
            ["increments", "running"], ((*batch, length), real)
        )
        self._of_a_step = forms()

    def results(self, with_time: bool) -> dict[str, Tensor]:
        """Uninitialised results, keyed by the fields of `Job`, with or without a time axis."""
        found = empty((self._of_a_run if with_time else self._of_a_step).items())
        rows = np.empty(self._by_rows, self.real)
        found["particles"] = torch.from_numpy(rows.transpose(self._rows_last))
        return found


def empty(forms: Iterable[tuple[str, tuple[tuple[int, ...], Any]]]) -> dict[str, Tensor]:
    """Allocate through NumPy, which takes a third of torch's time. That shows in a single step."""
    return {name: torch.from_numpy(np.empty(shape, dtype)) for name, (shape, dtype) in forms}


def in_one_block(forms: dict[str, tuple[tuple[int, ...], Any]]) -> dict[str, Tensor]:
    """Like `empty`, but in one allocation, for large arrays with the same lifetime.

    NumPy asks for huge pages from 4 MB on. Faulting in small pages can take as long as a whole run.
    """
    sizes = [math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in forms.values()]
    starts = list(itertools.accumulate((-(-size // 64) * 64 for size in sizes), initial=0))
    block = np.empty(starts[-1], np.uint8)
    return {
        name: torch.from_numpy(block[start : start + size].view(dtype).reshape(shape))
        for (name, (shape, dtype)), start, size in zip(forms.items(), starts, sizes, strict=False)
    }


blueprint = functools.lru_cache(maxsize=32)(Blueprint)
