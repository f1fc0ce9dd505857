"""Which globals and attributes a piece of code may read, going by the names in it."""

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
_READING_A_GLOBAL = "LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"
# The rest of `getattr(a.b, "name")` or `getattr(a.b, "name", 1.0)`, which does name what it reads.
_WITH_A_FIXED_NAME = re.compile(
    r"(PUSH_NULL )?LOAD_(FAST|FAST_BORROW|DEREF|GLOBAL) (LOAD_ATTR )*(LOAD_CONST ){1,2}(PRE)?CALL "
)
_CONSTRUCTORS = frozenset(["__init__", "__post_init__"])
# Only copying and pickling call these, and code that does either pries.
_COPIERS = frozenset(
    ["__getstate__", "__setstate__", "__reduce__", "__reduce_ex__", "__copy__", "__deepcopy__"]
)
# Weakly, since a parametrized module has a class of its own, which refers to it.
_in_classes = weakref.WeakKeyDictionary[type, frozenset[str]]()


class Names(NamedTuple):
    """Of some code, and of the code within it.

    Attributes:
        written: every global and attribute in it, with `__import__` if it imports.
        globals: those of them that it reads as globals.
        attributes: the others, with its strings, by which `getattr` and `match` read.
        prying: one with which it may read other attributes than those, or None.
    """

    written: frozenset[str]
    globals: tuple[str, ...]
    attributes: frozenset[str]
    prying: str | None


class Mentions:
    """What all the code that a survey has met so far may read.

    Attributes:
        written, attributes: as in `Names`.
        prying: why any attribute may be read, or None.
        constructs: whether a class of the user's may be called.
    """

    def __init__(self) -> None:
        self.written, self.attributes = set[str](), set[str]()
        self.prying: str | None = None
        self.constructs = False

    def note_code(self, code: types.CodeType) -> None:
        names = in_code(code)
        self.written |= names.written
        # Globals too, since NumPy's `mean` calls an object's method of that name.
        self.attributes.update(names.attributes, names.globals)
        if names.prying:
            self.note_prying(f"`{code.co_qualname}` uses `{names.prying}`")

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
    for constant in _constants(code):
        if isinstance(constant, str):
            attributes.add(constant)
        elif isinstance(constant, types.CodeType):
            written.update(constant.co_names)
            steps = list(dis.get_instructions(constant))
            for place, step in enumerate(steps):
                if step.opname == "IMPORT_NAME":
                    written.add("__import__")
                elif step.opname in _READING_A_GLOBAL:
                    read.add(step.argval)
                    if step.argval in _PRYING_BUILTINS and not _has_a_fixed_name(steps[place:]):
                        prying.add(step.argval)
                elif step.opcode in dis.hasname and step.opname != "STORE_ATTR":
                    attributes.add(step.argval)
    prying |= attributes & _PRYING_ATTRIBUTES
    if code.co_name == "__init__":  # It calls its base's, which is followed whenever it is.
        prying.discard("__init__")
    return Names(
        frozenset(written), tuple(sorted(read)), frozenset(attributes), min(prying, default=None)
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


def _has_a_fixed_name(steps: list[dis.Instruction]) -> bool:
    following = "".join(f"{step.opname} " for step in steps[1:16])
    return steps[0].argval.endswith("attr") and bool(_WITH_A_FIXED_NAME.match(following))
