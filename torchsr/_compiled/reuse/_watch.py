"""Tells whether anything that a model can read has changed, and so whether a trace still holds.

If the model reaches what cannot be seen into, every call is traced. That is slow, but never wrong.
"""

import copy
import ctypes
import itertools
import operator
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchsr._compiled.reuse._survey import ABSENT, Opaque, Survey, form_of

_LONGEST_FINGERPRINT = 100_000
_code_and_defaults = operator.attrgetter("__code__", "__defaults__", "__kwdefaults__")
_contents_of_cell = operator.attrgetter("cell_contents")


class Fingerprint:
    """Equal for two watches only if nothing differs but the values of real leaves."""

    def __init__(self, marks: list[Any]) -> None:
        # It is looked up several times in a call, and a tuple would be hashed anew at each.
        self._marks, self._hash = marks, hash(tuple(marks))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._marks == other._marks


class Watch:
    """What a model and a proposal could read when it was made.

    Attributes:
        survey: None if they reach something that cannot be watched.
        leaves, contents: every tensor that they could read, and its bytes at that time.
        fingerprint: it keeps nothing of the user's alive. None if there is an `obstacle`.
        obstacle: in words, what cannot be watched or compared.
    """

    def __init__(self, model: Any, proposal: Any) -> None:
        self.survey: Survey | None = None
        self.leaves: list[Tensor] = []
        self.contents: list[bytes] = []
        self.fingerprint: Fingerprint | None = None
        self.obstacle: str | None
        try:
            survey = Survey(model, proposal)
        except Opaque as reason:
            self.obstacle = str(reason)
            return
        self.survey, self.leaves, self.contents = survey, survey.leaves, survey.contents
        self._snapshot, self.obstacle = _references(survey), survey.unmarked
        self._locate_leaves()
        if len(survey.marks) > _LONGEST_FINGERPRINT:
            self.obstacle = "the model holds too many Python values to compare"
        if not self.obstacle:
            self.fingerprint = Fingerprint(survey.marks)

    def unchanged(self) -> bool:
        return self.brought_up_to_date() is self

    def brought_up_to_date(self) -> "Watch | None":
        """Itself if nothing has changed, a new one if only real leaves' values have, or None."""
        if (survey := self.survey) is None or self._snapshot is None or any(survey.empty):
            return None
        now = _references(survey)
        if now is None or len(now) != len(self._snapshot):
            return None
        if not all(map(operator.is_, now, self._snapshot)):
            return None
        for array, shape, data in survey.arrays:
            if array.shape != shape or array.tobytes() != data:
                return None
        # By value, since writing through `.data` or NumPy leaves no other mark.
        is_in_place = _whereabouts(self.leaves) == self._whereabouts
        if is_in_place and all(map(bytes.startswith, self.contents, self._memory)):
            return self
        if list(map(form_of, self.leaves)) != survey.forms:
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
        """So that their memory can be compared with no copy, for as long as it stays in place."""
        self._whereabouts = _whereabouts(self.leaves)
        self._memory: list[Any] = [
            (ctypes.c_char * len(data)).from_address(leaf.data_ptr()) if data else b""
            for leaf, data in zip(self.leaves, self.contents, strict=True)
        ]

    def variables(self) -> Iterator[Any]:
        """What the globals and the closures that they name hold now."""
        return _variables(self.survey) if self.survey else iter(())


def _whereabouts(leaves: list[Tensor]) -> list[tuple]:
    return [(t.data_ptr(), t.shape, t.stride(), t.dtype, t.requires_grad) for t in leaves]


def _variables(survey: Survey) -> Iterator[Any]:
    return itertools.chain(
        map(dict.get, survey.namespaces, survey.names, itertools.repeat(ABSENT)),
        map(_contents_of_cell, survey.cells),
    )


def _references(survey: Survey) -> list[Any] | None:
    """All that the watched objects refer to now. None if something has been deleted."""
    try:
        return [
            *itertools.chain.from_iterable(survey.collections),
            *map(operator.getitem, survey.owners, survey.keys),
            *_variables(survey),
            *itertools.chain.from_iterable(map(_code_and_defaults, survey.functions)),
            *map(type, survey.objects),
            *map(vars, survey.objects),
        ]
    except (KeyError, ValueError, RuntimeError):  # The last, if another thread is changing a dict.
        return None
