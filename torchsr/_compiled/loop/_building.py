"""Compiles the loop's entry points with Numba, or fetches them from its cache.

The time loop and each kind of step are compiled apart, and call each other by address. Numba would
otherwise optimise the inner functions anew at every level that calls them.
"""

import functools
import hashlib
import importlib
import inspect
import pickle
import sys
import threading
import types
from typing import Any

import llvmlite
import numba
from numba.core import event

from torchsr._compiled import _sources
from torchsr._compiled.code._machine_code import processor
from torchsr._compiled.loop._memory import Adjoint, Job, Points, Probes, Space
from torchsr._compiled.loop._primitives import OPTIONS

# The structs that an entry point may be given by address, under the names of its parameters.
_STRUCTS = {
    "job_at": Job,
    "space_at": Space,
    "adjoint_at": Adjoint,
    "points_at": Points,
    "probes_at": Probes,
}
_compiling = threading.Lock()


class _Notice(event.Listener):
    """Prints one line when Numba starts to compile, to explain the wait."""

    given = False

    def on_start(self, _: Any) -> None:
        if not self.given:
            self.given = True
            message = (
                "torchsr: compiling the time loop. Each part takes about 10 s, and is then cached."
            )
            print(message, file=sys.stderr, flush=True)

    def on_end(self, _: Any) -> None:
        pass


_notice = _Notice()


def _type_of(annotation: Any, real: Any) -> Any:
    """Numba's type for a field or a parameter that is annotated as in `_memory`."""
    if annotation in (int, float):
        return numba.int64 if annotation is int else numba.float64
    element = annotation.__metadata__[0]
    return numba.types.CPointer(real if element == "real" else getattr(numba, element))


def _signature(function: Any, real: Any) -> Any:
    """From the function's annotations, except for the parameters that point to `_STRUCTS`."""

    def parameter(name: str) -> Any:
        if (struct := _STRUCTS.get(name)) is None:
            return _type_of(function.__annotations__[name], real)
        fields = [_type_of(each, real) for each in struct.__annotations__.values()]
        return numba.types.CPointer(numba.types.NamedTuple(fields, struct))

    return numba.void(*map(parameter, inspect.signature(function).parameters))


def _edition(sources: bytes) -> str:
    """A hash of the sources and the tools, which goes into each function's name in Numba's cache.

    Numba itself looks for changes in the function's own file only. And under one name it numbers
    the processors as they come, so two that come together can each be given the other's code.
    """
    tools = processor(), numba.__version__, llvmlite.__version__
    return hashlib.sha256(sources + repr(tools).encode()).hexdigest()[:16]


def entry_point(module: str, name: str, itemsize: int) -> Any:
    """Compile a function as a `cfunc`, for real numbers of `itemsize` bytes.

    `module` is a file in this folder, such as "_series", or in a sibling, such as "twist._driver".
    """
    with _compiling:
        return _compiled(module, name, itemsize)


@functools.cache
def _compiled(module: str, name: str, itemsize: int) -> Any:
    path = f"..{module}" if "." in module else f".{module}"
    original = getattr(importlib.import_module(path, __package__), name)
    function = types.FunctionType(original.__code__, original.__globals__)
    sources = _sources.as_loaded()
    function.__qualname__ = f"{name}_{8 * itemsize}_{_edition(sources or b'')}"
    signature = _signature(original, numba.float32 if itemsize == 4 else numba.float64)
    with event.install_listener("numba:compile", _notice):
        try:
            return numba.cfunc(signature, cache=bool(sources), **OPTIONS)(function)
        # No folder can be written to, or a file in it was cut short.
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
            return numba.cfunc(signature, **OPTIONS)(function)
