"""What `initial` or `transition` returned, sorted into entries and checked."""

from typing import Any, NamedTuple

from torch import Tensor

from torchsr._core import _states
from torchsr._core._states import State
from torchsr._scoring import _angles
from torchsr._step import _shapes
from torchsr._step._context import Step
from torchsr._step._simulators import Sampler


class Prior(NamedTuple):
    """What `initial` or `transition` says of the next state.

    Attributes:
        method: which of the two.
        parts: by entry, its law, or the entry itself.
        sizes: by entry, the length of its last axis.
        x: the parents as the method saw them; None at the first step.
        simulated: whether the method made draws of its own, on which `parts` then depends.
        terms: what those draws, and `step.factor`, add to the log-weights.
        has_factor: whether that was called.
        angles: the coordinates of the packed state that are angles.
    """

    method: str
    parts: dict[str, Any]
    sizes: dict[str, int]
    x: State | None
    simulated: bool
    terms: list[Tensor]
    has_factor: bool
    angles: tuple[int, ...]


def checked(
    method: str, returned: Any, x: State, step: Step, sampler: Sampler, drew: bool = False
) -> Prior:
    """What `method` returned for `x`, if its shapes are right. It `drew` if it did so directly."""
    first, simulated = method == "initial", drew or sampler.drew
    parents = {} if first else _states.entries(x)
    parts = _shapes.named_parts(method, step.t, returned, None if first else list(parents))
    leading = (
        sampler.leading if simulated or sampler.has_repeated or not first else sampler.leading[1:]
    )
    sizes: dict[str, int] = {}
    angles: list[int] = []
    for name, part in parts.items():
        source = _shapes.source(method, name)
        wanted = parents[name].shape[-1] if parents else None
        size = _shapes.part_shape(source, step.t, part, leading, sampler.batch_axes, wanted)
        if isinstance(part, Tensor):
            turning = sampler.headings.of(part) if sampler.headings else ()
        else:
            turning = _angles.coordinates(part, size)
            if has_integers(x, step):
                _shapes.real_parameters(source, step.t, part)
        angles += [sum(sizes.values()) + index for index in turning]
        sizes[name] = size
    given = None if first else x
    weights = sampler.terms, sampler.has_factor
    return Prior(method, parts, sizes, given, simulated, *weights, tuple(angles))


def has_integers(x: State, step: Step) -> bool:
    if step.inputs is not None and not step.inputs.is_floating_point():
        return True
    return not all(part.is_floating_point() for part in _states.entries(x).values())
