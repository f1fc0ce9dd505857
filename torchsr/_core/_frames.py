"""Reads Python's call stack, so that warnings and errors can point at the user's own line."""

import os
import sys
import warnings
from collections.abc import Iterator
from types import FrameType

import torch

_HERE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_TORCH = os.path.dirname(torch.__file__) + os.sep
_OF_PYRO = ("distributions", "poutine", "primitives.py")
_LIBRARIES = (_TORCH, _HERE, *(f"{os.sep}pyro{os.sep}{part}" for part in _OF_PYRO))
_READY = (_HERE + "models", _HERE + "proposals")
# These only hand a call on, from `x // 2` to a mode, or from one mode to the next.
_RELAYS = (_TORCH + "_tensor.py", _TORCH + "overrides.py")


def within_the_step() -> Iterator[FrameType]:
    """The stack's frames, from the innermost out to the running `Propagation`, if any."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = None if frame.f_code.co_qualname == "Propagation.__call__" else frame.f_back


def _is_a_library(frame: FrameType) -> bool:
    return any(folder in frame.f_code.co_filename for folder in _LIBRARIES)


def _line(frame: FrameType) -> str:
    return f"{frame.f_code.co_filename}:{frame.f_lineno}, in {frame.f_code.co_name}"


def running_method() -> str:
    """Which of the model's methods is running, or is having its law drawn from or scored."""
    for frame in within_the_step():
        if frame.f_code.co_filename.startswith(_HERE + "_step") and "method" in frame.f_locals:
            return frame.f_locals["method"].partition("[")[0]
    return "observation"


def is_within(function: str) -> bool:
    """Whether the step is running the function of this qualified name."""
    return any(frame.f_code.co_qualname == function for frame in within_the_step())


def users_line() -> str | None:
    """The line of the model that is running, or else the method whose law is being used."""
    for frame in within_the_step():
        code = frame.f_code
        if not _is_a_library(frame) or code.co_filename.startswith(_READY):
            return _line(frame)
        if code.co_qualname == "Propagation.__call__":
            name, step = running_method(), frame.f_locals["self"]
            owner = step.proposal if name == "proposal" else getattr(step.laws.model, name, None)
            code = getattr(getattr(owner, "forward", owner), "__code__", code)
            return f"{code.co_filename}:{code.co_firstlineno}, in the law from {name}"
    return None


def users_call() -> str | None:
    """For a `__torch_function__`: the user's line that made the call, or None if a library did."""
    frame: FrameType | None = sys._getframe(1)
    while frame and (
        frame.f_code.co_name == "__torch_function__" or frame.f_code.co_filename in _RELAYS
    ):
        frame = frame.f_back
    return None if frame is None or _is_a_library(frame) else _line(frame)


def warn(message: str) -> None:
    """Warn at the nearest caller outside torchsr and torch, however deep this call is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((_HERE, _TORCH)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
