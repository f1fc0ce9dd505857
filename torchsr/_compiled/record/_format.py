"""The format of a step's record. It holds no values, so it is the key to the kernel cache."""

from typing import Any, NamedTuple

import torch

from torchsr._compiled.record import _bytes

# The entry by which parameters take each candidate's own values.
BIND = "bind"
# The origin of a backward pass's input, in place of a slot of the kernel's `Frame`.
COTANGENT = -1


class Ref(NamedTuple):
    """A view of a storage. That is traced storage n if `storage` is n, and constant n if it is ~n.

    Only a constant index has `values`, since it decides the kernel's structure.
    """

    storage: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: Any
    dtype: torch.dtype
    values: bytes | None = None

    @property
    def extent(self) -> int:
        """How many elements of the storage it reaches over."""
        count = _bytes.extent(self.shape, self.strides)
        return count and self.offset + count


class Number(NamedTuple):
    """A Python number, by its position in the recorder's `numbers`."""

    position: int
    kind: type


class Entry(NamedTuple):
    """One operation, with `Ref`s for its tensors. `op` is torch's, or None for one of our own."""

    name: str
    op: Any
    args: tuple
    kwargs: tuple[tuple[str, Any], ...]
    results: tuple[Ref, ...]

    @property
    def is_random(self) -> bool:
        return torch.Tag.nondeterministic_seeded in getattr(self.op, "tags", ())


# The entries that open and close the body of a loop, and the body of its backward pass.
LOOP, END_LOOP, LOOP_BACKWARD, END_LOOP_BACKWARD = LOOP_ENTRIES = (
    "loop",
    "end_loop",
    "loop_backward",
    "end_loop_backward",
)


class Wanted(NamedTuple):
    """For each of a step's data, its size if it needs a gradient, and otherwise 0."""

    y: int
    inputs: int
    previous_y: int


class Backward(NamedTuple):
    """The part of a record that differentiates the step.

    Attributes:
        start: its first entry.
        parents, data: the size and the gradient, if any, of each of the parents' entries, and of
            each of the `Wanted`.
        boundary: the number and the gradient of each constant that needs one.
    """

    start: int
    parents: tuple[tuple[int, Ref | None], ...]
    data: tuple[tuple[int, Ref | None], ...]
    boundary: tuple[tuple[int, Ref], ...]


class Record(NamedTuple):
    """All that decides a kernel's code.

    Attributes:
        particles, batch: the dummies' axes.
        state, increment: the step's results, `[1, particles, *batch, ...]`.
        strict: whether the kernel reports which check failed.
        sizes: how many bytes the Python numbers take, and each constant.
        backward: None unless the step is differentiated.
    """

    dtype: torch.dtype
    particles: int
    batch: tuple[int, ...]
    entries: tuple[Entry, ...]
    state: tuple[Ref, ...]
    increment: Ref
    strict: bool
    sizes: tuple[int, ...]
    backward: Backward | None
