"""Finds all that a model's steps can read.

It follows containers, closures, and the globals that the code names. Of the user's own objects and
classes it follows the attributes that any code it has met names, so a logger or a `fit` method that
no step uses is left out. Once some code can read attributes without naming them, it follows all.
"""

import collections
import enum
import functools
import operator
import types
import weakref
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchsr._compiled.record._bytes import bytes_of
from torchsr._compiled.reuse import _names, _places, _trusted_code
from torchsr._compiled.reuse._findings import ABSENT, Findings, Slots, form_of
from torchsr._compiled.reuse._places import ATTRIBUTE, CLOSURE, GLOBAL, ITEM, ROOT, WITHIN, Place
from torchsr._compiled.reuse._trusted_code import IMMUTABLE, NAMESPACES, PLAIN, is_pure
from torchsr._core import _torch_internals

_MOST_OBJECTS = 5000
_DICTS = (dict, collections.OrderedDict)
_SEQUENCES = (list, set, tuple, frozenset, collections.deque)
_CODE = (types.FunctionType, property, classmethod)
_DESCRIPTORS = (
    *(types.MethodDescriptorType, types.WrapperDescriptorType),
    type(vars(collections.namedtuple("Any", "field"))["field"]),
)
_UNREAD_MEMBERS = {
    *("__dict__", "__weakref__", "__annotations__", "_abc_impl", "__orig_bases__"),
    *("__dataclass_fields__", "__dataclass_params__"),
}
_PRYING = frozenset([getattr, hasattr, vars, dir, type, operator.attrgetter, operator.methodcaller])


class _Opaque(Exception):
    """Says what cannot be watched."""


class _Table(NamedTuple):
    """An object's or a class's attributes, with the names of those that were not followed yet.

    `is_record` says that the object's `==` compares them all.
    """

    attributes: Mapping[str, Any]
    place: Place
    waiting: list[str]
    is_record: bool = False


def survey(model: Any, proposal: Any) -> Findings:
    found = Findings()
    try:
        _Survey(found).make(model, proposal)
    except _Opaque as reason:
        found.opaque, found.cells = str(reason), []
    return found


