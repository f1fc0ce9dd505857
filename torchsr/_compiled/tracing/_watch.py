"""Tells whether anything that a model can read has changed, so that a trace can be used again.

It follows attributes, containers, closures, and the globals that the code names. If it meets what
it cannot see into, it gives up, and every call is traced afresh. That is slower, and never wrong.
"""

import collections
import ctypes
import dis
import enum
import functools
import itertools
import numbers
import operator
import pathlib
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_MOST_OBJECTS = 5000
_IMMUTABLE = (
    *(type(None), type(...), numbers.Number, np.generic, str, bytes, range, slice, enum.Enum),
    *(torch.dtype, torch.device, np.dtype, np.ufunc, pathlib.PurePath),
)
# Code from these depends on its arguments alone, or draws, which the recorder sees.
_PURE: tuple[str, ...] = (
    "torch",
    "torchsr",
    "math",
    "operator",
    "_operator",
    "builtins",
    "numpy",
    "abc",
    "typing",
)
_PURE += ("functools", "itertools", "collections", "dataclasses", "pyro.distributions", "pyro.ops")
_IMPURE = ("numpy.random", "numpy.lib._npyio_impl", "torch.serialization")
# With these, code can reach what it does not name.
_REACHING = {
    "eval",
    "exec",
    "globals",
    "open",
    "input",
    "__import__",
    "load",
    "loadtxt",
    "fromfile",
}
_ABSENT = object()


class _Opaque(Exception):
    pass


def _is_pure(thing: Any) -> bool:
    module = f"{getattr(thing, '__module__', None)}."
    return not module.startswith(_IMPURE) and module.startswith(tuple(f"{n}." for n in _PURE))


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> frozenset[str]:
    """The globals and attributes that `code` may read."""
    imports = any(step.opname == "IMPORT_NAME" for step in dis.get_instructions(code))
    inner = [_names(part) for part in code.co_consts if isinstance(part, types.CodeType)]
    return frozenset(code.co_names).union(*inner, ["__import__"] * imports)


def _tensor_state(tensor: Tensor) -> tuple:
    return tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype, tensor.requires_grad


