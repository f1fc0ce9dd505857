"""The *survey*: walks the object graph from a model, to find all that its steps can read.

It follows containers, closures, and the globals that the code names. Of the user's own objects and
classes it follows the attributes that any code it has met names, so a logger or a `fit` method that
no step uses is left out. Once some code can read attributes without naming them, it follows all.

It goes on past what cannot be watched, since a trace must still find the things to put back.
"""

import collections
import enum
import functools
import pathlib
import sys
import types
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsr._compiled.record._bytes import bytes_of
from torchsr._compiled.reuse import _places, _trusted_code
from torchsr._compiled.reuse._attribute_survey import AttributeSurvey
from torchsr._compiled.reuse._code_survey import CodeSurvey
from torchsr._compiled.reuse._findings import (
    ABSENT,
    CACHE,
    SEQUENCES,
    Findings,
    Slots,
    cached_by,
    form_of,
)
from torchsr._compiled.reuse._places import ATTRIBUTE, ITEM, ROOT, WITHIN, Place
from torchsr._compiled.reuse._trusted_code import IMMUTABLE, PLAIN, is_pure
from torchsr._core import _torch_internals

_MOST_OBJECTS = 5000
# A larger cache is one of results, and holds no container for a step to write to.
_MOST_CACHED = 32
_DICTS = (dict, collections.OrderedDict)
_CODE = (types.FunctionType, property, classmethod, staticmethod)
_WRAPPERS = (staticmethod, classmethod, property, functools.partial)
_DESCRIPTORS = (
    *(types.MethodDescriptorType, types.WrapperDescriptorType),
    type(vars(collections.namedtuple("Any", "field"))["field"]),
)
_READING_FILES = {
    *("read_text", "read_bytes", "exists", "is_file", "is_dir", "stat", "lstat"),
    *("iterdir", "glob", "rglob", "walk"),
}
# Between two sequences, so that an item which moves from one to the next is seen to have moved.
_END = (object(),)


class _TooMany(Exception):
    pass


def survey(model: Any, proposal: Any, modes: Sequence[Any] = ()) -> Findings:
    """Survey a model and a proposal, with the user's own active function or dispatch `modes`."""
    found = Findings()
    roots = [("model", model), ("proposal", proposal), *[("mode", mode) for mode in modes]]
    try:
        _Survey(found).make([*roots, *_torch_internals.global_forward_hooks().items()])
    except _TooMany:
        found.note_obstacle(f"is among over {_MOST_OBJECTS:,} objects, too many to watch")
    except RuntimeError:  # Too deep a recursion, or a thread is changing a dict.
        found.note_obstacle("cannot be watched")
    return found


