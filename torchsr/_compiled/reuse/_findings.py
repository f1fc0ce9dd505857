"""What a survey of a model has found, and how to look at the same things again."""

import collections
import functools
import gc
import itertools
import operator
import types
from collections.abc import Callable, Iterable, Iterator, KeysView, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchsr._compiled.reuse import _places
from torchsr._compiled.reuse._names import Mentions
from torchsr._compiled.reuse._places import Place

Visit = Callable[[Place | None, str, Iterable[tuple[Any, Any]]], None]
"""Takes a survey to some things, given their owner's place, the way from it, and their keys."""

ABSENT = object()
SEQUENCES = list, set, collections.deque
CACHE = type(functools.cache(print))
_code_and_defaults = operator.attrgetter("__code__", "__defaults__", "__kwdefaults__")
_contents_of_cell = operator.attrgetter("cell_contents")


def form_of(tensor: Tensor) -> tuple:
    """A tensor's metadata: all that Python can learn without reading its values."""
    layout = tensor.shape, tensor.stride(), tensor.storage_offset()
    return layout, tensor.dtype, tensor.requires_grad, tensor.is_leaf, tensor.is_cpu


def cached_by(cache: Any) -> list[Any]:
    """The arguments and the results in an `lru_cache`, which only the garbage collector shows."""
    parts = [part for part in gc.get_referents(cache) if part is not vars(cache)]
    table = next(part for part in reversed(parts) if type(part) is dict)
    others = [part for part in parts if part is not table and not isinstance(part, type)]
    return [*others, *table, *table.values()]


class Findings:
    """The result of a survey: all that a model and a proposal could read at one time.

    Attributes:
        things: `(number, object, place)` for each object that was met, keyed by its `id`.
        mentions: what the code that was met may do.
        leaves, forms, contents, leaf_places: every tensor, with its metadata, bytes and place.
        arrays: each with its shape and dtype, and its bytes.
        marks: a fingerprint of everything but the values of floating-point leaves.
            They keep nothing of the user's alive.
        opaque: the first thing that could not be watched, or None.
        unmarked: why the marks may not tell all, or None.
        collections, empty: the containers whose items were read, and the dicts that were empty.
        objects, functions, cells: whose class and dict, code and defaults, and contents were read.
        namespaces, names: where each global was read.
        absent: a module's names, and those that code mentions and it does not have.
        owners, keys: where each attribute was read, if its owner has others that were not.
        trail: where each thing's marks begin, and its place.
    """

    def __init__(self) -> None:
        self.things: dict[int, tuple[int, Any, Place]] = {}
        self.mentions = Mentions()
        self.leaves: list[Tensor] = []
        self.forms: list[tuple] = []
        self.contents: list[bytes] = []
        self.leaf_places: list[Place] = []
        self.arrays: list[tuple[np.ndarray, tuple, bytes]] = []
        self.marks: list[Any] = []
        self.opaque: str | None = None
        self.unmarked: str | None = None
        self.collections: list[Iterable[Any]] = []
        self.empty: list[dict] = []
        self.objects: list[Any] = []
        self.functions: list[types.FunctionType] = []
        self.cells: list[types.CellType] = []
        self.namespaces: list[dict] = []
        self.names: list[str] = []
        self.absent: list[tuple[KeysView[str], set[str]]] = []
        self.owners: list[Mapping[str, Any]] = []
        self.keys: list[str] = []
        self.trail: list[tuple[int, Place]] = []

    def note_obstacle(self, problem: str, place: Place | None = None) -> None:
        """Note why the object at `place`, or else the one being visited, cannot be watched."""
        if self.opaque is None:
            self.opaque = f"{_places.with_its_origin(place or self.trail[-1][1])} {problem}"
            if self.mentions.prying:
                self.opaque += f" (every attribute counts, since {self.mentions.prying})"

    def place_of_mark(self, number: int) -> Place:
        return next(place for start, place in reversed(self.trail) if start <= number)

    def variables(self) -> Iterator[Any]:
        """What the globals and the closures hold now."""
        return itertools.chain(
            map(dict.get, self.namespaces, self.names, itertools.repeat(ABSENT)),
            map(_contents_of_cell, self.cells),
        )

    def references(self) -> list[Any] | None:
        """All that the objects refer to now. None if something has been deleted or added."""
        for names, unwanted in self.absent:
            if not names.isdisjoint(unwanted):
                return None
        try:
            return [
                *itertools.chain.from_iterable(self.collections),
                *map(operator.getitem, self.owners, self.keys),
                *self.variables(),
                *itertools.chain.from_iterable(map(_code_and_defaults, self.functions)),
                *map(type, self.objects),
                *map(vars, self.objects),
            ]
        except (KeyError, ValueError, RuntimeError):  # The last, if a thread is changing a dict.
            return None


class Slots:
    """A live view of an object's `__slots__`, or of attributes that are implemented in C."""

    def __init__(self, owner: Any, slots: list[Any]) -> None:
        self._owner, self._slots, self.names = owner, slots, [slot.__name__ for slot in slots]

    @classmethod
    def of(cls, owner: Any) -> "Slots | None":
        kinds = [kind for kind in type(owner).__mro__ if vars(kind).get("__slots__")]
        members = [member for kind in kinds for member in vars(kind).values()]
        slots = [member for member in members if isinstance(member, types.MemberDescriptorType)]
        return cls(owner, slots) if slots else None

    def __iter__(self) -> Iterator[Any]:
        for slot in self._slots:
            try:
                yield slot.__get__(self._owner)
            except (AttributeError, ValueError):  # The second is an empty cell's.
                yield ABSENT

    def assign(self, values: list[Any]) -> None:
        for slot, now, value in zip(self._slots, list(self), values, strict=True):
            if now is value:
                continue
            if value is ABSENT:
                slot.__delete__(self._owner)
            else:
                slot.__set__(self._owner, value)
