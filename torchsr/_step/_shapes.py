"""Checks of what a model's methods return. None reads a value, so none waits for a GPU."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchsr._core._checks import broadcasts_to
from torchsr._core._states import UNNAMED, entries
from torchsr._scoring import _validity

_FLATTEN = "For images, flatten the frames, in y and in the law alike: .flatten(-2)."


def source(method: str, name: str = UNNAMED) -> str:
    """A method, or one entry of what it returns, as messages name it between backticks."""
    return method if name == UNNAMED else f"{method}[{name!r}]"


def distribution(method: str, t: int, law: Any) -> tuple[int, ...]:
    """The shape of one draw from what a model's method returned, with its feature axis."""
    if not isinstance(law, Distribution):
        several = ", or a tuple of them for y's columns in order" * (method == "observation")
        raise TypeError(
            f"`{method}` returned {type(law).__name__} at step {t}. It must return a "
            f"distribution, such as torch.distributions.Normal(loc, scale){several}."
        )
    if len(law.event_shape) > 1:
        raise ValueError(
            f"`{method}` returned event shape {list(law.event_shape)} at step {t}. Only the last "
            f"axis, the features, may be an event: use at most .to_event(1). {_FLATTEN}"
        )
    return (*law.batch_shape, *law.event_shape) or (1,)


def law_shape(
    method: str, t: int, law: Any, leading: Sequence[int], num_batch_axes: int, size: int | None
) -> int:
    """Check that `law` is over `[*leading, size]`, and return its number of features."""
    shape = distribution(method, t, law)
    return _features(method, t, "a distribution", shape, leading, num_batch_axes, size)


def part_shape(
    method: str, t: int, part: Any, leading: Sequence[int], num_batch_axes: int, size: int | None
) -> int:
    """As `law_shape`, for part of a state, which may also be given as a tensor."""
    if isinstance(part, Tensor):
        return _features(method, t, "a tensor", part.shape or (1,), leading, num_batch_axes, size)
    if not isinstance(part, Distribution):
        raise TypeError(
            f"`{method}` returned {type(part).__name__} at step {t}. It must return a "
            "distribution, such as torch.distributions.Normal(loc, scale), the state itself as a "
            "tensor, or one dict of those."
        )
    return law_shape(method, t, part, leading, num_batch_axes, size)


def fits(shape: Sequence[int], leading: Sequence[int], num_batch_axes: int) -> bool:
    # A result either follows the particles on all their axes or has none of those axes.
    follows = len(shape) == len(leading) or len(shape) <= num_batch_axes
    return follows and broadcasts_to(shape, leading)


def _features(
    method: str,
    t: int,
    what: str,
    shape: Sequence[int],
    leading: Sequence[int],
    num_batch_axes: int,
    size: int | None,
) -> int:
    frames = f" {_FLATTEN}" if method == "observation" else ""
    if not fits(shape[:-1], leading, num_batch_axes):
        raise ValueError(
            f"`{method}` returned {what} of shape {list(shape)} at step {t}, where "
            f"{[*leading, size or shape[-1]]} is expected: particles, batch, then one feature "
            "axis. Keep that axis (x[..., :1], not x[..., 0]), and shape per-series parameters "
            f"[*batch, 1], with the same batch as y.{frames}"
        )
    if size is None or shape[-1] == size:
        return shape[-1]
    if method == "observation":
        raise ValueError(
            f"y has {size} coordinates a step, but `observation` returned a distribution of "
            f"shape {list(shape)}, over {shape[-1]}. y must have shape [*batch, T, D]: pass B "
            f"scalar series as [B, T, 1], which for a [T, B] array is y.T[..., None].{frames}"
        )
    raise ValueError(
        f"`{method}` returned {what} of shape {list(shape)} at step {t}, but the state "
        f"has {size} coordinates, as `initial` set. The last axis must have that size."
    )


def named_parts(method: str, t: int, returned: Any, names: Sequence[str] | None) -> dict[str, Any]:
    """What a method returned, by entry, in the order of the state's `names` if it has any yet."""
    parts = entries(returned)
    if isinstance(returned, Mapping) and not (
        parts and all(isinstance(name, str) and name != UNNAMED for name in parts)
    ):
        raise TypeError(
            f"`{method}` returned a dict with the keys {list(parts)} at step {t}. It needs at "
            "least one, and each must be a name."
        )
    if names is None:
        return parts
    if parts.keys() != set(names):
        raise ValueError(
            f"`{method}` returned {described(list(parts))} at step {t}, but the state is "
            f"{described(names)}, as `initial` set."
        )
    return {name: parts[name] for name in names}


def described(names: Sequence[str]) -> str:
    return "one unnamed part" if UNNAMED in names else f"a dict with the keys {list(names)}"


def log_weights(t: int, values: Any, leading: Sequence[int], num_batch_axes: int) -> None:
    """Check what the function that `observation` returned gave."""
    if isinstance(values, Tensor) and fits(values.shape, leading, num_batch_axes):
        return
    found = f"shape {list(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
    raise ValueError(
        f"The function that `observation` returned gave {found} at step {t}. It must give one "
        f"log-weight for each candidate, {list(leading)}: sum over the last axis."
    )


def factor(t: int, values: Any, leading: Sequence[int], num_batch_axes: int) -> None:
    """Check what `step.factor` was given."""
    if not (isinstance(values, Tensor) and values.is_floating_point()):
        found = values.dtype if isinstance(values, Tensor) else type(values).__name__
        raise TypeError(
            f"step.factor takes log-weights, and was given {found} at step {t}. For a constraint, "
            "pass torch.where(holds, 0.0, -math.inf)."
        )
    if not fits(values.shape, leading, num_batch_axes):
        raise ValueError(
            f"step.factor was given shape {list(values.shape)} at step {t}. It takes one "
            f"log-weight for each candidate, {list(leading)}: sum over the last axis."
        )


def real_parameters(method: str, t: int, law: Distribution) -> None:
    if name := _validity.integer_parameter(law):
        raise TypeError(
            f"`{method}` gave {type(law).__name__} an integer `{name}` at step {t}, which makes "
            "torch round its other parameters down. Convert the state or input with .float()."
        )


def marginal(known: bool, law: Distribution, t: int) -> None:
    if not known:
        raise ValueError(
            f"y is missing in some coordinates only at step {t}, and the marginal of "
            f"{type(law).__name__} is not known. Set the whole step to NaN, observe it with an "
            "elementwise distribution or a MultivariateNormal, or let `observation` return a "
            "function of y, which gets the NaN as it is."
        )
