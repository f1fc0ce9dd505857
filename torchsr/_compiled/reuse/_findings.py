"""What a survey of a model has found, and how to look at the same things again."""

import itertools
import operator
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchsr._compiled.reuse._places import Place

ABSENT = object()
_code_and_defaults = operator.attrgetter("__code__", "__defaults__", "__kwdefaults__")
_contents_of_cell = operator.attrgetter("cell_contents")


def form_of(tensor: Tensor) -> tuple:
    """All that Python can know of it without its values."""
    layout = tensor.shape, tensor.stride(), tensor.storage_offset()
    return layout, tensor.dtype, tensor.requires_grad, tensor.is_leaf, tensor.is_cpu


class Findings:
    """All that a model and a proposal could read at one time.

    Attributes:
        leaves, forms, contents, leaf_places: of every tensor.
        arrays: each with its shape and its bytes.
        marks: the same for two surveys only if nothing differs but the values of real leaves.
            They keep nothing of the user's alive.
        opaque: what could not be watched, or None. The survey ended there.
        unmarked: why the marks may not tell all, or None.
        collections, empty: whose items were read, and the dicts that had none.
        objects, functions, cells: whose class and dict, code and defaults, and contents were read.
        namespaces, names: where each global was read.
        owners, keys: where each attribute was read, if its owner has others that were not.
        trail: where each thing's marks begin, and its place.
    """

    def __init__(self) -> None:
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
        self.owners: list[Mapping[str, Any]] = []
        self.keys: list[str] = []
        self.trail: list[tuple[int, Place]] = []

    def place_of_mark(self, number: int) -> Place:
        return next(place for start, place in reversed(self.trail) if start <= number)

    def variables(self) -> Iterator[Any]:
        """What the globals and the closures hold now."""
        return itertools.chain(
            map(dict.get, self.namespaces, self.names, itertools.repeat(ABSENT)),
            map(_contents_of_cell, self.cells),
        )

    def references(self) -> list[Any] | None:
        """All that the objects refer to now. None if something has been deleted."""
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
    """What an object's `__slots__` hold at the time of asking."""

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
            except AttributeError:
                yield ABSENT
