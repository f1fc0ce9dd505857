"""Tells a survey which library code it can trust unread, and which objects it can inspect."""

import abc
import argparse
import functools
import hashlib
import numbers
import os
import pathlib
import sys
import types
import typing
from typing import Any

import numpy as np
import torch
from torch import nn

IMMUTABLE = (
    *(type(None), type(...), numbers.Number, np.generic, str, bytes, range),
    *(torch.dtype, torch.device, np.dtype, np.ufunc, pathlib.PurePath),
)
# Two equal values of one of these types cannot be told apart.
PLAIN = frozenset([type(None), type(...), bool, int, str, torch.dtype, torch.device])
# An instance of a subclass of these is its value and its attributes.
VALUES = int, float, complex, str, bytes
# With these, code can reach what it does not name.
REACHING = frozenset(
    [
        *("eval", "exec", "globals", "__import__", "__globals__", "__builtins__", "__subclasses__"),
        *("open", "input", "load", "loadtxt", "fromfile", "from_file", "memmap"),
        *("initial_seed", "get_rng_state", "get_num_threads", "is_inference_mode_enabled"),
    ]
)
IMPURE = ("numpy.random", "numpy.lib._npyio_impl", "torch.serialization")
# Code from these depends on its arguments alone, or draws, which the recorder sees.
_PURE = (
    *("torch", "torchsr", "math", "operator", "_operator", "builtins", "numpy", "abc", "typing"),
    *("functools", "itertools", "collections", "dataclasses", "enum"),
    *("pyro.distributions", "pyro.ops"),
)
# Code from these also depends on Pyro's parameters and handlers, which a survey then watches.
_PYROS_EFFECTS = ("pyro.primitives.", "pyro.poutine.", "pyro.params.", "pyro.nn.module.")
_HEAP_TYPE = 1 << 9
_MADE_BY_CLASS_STATEMENT = _HEAP_TYPE | 1 << 8
# These keep all in their instances' dicts, and compare and print by what is there.
NAMESPACES = types.SimpleNamespace, argparse.Namespace
_OF_NAMESPACES = frozenset(base for kind in NAMESPACES for base in kind.__mro__)
_PLAIN_BASES = _OF_NAMESPACES | {abc.ABC, typing.Generic, nn.Module}


@functools.lru_cache(maxsize=1024)
def is_pure(module: str | None) -> bool:
    """Whether a module's code is trusted to read only its arguments."""
    dotted = f"{module}."
    # Python writes a named tuple's constructor in a namespace of its own.
    prefixes = "namedtuple_", *_PYROS_EFFECTS, *(f"{name}." for name in _PURE)
    return module == "pyro" or (not dotted.startswith(IMPURE) and dotted.startswith(prefixes))


def has_pyros_effects(thing: Any) -> bool:
    """Whether this is a function or a class that reads Pyro's parameters or handlers."""
    is_code = type(thing) is types.FunctionType or issubclass(type(thing), type)
    return is_code and f"{thing.__module__}.".startswith(_PYROS_EFFECTS)


def is_a_librarys(kind: type) -> bool:
    return kind in _OF_NAMESPACES or is_pure(kind.__module__)


def is_installed(module: str | None) -> bool:
    """Whether it came with Python or in a package, and so is hardly the user's own."""
    package = str(module).partition(".")[0]
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return package in sys.stdlib_module_names or f"-packages{os.sep}" in path


def is_written_in_python(kind: type) -> bool:
    return kind.__flags__ & _MADE_BY_CLASS_STATEMENT == _HEAP_TYPE


def is_injected(kind: type) -> bool:
    """Whether a class claims a module that does not define it, as those from `parametrize` do."""
    if not is_written_in_python(kind):
        return False
    return getattr(sys.modules.get(kind.__module__), "__dict__", {}).get(kind.__name__) is not kind


def may_be_the_users(name: str, member: Any) -> bool:
    """Whether the user may have set this member of a library's class: data, or foreign code."""
    function = member.fget if isinstance(member, property) else member
    if isinstance(function, types.FunctionType):
        return not is_pure(function.__globals__.get("__name__"))
    return not (name.startswith("_") or hasattr(type(member), "__get__"))


def is_a_ready_model(kind: type) -> bool:
    """Whether it is one of torchsr's own models, or a base of those."""
    return kind.__module__.startswith(("torchsr.model", "torchsr.parameter"))


def is_read_by_name(kind: type) -> bool:
    """Whether no class of a library's reads its instances' attributes without naming them."""
    return all(
        base in _PLAIN_BASES
        or not is_a_librarys(base)
        or is_a_ready_model(base)
        or (base.__module__, base.__name__) == ("pyro.nn.module", "PyroModule")
        for base in kind.__mro__
    )


def has_no_state_in_c(kind: type) -> bool:
    return all(
        base is types.SimpleNamespace
        or (
            is_written_in_python(base)
            and not isinstance(vars(base).get("__new__"), types.BuiltinFunctionType)
            and type(base).__name__ != "pybind11_type"
        )
        for base in kind.__mro__[:-1]
    )


def is_written_by_dataclass(member: Any) -> bool:
    """Such a method, as `__eq__` is, reads the fields and nothing else."""
    if not isinstance(member, types.FunctionType) or member.__name__ == "__init__":
        return False
    code = getattr(vars(member).get("__wrapped__", member), "__code__", member.__code__)
    return code.co_qualname.startswith("__create_fn__.")


def digest(data: bytes) -> bytes:
    return data if len(data) < 32 else hashlib.sha256(data).digest()


def description(value: Any) -> Any:
    """A value that identifies an immutable object, or None if the object might hide some state."""
    kind = type(value)
    if kind is float:
        return value.hex()  # NaN is itself, and -0.0 is not 0.0.
    if kind is bytes:
        return kind, digest(value)
    if kind is np.ufunc:  # One from `frompyfunc` holds Python code.
        return None if value.__name__.endswith("(vectorized)") else value
    home = kind.__module__.partition(".")[0]
    if isinstance(value, np.generic) and home == "numpy":
        return None if isinstance(value, np.void) else (value.dtype, value.tobytes())
    is_stock = home in ("builtins", "fractions", "decimal", "pathlib") and not is_injected(kind)
    return repr(value) if is_stock or isinstance(value, np.dtype) else None
