"""Scans bytecode for the globals and attributes that a function may read or write.

Code *pries* if it can read attributes that it does not name, as with `vars` or `getattr`. A survey
must then follow every attribute.
"""

import dis
import functools
import re
import types
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

# With these, code can read an attribute that it does not name, or call a class that it does not.
_PRYING_BUILTINS = frozenset(["getattr", "hasattr", "vars", "dir", "type"])
_PRYING_ATTRIBUTES = frozenset(
    [
        *("__dict__", "__class__", "__getattribute__", "__getstate__", "__reduce__"),
        *("__reduce_ex__", "__init__", "format", "format_map"),
    ]
)
_BLIND_TO_MODULES = frozenset(["type", "__class__", "__init__", "format", "format_map"])
_READING_A_GLOBAL = "LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"
# The rest of `getattr(a.b, "name")` or `getattr(a.b, "name", 1.0)`, which does name what it reads.
_WITH_A_FIXED_NAME = re.compile(
    r"(PUSH_NULL )?LOAD_(FAST|FAST_BORROW|DEREF|GLOBAL) (LOAD_ATTR )*(LOAD_CONST ){1,2}(PRE)?CALL "
)
# What follows a class that is only read: `Model.rate`, `type(self).rate`, `super(Model, self)`.
_ONLY_CONSULTED = re.compile(r"(LOAD_FAST\w* (PRECALL )?CALL )?LOAD_(ATTR|METHOD) ")
_STORING = "STORE_ATTR", "STORE_GLOBAL", "DELETE_ATTR", "DELETE_GLOBAL"
_STORING_ITEMS = "STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"
_WRITING_METHODS = frozenset(
    [
        *("append", "appendleft", "extend", "insert", "pop", "popleft", "popitem", "remove"),
        *("add", "discard", "update", "setdefault", "clear", "rotate", "fill", "out"),
        *("setattr", "register_buffer"),
    ]
)
_CONSTRUCTORS = frozenset(["__init__", "__post_init__"])
# Only copying and pickling call these, and code that does either pries.
_COPIERS = frozenset(
    ["__getstate__", "__setstate__", "__reduce__", "__reduce_ex__", "__copy__", "__deepcopy__"]
)
# Weakly, since a parametrized module has a class of its own, which refers to it.
_in_classes = weakref.WeakKeyDictionary[type, frozenset[str]]()


class Names(NamedTuple):
    """The names in a code object, including its nested functions.

    Attributes:
        written: every global and attribute in it, with `__import__` if it imports.
        globals: those of them that it reads as globals.
        attributes: the others, with its strings, by which `getattr` and `match` read.
        prying: those with which it may read other attributes than those.
        passed_on: the globals that it may call or hand over, with `type` if it may so use the
            class of some object.
        stored: the globals and attributes that it assigns to.
        writes: whether it may change anything but a tensor or a local variable.
        stores_globals: whether a global is among the `stored`.
    """

    written: frozenset[str]
    globals: tuple[str, ...]
    attributes: frozenset[str]
    prying: frozenset[str]
    passed_on: frozenset[str]
    stored: frozenset[str]
    writes: bool
    stores_globals: bool


class Mentions:
    """What all the code that a survey has met so far may read.

    Attributes:
        written, passed_on, stored, writes: as in `Names`.
        named, attributes: the attributes that the user's code names; and any code.
        prying: why any attribute may be read, or None.
        reads_any_name: whether any name in a Python module may be.
        constructs: whether a class of the user's may be called.
        made, makes_any_class: which of the user's `nn.Module`s may be; or that all may.
    """

    def __init__(self) -> None:
        self.written, self.attributes = set[str](), set[str]()
        self.prying: str | None = None
        self.named, self.passed_on, self.stored = set[str](), set[str](), set[str]()
        self.made = set[type]()
        self.constructs = self.makes_any_class = self.reads_any_name = self.writes = False

    def note_code(self, code: types.CodeType) -> None:
        names = in_code(code)
        self.written |= names.written
        # Globals too, since NumPy's `mean` calls an object's method of that name.
        self.attributes.update(names.attributes, names.globals)
        self.named |= names.attributes
        self.passed_on |= names.passed_on
        self.stored |= names.stored
        self.writes |= names.writes
        self.makes_any_class |= "type" in names.passed_on
        self.reads_any_name |= not names.prying <= _BLIND_TO_MODULES
        if names.prying:
            self.note_prying(f"`{code.co_qualname}` uses `{min(names.prying)}`")

    def note_method(self, name: str) -> None:
        """Note a bound method such as `items.append`, which code can call without naming it."""
        self.writes |= name in _WRITING_METHODS

    def note_prying(self, reason: str) -> None:
        self.prying = self.prying or reason

    def may_be_read(self, name: Any) -> bool:
        if self.prying or type(name) is not str:
            return True
        if name in _CONSTRUCTORS:
            return self.constructs
        return name not in _COPIERS and (name in self.attributes or name.startswith("__"))


