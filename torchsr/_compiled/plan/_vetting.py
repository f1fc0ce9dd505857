"""Checks that what a trace took for constants really is constant, by tracing the step again.

A trace sees only torch's operations. A call counter, NumPy's random numbers or `1 / len(x)` would
be frozen into the kernel at the values that they had for the dummy particles.
"""

from typing import Any

import numpy as np
import torch

from torchsr._compiled._unsupported import Ambiguous, Unsupported
from torchsr._compiled.record._belongings import Belongings
from torchsr._compiled.record._dummy_step import Moment, Recording, Way, record_step
from torchsr._step._task import Task


def vet(task: Task, moment: Moment, way: Way, belongings: Belongings, first: Recording) -> None:
    """Raises `Unsupported` if `first` changes when repeated, or with the number of particles."""
    again = record_step(task, moment, way, belongings)
    is_same = again.record == first.record and again.recorder.constants == first.recorder.constants
    if not is_same or _numbers(again, moment.t) != _numbers(first, moment.t):
        raise Unsupported(
            "a method gives another result when it is called again, as with a counter or with "
            "random numbers that are not torch's"
        )
    # One count may equal the size of another axis, and so send torch down a path of its own.
    for dummies in range(way.dummies + 2, way.dummies + 8, 2):
        try:
            other = record_step(task, moment, way._replace(dummies=dummies), belongings)
        except Ambiguous:
            continue
        if _operations(other) != _operations(first):
            first = other
        elif _have_the_same_values(first, other, moment.t):
            return
        else:
            break
    raise Unsupported("it computes with the number of particles that a method is given")


def _operations(recording: Recording) -> list[str]:
    return [entry.name for entry in recording.record.entries]


def _numbers(recording: Recording, t: int) -> str:
    """The Python numbers that the kernel computes with, as text, in which NaN equals itself."""
    of_the_time = [column(t) for column in recording.dial.columns]
    literals: list[Any] = []
    for name, _, args, kwargs, _ in recording.record.entries:
        # Other integer arguments are sizes and axes, which may well follow the particles.
        kinds = (int, float) if name in ("constant_pad_nd", "scatter", "pow") else (float,)
        literals += [each for each in args if type(each) in kinds]
        literals += [each for _, each in kwargs if type(each) in (int, float)]
    return repr([*recording.recorder.numbers, *of_the_time, *literals])


def _have_the_same_values(fewer: Recording, more: Recording, t: int) -> bool:
    """Whether two records of the same operations, on `fewer` and `more` dummies, agree."""
    ours, theirs = fewer.recorder, more.recorder
    return _numbers(fewer, t) == _numbers(more, t) and all(
        a == b if len(a) == len(b) else _all_recur(a, b, tensor.dtype)
        for a, b, tensor in zip(ours.constants, theirs.constants, ours.tensors, strict=False)
    )


def _all_recur(few: bytes, many: bytes, dtype: torch.dtype) -> bool:
    """Whether a constant with an axis for the particles keeps its values as that axis grows."""
    kind = f"{'f' if dtype in (torch.float32, torch.float64) else 'u'}{dtype.itemsize}"
    old, new = (np.unique(np.frombuffer(each, kind)) for each in (few, many))
    if old.dtype.kind == "u" or not (old.size and new.size):
        return bool(np.isin(old, new).all())
    # Torch's rounding may depend on a tensor's size.
    above = np.searchsorted(new, old)
    nearest = new.take(np.stack([above - 1, above]), mode="clip")
    tolerance = 16 * np.finfo(kind).eps * np.abs(old[np.isfinite(old)]).max(initial=0)
    with np.errstate(over="ignore"):
        return bool(np.isclose(nearest, old, 0, tolerance, equal_nan=True).any(0).all())
