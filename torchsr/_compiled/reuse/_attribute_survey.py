"""The part of a survey that follows the attributes of objects and classes, as code names them."""

import types
import weakref
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from torch import nn

from torchsr._compiled.reuse import _names, _trusted_code
from torchsr._compiled.reuse._findings import ABSENT, Findings, Visit
from torchsr._compiled.reuse._places import ATTRIBUTE, ROOT, Place
from torchsr._compiled.reuse._trusted_code import NAMESPACES

_UNREAD_MEMBERS = {
    *("__dict__", "__weakref__", "__annotations__", "_abc_impl", "__orig_bases__"),
    *("__dataclass_fields__", "__dataclass_params__"),
}
# What users replace in a library's class, to change what its layers and laws do.
_PATCHED = frozenset(["forward", "log_prob", "rsample", "sample"])


class _Table(NamedTuple):
    """The attributes of an object or a class. Those in `waiting` have not been followed yet.

    `is_record` says that the object's `==` compares them all, as a dataclass's does.
    """

    attributes: Mapping[str, Any]
    place: Place
    waiting: list[str]
    is_record: bool = False


class AttributeSurvey:
    """Follows an attribute only once some surveyed code could read it."""

    def __init__(self, found: Findings, visit: Visit) -> None:
        self._found, self._mentions, self._visit = found, found.mentions, visit
        self._tables: list[_Table] = []
        # A module's constructor may load a file, and is rarely a step's. So it waits for a call.
        self._unmade: dict[type, Place] = {}
        self._library_classes: dict[type, set[str]] = {}

    def visit_object(self, thing: Any, place: Place) -> None:
        kind = type(thing)
        self.visit_class(kind, place)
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

    def visit_class(self, kind: type, origin: Place) -> None:
        found, place = self._found, (origin, ROOT, kind.__name__)
        found.marks.append(weakref.ref(kind))
        if id(kind) in found.things:
            return
        found.things[id(kind)] = len(found.things), kind, place
        is_a_librarys = _trusted_code.is_a_librarys(kind)
        if is_a_librarys:
            self._mentions.attributes |= _names.in_class(kind)
        elif not _trusted_code.is_read_by_name(kind):
            self._mentions.constructs |= not issubclass(kind, nn.Module)
            self._mentions.attributes.update(*map(vars, kind.__mro__))
        is_ready_made = kind.__module__.startswith("torchsr.models")
        if not is_a_librarys or is_ready_made or _trusted_code.is_injected(kind):
            self._visit_members(kind, place)
        elif _trusted_code.is_written_in_python(kind):
            self._library_classes[kind] = set()
        for base in kind.__bases__:
            self.visit_class(base, origin)
        if not _trusted_code.is_a_librarys(type(kind)):
            self.visit_class(type(kind), origin)

    def go_on(self) -> bool:
        """Follow the attributes that have been named by now, and say whether there were any."""
        mentions, marks, before = self._mentions, self._found.marks, len(self._found.marks)
        for number, table in enumerate(self._tables):
            if due := set(filter(mentions.may_be_read, table.waiting)):
                marks += "table", number
                self._follow(table, due)
        for kind in list(self._unmade):
            if mentions.makes_any_class or kind in mentions.made:
                self._visit_one(kind, "__init__", self._unmade.pop(kind))
        names = mentions.named | _PATCHED
        for kind, done in list(self._library_classes.items()):
            for name in sorted(vars(kind).keys() & names - done):
                done.add(name)
                if name in _PATCHED or _trusted_code.may_be_the_users(name, vars(kind)[name]):
                    self._visit_one(kind, name, self._found.things[id(kind)][2])
        return len(marks) > before

    def finish(self) -> None:
        """Watch what was followed, and that no attribute comes or goes."""
        found = self._found
        for attributes, place, unread, is_record in self._tables:
            found.collections.append(attributes)
            for name in unread if is_record else ():
                found.trail.append((len(found.marks), (place, ATTRIBUTE, name)))
                found.marks += name, id(attributes.get(name))
            if unread and not is_record:
                read = [name for name in attributes if name not in unread]
                found.owners += [attributes] * len(read)
                found.keys += read
            else:
                found.collections.append(attributes.values())

    def _visit_members(self, kind: type, place: Place) -> None:
        unread = _UNREAD_MEMBERS
        if issubclass(kind, nn.Module) and "__init__" in vars(kind):
            unread, self._unmade[kind] = unread | {"__init__"}, place
        names = [
            name
            for name, member in vars(kind).items()
            if name not in unread
            and not isinstance(member, types.MemberDescriptorType)
            and not _trusted_code.is_written_by_dataclass(member)
        ]
        self._visit_table(_Table(vars(kind), place, names), ())

    def _visit_one(self, kind: type, name: str, place: Place) -> None:
        self._found.owners.append(vars(kind))
        self._found.keys.append(name)
        self._found.marks.append(weakref.ref(kind))
        self._visit(place, ATTRIBUTE, [(name, vars(kind)[name])])

    def _visit_table(self, table: _Table, due: Iterable[str]) -> None:
        self._tables.append(table)
        self._follow(table, {*due, *filter(self._mentions.may_be_read, table.waiting)})

    def _follow(self, table: _Table, due: set[str]) -> None:
        attributes, place, waiting, _ = table
        found = [(name, attributes.get(name, ABSENT)) for name in waiting if name in due]
        waiting[:] = [name for name in waiting if name not in due]
        self._visit(place, ATTRIBUTE, found)
        self._found.marks.append(())
