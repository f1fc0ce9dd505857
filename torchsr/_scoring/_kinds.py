"""Identifies and copies distributions, without importing Pyro.

Fast paths apply only to torch's, Pyro's and our own classes, since a user's subclass may draw or
score differently.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.distributions import AffineTransform, Distribution, PowerTransform

_STOCK_MODULES = ("torch.distributions.", "pyro.distributions.", "torchsr._scoring.")
_METHODS = ("log_prob", "sample", "rsample")
# A subclass may redefine these, and still draw and score as its base does.
_INCIDENTAL = ("__", "_abc_", "arg_constraints", "expand", "entropy", "mean", "mode", "variance")


def exact(law: Any) -> str:
    """The name of the law's class if that is torch's, Pyro's or ours, and otherwise ""."""
    kind, own = type(law), vars(law)
    is_stock = kind.__module__.startswith(_STOCK_MODULES)
    return kind.__name__ if is_stock and not any(name in own for name in _METHODS) else ""


def inherited(law: Any) -> str:
    """As `exact`, but sees through subclasses that change nothing, such as a new constructor."""
    if type(law).__module__.startswith(_STOCK_MODULES) or any(n in vars(law) for n in _METHODS):
        return exact(law)
    redefined: list[str] = []
    for kind in type(law).__mro__:
        if kind.__module__.startswith(_STOCK_MODULES):
            return "" if any(hasattr(kind, name) for name in redefined) else kind.__name__
        redefined += [name for name in vars(kind) if not name.startswith(_INCIDENTAL)]
    return ""


def descends_from(law: Any, names: tuple[str, ...]) -> bool:
    """`isinstance`, for the stock classes of these `names`."""
    return any(
        kind.__name__ in names and kind.__module__.startswith(_STOCK_MODULES)
        for kind in type(law).__mro__
    )


def mapped(part: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A copy of a law with `function` applied to its tensors, and to those of the laws in it."""
    if isinstance(part, Tensor):
        return function(part)
    if type(part) is list:
        return [mapped(item, function) for item in part]
    if not (isinstance(part, Distribution) or type(part) in (AffineTransform, PowerTransform)):
        return part
    new = object.__new__(type(part))
    for name, value in vars(part).items():
        # A transform's inverse points back at the original.
        vars(new)[name] = None if name == "_inv" else mapped(value, function)
    return new


def tensors(law: Distribution) -> list[Tensor]:
    """The tensors that `mapped` reaches."""
    found = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    mapped(law, note)
    return found


def given_probs(law: Any) -> bool:
    """Whether the law was made from `probs`. It derives the other form with a clamp."""
    own = vars(law)
    first = next(name for name in own if name in ("probs", "logits"))
    return first == "probs" and not ("logits" in own and own.get("_param") is own["logits"])
