"""Finds where a model is a step function of its parameters, which a pathwise gradient misses.

A line is at fault if it compares or rounds a value that truly depends on a parameter, and the
result affects the run's outcome. A trial run shows both.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsr._core import _frames, _graphs, _torch_internals
from torchsr._gradient_checks import _trial
from torchsr._step._oversight import COMPARISONS, is_in_place, jumping
from torchsr._step._task import Task

# An unusual size, by which the particles' axis can be recognised.
_PARTICLES = 37
_CHOICES = {"where", "masked_fill", "setitem", "mul", "rmul"}
_CONVERSIONS = {"float", "double", "to", "type", "type_as"}


def complaint(task: Task, num_steps: int) -> str | None:
    """What to say of the first such line in `num_steps` steps, if there is one."""
    first_node, tracker = _torch_internals.next_node_number(), _Tracker()
    with tracker:
        run = _trial.run(task, _PARTICLES, num_steps)
    guilty = tracker.behind([run.increments, run.mean, run.particles])
    for line, operands in tracker.operands.items():
        if line in guilty and _move_with_a_parameter(operands, first_node):
            return (
                f"The gradient misses a jump: at {line}, a value that depends on a parameter is "
                "compared or rounded, and a small change of the parameter changes nothing there. "
                "If the value comes from a draw, make that with step.sample(law, score=True). "
                "Or search without gradients, as torchsr.fit does. If this is meant, detach() "
                "the value."
            )
    return None


def _move_with_a_parameter(values: list[Tensor], first_node: int) -> bool:
    """Whether some gradient is not zero. A whole state `requires_grad` if one coordinate does."""
    sources = _graphs.since(first_node, values)[1]
    # Unequal, or the changes of shares that add up to 1 would cancel.
    weights = [torch.arange(1, each.numel() + 1).sin().add(2).view(each.shape) for each in values]
    weights = [weight.to(each) for weight, each in zip(weights, values, strict=True)]
    found = torch.autograd.grad(values, sources, weights, retain_graph=True, allow_unused=True)
    return any(each is not None and bool((each.abs() > 0).any()) for each in found)


class _Tracker(TorchFunctionMode):
    """Follows the results of the user's comparisons and roundings to all that is made of them.

    Attributes:
        operands: by line, the values with a gradient that were compared or rounded.
    """

    def __init__(self) -> None:
        self.operands: dict[str, list[Tensor]] = defaultdict(list)
        # By a tensor's identity, which holds for as long as the tensor is kept here.
        self._lines: dict[int, tuple[Tensor, set[str]]] = {}
        self._margins: dict[int, Tensor] = {}

    def behind(self, tensors: list[Tensor]) -> set[str]:
        owners = [owner for each in tensors for owner in (each, each._base)]
        return set().union(*(self._lines[id(o)][1] for o in owners if id(o) in self._lines))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "").strip("_")
        given, line = _trial.tensors_in(args, kwargs), _frames.users_call()
        if line and name in _CHOICES:
            given = [each for each in given if not self._makes_a_kink(each, args)]
        lines = set() if line and name == "detach" else self.behind(given)
        result = func(*args, **kwargs)
        changed = [args[0], args[0]._base] if is_in_place(func) else []
        self._note(_trial.tensors_in(result, changed), lines)
        if line and (steps := jumping(name, args, kwargs, result)):
            self._note(steps, {line})
            self.operands[line] += [each.clone() for each in given if each.requires_grad]
            if name in COMPARISONS and len(args) == 2:
                self._margins[id(result)] = (args[0] - args[1]).detach()
        elif lines and name in _CONVERSIONS and id(args[0]) in self._margins:
            self._margins[id(result)] = self._margins[id(args[0])]
        return result

    def _note(self, tensors: list[Tensor], lines: set[str]) -> None:
        for tensor in tensors if lines else ():
            self._lines.setdefault(id(tensor), (tensor, set()))[1].update(lines)

    def _makes_a_kink(self, condition: Tensor, args: Any) -> bool:
        """Whether both sides meet where `condition` turns, as in `torch.where(x > 0, x, 0)`.

        They do if their difference is a multiple of the margin by which it holds.
        """
        if (margin := self._margins.get(id(condition))) is None:
            return False
        one, other, *_ = *(arg for arg in args if arg is not condition), 0, 0
        try:
            ratio = ((one - other) / margin).detach()
        except (RuntimeError, TypeError):
            return False
        if _PARTICLES in margin.shape:
            axis = margin.shape.index(_PARTICLES) - margin.dim()
            usual = ratio.nanmedian(axis, keepdim=True).values
        else:
            usual = ratio.sign()
        return bool((torch.isclose(ratio, usual, rtol=1e-2) | ratio.isnan()).all())
