"""Which code can be trusted, and which objects can be seen into."""

import abc
import argparse
import functools
import hashlib
import numbers
import pathlib
import types
import typing
from typing import Any

import numpy as np
import torch
from torch import nn

IMMUTABLE = (
    *(type(None), type(...), numbers.Number, np.generic, str, bytes, range, slice),
    *(torch.dtype, torch.device, np.dtype, np.ufunc, pathlib.PurePath),
)
# Two equal values of one of these types cannot be told apart.
PLAIN = frozenset([type(None), type(...), bool, int, str, torch.dtype, torch.device])
# With these, code can reach what it does not name.
REACHING = frozenset(
    ["eval", "exec", "globals", "open", "input", "__import__", "load", "loadtxt", "fromfile"]
)
IMPURE = ("numpy.random", "numpy.lib._npyio_impl", "torch.serialization")
# Code from these depends on its arguments alone, or draws, which the recorder sees.
_PURE = (
    *("torch", "torchsr", "math", "operator", "_operator", "builtins", "numpy", "abc", "typing"),
    *("functools", "itertools", "collections", "dataclasses", "enum"),
    *("pyro.distributions", "pyro.ops"),
)
_HEAP_TYPE = 1 << 9
_MADE_BY_CLASS_STATEMENT = _HEAP_TYPE | 1 << 8
# These keep all in their instances' dicts, and compare and print by what is there.
NAMESPACES = types.SimpleNamespace, argparse.Namespace
_OF_NAMESPACES = frozenset(base for kind in NAMESPACES for base in kind.__mro__)
_PLAIN_BASES = _OF_NAMESPACES | {abc.ABC, typing.Generic, nn.Module}


@functools.lru_cache(maxsize=1024)
def is_pure(module: str | None) -> bool:
    dotted = f"{module}."
    # Python writes a named tuple's constructor in a namespace of its own.
    prefixes = "namedtuple_", *(f"{name}." for name in _PURE)
    return not dotted.startswith(IMPURE) and dotted.startswith(prefixes)


def is_a_librarys(kind: type) -> bool:
    return kind in _OF_NAMESPACES or is_pure(kind.__module__)


def is_a_ready_model(kind: type) -> bool:
    """Or their base, `StateSpaceModel`."""
    return kind.__module__.startswith("torchsr.model")


def is_read_by_name(kind: type) -> bool:
    """Whether no class of a library's reads its instances' attributes without naming them."""
    return all(
        base in _PLAIN_BASES or not is_a_librarys(base) or is_a_ready_model(base)
        for base in kind.__mro__
    )


def has_no_state_in_c(kind: type) -> bool:
    return all(
        base is types.SimpleNamespace
        or (
            base.__flags__ & _MADE_BY_CLASS_STATEMENT == _HEAP_TYPE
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
    """What equal immutables share, and no others; None for one that might hide something."""
    kind = type(value)
    if kind is float:
        return value.hex()  # NaN is itself, and -0.0 is not 0.0.
    if kind is bytes:
        return digest(value)
    if kind is np.ufunc:  # One from `frompyfunc` holds Python code.
        return None if value.__name__.endswith("(vectorized)") else value
    if isinstance(value, np.number | np.bool_):
        return value.dtype, value.tobytes()
    if kind is slice and not {type(value.start), type(value.stop), type(value.step)} <= PLAIN:
        return None
    is_stock = kind.__module__.partition(".")[0] in ("builtins", "fractions", "decimal", "pathlib")
    return repr(value) if is_stock or isinstance(value, np.dtype | np.str_) else None
