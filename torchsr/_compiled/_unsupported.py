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

BUILDS_A_TENSOR = "it reads a tensor's values in Python, to build a new tensor from a list"
# What to write instead, by the first of these phrases that a reason holds.
_CURES = {
    BUILDS_A_TENSOR: (
        "Join tensors with torch.stack or torch.cat, or scale a constant: torch.eye(2) + dt * "
        "torch.tensor([[0, 1], [0, 0]]) for torch.tensor([[1, dt], [0, 1]])"
    ),
    "VonMises.sample": "Draw with step.sample(law)",
    "to branch": "Use torch.where for `if`, clamp for max and min, and step.repeat for `while`",
    "as an integer": "Give step.repeat a tensor as its count, and index tensors in place of lists",
    "as a number": "Use torch's functions in place of math's, and torch.stack to join numbers",
    "as an array": "Use torch's functions in place of NumPy's",
    "needs `i`": "Use torch.where for `if`, and index a tensor in place of a list",
    "changes something outside": "Put what changes from pass to pass into the loop's state",
    "outlives the step": "Write to a copy, from clone() or torch.tensor(array)",
    "keeps something": "Put what a later step needs into the state, and cache only constants",
    "mixes particles": "Reduce over the last axis only, and index with `...` in front",
    "a wide network": (
        "Write a long loop with step.repeat. A wide network or a large matrix does well eagerly"
    ),
    "a generator of its own": "Draw with step.sample, and pass the filter a seed",
    "registers a hook": "Hook the parameter instead",
    f"{IN_THE_GRADIENT}it uses the operation": (
        "Write it with simpler operations, detach its arguments, or filter under torch.no_grad()"
    ),
    "it uses the operation": "Write it with those that the manual lists under Compiling",
}


class Unsupported(BaseException):
    """Not an `Exception`, so that no handler in a model mistakes it for one of its own."""

    def __init__(self, reason: str, place: str | None = None) -> None:
        super().__init__(reason)
        self.reason, self.place = reason, place

    def __str__(self) -> str:
        cure = next((f". {text}" for words, text in _CURES.items() if words in self.reason), "")
        return self.reason + (f", at {self.place}" if self.place else "") + cure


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


def is_within(function: str) -> bool:
    """Whether the step is running the function of this qualified name."""
    return any(frame.f_code.co_qualname == function for frame in _frames())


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
