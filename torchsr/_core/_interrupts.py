"""Restores this thread's torch modes after a `KeyboardInterrupt`.

Ctrl-C may arrive after a mode is set but before its `with` block begins, or inside `__exit__`. No
context manager written in Python can guard against that, but a decorator around the whole call can.
"""

import contextlib
import functools
import sys
import traceback
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import torch

from torchsr._core import _runtime, _seeds, _torch_internals

_P = ParamSpec("_P")
_R = TypeVar("_R")
_FROM_A_GENERATOR = type(contextlib.contextmanager(iter)(()))


def restoring_modes(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """If it raises, torch's modes, the laws' validation and the seeded stream are as before."""

    @functools.wraps(function)
    def guarded(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if torch.compiler.is_compiling():
            return function(*args, **kwargs)
        modes, depth = _torch_internals.thread_modes(), _runtime.unvalidated.depth()
        draws, earlier = dict(vars(_seeds.thread)), sys.exception()
        with _torch_internals.keeping_dispatch_keys():
            try:
                return function(*args, **kwargs)
            except BaseException as error:
                errors = list(_since(earlier, error))
                for each in reversed(errors):
                    _finish_contexts(each)
                _torch_internals.set_thread_modes(modes)
                _runtime.unvalidated.set_depth(depth)
                vars(_seeds.thread).clear()
                vars(_seeds.thread).update(draws)
                # An `__exit__` that found its mode gone may have raised in the interrupt's place.
                for each in errors[1:]:
                    if isinstance(each, KeyboardInterrupt):
                        raise each from None
                raise

    return guarded


def _since(earlier: BaseException | None, error: BaseException | None) -> Iterator[BaseException]:
    while error is not None and error is not earlier:
        yield error
        error = error.__context__


def _finish_contexts(error: BaseException) -> None:
    """Exit the contexts that `error` cut short, or they would exit later, when collected."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        name = frame.f_code.co_name
        if name not in ("__enter__", "__exit__", "enter_context"):
            continue
        context = frame.f_locals.get("cm" if name == "enter_context" else "self")
        with contextlib.suppress(Exception):
            if isinstance(context, _FROM_A_GENERATOR):
                context.gen.close()
            elif isinstance(context, contextlib.ExitStack | torch.inference_mode):
                context.__exit__(None, None, None)
