"""Why a call cannot be compiled, and what to write instead."""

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


class SideEffect(BaseException):
    """Step `t` of a `LoopTask` changes something. No more careful trace would cure that."""

    def __init__(self, t: int, reason: str) -> None:
        super().__init__(reason)
        self.t, self.reason = t, reason


class NeedsGradients(BaseException):
    """The step reads a tensor that requires a gradient."""
