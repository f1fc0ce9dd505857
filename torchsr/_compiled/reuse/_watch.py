"""Finds all that a model can read, to tell whether a trace can be used again.

It follows attributes, containers, closures, and the globals that the code names. If it meets what
it cannot see into, it gives up, and every call is traced afresh. That is slower, and never wrong.
"""

import collections
import enum
import functools
import itertools
import operator
import types
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsr._compiled.record._bytes import bytes_of
from torchsr._compiled.reuse import _trusted_code
from torchsr._compiled.reuse._trusted_code import PLAIN, is_pure
from torchsr._core import _torch_internals

_MOST_OBJECTS, _LONGEST_FINGERPRINT = 5000, 50_000
_DICTS = (dict, collections.OrderedDict)
_UNREAD_MEMBERS = {"__dict__", "__weakref__", "__annotations__", "_abc_impl"}
_CODE = (types.FunctionType, property, classmethod)
_ABSENT = object()


class _Opaque(Exception):
    pass


def _form(tensor: Tensor) -> tuple:
    where = tensor.storage_offset()
    return tensor.shape, tensor.stride(), where, tensor.dtype, tensor.requires_grad, tensor.is_cpu


class Watch:
    """What `roots` could read when it was made.

    Attributes:
        leaves, contents: every tensor that they could read, and its bytes at that time.
        fingerprint: equal for two watches only if nothing differs but the values of real leaves.
            It keeps nothing of the user's alive. None if that cannot be told.
    """

    def __init__(self, *roots: Any) -> None:
        self.leaves: list[Tensor] = []
        self.contents: list[bytes] = []
        self.fingerprint: tuple | None = None
        self._collections: list[Any] = []
        self._namespaces: list[dict] = []
        self._keys: list[str] = []
        self._cells: list[types.CellType] = []
        self._objects: list[Any] = []
        self._forms: list[tuple] = []
        self._arrays: list[tuple[np.ndarray, tuple, bytes]] = []
        self._seen: dict[int, tuple[int, Any]] = {}
        self._modules: dict[types.ModuleType, set[str]] = {}
        self._read: set[str] = set()
        self._marks: list[Any] = []
        self._is_described = True
        hooks = nn.modules.module._global_forward_hooks, nn.modules.module._global_forward_pre_hooks
        try:
            self._visit((*roots, *hooks))
            self._visit_modules()
            self._snapshot: list[Any] | None = list(self._references())
        except (_Opaque, ValueError, RuntimeError):  # An empty cell, or too deep a recursion.
            self._snapshot, self._cells = None, []
            return
        # By `id`, code could tell two models apart that are alike in all else.
        is_alike = self._is_described and self._read.isdisjoint(("id", "hash"))
        if is_alike and len(self._marks) < _LONGEST_FINGERPRINT:
            self.fingerprint = tuple(self._marks)

    def unchanged(self) -> bool:
        if self._snapshot is None:
            return False
        now = list(self._references())
        if len(now) != len(self._snapshot) or not all(map(operator.is_, now, self._snapshot)):
            return False
        # By value, since writing through `.data` or NumPy leaves no other mark.
        for tensor, form, data in zip(self.leaves, self._forms, self.contents, strict=True):
            if _form(tensor) != form or bytes_of(tensor) != data:
                return False
        return all(a.shape == shape and a.tobytes() == data for a, shape, data in self._arrays)

    def _references(self) -> Iterator[Any]:
        return itertools.chain(
            itertools.chain.from_iterable(self._collections),
            self.variables(),
            map(type, self._objects),
        )

    def variables(self) -> Iterator[Any]:
        """What the globals and the closures that they name hold now."""
        return itertools.chain(
            map(dict.get, self._namespaces, self._keys, itertools.repeat(_ABSENT)),
            map(operator.attrgetter("cell_contents"), self._cells),
        )

    def _visit(self, things: Iterable[Any]) -> None:
        marks, seen = self._marks, self._seen
        for thing in things:
            kind = type(thing)
            if kind in PLAIN:
                marks += kind, thing
            elif id(thing) in seen:
                marks += "again", seen[id(thing)][0]
            elif kind in _DICTS:
                # Most objects are these, and most of these a module's empty tables of hooks.
                seen[id(thing)] = len(seen), thing
                marks += kind, len(thing)
                self._collections += thing, thing.values()
                if thing:
                    self._visit([*thing, *thing.values()])
            elif thing is _ABSENT:
                marks.append("absent")
            elif isinstance(thing, _trusted_code.IMMUTABLE) and not isinstance(thing, enum.Enum):
                marks += weakref.ref(kind), _trusted_code.description(thing)
                self._is_described &= marks[-1] is not None
            else:
                seen[id(thing)] = len(seen), thing
                marks.append(weakref.ref(kind))
                parts = self._parts(thing)
                marks.append(len(parts))
                if parts:
                    self._visit(parts)
        if len(seen) > _MOST_OBJECTS:
            raise _Opaque

    def _parts(self, thing: Any) -> list[Any]:
        """Start watching `thing`, mark what is its own, and return what can be reached from it."""
        if isinstance(thing, types.FunctionType):
            return self._parts_of_function(thing)
        if isinstance(thing, type):
            return self._parts_of_class(thing)
        if isinstance(thing, Tensor):
            return self._parts_of_tensor(thing)
        if type(thing) is np.ndarray and not thing.dtype.hasobject:
            self._arrays.append((thing, thing.shape, data := thing.tobytes()))
            self._marks += thing.dtype, thing.shape, thing.strides, _trusted_code.digest(data)
            return []
        if isinstance(thing, types.ModuleType):
            self._modules[thing] = set()
            self._marks.append(weakref.ref(thing))
            return []
        if isinstance(thing, types.BuiltinFunctionType):
            owner = thing.__self__
            if not (owner is None or isinstance(owner, types.ModuleType | type)):
                return [thing.__qualname__, owner]
            if not is_pure(thing.__module__):
                raise _Opaque
            self._marks.append(thing)
            return []
        return self._parts_of_object(thing)

    def _parts_of_tensor(self, tensor: Tensor) -> list[Any]:
        is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout is torch.strided
        if not (is_plain and tensor.is_cpu) or _torch_internals.is_lazy(tensor):
            raise _Opaque
        if tensor.is_quantized:
            raise _Opaque
        self.leaves.append(tensor)
        self._forms.append(form := _form(tensor))
        self.contents.append(data := bytes_of(tensor))
        values = None if tensor.is_floating_point() else _trusted_code.digest(data)
        self._marks += form, tensor.is_leaf, tensor.is_inference(), values
        return [vars(tensor)]

    def _parts_of_class(self, kind: type) -> list[Any]:
        self._marks.append(weakref.ref(kind))
        if is_pure(kind.__module__) and not kind.__module__.startswith("torchsr.models"):
            return []
        self._collections.append(vars(kind).values())
        # A distribution's constructor runs in the step, unlike a module's.
        unread = _UNREAD_MEMBERS | {"__init__"} if issubclass(kind, nn.Module) else _UNREAD_MEMBERS
        members = {name: value for name, value in vars(kind).items() if name not in unread}
        self._marks.append(tuple(members))
        return [*members.values(), *kind.__bases__]

    def _parts_of_function(self, function: types.FunctionType) -> list[Any]:
        enclosed = []
        if cells := function.__closure__:
            self._cells += cells
            enclosed = [cell.cell_contents for cell in cells]
        # By its globals, since a decorator's wrapper takes the name of what it wraps.
        if is_pure(function.__globals__.get("__name__")):
            self._marks.append(weakref.ref(function))
            return enclosed
        names = _trusted_code.names_in(function.__code__)
        if names & _trusted_code.REACHING:
            raise _Opaque
        self._read |= names
        self._marks += function.__code__, function.__name__
        self._collections.append(_Attributes(function, "__code__", "__defaults__"))
        found = self._named(function.__globals__, names)
        return [*enclosed, *found, function.__defaults__, function.__kwdefaults__, vars(function)]

    def _parts_of_object(self, thing: Any) -> list[Any]:
        if isinstance(thing, types.MethodType):
            return [thing.__func__, thing.__self__]
        if isinstance(thing, staticmethod | classmethod):
            return [thing.__func__]
        if isinstance(thing, property):
            return [thing.fget]
        if isinstance(thing, functools.partial):
            return [thing.func, thing.args, thing.keywords]
        if isinstance(thing, types.MethodDescriptorType | types.WrapperDescriptorType):
            self._marks.append(thing)
            return []
        if isinstance(thing, enum.Enum):
            # The class's own workings are in C, and so are left out.
            kinds = [kind for kind in type(thing).__mro__ if not is_pure(kind.__module__)]
            code = [m for kind in kinds for m in vars(kind).values() if isinstance(m, _CODE)]
            self._collections += [vars(thing).values(), *(vars(kind).values() for kind in kinds)]
            return [*(value for value in vars(thing).values() if value is not type(thing)), *code]
        if type(thing) is weakref.ref:
            return [thing()]
        parts: list[Any] = [type(thing)]
        if isinstance(thing, dict):
            self._collections += [thing.keys(), thing.values()]
            parts += [*thing.keys(), *thing.values()]
        elif isinstance(thing, list | set | tuple | frozenset):
            self._collections.append(thing)
            parts += thing
        elif not _trusted_code.is_all_in_its_dict(type(thing)):
            raise _Opaque
        if hasattr(thing, "__dict__"):
            self._objects.append(thing)
            parts.append(vars(thing))
            for name in getattr(type(thing), "_unread_by_steps", ()):
                unread = vars(thing).get(name)
                self._seen.setdefault(id(unread), (len(self._seen), unread))
        return parts

    def _named(self, namespace: dict, names: Iterable[str]) -> list[Any]:
        self._marks.append(keys := tuple(names))
        self._namespaces += [namespace] * len(keys)
        self._keys += keys
        return [namespace.get(key, _ABSENT) for key in keys]

    def _visit_modules(self) -> None:
        """Of a Python module, only the names that some code mentions can be read."""
        while unread := [
            (m, self._read - done) for m, done in self._modules.items() if self._read - done
        ]:
            for module, names in unread:
                self._modules[module] |= names
                if not is_pure(module.__name__) and (
                    {"getattr", "vars", "__dict__"} & names or "__getattr__" in vars(module)
                ):
                    raise _Opaque
                if module.__name__.startswith(_trusted_code.IMPURE):
                    raise _Opaque
                self._visit(self._named(vars(module), filter(vars(module).__contains__, names)))


class _Attributes:
    def __init__(self, owner: Any, *names: str) -> None:
        self._owner, self._read = owner, operator.attrgetter(*names)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._read(self._owner))
