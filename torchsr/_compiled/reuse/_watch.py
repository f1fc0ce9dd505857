"""Tells whether anything that a model can read has changed, and so whether a trace still holds.

If the model reaches an object that cannot be inspected, every call is traced. That is slow, but
never wrong.
"""

import copy
import ctypes
import operator
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor

from torchsr._compiled.reuse._findings import form_of
from torchsr._compiled.reuse._survey import survey

_LONGEST_FINGERPRINT = 100_000


class Fingerprint:
    """A cache key for a model: all that it reads, except the values of floating-point tensors."""

    def __init__(self, marks: list[Any]) -> None:
        # It is looked up several times in a call, and a tuple would be hashed anew at each.
        self._marks, self._hash = marks, hash(tuple(marks))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._marks == other._marks


class Watch:
    """A snapshot of all that a model and a proposal can read.

    Attributes:
        leaves, contents: every tensor that they could read, and its bytes at that time.
        fingerprint: it keeps nothing of the user's alive. None if there is an `obstacle`.
        obstacle: in words, what cannot be watched or compared.
    """

    def __init__(self, model: Any, proposal: Any, modes: Sequence[Any] = ()) -> None:
        self.found = found = survey(model, proposal, modes)
        self.leaves, self.contents = found.leaves, found.contents
        self.obstacle = found.opaque or found.unmarked
        self._snapshot = None if found.opaque else found.references()
        self._locate_leaves()
        if not self.obstacle and len(found.marks) > _LONGEST_FINGERPRINT:
            self.obstacle = "the model holds too many Python values to compare"
        self.fingerprint = None if self.obstacle else Fingerprint(found.marks)

    def unchanged(self) -> bool:
        return self.brought_up_to_date() is self

    def brought_up_to_date(self) -> "Watch | None":
        """Itself if nothing has changed, a new one if only float tensors' values have, or None."""
        found = self.found
        if self._snapshot is None or any(found.empty):
            return None
        now = found.references()
        if now is None or len(now) != len(self._snapshot):
            return None
        if not all(map(operator.is_, now, self._snapshot)):
            return None
        for array, form, data in found.arrays:
            if (array.shape, array.dtype) != form or array.tobytes() != data:
                return None
        # By value, since writing through `.data` or NumPy leaves no other mark.
        is_in_place = _whereabouts(self.leaves) == self._whereabouts
        if is_in_place and all(map(bytes.startswith, self.contents, self._memory)):
            return self
        if list(map(form_of, self.leaves)) != found.forms:
            return None
        if not is_in_place:
            self._locate_leaves()
        if (contents := list(map(bytes, self._memory))) == self.contents:
            return self
        for leaf, old, new in zip(self.leaves, self.contents, contents, strict=True):
            if old != new and not leaf.is_floating_point():
                return None
        # A copy, since a backward pass that is still to come may hold this one.
        watch = copy.copy(self)
        watch.contents = contents
        return watch

    def _locate_leaves(self) -> None:
        """Make views of the leaves' memory, so that it can be compared without a copy."""
        self._memory: list[Any] = [
            (ctypes.c_char * len(data)).from_address(leaf.data_ptr()) if data else b""
            for leaf, data in zip(self.leaves, self.contents, strict=True)
        ]
        # Last, so that an interrupt cannot leave it vouching for memory that has gone.
        self._whereabouts = _whereabouts(self.leaves)

    def variables(self) -> Iterator[Any]:
        """The current values of the watched globals and closure variables."""
        return self.found.variables()


def _whereabouts(leaves: list[Tensor]) -> list[tuple]:
    return [(t.data_ptr(), t.shape, t.stride(), t.dtype, t.requires_grad) for t in leaves]
