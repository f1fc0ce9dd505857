"""Protects the user's objects from a trace: no dummy stays in them, and changes can be undone.

A trace runs the model's methods several times, on meaningless values. If the step compiles, what it
leaves behind stays, such as a constant in a cache. Otherwise it is all rolled back.
"""

import ctypes
import gc
import operator
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.record._bytes import bytes_of
from torchsr._compiled.record._dummies import Traced
from torchsr._compiled.record._holders import Holder, changed_key, holders, lies_in_a_library
from torchsr._compiled.record._stand_ins import is_stand_in
from torchsr._compiled.reuse import _places
from torchsr._compiled.reuse._findings import CACHE, Findings
from torchsr._compiled.reuse._places import Place
from torchsr._core import _torch_internals

# A new value is searched for dummies to this many objects.
_MOST_SEARCHED = 100_000


class Belongings:
    """A snapshot of the objects that a survey has found, taken before a trace.

    Attributes:
        found: the survey's findings.
        were_written_to: whether the last record ended with any of them changed.
    """

    def __init__(self, found: Findings) -> None:
        self.found, self.were_written_to = found, False
        things = [thing for _, thing, _ in found.things.values()]
        self._transforms = [(vars(t), dict(vars(t))) for t in things if isinstance(t, Transform)]
        with _torch_internals.without_function_modes():
            self._holders = [(each, each.read(each.owner)) for each in holders(found)]
            self._tensors = [_Whereabouts.of(t) for t in things if _is_in_memory(t)]
        self._overwritten: list[tuple[Tensor, bytes]] = []
        self._is_traced: Callable[[Tensor], bool] = lambda tensor: False

    def note_write(self, tensor: Tensor) -> None:
        """Save the values of a tensor from outside the step, which is about to be written to."""
        with _torch_internals.without_function_modes():
            if _is_in_memory(tensor) and tensor.is_cpu:
                self._overwritten.append((tensor.detach(), bytes_of(tensor)))

    def may_share(self, tensor: Tensor) -> bool:
        """Whether the memory that `tensor` has borrowed from NumPy may be the user's."""
        storage = tensor.untyped_storage()
        memory = np.asarray((ctypes.c_uint8 * storage.nbytes()).from_address(storage.data_ptr()))
        if self.found.opaque or any(np.may_share_memory(memory, a) for a in self._arrays()):
            return True
        others = (leaf.untyped_storage() for leaf in self.found.leaves)
        return any(0 <= storage.data_ptr() - each.data_ptr() < each.nbytes() for each in others)

    def inspect(self, is_traced: Callable[[Tensor], bool]) -> None:
        """After a trace, raise `Unsupported` if the objects hold a dummy or a stand-in."""
        self._is_traced = is_traced
        self._forget_transformed_values()
        with _torch_internals.without_function_modes():
            changed, moved = self._changed(), self._moved()
            if place := self._place_of_a_dummy(changed, moved):
                reason = "a method keeps something on the model or elsewhere"
                raise Unsupported(f"{reason}, in {_places.in_words(place)}")
        self.were_written_to = bool(changed or moved or self._overwritten or self._rewritten())

    def first_change(self) -> str:
        """In words, one of the things that the last record changed."""
        with _torch_internals.without_function_modes():
            for holder, before, _ in self._changed():
                place, owner = holder.place, holder.owner
                if type(owner) is dict and self._thing_at(place) is not owner:  # Attributes.
                    place = place, _places.ATTRIBUTE, changed_key(owner, before)
                return _places.in_words(place)
        return "a tensor or an array in place"

    def _thing_at(self, place: Place) -> Any:
        return next((thing for _, thing, at in self.found.things.values() if at is place), None)

    def restore(self) -> None:
        """Roll the objects back to the snapshot. It is safe to call again after an interrupt."""
        self._forget_transformed_values()
        with _torch_internals.without_function_modes():
            for tensor, data in reversed(self._overwritten):
                ctypes.memmove(tensor.data_ptr(), data, len(data))
            changed, moved = self._changed(), self._moved()
            # If the step's code cannot have made these changes, another thread has.
            if self.found.mentions.writes or self._place_of_a_dummy(changed, moved):
                for holder, before, new in changed:
                    # A cache can only be emptied, and a library's tables are seen only in part.
                    is_left = type(holder.owner) is CACHE or lies_in_a_library(holder, self.found)
                    if not is_left or self._hold_a_dummy(new):
                        holder.write(holder.owner, before)
                for whereabouts in moved:
                    whereabouts.restore()
            for array, data in self._rewritten():
                array[...] = np.frombuffer(data, array.dtype).reshape(array.shape)
        self._overwritten.clear()
        self.were_written_to = False

    def _forget_transformed_values(self) -> None:
        """A transform with `cache_size=1` keeps its last argument, and never needs it."""
        for attributes, before in self._transforms:
            attributes.update({k: v for k, v in before.items() if k.startswith("_cache")})

    def _changed(self) -> list[tuple[Holder, list[Any], list[Any]]]:
        """Each holder that has changed, with its old contents and with what is new in it."""
        changed = []
        for holder, before in self._holders:
            now = holder.read(holder.owner)
            if len(now) != len(before) or not all(map(operator.is_, now, before)):
                old = set(map(id, before))
                changed.append((holder, before, [each for each in now if id(each) not in old]))
        return changed

    def _moved(self) -> list["_Whereabouts"]:
        return [each for each in self._tensors if each.has_changed()]

    def _arrays(self) -> list[np.ndarray]:
        return [np.asarray(array) for array, _, _ in self.found.arrays]

    def _rewritten(self) -> list[tuple[np.ndarray, bytes]]:
        """The arrays that have other values, with their old bytes."""
        return [
            (np.asarray(array), data)
            for array, form, data in (self.found.arrays if self.found.mentions.writes else ())
            if (array.shape, array.dtype) == form and array.tobytes() != data
        ]

    def _place_of_a_dummy(
        self, changed: list[tuple[Holder, list[Any], list[Any]]], moved: list["_Whereabouts"]
    ) -> Place | None:
        for holder, _, new in changed:
            if self._hold_a_dummy(new):
                return holder.place
        for tensor, *_ in moved:
            if self._hold_a_dummy([tensor, _gradient(tensor)]):
                return self.found.things[id(tensor)][2]
        return None

    def _hold_a_dummy(self, values: list[Any]) -> bool:
        """Search `values` recursively. Surveyed objects are skipped, as they are checked apart."""
        waiting, seen = list(values), set[int]()
        while waiting and len(seen) < _MOST_SEARCHED:
            kind = type(value := waiting.pop())
            if issubclass(kind, Tensor):
                if kind is Traced or (_is_in_memory(value) and self._is_traced(value)):
                    return True
            elif is_stand_in(value):
                return True
            elif id(value) not in seen and id(value) not in self.found.things:
                seen.add(id(value))
                if kind is types.FunctionType:
                    waiting += value.__closure__, value.__defaults__, value.__kwdefaults__
                elif not issubclass(kind, type | types.ModuleType | types.FrameType):
                    waiting += gc.get_referents(value)
        return False


class _Whereabouts(NamedTuple):
    """A tensor's class, storage and gradient, which `.data = x` or a lazy layer would change."""

    tensor: Tensor
    kind: type
    data: Tensor
    gradient: Tensor | None

    @classmethod
    def of(cls, tensor: Tensor) -> "_Whereabouts":
        return cls(tensor, type(tensor), tensor.data, _gradient(tensor))

    def has_changed(self) -> bool:
        address = _torch_internals.storage_address
        is_in_place = type(self.tensor) is self.kind and address(self.tensor) == address(self.data)
        return not is_in_place or _gradient(self.tensor) is not self.gradient

    def restore(self) -> None:
        self.tensor.__class__ = self.kind
        self.tensor.data = self.data
        if _gradient(self.tensor) is not self.gradient:
            self.tensor.grad = self.gradient


def _is_in_memory(thing: Any) -> bool:
    return issubclass(type(thing), Tensor) and thing.layout is torch.strided


def _gradient(tensor: Tensor) -> Tensor | None:
    return tensor.grad if tensor.is_leaf else None
