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
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchsr._compiled.record._bytes import bytes_of
from torchsr._compiled.reuse import _names, _places, _trusted_code
from torchsr._compiled.reuse._places import ATTRIBUTE, CLOSURE, GLOBAL, ITEM, ROOT, WITHIN, Place
from torchsr._compiled.reuse._trusted_code import IMMUTABLE, NAMESPACES, PLAIN, is_pure
from torchsr._core import _torch_internals

ABSENT = object()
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
_CONSTRUCTORS = {"__init__", "__post_init__"}
# Only copying and pickling call these, and code that does either pries.
_COPIERS = {
    "__getstate__",
    "__setstate__",
    "__reduce__",
    "__reduce_ex__",
    "__copy__",
    "__deepcopy__",
}
_PRYING = frozenset([getattr, hasattr, vars, dir, type, operator.attrgetter, operator.methodcaller])


class Opaque(Exception):
    """Says what cannot be watched."""


class _Table(NamedTuple):
    """An object's or a class's attributes, with the names of those that were not followed yet.

    `is_record` says that the object's `==` compares them all.
    """

    attributes: Mapping[str, Any]
    place: Place
    waiting: list[str]
    is_record: bool = False


def form_of(tensor: Tensor) -> tuple:
    """All that Python can know of it without its values."""
    layout = tensor.shape, tensor.stride(), tensor.storage_offset()
    return layout, tensor.dtype, tensor.requires_grad, tensor.is_leaf, tensor.is_cpu


