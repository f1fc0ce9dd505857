"""The part of a survey that reads code: functions, their globals, and Python's modules."""

import builtins
import operator
import types
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import nn

from torchsr._compiled.reuse import _names, _trusted_code
from torchsr._compiled.reuse._findings import ABSENT, Findings, Visit
from torchsr._compiled.reuse._places import ATTRIBUTE, GLOBAL, ROOT, WITHIN, Place
from torchsr._compiled.reuse._trusted_code import REACHING, is_pure

_PRYING = frozenset([getattr, hasattr, vars, dir, type, operator.attrgetter, operator.methodcaller])
# A debugger or a notebook may replace `print`, but no result depends on it.
_STOCK_BUILTINS = frozenset(
    [name for name, each in vars(builtins).items() if getattr(each, "__module__", "") == "builtins"]
    + ["print", "open", "NotImplemented", "Ellipsis"]
)

_OF_FUTURES = vars(torch).get("wait"), vars(torch).get("fork")


class CodeSurvey:
    """Notes the names that the user's code mentions, and follows the globals among them."""

    def __init__(self, found: Findings, visit: Visit) -> None:
        self._found, self._mentions, self._visit = found, found.mentions, visit
        self._modules: dict[types.ModuleType, set[str]] = {}

    def visit_function(self, function: types.FunctionType, place: Place) -> bool:
        """Follow its globals and defaults if it is the user's, and say whether it is."""
        found, code = self._found, function.__code__
        # By its globals, since a decorator's wrapper takes the name of what it wraps.
        home = function.__globals__.get("__name__")
        if self._is_passed_over(home):
            found.marks.append(weakref.ref(function))
            self._refuse_to_reach({code.co_name}, "is")
            if home == "dataclasses":
                self._mentions.note_prying(f"`{function.__name__}` is used")
            return False
        names = _names.in_code(code)
        self._refuse_to_reach(names.written, "uses")
        self._mentions.note_code(code)
        # By `id`, code could tell two models apart that are alike in all else.
        if not names.written.isdisjoint(("id", "hash")):
            found.unmarked = f"`{code.co_qualname}` uses `id` or `hash`"
        found.marks += code, function.__name__
        found.functions.append(function)
        self.visit_globals(place, GLOBAL, function.__globals__, names.globals)
        if added := sorted(set(names.globals) - _STOCK_BUILTINS - function.__globals__.keys()):
            self.visit_globals(place, GLOBAL, vars(builtins), added)
        own = "__defaults__", "__kwdefaults__"
        self._visit(place, ATTRIBUTE, [(name, getattr(function, name)) for name in own])
        return True

    def closure_of(self, function: types.FunctionType) -> Iterator[tuple[str, Any]]:
        """The names and values in a function's closure, which are watched from now on."""
        cells = function.__closure__ or ()
        for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
            try:
                value = cell.cell_contents
            except ValueError:
                self._found.note_obstacle(f"uses `{name}`, which has no value yet")
                continue
            self._found.cells.append(cell)
            yield name, value

    def visit_builtin(self, function: types.BuiltinFunctionType, place: Place) -> None:
        # A model's own `self.wait` leads here too. These two have a state in C that means nothing.
        owner = None if function in _OF_FUTURES else function.__self__
        if not (owner is None or isinstance(owner, types.ModuleType | type)):
            self._visit(place, WITHIN, enumerate([function.__qualname__, owner]))
            if function.__name__ in ("format", "format_map"):
                self._mentions.note_prying("`format` is used")
        elif is_pure(function.__module__) or owner in (tuple, *_trusted_code.VALUES):
            self._refuse_to_reach({function.__name__}, "is")
            if function in _PRYING:
                self._note_prying(function)
            self._found.marks.append(function)
        else:
            problem = f"is `{function.__qualname__}`, whose answers cannot be watched"
            self._found.note_obstacle(problem)

    def note_that_it_may_be_called(self, kind: type, place: Place) -> None:
        """A step can reach this class, so it may run its constructor."""
        mentions, (_, way, name) = self._mentions, place
        if kind in _PRYING:
            self._note_prying(kind)
        elif _trusted_code.is_a_librarys(kind) and not _trusted_code.is_injected(kind):
            self._refuse_to_reach({kind.__name__}, "is")
        else:
            mentions.constructs = True
            if issubclass(kind, nn.Module):
                mentions.note_prying(f"a step may make a `{kind.__name__}`")
                if way != GLOBAL or name in mentions.passed_on:
                    mentions.made.update(kind.__mro__)

    def visit_module(self, module: types.ModuleType) -> None:
        self._modules[module] = set()
        self._found.marks.append(weakref.ref(module))

    def go_on(self) -> bool:
        """Follow the names in modules that code has mentioned. Returns whether any were new."""
        found, mentions, before = self._found, self._mentions, len(self._found.marks)
        for module, done in list(self._modules.items()):
            name, namespace = module.__name__, vars(module)
            place, is_trusted = (None, ROOT, name), self._is_passed_over(name)
            is_pried = mentions.reads_any_name or "__getattr__" in namespace
            if name.startswith(_trusted_code.IMPURE) or (is_pried and not is_trusted):
                found.note_obstacle("is a module that cannot be watched", place)
            # `hasattr` and `getattr` read by strings, and may ask for a name that comes later.
            names = (mentions.written if is_trusted else mentions.written | mentions.named) - done
            if not names or (is_trusted and not is_pure(name)):
                continue
            done |= names
            if name == "pyro":  # `x.log()` has nothing to do with the logger of that name.
                names -= {"log"}
            found.marks.append(weakref.ref(module))
            self.visit_globals(place, ATTRIBUTE, namespace, sorted(namespace.keys() & names))
            if not is_trusted:
                found.absent.append((namespace.keys(), names - namespace.keys()))
        return len(found.marks) > before

    def _note_prying(self, tool: Any) -> None:
        self._mentions.note_prying(f"`{tool.__name__}` is used")
        self._mentions.makes_any_class |= tool is type
        self._mentions.reads_any_name |= tool is not type

    def _is_passed_over(self, home: str | None) -> bool:
        """Whether to skip a module's code: it is trusted, or installed and the watch has failed."""
        return is_pure(home) or (bool(self._found.opaque) and _trusted_code.is_installed(home))

    def _refuse_to_reach(self, names: Iterable[str], verb: str) -> None:
        if reaching := REACHING.intersection(names):
            used = min(reaching).strip("_")
            self._found.note_obstacle(f"{verb} `{used}`, whose results cannot be watched")

    def visit_globals(
        self, owner: Place | None, way: str, namespace: dict, names: Iterable[str]
    ) -> None:
        found = [(name, namespace.get(name, ABSENT)) for name in names]
        self._found.namespaces += [namespace] * len(found)
        self._found.names += [name for name, _ in found]
        self._visit(owner, way, found)