class _Survey:
    def __init__(self, found: Findings) -> None:
        self._found, self._mentions = found, found.mentions
        self._code = CodeSurvey(found, self._visit)
        self._attributes = AttributeSurvey(found, self._visit)
        # What may lead further, if the code that is met later names the way.
        self._paths: list[Place] = []
        self._views: list[tuple[Any, Place]] = []
        self._followed: dict[int, set[str]] = {}

    def make(self, roots: list[tuple[str, Any]]) -> None:
        self._visit(None, ROOT, roots)
        self._follow_names()
        if any(_trusted_code.has_pyros_effects(each) for _, each, _ in self._found.things.values()):
            self._visit_pyro()
            self._follow_names()
        self._attributes.finish()
        if self._paths and (reading := self._mentions.named & _READING_FILES):
            problem = f"is a path, and the results of `{min(reading)}` cannot be watched"
            self._found.note_obstacle(problem, self._paths[0])

    def _follow_names(self) -> None:
        while self._attributes.go_on() | self._code.go_on() | self._look_behind_views():
            pass

    def _visit_pyro(self) -> None:
        """What Pyro's statements read, apart from their arguments."""
        runtime, modules = (
            sys.modules[f"pyro.{name}"] for name in ("poutine.runtime", "nn.module")
        )
        self._mentions.writes = True  # `pyro.param` makes what it does not find.
        self._visit(None, ROOT, [("pyro.get_param_store()", runtime._PYRO_PARAM_STORE)])
        self._code.visit_globals(None, _places.GLOBAL, vars(modules), ["_MODULE_LOCAL_PARAMS"])
        self._found.collections += runtime._PYRO_STACK, _END
        # A handler, such as SVI's, must hear from the model at each call.
        if runtime._PYRO_STACK:
            problem = "has handlers in force, which cannot be watched"
            self._found.note_obstacle(problem, (None, ROOT, "pyro"))

    def _visit(self, owner: Place | None, way: str, things: Iterable[tuple[Any, Any]]) -> None:
        marks, seen, trail = self._found.marks, self._found.things, self._found.trail
        for key, thing in things:
            kind, place = type(thing), (owner, way, key)
            trail.append((len(marks), place))
            marks.append(key if type(key) in PLAIN else None)
            if kind in PLAIN:
                marks += kind, thing
            elif isinstance(thing, type):
                self._code.note_that_it_may_be_called(thing, place)
                self._attributes.visit_class(thing, place)
            elif id(thing) in seen:
                marks += "again", seen[id(thing)][0]
            elif kind in _DICTS:
                # Most objects are these, and most of these a module's empty tables of hooks.
                seen[id(thing)] = len(seen), thing, place
                marks += kind, len(thing)
                self._visit_dict(thing, place)
            elif thing is ABSENT:
                marks.append("absent")
            elif isinstance(thing, IMMUTABLE) and (text := _trusted_code.description(thing)):
                marks += weakref.ref(kind), text
                self._paths += [place] * isinstance(thing, pathlib.Path)
            else:
                seen[id(thing)] = len(seen), thing, place
                if len(seen) > _MOST_OBJECTS:
                    raise _TooMany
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
        elif type(thing) is np.ndarray or isinstance(thing, np.void):  # A record is a view too.
            self._visit_array(thing, place)
        elif isinstance(thing, types.ModuleType):
            self._code.visit_module(thing)
            if not is_pure(type(thing).__module__):
                self._attributes.visit_class(type(thing), place)
        elif isinstance(thing, types.BuiltinFunctionType):
            self._mentions.note_method(thing.__name__)
            self._code.visit_builtin(thing, place)
        elif isinstance(thing, types.MethodType):
            self._visit_within(place, thing.__func__, thing.__self__)
        elif isinstance(thing, _WRAPPERS):
            self._visit_wrapper(thing, place)
        elif isinstance(thing, _DESCRIPTORS):
            if getattr(thing, "__name__", "") == "__getattribute__":
                self._mentions.note_prying("`__getattribute__` is used")
            self._found.marks.append(thing)
        elif isinstance(thing, enum.Enum):
            self._visit_enum(thing, place)
        elif type(thing) is weakref.ref:
            self._visit_within(place, thing())
        elif type(thing) is slice:
            self._visit_within(place, thing.start, thing.stop, thing.step)
        elif type(thing) is CACHE:
            self._found.note_obstacle("has a cache, which cannot be watched")
            held = cached_by(thing) if thing.cache_info().currsize <= _MOST_CACHED else []
            self._visit_within(place, thing.__wrapped__, *held)
        else:
            self._visit_object(thing, place)

    def _visit_function(self, function: types.FunctionType, place: Place) -> None:
        if self._code.visit_function(function, place):
            self._visit_dict(vars(function), place, ATTRIBUTE)
        for name, value in self._code.closure_of(function):
            if name == "__class__" and isinstance(value, type):  # For `super()`.
                self._attributes.visit_class(value, place)
            else:
                self._visit(place, _places.CLOSURE, [(name, value)])

    def _visit_tensor(self, tensor: Tensor, place: Place) -> None:
        is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout is torch.strided
        if (
            not (is_plain and tensor.is_cpu)
            or _torch_internals.is_lazy(tensor)
            or tensor.is_quantized
        ):
            problem = "is not a plain tensor on the CPU, and so cannot be watched"
            return self._found.note_obstacle(problem)
        self._found.leaves.append(tensor)
        self._found.leaf_places.append(place)
        self._found.forms.append(form := form_of(tensor))
        self._found.contents.append(data := b"" if self._found.opaque else bytes_of(tensor))
        values = None if tensor.is_floating_point() else _trusted_code.digest(data)
        self._found.marks += form, tensor.is_inference(), values
        self._views.append((tensor, place))
        self._visit_within(place, vars(tensor))

    def _visit_array(self, array: Any, place: Place) -> None:
        if array.dtype.hasobject:
            return self._found.note_obstacle("is an array of objects, which cannot be watched")
        self._found.arrays.append((array, (array.shape, array.dtype), data := array.tobytes()))
        self._found.marks += array.dtype, array.shape, array.strides, _trusted_code.digest(data)
        self._views.append((array, place))

    def _look_behind_views(self) -> bool:
        """Follow gradients and bases if some code names them, and say whether there were any."""
        named, before = self._mentions.named, len(self._found.marks)
        if named.isdisjoint(("grad", "_base", "base")):
            return False
        for view, place in self._views.copy():
            names = ["_base"] if isinstance(view, Tensor) else ["base"]
            names += ["grad"] * (isinstance(view, Tensor) and (view.is_leaf or view.retains_grad))
            for name in sorted(named.intersection(names) - self._followed.get(id(view), set())):
                self._followed.setdefault(id(view), set()).add(name)
                self._visit_slots(Slots(view, [getattr(type(view), name)]), place)
        return len(self._found.marks) > before

    def _visit_slots(self, slots: Slots, place: Place) -> None:
        self._found.collections.append(slots)
        self._visit(place, ATTRIBUTE, zip(slots.names, slots, strict=True))

    def _visit_wrapper(self, wrapper: Any, place: Place) -> None:
        if isinstance(wrapper, functools.partial):
            self._visit_within(place, wrapper.func, wrapper.args, wrapper.keywords, vars(wrapper))
        elif isinstance(wrapper, property):
            self._visit_within(place, wrapper.fget)
        else:
            if isinstance(wrapper, classmethod) and not is_pure(wrapper.__func__.__module__):
                self._mentions.note_prying(f"{_places.in_words(place)} is a class method")
                self._mentions.makes_any_class = True
            self._visit_within(place, wrapper.__func__)
        if type(wrapper) not in _WRAPPERS:
            self._attributes.visit_object(wrapper, place)

    def _visit_enum(self, member: enum.Enum, place: Place) -> None:
        # The class's own workings are in C, and so are left out.
        kinds = [kind for kind in type(member).__mro__ if not is_pure(kind.__module__)]
        shared = [
            each
            for kind in kinds
            for name, each in vars(kind).items()
            if isinstance(each, _CODE) or not name.startswith("_")
        ]
        self._found.collections += [vars(member).values(), *(vars(kind).values() for kind in kinds)]
        values = [value for value in vars(member).values() if value is not type(member)]
        self._visit_within(place, *values, *shared)

    def _visit_object(self, thing: Any, place: Place) -> None:
        kind = type(thing)
        if isinstance(thing, dict):
            self._visit_dict(thing, place)
        elif isinstance(thing, SEQUENCES):
            self._found.collections += thing, _END
            self._visit(place, ITEM, enumerate(list(thing)))
        elif isinstance(thing, tuple | frozenset):
            self._visit(place, ITEM, enumerate(list(thing)))
        elif base := next(filter(_trusted_code.VALUES.__contains__, kind.__mro__), None):
            self._found.marks.append(vars(base)["__repr__"](thing))
        # Other threads change a semaphore or an event, and to undo that would hang them.
        elif kind.__module__ == "threading" or not _trusted_code.has_no_state_in_c(kind):
            return self._found.note_obstacle(f"is a `{kind.__name__}`, which cannot be watched")
        if slots := Slots.of(thing):
            self._visit_slots(slots, place)
        self._attributes.visit_object(thing, place)
