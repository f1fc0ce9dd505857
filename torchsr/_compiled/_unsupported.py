"""Why a call cannot be compiled, and where in the user's code."""

import os
import sys
from collections.abc import Iterator
from types import FrameType

import torch

import torchsr

_HERE = os.path.dirname(torchsr.__file__) + os.sep
_LIBRARIES = (os.path.dirname(torch.__file__) + os.sep, _HERE, f"{os.sep}pyro{os.sep}distributions")
_READY = (_HERE + "models", _HERE + "proposals")
IN_THE_GRADIENT = "for the gradient, "


class Unsupported(BaseException):
    """Not an `Exception`, so that no handler in a model mistakes it for one of its own."""

    def __init__(self, reason: str, place: str | None = None) -> None:
        super().__init__(reason)
        self.reason, self.place = reason, place

    def __str__(self) -> str:
        return self.reason + (f", at {self.place}" if self.place else "")


class Ambiguous(Unsupported):
    """The number of dummies is the size of another axis too, and that changes what torch does."""


class NeedsGradients(BaseException):
    """The step reads a tensor that requires a gradient."""


def _frames() -> Iterator[FrameType]:
    """From the innermost out to the step that is being recorded."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = None if frame.f_code.co_qualname == "Propagation.__call__" else frame.f_back


def running_method() -> str:
    """Which of the model's methods is running, or is having its law drawn from or scored."""
    for frame in _frames():
        if frame.f_code.co_filename.startswith(_HERE + "_step") and "method" in frame.f_locals:
            return frame.f_locals["method"].partition("[")[0]
    return "observation"


def users_line() -> str | None:
    """The line of the model that is running, or else the method whose law is being used."""
    for frame in _frames():
        code = frame.f_code
        is_ours = any(folder in code.co_filename for folder in _LIBRARIES)
        if not is_ours or code.co_filename.startswith(_READY):
            return f"{code.co_filename}:{frame.f_lineno}, in {code.co_name}"
        if code.co_qualname == "Propagation.__call__":
            name, step = running_method(), frame.f_locals["self"]
            owner = step.proposal if name == "proposal" else getattr(step.laws.model, name, None)
            code = getattr(getattr(owner, "forward", owner), "__code__", code)
            return f"{code.co_filename}:{code.co_firstlineno}, in the law from {name}"
    return None
