"""Reads and restores the containers, attributes and variables that a step could write to."""

import sys
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsr._compiled.reuse import _trusted_code
from torchsr._compiled.reuse._findings import ABSENT, CACHE, SEQUENCES, Findings, Slots, cached_by
from torchsr._compiled.reuse._places import CLOSURE, GLOBAL, Place


class Holder(NamedTuple):
    """A mutable place. `read(owner)` lists its contents, and `write` restores them."""

    owner: Any
    read: Callable[[Any], list[Any]]
    write: Callable[[Any, list[Any]], None]
    place: Place


def holders(found: Findings) -> Iterator[Holder]:
    """All the mutable places among the objects that a survey has found."""
    followed, namespaces = set(found.functions), dict[int, tuple[dict, Place]]()
    for _, thing, place in found.things.values():
        kind = type(thing)
        if issubclass(kind, type):
            if not _trusted_code.is_a_librarys(thing) or _trusted_code.is_injected(thing):
                yield Holder(thing, _read_class, _write_class, place)
            continue
        if issubclass(kind, types.ModuleType):
            namespaces[id(vars(thing))] = vars(thing), place
            continue
        if issubclass(kind, dict):
            yield Holder(thing, _read_dict, _write_dict, place)
        elif issubclass(kind, SEQUENCES):
            yield Holder(thing, list, _write_sequence, place)
        elif kind is np.ndarray and thing.dtype.hasobject:
            yield Holder(thing, lambda array: list(array.flat), _write_array, place)
        elif kind is CACHE:
            yield Holder(thing, cached_by, lambda cache, _: cache.cache_clear(), place)
        elif kind is types.FunctionType:
            if thing in followed:
                namespaces.setdefault(id(thing.__globals__), (thing.__globals__, place))
            for name, cell in zip(thing.__code__.co_freevars, thing.__closure__ or (), strict=True):
                contents = Slots(cell, [vars(types.CellType)["cell_contents"]])
                yield Holder(contents, list, Slots.assign, (place, CLOSURE, name))
        if kind in (dict, list, tuple) or issubclass(kind, Tensor | types.MethodType):
            continue
        if slots := Slots.of(thing):
            yield Holder(slots, list, Slots.assign, place)
        if type(attributes := getattr(thing, "__dict__", None)) is dict:
            yield Holder(attributes, _read_dict, _write_dict, place)
            yield Holder(thing, lambda owner: [type(owner)], _write_type, place)
    # Only the globals that the step may assign to, since the others are other threads' business.
    for namespace, place in namespaces.values():
        for name in found.mentions.stored:
            yield Holder((namespace, name), _read_global, _write_global, (place, GLOBAL, name))


def lies_in_a_library(holder: Holder, found: Findings) -> bool:
    """Whether the model reaches `holder` through an installed function, class or module."""
    things = {id(place): thing for _, thing, place in found.things.values()}
    place, homes = holder.place, []
    while place is not None:
        thing, (place, _, key) = things.get(id(place)), place
        if isinstance(thing, types.FunctionType):
            homes.append(thing.__globals__.get("__name__"))
        elif isinstance(thing, type | types.ModuleType):
            homes.append(thing.__module__ if isinstance(thing, type) else thing.__name__)
        elif place is None and thing is None and key in sys.modules:
            homes.append(key)
    return any(map(_trusted_code.is_installed, homes))


def _read_dict(items: Any) -> list[Any]:
    return [*items.keys(), *items.values()]


def _pairs(references: list[Any]) -> dict[Any, Any]:
    half = len(references) // 2
    return dict(zip(references[:half], references[half:], strict=True))


def changed_key(items: dict, references: list[Any]) -> Any:
    """A key of `items` whose value has changed since these `references` were read."""
    before = _pairs(references)
    keys = (key for key in items | before if items.get(key, ABSENT) is not before.get(key, ABSENT))
    return next(keys, "__dict__")


def _write_dict(items: dict, references: list[Any]) -> None:
    before = _pairs(references)
    # Not by emptying it, since it may be the attributes of a model that another thread is using.
    for key in [key for key in items if key not in before]:
        del items[key]
    if list(items) != list(before):
        items.clear()
    for key, value in before.items():
        items[key] = value


def _read_class(kind: type) -> list[Any]:
    return _read_dict(vars(kind))


def _write_class(kind: type, references: list[Any]) -> None:
    before = _pairs(references)
    for name in vars(kind).keys() - before.keys():
        delattr(kind, name)
    for name, value in before.items():
        if vars(kind).get(name, ABSENT) is not value:
            setattr(kind, name, value)


def _write_type(owner: Any, references: list[Any]) -> None:
    object.__setattr__(owner, "__class__", *references)


def _write_sequence(items: Any, references: list[Any]) -> None:
    items.clear()
    (items.update if isinstance(items, set) else items.extend)(references)


def _write_array(array: np.ndarray, references: list[Any]) -> None:
    for index, value in zip(np.ndindex(array.shape), references, strict=True):
        array[index] = value


def _read_global(variable: tuple[dict, str]) -> list[Any]:
    return [variable[0].get(variable[1], ABSENT)]


def _write_global(variable: tuple[dict, str], references: list[Any]) -> None:
    namespace, name = variable
    namespace[name] = references[0]
    if references[0] is ABSENT:
        del namespace[name]