class _Survey:
    def __init__(self, found: Findings) -> None:
        self._found, self._mentions = found, _names.Mentions()
        self._seen: dict[int, tuple[int, Any]] = {}
        self._modules: dict[types.ModuleType, set[str]] = {}
        self._tables: list[_Table] = []

    def make(self, model: Any, proposal: Any) -> None:
        hooks = _torch_internals.global_forward_hooks()
        try:
            self._visit(None, ROOT, [("model", model), ("proposal", proposal), *hooks.items()])
            while self._visit_tables() | self._visit_modules():
                pass
        except (ValueError, RuntimeError):  # An empty cell, or too deep a recursion.
            raise self._opaque("cannot be watched") from None
        for table in self._tables:
            self._watch_table(table)

    def _opaque(self, problem: str) -> _Opaque:
        """About the thing that is being visited."""
        reason = f"{_places.with_its_origin(self._found.trail[-1][1])} {problem}"
        if self._mentions.prying:
            reason += f" (every attribute counts, since {self._mentions.prying})"
        return _Opaque(reason)

    def _visit(self, owner: Place | None, way: str, things: Iterable[tuple[Any, Any]]) -> None:
        marks, seen, trail = self._found.marks, self._seen, self._found.trail
        for key, thing in things:
            kind, place = type(thing), (owner, way, key)
            trail.append((len(marks), place))
            marks.append(key if type(key) in PLAIN else None)
            if kind in PLAIN:
                marks += kind, thing
            elif isinstance(thing, type):
                self._note_that_it_may_be_called(thing)
                self._visit_class(thing, place)
            elif id(thing) in seen:
                marks += "again", seen[id(thing)][0]
            elif kind in _DICTS:
                # Most objects are these, and most of these a module's empty tables of hooks.
                seen[id(thing)] = len(seen), thing
                marks += kind, len(thing)
                self._visit_dict(thing, place)
            elif thing is ABSENT:
                marks.append("absent")
            elif isinstance(thing, IMMUTABLE) and not isinstance(thing, enum.Enum):
                marks += weakref.ref(kind), _trusted_code.description(thing)
                if marks[-1] is None:
                    self._found.unmarked = f"{_places.in_words(place)} cannot be compared"
            else:
                seen[id(thing)] = len(seen), thing
                if len(seen) > _MOST_OBJECTS:
                    raise self._opaque(
                        f"is among over {_MOST_OBJECTS:,} objects, too many to watch"
                    )
                marks.append(weakref.ref(kind))
                self._visit_parts(thing, place)
                marks.append(())  # No key is this, so it tells where the parts end.

    def _visit_within(self, place: Place, *things: Any) -> None:
        self._visit(place, WITHIN, enumerate(things))

    def _visit_dict(self, items: dict, place: Place, way: str = ITEM) -> None:
        if not items:
            return self._found.empty.append(items)
        self._found.collections += items.keys(), items.values()
        self._visit_within(place, *[key for key in items if type(key) is not str])
        self._visit(place, way, list(items.items()))

    def _visit_parts(self, thing: Any, place: Place) -> None:
        """Start watching `thing`, mark what is its own, and visit what can be reached from it."""
        if isinstance(thing, types.FunctionType):
            self._visit_function(thing, place)
        elif isinstance(thing, Tensor):
            self._visit_tensor(thing, place)
        elif type(thing) is np.ndarray and not thing.dtype.hasobject:
            self._found.arrays.append((thing, thing.shape, data := thing.tobytes()))
            self._found.marks += thing.dtype, thing.shape, thing.strides, _trusted_code.digest(data)
        elif isinstance(thing, types.ModuleType):
            self._modules[thing] = set()
            self._found.marks.append(weakref.ref(thing))
        elif isinstance(thing, types.BuiltinFunctionType):
            self._visit_builtin(thing, place)
        elif isinstance(thing, types.MethodType):
            self._visit_within(place, thing.__func__, thing.__self__)
        elif isinstance(thing, staticmethod | classmethod):
            if isinstance(thing, classmethod) and not is_pure(thing.__func__.__module__):
                self._mentions.note_prying(f"{_places.in_words(place)} is a class method")
            self._visit_within(place, thing.__func__)
        elif isinstance(thing, property):
            self._visit_within(place, thing.fget)
        elif isinstance(thing, functools.partial):
            self._visit_within(place, thing.func, thing.args, thing.keywords)
        elif isinstance(thing, _DESCRIPTORS):
            if getattr(thing, "__name__", "") == "__getattribute__":
                self._mentions.note_prying("`__getattribute__` is used")
            self._found.marks.append(thing)
        elif isinstance(thing, enum.Enum):
            self._visit_enum(thing, place)
        elif type(thing) is weakref.ref:
            self._visit_within(place, thing())
        else:
            self._visit_object(thing, place)

    def _visit_tensor(self, tensor: Tensor, place: Place) -> None:
        is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout is torch.strided
        if (
            not (is_plain and tensor.is_cpu)
            or _torch_internals.is_lazy(tensor)
            or tensor.is_quantized
        ):
            raise self._opaque("is not a plain tensor on the CPU, and so cannot be watched")
        self._found.leaves.append(tensor)
        self._found.leaf_places.append(place)
        self._found.forms.append(form := form_of(tensor))
        self._found.contents.append(data := bytes_of(tensor))
        values = None if tensor.is_floating_point() else _trusted_code.digest(data)
        self._found.marks += form, tensor.is_inference(), values
        self._visit_within(place, vars(tensor))

    def _visit_builtin(self, function: types.BuiltinFunctionType, place: Place) -> None:
        owner = function.__self__
        if not (owner is None or isinstance(owner, types.ModuleType | type)):
            self._visit_within(place, function.__qualname__, owner)
            if function.__name__ in ("format", "format_map"):
                self._mentions.note_prying("`format` is used")
        elif is_pure(function.__module__) or owner is tuple:
            if function in _PRYING:
                self._mentions.note_prying(f"`{function.__name__}` is used")
            self._found.marks.append(function)
        else:
            raise self._opaque(f"is `{function.__qualname__}`, whose answers cannot be watched")

    def _visit_function(self, function: types.FunctionType, place: Place) -> None:
        code, cells = function.__code__, function.__closure__ or ()
        # By its globals, since a decorator's wrapper takes the name of what it wraps.
        home = function.__globals__.get("__name__")
        if is_pure(home):
            self._found.marks.append(weakref.ref(function))
            if home == "dataclasses":
                self._mentions.note_prying(f"`{function.__name__}` is used")
        else:
            names = _names.in_code(code)
            if reaching := names.written & _trusted_code.REACHING:
                used = min(reaching).strip("_")
                raise self._opaque(f"uses `{used}`, whose results cannot be watched")
            self._mentions.note_code(code)
            # By `id`, code could tell two models apart that are alike in all else.
            if not names.written.isdisjoint(("id", "hash")):
                self._found.unmarked = f"`{code.co_qualname}` uses `id` or `hash`"
            self._found.marks += code, function.__name__
            self._found.functions.append(function)
            self._visit_globals(place, GLOBAL, function.__globals__, names.globals)
            own = "__defaults__", "__kwdefaults__"
            self._visit(place, ATTRIBUTE, [(name, getattr(function, name)) for name in own])
            self._visit_dict(vars(function), place, ATTRIBUTE)
        self._found.cells += cells
        for name, cell in zip(code.co_freevars, cells, strict=True):
            if name == "__class__" and isinstance(cell.cell_contents, type):  # For `super()`.
                self._visit_class(cell.cell_contents, place)
            else:
                self._visit(place, CLOSURE, [(name, cell.cell_contents)])

    def _visit_enum(self, member: enum.Enum, place: Place) -> None:
        # The class's own workings are in C, and so are left out.
        kinds = [kind for kind in type(member).__mro__ if not is_pure(kind.__module__)]
        code = [each for kind in kinds for each in vars(kind).values() if isinstance(each, _CODE)]
        self._found.collections += [vars(member).values(), *(vars(kind).values() for kind in kinds)]
        values = [value for value in vars(member).values() if value is not type(member)]
        self._visit_within(place, *values, *code)

    def _visit_object(self, thing: Any, place: Place) -> None:
        kind = type(thing)
        if isinstance(thing, dict):
            self._visit_dict(thing, place)
        elif isinstance(thing, _SEQUENCES):
            self._found.collections += () if isinstance(thing, tuple | frozenset) else [thing]
            self._visit(place, ITEM, enumerate(list(thing)))
        elif not _trusted_code.has_no_state_in_c(kind):
            raise self._opaque(f"is a `{kind.__name__}`, which cannot be watched")
        self._visit_class(kind, place)
        if slots := Slots.of(thing):
            self._found.collections.append(slots)
            self._visit(place, ATTRIBUTE, zip(slots.names, slots, strict=True))
        if not hasattr(thing, "__dict__"):
            return
        self._found.objects.append(thing)
        attributes, unread = vars(thing), getattr(kind, "_unread_by_steps", ())
        names = [name for name in attributes if name not in unread]
        is_record = isinstance(thing, NAMESPACES) or hasattr(kind, "__dataclass_fields__")
        if not _trusted_code.is_read_by_name(kind):
            due = names
        elif is_record:  # Its `==` reads these with no name.
            due = [name for name in names if type(attributes[name]).__eq__ is not object.__eq__]
        else:
            due = []
        self._visit_table(_Table(attributes, place, names, is_record), due)

    def _note_that_it_may_be_called(self, kind: type) -> None:
        if kind in _PRYING:
            self._mentions.note_prying(f"`{kind.__name__}` is used")
        elif not _trusted_code.is_a_librarys(kind):
            self._mentions.constructs = True
            # A module's constructor is never followed: it may load a file, and is rarely a step's.
            if issubclass(kind, nn.Module):
                self._mentions.note_prying(f"a step may make a `{kind.__name__}`")

    def _visit_class(self, kind: type, origin: Place) -> None:
        self._found.marks.append(weakref.ref(kind))
        if id(kind) in self._seen:
            return
        self._seen[id(kind)] = len(self._seen), kind
        is_a_librarys = _trusted_code.is_a_librarys(kind)
        if is_a_librarys:
            self._mentions.attributes |= _names.in_class(kind)
        elif not _trusted_code.is_read_by_name(kind):
            self._mentions.constructs |= not issubclass(kind, nn.Module)
            self._mentions.attributes.update(*map(vars, kind.__mro__))
        if not is_a_librarys or kind.__module__.startswith("torchsr.models"):
            unread = _UNREAD_MEMBERS | ({"__init__"} if issubclass(kind, nn.Module) else set())
            names = [
                name
                for name, member in vars(kind).items()
                if name not in unread
                and not isinstance(member, types.MemberDescriptorType)
                and not _trusted_code.is_written_by_dataclass(member)
            ]
            self._visit_table(_Table(vars(kind), (origin, ROOT, kind.__name__), names), ())
        for base in kind.__bases__:
            self._visit_class(base, origin)

    def _visit_table(self, table: _Table, due: Iterable[str]) -> None:
        self._tables.append(table)
        self._follow(table, {*due, *filter(self._mentions.may_be_read, table.waiting)})

    def _visit_tables(self) -> bool:
        """Follow the attributes that have been named by now, and say whether there were any."""
        before = len(self._found.marks)
        for number, table in enumerate(self._tables):
            if due := set(filter(self._mentions.may_be_read, table.waiting)):
                self._found.marks += "table", number
                self._follow(table, due)
        return len(self._found.marks) > before

    def _follow(self, table: _Table, due: set[str]) -> None:
        attributes, place, waiting, _ = table
        found = [(name, attributes.get(name, ABSENT)) for name in waiting if name in due]
        waiting[:] = [name for name in waiting if name not in due]
        self._visit(place, ATTRIBUTE, found)
        self._found.marks.append(())

    def _watch_table(self, table: _Table) -> None:
        attributes, place, unread, is_record = table
        self._found.collections.append(attributes)
        for name in unread if is_record else ():
            self._found.trail.append((len(self._found.marks), (place, ATTRIBUTE, name)))
            self._found.marks += name, id(attributes.get(name))
        if unread and not is_record:
            read = [name for name in attributes if name not in unread]
            self._found.owners += [attributes] * len(read)
            self._found.keys += read
        else:
            self._found.collections.append(attributes.values())

    def _visit_globals(self, owner: Place, way: str, namespace: dict, names: Iterable[str]) -> None:
        found = [(name, namespace.get(name, ABSENT)) for name in names]
        self._found.namespaces += [namespace] * len(found)
        self._found.names += [name for name, _ in found]
        self._visit(owner, way, found)

    def _visit_modules(self) -> bool:
        """Of a Python module, only the names that some code mentions can be read."""
        unread = [(module, self._mentions.written - done) for module, done in self._modules.items()]
        for module, names in unread:
            if not names:
                continue
            self._modules[module] |= names
            place, name = (None, ROOT, module.__name__), module.__name__
            is_pried = {"getattr", "vars", "__dict__"} & names or "__getattr__" in vars(module)
            if name.startswith(_trusted_code.IMPURE) or (is_pried and not is_pure(name)):
                self._found.trail.append((len(self._found.marks), place))
                raise self._opaque("is a module that cannot be watched")
            self._found.marks.append(weakref.ref(module))
            self._visit_globals(place, ATTRIBUTE, vars(module), sorted(vars(module).keys() & names))
        return any(names for _, names in unread)
