"""Tracks which particle and which series a scalar belongs to: its *lane*.

A lane is an integer with a bit field for the particle axis and for each batch axis. A field is 0 if
the value is shared along that axis, and otherwise its index, counted from 1. So a parameter is in
lane 0, an observation has the batch fields set, and a particle has all of them set. An operation
that combines two lanes would mix particles or series, and is refused.

These are the lanes of the traced dummies, and not those of the kernel's SIMD vectors.
"""

import enum
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from torchsr._compiled._unsupported import Unsupported
from torchsr._core._checks import broadcasts_to

LANE_BITS = 32


class Mixed(Unsupported):
    """An operation combines different lanes, or does not treat all lanes alike."""

    def __init__(self) -> None:
        super().__init__("it mixes particles or series, or treats some apart from the others")


class Guess(enum.IntEnum):
    """Which lanes to infer from a tensor's shape alone. Each is tried if the one before fails."""

    NOBODY = 0
    CANDIDATES = 1
    SERIES = 2
    SOME_BATCH_AXES = 3


class Lanes:
    """The lanes of `particles` dummies in each series of `batch`.

    Attributes:
        series, candidates: their lanes, `[*batch]` and `[particles, *batch]`.
    """

    def __init__(self, particles: int, batch: tuple[int, ...]) -> None:
        self.batch, self.axes = batch, (particles, *batch)
        widths = [size.bit_length() if size > 1 else 0 for size in self.axes]
        if sum(widths) >= LANE_BITS:
            raise Unsupported("it has too many series")
        self._shifts = [*itertools.accumulate(reversed(widths[1:]), initial=0)][::-1]
        self._fields = [
            (1 << n) - 1 << shift for n, shift in zip(widths, self._shifts, strict=True)
        ]
        self.series, self.candidates = self.along((1, *batch))[0], self.along(self.axes)

    def along(self, shape: Sequence[int]) -> np.ndarray:
        """The lanes of a value of `shape`, which is `axes` with 1 where the value is shared."""
        lanes = np.zeros(shape, np.int64)
        for places, shift in zip(np.indices(shape, np.int64, True), self._shifts, strict=True):
            lanes |= (places + 1) << shift if places.size > 1 else 0
        return lanes

    def places(self, lanes: np.ndarray) -> list[np.ndarray]:
        """The lanes' indices along each axis, counted from 1; or 0 where they are shared."""
        return [(lanes & field) >> n for field, n in zip(self._fields, self._shifts, strict=True)]

    def follow_particles(self, lanes: np.ndarray) -> np.ndarray:
        return lanes & self._fields[0] != 0

    def joint(self, lanes: np.ndarray) -> np.ndarray:
        """The lane of a result whose arguments have `lanes`, along axis 0. Raises if they clash."""
        joint = np.bitwise_or.reduce(lanes, 0)
        if not ((lanes == joint) | (lanes == 0)).all():
            for field in self._fields:
                if ((lanes & field != 0) & ((lanes ^ joint) & field != 0)).any():
                    raise Mixed
        return joint

    def of_a_sum(self, lanes: np.ndarray) -> int:
        """The lane of a sum over these sorted, distinct `lanes`, which must cover whole axes."""
        varying = int(np.bitwise_or.reduce(lanes ^ lanes[0]))
        rest = int(lanes[0]) & ~sum(field for field in self._fields if field & varying)
        if not np.array_equal(lanes, rest | self.along(self._shape(varying)).ravel()):
            raise Mixed
        return rest

    def groups(self, lanes: np.ndarray) -> Iterator[np.ndarray]:
        """Group the elements that must be the same expression: the j-th element of each lane.

        Lanes with the same fields set are of one kind. For each kind it yields the elements'
        indices `[j, *shape]`, with a `shape` as for `along`.
        """
        kinds = functools.reduce(np.add, [(lanes & f != 0) * f for f in self._fields])
        for kind in np.unique(kinds).tolist():
            members, all_lanes = np.flatnonzero(kinds == kind), self.along(self._shape(kind))
            members = members[np.argsort(lanes[members], kind="stable")]
            if len(members) % all_lanes.size:
                raise Mixed
            members = members.reshape(*all_lanes.shape, -1)
            if (lanes[members] != all_lanes[..., None]).any():
                raise Mixed
            yield np.moveaxis(members, -1, 0)

    def by_shape(self, shape: Sequence[int]) -> np.ndarray | None:
        """The candidates' lanes, if `shape` seems to hold them. A wrong guess is caught later."""
        count, axes = self.candidates.size, self.axes
        starts = [
            i
            for i, size in enumerate(shape)
            if size % axes[0] == 0 and math.prod(shape[i:]) % count == 0
        ]
        if not starts or 0 in shape:
            return None
        # Best is the whole pattern, after the axis of the copies.
        start = max(
            starts, key=lambda i: (shape[i : i + len(axes)] == axes, shape[:i][-1:] == (1,))
        )
        index = np.arange(math.prod(shape)) // (math.prod(shape[start:]) // count) % count
        return self.candidates.ravel()[index].reshape(shape)

    def guessed(self, shape: tuple[int, ...], known: np.ndarray, guess: Guess) -> np.ndarray:
        """Flat lanes where only the shape can tell, as when y meets `torch.ones_like(x)`."""
        axes, batch, count = self.axes, self.batch, math.prod(shape)
        follows = any(shape[i : i + len(axes)] == axes for i in range(len(shape)))
        follows = follows or bool(self.follow_particles(known).any())
        if follows and (lanes := self.by_shape(shape)) is not None:
            return lanes.ravel()
        if guess >= Guess.SERIES and shape[: len(batch)] == batch:
            return self.series.ravel().repeat(count // self.series.size)
        # As for a parameter `[B, 1]`, or a matrix `[B, D, D]`, in a batch `[R, B]`.
        for leading in (shape[:-1], shape[:-2]) if guess == Guess.SOME_BATCH_AXES else ():
            padded = (*[1] * (len(axes) - len(leading)), *leading)
            if len(leading) <= len(batch) and broadcasts_to(padded, axes):
                return self.along(padded).ravel().repeat(count // math.prod(padded))
        return np.zeros(count, np.int64)

    def _shape(self, bits: int) -> list[int]:
        """For `along`, with the axes in whose fields any of these `bits` lie."""
        return [size if bits & f else 1 for size, f in zip(self.axes, self._fields, strict=True)]
