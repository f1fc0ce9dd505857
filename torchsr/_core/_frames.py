"""Tells from Python's stack whose code is running."""

import os
import sys
from collections.abc import Iterator
from types import FrameType

import torch

HERE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_TORCH = os.path.dirname(torch.__file__) + os.sep
_LIBRARIES = (_TORCH, HERE, f"{os.sep}pyro{os.sep}distributions")
# These only hand a call on, from `x // 2` to a mode, or from one mode to the next.
_RELAYS = (_TORCH + "_tensor.py", _TORCH + "overrides.py")


def within_the_step() -> Iterator[FrameType]:
    """From the innermost out to the step that is being taken, or to the end."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = None if frame.f_code.co_qualname == "Propagation.__call__" else frame.f_back


def is_a_library(frame: FrameType) -> bool:
    return any(folder in frame.f_code.co_filename for folder in _LIBRARIES)


def line(frame: FrameType) -> str:
    return f"{frame.f_code.co_filename}:{frame.f_lineno}, in {frame.f_code.co_name}"


def running_method() -> str:
    """Which of the model's methods is running, or is having its law drawn from or scored."""
    for frame in within_the_step():
        if frame.f_code.co_filename.startswith(HERE + "_step") and "method" in frame.f_locals:
            return frame.f_locals["method"].partition("[")[0]
    return "observation"


def users_call() -> str | None:
    """For a `__torch_function__`: the user's line that made the call, or None if a library did."""
    frame: FrameType | None = sys._getframe(1)
    while frame and (
        frame.f_code.co_name == "__torch_function__" or frame.f_code.co_filename in _RELAYS
    ):
        frame = frame.f_back
    return None if frame is None or is_a_library(frame) else line(frame)
