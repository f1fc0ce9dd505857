"""The exceptions that end a trace, and the advice that goes with each reason."""

IN_THE_GRADIENT = "for the gradient, "

BUILDS_A_TENSOR = "it reads a tensor's values in Python, to build a new tensor from a list"
# Advice for the user. A reason gets that of the first phrase which it contains.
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
    """The call cannot be compiled. `place` is the line of the user's code, if it is known.

    It is not an `Exception`, so that an `except` clause in a model cannot swallow it.
    """

    def __init__(self, reason: str, place: str | None = None) -> None:
        super().__init__(reason)
        self.reason, self.place = reason, place

    def __str__(self) -> str:
        cure = next((f". {text}" for words, text in _CURES.items() if words in self.reason), "")
        return self.reason + (f", at {self.place}" if self.place else "") + cure


class Ambiguous(Unsupported):
    """The number of dummies equals the size of another axis, and that changes what torch does."""


class SideEffect(BaseException):
    """Step `t` of a `LoopTask` has a side effect. Unlike `Unsupported`, it is never retried."""

    def __init__(self, t: int, reason: str) -> None:
        super().__init__(reason)
        self.t, self.reason = t, reason


class NeedsGradients(BaseException):
    """The step reads a tensor that requires a gradient."""