class Watch:
    """What `roots` could read when it was made."""

    def __init__(self, *roots: Any) -> None:
        self._collections: list[Any] = [nn.modules.module._global_forward_hooks.values()]
        self._collections.append(nn.modules.module._global_forward_pre_hooks.values())
        self._namespaces: list[dict] = []
        self._keys: list[str] = []
        self._cells: list[types.CellType] = []
        self._objects: list[Any] = []
        self._tensors: list[tuple[Tensor, tuple, bytes]] = []
        self._arrays: list[tuple[np.ndarray, tuple, bytes]] = []
        self._seen: dict[int, Any] = {}
        self._modules: dict[types.ModuleType, set[str]] = {}
        self._read: set[str] = set()
        try:
            for root in roots:
                self._visit(root)
            self._visit_modules()
            self._snapshot: list[Any] | None = list(self._references())
        except (_Opaque, ValueError, RecursionError):  # A closure's cell may be empty.
            self._snapshot = None

    def unchanged(self) -> bool:
        if self._snapshot is None:
            return False
        now = list(self._references())
        if len(now) != len(self._snapshot) or not all(map(operator.is_, now, self._snapshot)):
            return False
        # By value, since writing through `.data` or NumPy leaves no other mark.
        for tensor, state, data in self._tensors:
            if _tensor_state(tensor) != state or ctypes.string_at(state[0], len(data)) != data:
                return False
        return all(a.shape == shape and a.tobytes() == data for a, shape, data in self._arrays)

    def _references(self) -> Iterator[Any]:
        return itertools.chain(
            itertools.chain.from_iterable(self._collections),
            map(dict.get, self._namespaces, self._keys, itertools.repeat(_ABSENT)),
            map(operator.attrgetter("cell_contents"), self._cells),
            map(type, self._objects),
        )

    def _visit(self, thing: Any) -> None:
        if isinstance(thing, _IMMUTABLE) or id(thing) in self._seen or thing is _ABSENT:
            return
        self._seen[id(thing)] = thing
        if len(self._seen) > _MOST_OBJECTS:
            raise _Opaque
        for part in self._parts(thing):
            self._visit(part)

    def _parts(self, thing: Any) -> list[Any]:
        """Start watching `thing`, and return what can be reached from it."""
        if isinstance(thing, Tensor):
            if type(thing) not in (Tensor, nn.Parameter) or not thing.is_cpu or thing.is_sparse:
                raise _Opaque
            spans = zip(thing.shape, thing.stride(), strict=True)
            extent = 1 + sum((size - 1) * stride for size, stride in spans) if thing.numel() else 0
            data = ctypes.string_at(thing.data_ptr(), extent * thing.element_size())
            self._tensors.append((thing, _tensor_state(thing), data))
            return []
        if type(thing) is np.ndarray and not thing.dtype.hasobject:
            self._arrays.append((thing, thing.shape, thing.tobytes()))
            return []
        if isinstance(thing, types.ModuleType):
            self._modules[thing] = set()
            return []
        if isinstance(thing, type):
            if _is_pure(thing) and not thing.__module__.startswith("torchsr.models"):
                return []
            self._collections.append(vars(thing).values())
            skipped = ("__init__", "__dict__", "__weakref__", "__annotations__", "_abc_impl")
            members = [value for name, value in vars(thing).items() if name not in skipped]
            # A distribution's constructor runs in the step, unlike a module's.
            built = [] if issubclass(thing, nn.Module) else [vars(thing).get("__init__")]
            return [*members, *built, *thing.__bases__]
        if isinstance(thing, types.FunctionType):
            return self._parts_of_function(thing)
        if isinstance(thing, types.BuiltinFunctionType):
            owner = thing.__self__
            if not (owner is None or isinstance(owner, types.ModuleType | type)):
                return [owner]
            if _is_pure(thing):
                return []
            raise _Opaque
        return self._parts_of_object(thing)

    def _parts_of_function(self, function: types.FunctionType) -> list[Any]:
        cells = function.__closure__ or ()
        self._cells += cells
        enclosed = [cell.cell_contents for cell in cells]
        # By its globals, since a decorator's wrapper takes the name of what it wraps.
        home = types.SimpleNamespace(__module__=function.__globals__.get("__name__"))
        if _is_pure(home):
            return enclosed
        names = _names(function.__code__)
        if names & _REACHING:
            raise _Opaque
        self._read |= names
        self._collections.append(_Attributes(function, "__code__", "__defaults__"))
        found = [self._named(function.__globals__, name) for name in names]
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
            return []
        parts, is_collection = (
            [type(thing)],
            isinstance(thing, dict | list | set | tuple | frozenset),
        )
        if isinstance(thing, dict):
            self._collections += [thing.keys(), thing.values()]
            parts += [*thing.keys(), *thing.values()]
        elif is_collection:
            self._collections.append(thing)
            parts += thing
        elif not _is_all_in_its_dict(type(thing)):
            raise _Opaque
        if hasattr(thing, "__dict__") and type(thing) is not collections.OrderedDict:
            self._objects.append(thing)
            parts.append(vars(thing))
        return parts

    def _named(self, namespace: dict, name: str) -> Any:
        self._namespaces.append(namespace)
        self._keys.append(name)
        return namespace.get(name, _ABSENT)

    def _visit_modules(self) -> None:
        """Of a Python module, only the names that some code mentions can be read."""
        while unread := [
            (m, self._read - done) for m, done in self._modules.items() if self._read - done
        ]:
            for module, names in unread:
                self._modules[module] |= names
                home = types.SimpleNamespace(__module__=module.__name__)
                if not _is_pure(home) and (
                    {"getattr", "vars", "__dict__"} & names or "__getattr__" in vars(module)
                ):
                    raise _Opaque
                if module.__name__.startswith(_IMPURE):
                    raise _Opaque
                for name in names & vars(module).keys():
                    self._visit(self._named(vars(module), name))


def _is_all_in_its_dict(kind: type) -> bool:
    """Whether instances have no slots and no state in C."""
    return kind is types.SimpleNamespace or all(
        base.__flags__ & _MADE_BY_CLASS_STATEMENT == _HEAP_TYPE
        and not vars(base).get("__slots__")
        and not isinstance(vars(base).get("__new__"), types.BuiltinFunctionType)
        and type(base).__name__ != "pybind11_type"
        for base in kind.__mro__[:-1]
    )


_HEAP_TYPE = 1 << 9
_MADE_BY_CLASS_STATEMENT = _HEAP_TYPE | 1 << 8


class _Attributes:
    def __init__(self, owner: Any, *names: str) -> None:
        self._owner, self._read = owner, operator.attrgetter(*names)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._read(self._owner))
