"""Which code can be trusted, what other code may read, and which objects can be seen into."""

import dis
import functools
import hashlib
import numbers
import pathlib
import types
from typing import Any

import numpy as np
import torch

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


@functools.lru_cache(maxsize=1024)
def is_pure(module: str | None) -> bool:
    dotted = f"{module}."
    return not dotted.startswith(IMPURE) and dotted.startswith(tuple(f"{n}." for n in _PURE))


@functools.lru_cache(maxsize=1024)
def names_in(code: types.CodeType) -> frozenset[str]:
    """The globals and attributes that `code` may read."""
    imports = any(step.opname == "IMPORT_NAME" for step in dis.get_instructions(code))
    inner = [names_in(part) for part in code.co_consts if isinstance(part, types.CodeType)]
    return frozenset(code.co_names).union(*inner, ["__import__"] * imports)


def is_all_in_its_dict(kind: type) -> bool:
    """Whether instances have no slots and no state in C."""
    return kind is types.SimpleNamespace or all(
        base.__flags__ & _MADE_BY_CLASS_STATEMENT == _HEAP_TYPE
        and not vars(base).get("__slots__")
        and not isinstance(vars(base).get("__new__"), types.BuiltinFunctionType)
        and type(base).__name__ != "pybind11_type"
        for base in kind.__mro__[:-1]
    )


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