class Survey:
    """What the model and the proposal can read now. Making it raises `Opaque`.

    Attributes:
        leaves, forms, contents, leaf_places: of every tensor.
        arrays: each with its shape and its bytes.
        marks: the same for two surveys only if nothing differs but the values of real leaves.
            They keep nothing of the user's alive.
        unmarked: why the marks may not tell all, or None.
        collections, empty: whose items were read, and the dicts that had none.
        objects, functions, cells: whose class and dict, code and defaults, and contents were read.
        namespaces, names: where each global was read.
        owners, keys: where each attribute was read, if its owner has others that were not.
    """

    def __init__(self, model: Any, proposal: Any) -> None:
        self.leaves: list[Tensor] = []
        self.forms: list[tuple] = []
        self.contents: list[bytes] = []
        self.leaf_places: list[Place] = []
        self.arrays: list[tuple[np.ndarray, tuple, bytes]] = []
        self.marks: list[Any] = []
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
        self._seen: dict[int, tuple[int, Any]] = {}
        self._modules: dict[types.ModuleType, set[str]] = {}
        self._tables: list[_Table] = []
        self._trail: list[tuple[int, Place]] = []
        self._written: set[str] = set()
        self._named: set[str] = set()
        self._prying: str | None = None
        self._constructs = False
        hooks = _torch_internals.global_forward_hooks()
        try:
            self._visit(None, ROOT, [("model", model), ("proposal", proposal), *hooks.items()])
            while self._visit_tables() | self._visit_modules():
                pass
        except (ValueError, RuntimeError):  # An empty cell, or too deep a recursion.
            raise self._opaque("cannot be watched") from None
        for table in self._tables:
            self._watch_table(table)

    def place_of_mark(self, number: int) -> Place:
        return next(place for start, place in reversed(self._trail) if start <= number)

    def _opaque(self, problem: str) -> Opaque:
        """About the thing that is being visited."""
        reason = f"{_places.with_its_origin(self._trail[-1][1])} {problem}"
        if self._prying:
            reason += f" (every attribute counts, since {self._prying})"
        return Opaque(reason)

    def _visit(self, owner: Place | None, way: str, things: Iterable[tuple[Any, Any]]) -> None:
        marks, seen, trail = self.marks, self._seen, self._trail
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
                    self.unmarked = f"{_places.in_words(place)} cannot be compared"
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
            return self.empty.append(items)
        self.collections += items.keys(), items.values()
        self._visit_within(place, *[key for key in items if type(key) not in PLAIN])
        self._visit(place, way, list(items.items()))

    def _visit_parts(self, thing: Any, place: Place) -> None:
        """Start watching `thing`, mark what is its own, and visit what can be reached from it."""
        if isinstance(thing, types.FunctionType):
            self._visit_function(thing, place)
        elif isinstance(thing, Tensor):
            self._visit_tensor(thing, place)
        elif type(thing) is np.ndarray and not thing.dtype.hasobject:
            self.arrays.append((thing, thing.shape, data := thing.tobytes()))
            self.marks += thing.dtype, thing.shape, thing.strides, _trusted_code.digest(data)
        elif isinstance(thing, types.ModuleType):
            self._modules[thing] = set()
            self.marks.append(weakref.ref(thing))
        elif isinstance(thing, types.BuiltinFunctionType):
            self._visit_builtin(thing, place)
        elif isinstance(thing, types.MethodType):
            self._visit_within(place, thing.__func__, thing.__self__)
        elif isinstance(thing, staticmethod | classmethod):
            if isinstance(thing, classmethod) and not is_pure(thing.__func__.__module__):
                self._pries(f"{_places.in_words(place)} is a class method")
            self._visit_within(place, thing.__func__)
        elif isinstance(thing, property):
            self._visit_within(place, thing.fget)
        elif isinstance(thing, functools.partial):
            self._visit_within(place, thing.func, thing.args, thing.keywords)
        elif isinstance(thing, _DESCRIPTORS):
            if getattr(thing, "__name__", "") == "__getattribute__":
                self._pries("`__getattribute__` is used")
            self.marks.append(thing)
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
        self.leaves.append(tensor)
        self.leaf_places.append(place)
        self.forms.append(form := form_of(tensor))
        self.contents.append(data := bytes_of(tensor))
        values = None if tensor.is_floating_point() else _trusted_code.digest(data)
        self.marks += form, tensor.is_inference(), values
        self._visit_within(place, vars(tensor))

    def _visit_builtin(self, function: types.BuiltinFunctionType, place: Place) -> None:
        owner = function.__self__
        if not (owner is None or isinstance(owner, types.ModuleType | type)):
            self._visit_within(place, function.__qualname__, owner)
            if function.__name__ in ("format", "format_map"):
                self._pries("`format` is used")
        elif is_pure(function.__module__) or owner is tuple:
            if function in _PRYING:
                self._pries(f"`{function.__name__}` is used")
            self.marks.append(function)
        else:
            raise self._opaque(f"is `{function.__qualname__}`, whose answers cannot be watched")

    def _visit_function(self, function: types.FunctionType, place: Place) -> None:
        code, cells = function.__code__, function.__closure__ or ()
        # By its globals, since a decorator's wrapper takes the name of what it wraps.
        home = function.__globals__.get("__name__")
        if is_pure(home):
            self.marks.append(weakref.ref(function))
            if home == "dataclasses":
                self._pries(f"`{function.__name__}` is used")
        else:
            names = _names.in_code(code)
            if reaching := names.written & _trusted_code.REACHING:
                used = min(reaching).strip("_")
                raise self._opaque(f"uses `{used}`, whose results cannot be watched")
            if names.prying:
                self._pries(f"`{code.co_qualname}` uses `{names.prying}`")
            # By `id`, code could tell two models apart that are alike in all else.
            if not names.written.isdisjoint(("id", "hash")):
                self.unmarked = f"`{code.co_qualname}` uses `id` or `hash`"
            self._written |= names.written
            self._named |= names.attributes
            self.marks += code, function.__name__
            self.functions.append(function)
            self._visit_globals(place, GLOBAL, function.__globals__, names.globals)
            own = "__defaults__", "__kwdefaults__"
            self._visit(place, ATTRIBUTE, [(name, getattr(function, name)) for name in own])
            self._visit_dict(vars(function), place, ATTRIBUTE)
        self.cells += cells
        for name, cell in zip(code.co_freevars, cells, strict=True):
            if name == "__class__" and isinstance(cell.cell_contents, type):  # For `super()`.
                self._visit_class(cell.cell_contents, place)
            else:
                self._visit(place, CLOSURE, [(name, cell.cell_contents)])

    def _visit_enum(self, member: enum.Enum, place: Place) -> None:
        # The class's own workings are in C, and so are left out.
        kinds = [kind for kind in type(member).__mro__ if not is_pure(kind.__module__)]
        code = [each for kind in kinds for each in vars(kind).values() if isinstance(each, _CODE)]
        self.collections += [vars(member).values(), *(vars(kind).values() for kind in kinds)]
        values = [value for value in vars(member).values() if value is not type(member)]
        self._visit_within(place, *values, *code)

    def _visit_object(self, thing: Any, place: Place) -> None:
        kind = type(thing)
        if isinstance(thing, dict):
            self._visit_dict(thing, place)
        elif isinstance(thing, _SEQUENCES):
            self.collections += () if isinstance(thing, tuple | frozenset) else [thing]
            self._visit(place, ITEM, enumerate(list(thing)))
        elif not _trusted_code.has_no_state_in_c(kind):
            raise self._opaque(f"is a `{kind.__name__}`, which cannot be watched")
        self._visit_class(kind, place)
        if slots := _Slots.of(thing):
            self.collections.append(slots)
            self._visit(place, ATTRIBUTE, zip(slots.names, slots, strict=True))
        if not hasattr(thing, "__dict__"):
            return
        self.objects.append(thing)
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
            self._pries(f"`{kind.__name__}` is used")
        elif not _trusted_code.is_a_librarys(kind):
            self._constructs = True
            # A module's constructor is never followed: it may load a file, and is rarely a step's.
            if issubclass(kind, nn.Module):
                self._pries(f"a step may make a `{kind.__name__}`")

    def _visit_class(self, kind: type, origin: Place) -> None:
        self.marks.append(weakref.ref(kind))
        if id(kind) in self._seen:
            return
        self._seen[id(kind)] = len(self._seen), kind
        is_a_librarys = _trusted_code.is_a_librarys(kind)
        if is_a_librarys:
            self._named |= _names.in_class(kind)
        if not _trusted_code.is_read_by_name(kind):
            self._constructs |= not (is_a_librarys or issubclass(kind, nn.Module))
            self._named.update(*map(vars, kind.__mro__))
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

    def _pries(self, reason: str) -> None:
        self._prying = self._prying or reason

    def _may_be_read(self, name: Any) -> bool:
        if self._prying or type(name) is not str:
            return True
        if name in _CONSTRUCTORS:
            return self._constructs
        return name not in _COPIERS and (name in self._named or name.startswith("__"))

    def _visit_table(self, table: _Table, due: Iterable[str]) -> None:
        self._tables.append(table)
        self._follow(table, {*due, *filter(self._may_be_read, table.waiting)})

    def _visit_tables(self) -> bool:
        """Follow the attributes that have been named by now, and say whether there were any."""
        before = len(self.marks)
        for number, table in enumerate(self._tables):
            if due := set(filter(self._may_be_read, table.waiting)):
                self.marks += "table", number
                self._follow(table, due)
        return len(self.marks) > before

    def _follow(self, table: _Table, due: set[str]) -> None:
        attributes, place, waiting, _ = table
        found = [(name, attributes.get(name, ABSENT)) for name in waiting if name in due]
        waiting[:] = [name for name in waiting if name not in due]
        self._visit(place, ATTRIBUTE, found)
        self.marks.append(())

    def _watch_table(self, table: _Table) -> None:
        attributes, place, unread, is_record = table
        self.collections.append(attributes)
        for name in unread if is_record else ():
            self._trail.append((len(self.marks), (place, ATTRIBUTE, name)))
            self.marks += name, id(attributes.get(name))
        if unread and not is_record:
            read = [name for name in attributes if name not in unread]
            self.owners += [attributes] * len(read)
            self.keys += read
        else:
            self.collections.append(attributes.values())

    def _visit_globals(self, owner: Place, way: str, namespace: dict, names: Iterable[str]) -> None:
        found = [(name, namespace.get(name, ABSENT)) for name in names]
        self.namespaces += [namespace] * len(found)
        self.names += [name for name, _ in found]
        self._visit(owner, way, found)

    def _visit_modules(self) -> bool:
        """Of a Python module, only the names that some code mentions can be read."""
        unread = [(module, self._written - done) for module, done in self._modules.items()]
        for module, names in unread:
            if not names:
                continue
            self._modules[module] |= names
            place, name = (None, ROOT, module.__name__), module.__name__
            is_pried = {"getattr", "vars", "__dict__"} & names or "__getattr__" in vars(module)
            if name.startswith(_trusted_code.IMPURE) or (is_pried and not is_pure(name)):
                self._trail.append((len(self.marks), place))
                raise self._opaque("is a module that cannot be watched")
            self.marks.append(weakref.ref(module))
            self._visit_globals(place, ATTRIBUTE, vars(module), sorted(vars(module).keys() & names))
        return any(names for _, names in unread)


class _Slots:
    """What an object's `__slots__` hold at the time of asking."""

    def __init__(self, owner: Any, slots: list[Any]) -> None:
        self._owner, self._slots, self.names = owner, slots, [slot.__name__ for slot in slots]

    @classmethod
    def of(cls, owner: Any) -> "_Slots | None":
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