@functools.lru_cache(maxsize=4096)
def in_code(code: types.CodeType) -> Names:
    written, read, attributes, prying = set[str](), set[str](), set[str](), set[str]()
    passed_on, stored, writes, stores_globals = set[str](), set[str](), False, False
    for constant in _constants(code):
        if isinstance(constant, str):
            attributes.add(constant)
        elif isinstance(constant, types.CodeType):
            written.update(constant.co_names)
            steps = list(dis.get_instructions(constant))
            for place, step in enumerate(steps):
                writes |= step.opname in _STORING_ITEMS or (
                    step.opname == "STORE_DEREF" and step.argval in constant.co_freevars
                )
                if step.opname in _STORING:
                    stored.add(step.argval)
                    stores_globals |= step.opname.endswith("GLOBAL")
                elif step.opname == "IMPORT_NAME":
                    written.add("__import__")
                elif step.opname in _READING_A_GLOBAL:
                    read.add(step.argval)
                    if step.argval in _PRYING_BUILTINS and not _has_a_fixed_name(steps, place):
                        prying.add(step.argval)
                    if not _is_only_consulted(steps, place):
                        passed_on.add(step.argval)
                elif step.opcode in dis.hasname and not (
                    _is_torchs_grad(steps, place) or _fills_a_plain_template(steps, place)
                ):
                    attributes.add(step.argval)
                    if step.argval == "__class__" and not _is_only_consulted(steps, place):
                        passed_on.add("type")
    prying |= attributes & _PRYING_ATTRIBUTES
    if code.co_name == "__init__":  # It calls its base's, which is followed whenever it is.
        prying.discard("__init__")
    return Names(
        frozenset(written),
        tuple(sorted(read)),
        frozenset(attributes),
        frozenset(prying),
        frozenset(passed_on),
        frozenset(stored),
        writes or bool(stored) or not _WRITING_METHODS.isdisjoint(attributes | read),
        stores_globals,
    )


def in_class(kind: type) -> frozenset[str]:
    """The attributes that a library's class has, or that its own methods name."""
    if kind in _in_classes:
        return _in_classes[kind]
    names = set(vars(kind))
    for member in vars(kind).values():
        function = member.fget if isinstance(member, property) else member
        while isinstance(function, types.FunctionType | staticmethod | classmethod):
            if isinstance(function, types.FunctionType):
                names |= in_code(function.__code__).attributes
            function = getattr(function, "__wrapped__", None)
    return _in_classes.setdefault(kind, frozenset(names))


def _constants(constant: Any) -> Iterator[Any]:
    yield constant
    inner = constant.co_consts if isinstance(constant, types.CodeType) else constant
    for each in inner if isinstance(inner, tuple | frozenset) else ():
        yield from _constants(each)


def _following(steps: list[dis.Instruction], place: int) -> str:
    return "".join(f"{step.opname} " for step in steps[place + 1 : place + 16])


def _has_a_fixed_name(steps: list[dis.Instruction], place: int) -> bool:
    is_fixed = _WITH_A_FIXED_NAME.match(_following(steps, place))
    return steps[place].argval.endswith("attr") and bool(is_fixed)


def _is_only_consulted(steps: list[dis.Instruction], place: int) -> bool:
    """Whether this global is only asked for an attribute, and neither called nor passed on."""
    if steps[place - 1].argval == "super":
        return True
    match = _ONLY_CONSULTED.match(_following(steps, place))
    # What is called is not consulted, but for `type` itself.
    return match is not None and bool(match[1]) == (steps[place].argval == "type")


def _fills_a_plain_template(steps: list[dis.Instruction], place: int) -> bool:
    """As in `"x_{}".format(t)`. Only a field with a dot would read an attribute."""
    template = steps[place - 1]
    is_literal = template.opname == "LOAD_CONST" and isinstance(template.argval, str)
    is_plain = is_literal and "." not in template.argval and not steps[place].is_jump_target
    return steps[place].argval == "format" and is_plain


def _is_torchs_grad(steps: list[dis.Instruction], place: int) -> bool:
    """Whether this is `autograd.grad` or `func.grad`, which reads no tensor's `.grad`."""
    return steps[place].argval == "grad" and steps[place - 1].argval in ("autograd", "func")
